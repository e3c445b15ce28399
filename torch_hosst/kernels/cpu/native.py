"""From emitted instructions to machine code, which is kept on disk between runs.

This goes to LLVM directly. numba's own front end would take ten times as long over the same loops.
"""

import contextlib
import functools
import os
import platform
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding, ir
from platformdirs import user_cache_path

from torch_hosst.kernels import machine
from torch_hosst.kernels.cache import read_checked, write_checked
from torch_hosst.kernels.cpu.lanes import Memory
from torch_hosst.kernels.notice import say_compiling

_ENTRY = "entry"
_lock = threading.Lock()


class Native(NamedTuple):
    """A function of pointers that returns nothing. It lasts as long as its `engine`."""

    address: int
    engine: Any


def _target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    (name, features) = machine.processor()
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, 3, reloc, "jitdefault", jit=True)


def _machine_code(emit: Callable[..., None], elements: tuple[ir.Type, ...]) -> bytes:
    say_compiling()
    module, target = ir.Module(), _target()
    module.triple, module.data_layout = target.triple, str(target.target_data)
    kind = ir.FunctionType(ir.VoidType(), [each.as_pointer() for each in elements])
    builder = ir.IRBuilder(ir.Function(module, kind, _ENTRY).append_basic_block())
    emit(*(Memory(builder, *pair) for pair in zip(builder.function.args, elements, strict=True)))
    builder.ret_void()
    parsed = binding.parse_assembly(str(module), binding.create_context())
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.slp_vectorization = False
    passes = binding.create_pass_builder(target, options)
    passes.getModulePassManager().run(parsed, passes)
    return bytes(target.emit_object(parsed))


def cache_folders() -> list[Path]:
    """In the order in which they are tried."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "torch_hosst")]
    return [Path(__file__).with_name("__pycache__"), user_cache_path("torch_hosst", False)]


def _cached(name: str, make: Callable[[], bytes]) -> bytes:
    """A file that is cut short or garbled counts as missing, and is written again."""
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            return read_checked(folder / name)
    code = make()
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            write_checked(folder / name, code)
            break
    return code


def compile_native(
    emit: Callable[..., None], elements: tuple[ir.Type, ...], variant: object
) -> Native:
    """`emit` gets a `Memory` of each of `elements`. The `repr` of `variant` is unique to it."""
    name = machine.cache_name(
        variant, [*map(str, elements)], llvmlite.__version__, platform.system()
    )
    with _lock:
        code = _cached(f"kernel_{name}.bin", functools.partial(_machine_code, emit, elements))
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return Native(engine.get_function_address(_ENTRY), engine)
