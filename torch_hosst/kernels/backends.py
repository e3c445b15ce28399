"""Which back end runs, and what happens when it cannot."""

import contextlib
import gc
import importlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, get_args

import torch

from torch_hosst._choices import Backend
from torch_hosst.functional.onnx import is_for_onnx
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels import plain

BACKENDS = get_args(Backend)

_PACKAGES = {"numba": "torch_hosst.kernels.cpu", "triton": "torch_hosst.kernels.gpu"}
_BY_DEVICE = {"cpu": "numba", "cuda": "triton"}
# Those that "auto" may take. One that cannot be built is struck off for the rest of the process.
_usable = {name: importlib.util.find_spec(name) is not None for name in _PACKAGES}

# Beyond this order a thread's work spills out of a GPU's registers, and takes minutes to compile.
HIGHEST_GPU_ORDER = 8


class BuildError(RuntimeError):
    """A back end cannot be imported or compiled, or is wrong. Other errors may pass."""


@contextlib.contextmanager
def building() -> Iterator[None]:
    try:
        yield
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        if "out of memory" in str(error):
            raise
        raise BuildError(f"{type(error).__name__}: {error}") from error


def choose(backend: str, device: torch.device) -> str:
    """The back end for tensors on `device`. One asked for by name is never replaced."""
    native = _BY_DEVICE.get(device.type)
    if backend == "auto":
        if is_for_onnx():
            return "torch"  # ONNX has no such operator as ours.
        return native if native is not None and _usable[native] else "torch"
    if backend in ("torch", native) or device.type == "meta":
        return backend
    if backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1":
        return backend
    needs = "CPU tensors" if backend == "numba" else "CUDA tensors, or TRITON_INTERPRET=1"
    raise RuntimeError(
        f"backend={backend!r} needs {needs}, got a tensor on {device}; use backend='auto'"
    )


def call(backend: str, function: str, *arguments: Any) -> Any:
    """Run `forward` or `backward` of the chosen back end."""
    name, out = choose(backend, arguments[0].device), None
    if (backend, name) == ("auto", "triton") and _order(arguments) > HIGHEST_GPU_ORDER:
        _fall_back(f"the triton kernels go up to order {HIGHEST_GPU_ORDER}")
    elif name != "torch":
        out = fused(backend, function, *arguments)
    return getattr(plain, function)(*arguments) if out is None else out


def fused(backend: str, function: str | Callable[..., Any], *arguments: Any) -> Any:
    """Run an entry point of the chosen fused back end, or its kernel for a plain `function`.

    The result is None if it has no such kernel, and under "auto" if it cannot run.
    """
    name = choose(backend, arguments[0].device)
    try:
        package = _package(_PACKAGES[name])
        is_entry = isinstance(function, str)
        kernel = getattr(package, str(function)) if is_entry else package.KERNELS.get(function)
        return None if kernel is None else kernel(*arguments)
    except BuildError as error:
        if backend != "auto":
            raise RuntimeError(f"backend={name!r} cannot run: {error}") from error
        _usable[name] = False
        _fall_back(f"the {name} kernels cannot run ({error})")
        return None


def _order(arguments: tuple[Any, ...]) -> int:
    spec = next(argument for argument in arguments if isinstance(argument, Spec))
    return max(plane.order for plane in spec.planes)


def _package(name: str) -> Any:
    if hasattr(sys.modules.get(name), "backward"):
        return sys.modules[name]
    # With torch loaded, a collection set off by so large an import takes a sixth of a second.
    was_on = gc.isenabled()
    gc.disable()
    try:
        with building():
            return importlib.import_module(name)
    finally:
        if was_on:
            gc.enable()


def _fall_back(reason: str) -> None:
    message = f"{reason}; going on in plain torch, which is slower"
    warnings.warn(message, RuntimeWarning, stacklevel=3)
