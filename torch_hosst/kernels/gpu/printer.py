"""A traced program as Triton source: a kernel for each pass, with a thread for each coefficient.

Triton compiles only what it can read from a file, so the text goes into its cache folder.
"""

import functools
import hashlib
import importlib.util
import os
import tempfile
from pathlib import Path
from textwrap import indent
from typing import Any, NamedTuple

import torch

from torch_hosst.functional.statement.context import POOL_REACH, RuntimeParameters, Taps
from torch_hosst.io.outputs import write_whole
from torch_hosst.kernels.notice import say_compiling
from torch_hosst.kernels.trace import Task, run_steps, trace

POINTERS = (
    "bank",
    "second",
    "planes",
    "kept",
    "nodes",
    "bins_per_radian",
    "stride",
    "norms",
    "levels",
)
SIZES = ("per_item", "total", "bins", "first_bin", "n_fft", "rows", "circular", "first_step")
# As their bits: Triton's interpreter, and older releases, would round a float argument to 32.
_BITS = tuple(f"{name}_bits" for name in RuntimeParameters._fields)
_HEADER = """import triton
import triton.language as tl

from torch_hosst.kernels.gpu.access import cell, neighbour, search
"""
_KERNEL = """@triton.jit(do_not_specialize={free})
def {name}({arguments}, block: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    coefficient = tl.program_id(0) * block + tl.arange(0, block)
{body}"""
_START = """valid = coefficient < total
frame = coefficient // bins
index = coefficient - frame * bins
first = 2 * (coefficient + (coefficient // per_item * per_item).to(tl.int64) * {0})
item = (tl.minimum(coefficient, total - 1) // per_item).to(tl.int64)
item_bins_per_radian, item_stride = bins_per_radian{1}, stride{1}
item_norms, item_nodes = norms{1}{2}, nodes{3}
"""
# A thread takes a whole frame, so that its sums are made in a fixed order.
_IN_ORDER = "coefficient *= bins\nk = 0\nwhile k < bins:\n{}    coefficient += 1\n    k += 1\n"
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_FORMS = {
    **{op: f"{{0}} {sign} {{1}}" for op, sign in _SIGNS.items()},
    **{op: f"tl.{op}({{0}})" for op in ("abs", "floor", "exp", "log")},
    "and": "{0} & {1}",
    "neg": "-{0}",
    "invert": "{0} == 0",
    "reciprocal": "1.0 / {0}",
    "div": "{0} / {1}",
    # The second term puts back what the sum rounded away.
    "log1p": "tl.log({0} + 1) + ({0} - ({0} + 1 - 1)) * tl.maximum(1 - {0}, 0)",
    "rsqrt": "1.0 / tl.sqrt({0})",
    "clamp": "tl.minimum(tl.maximum({0}, {1}), {2})",
    "where": "tl.where({1}, {0}, {2})",
    "bin_index": "(index + first_bin).to(real)",
    "level": "tl.load(levels + frame.to(tl.int64), valid, 0)",
    "norm": "tl.load(item_norms + {tag})",
    "search": "search(item_nodes, {0}, rows, first_step)",
    "node": "tl.load(item_nodes + {0}.to(tl.int64))",
}


class Variant(NamedTuple):
    """Whether sums are made in a fixed order, and what each item has of its own."""

    ordered: bool
    windows_per_item: bool
    nodes_per_item: bool


def _constant(number: float) -> str:
    return f'tl.full((), float("{number!r}"), real)'


def _printed(op: str) -> Any:
    def method(*operands: Any) -> "Expression":
        terms = (_constant(each) if isinstance(each, float) else each for each in operands)
        return Expression(f"({_FORMS[op].format(*terms)})")

    return method


class Expression(str):
    """Text on which a short statement can be run, such as `Taps.weight`."""

    __add__, __sub__, __mul__, __neg__ = map(_printed, ("add", "sub", "mul", "neg"))
    __truediv__, exp, log, reciprocal = map(_printed, ("div", "exp", "log", "reciprocal"))
    log1p = _printed("log1p")


class _Kernel:
    """The back end of `run_steps`, whose results are the names of variables.

    `bank` is `(items, stfts, frames, bins, 2)`, and `kept` is `(slots + 1, total)`.
    """

    def __init__(self, task: Task, depth: int, variant: Variant) -> None:
        self.variant, ordered = variant, variant.ordered and depth == len(trace(task).passes) - 1
        self.task, self.program, self.ordered = task, trace(task), ordered
        self.lines: list[str] = []
        self.loop: list[str] = []
        self.names: dict[str, str] = {}
        self.value, this = run_steps(self.program, depth, self), self.program.passes[depth]
        for node in this.keep:
            self.keep(self.program.slots[node], node)
        if this.total != 0:
            self.keep(len(self.program.slots), this.total)
        for plane, (row, shares) in enumerate(this.scatter):
            for j, share in enumerate(shares):
                at, inside = self.cell(plane, self.value(row), j)
                added = f'{at}, {self.value(share)}, {inside}, sem="relaxed"'
                self.lines += [f"tl.atomic_add({added})"] + ["tl.debug_barrier()"] * ordered
        if this.store:
            self.lines.append("tl.debug_barrier()")  # All reads of the bank come before any write.
        for target, gradients in zip(("bank", "second"), this.store, strict=False):
            for k, gradient in enumerate(gradients):
                self.store(target, k, gradient.real, gradient.imag)

    def let(self, expression: str, results: int = 1) -> Any:
        if expression not in self.names:
            self.names[expression] = ", ".join(f"v{len(self.lines)}_{k}" for k in range(results))
            self.lines.append(f"{self.names[expression]} = {expression}")
        return self.names[expression].split(", ") if results > 1 else self.names[expression]

    def constant(self, number: float) -> str:
        return self.let(_constant(number))

    def stft(self, target: str, k: int, part: int) -> str:
        return f"{target} + (first + {2 * k} * per_item.to(tl.int64) + {part})"

    def slot(self, slot: int) -> str:
        return f"kept + (coefficient + {slot} * total.to(tl.int64))"

    def cell(self, plane: int, row: str, share: int) -> tuple[str, str]:
        widths = [each.width for each in self.task.key.planes]
        (up, part), width = divmod(share, widths[plane]), widths[plane]
        is_circle = self.task.key.layout.axis.is_circle
        start = f"(frame.to(tl.int64) * {sum(widths)} + {sum(widths[:plane])}) * rows"
        where = f"{row}.to(tl.int32) + {up}, rows, {'circular' if is_circle else 0}"
        at, inside = self.let(f"cell(planes + {start}, {where}, {width})", 2)
        return f"{at} + {part}", f"valid & {inside}"

    def step(self, op: str, tag: Any, args: list[str]) -> str:
        match op:
            case "stft":
                return self.let(f"tl.load({self.stft('bank', *tag)}, valid, 0)")
            case "number" if tag in POINTERS:
                return self.let(f"tl.load(item_{tag})")
            case "number":
                whole = f"tl.int{torch.finfo(self.task.dtype).bits}"
                return self.let(f"{tag}_bits.to({whole}).to(real, bitcast=True)")
            case "gather":
                return self.let("tl.load({}, {}, 0)".format(*self.cell(tag[0], args[0], tag[1])))
            case "kept":
                return self.let(f"tl.load({self.slot(tag)}, valid, 0)")
            case "pool":
                return self.pool(tag[0], tag[1], args[0])
        return self.let(_FORMS[op].format(*args, tag=tag))

    def pool(self, slot: int, taps: Taps, decay: str) -> str:
        """Pools share one loop over the neighbours. Unrolled, it would take minutes to compile."""
        total, key = f"pool{len(self.loop)}", self.task.key
        if not self.loop:
            growth = self.step("number", "growth", [])
            self.lines.append("{loop}")
            self.loop = [
                "spacing = tl.load(item_stride)",
                f"for m in range(-{POOL_REACH}, {POOL_REACH + 1}):",
                "    far = m * spacing.to(tl.int32)",
                f"    apart, mirrored = neighbour(index, far, n_fft, {key.layout.axis.has_twins})",
                "    there = valid" + ("" if key.layout.axis.is_uniform else " & (apart == far)"),
            ]
            self.spacing = Expression(f"(spacing * {growth})")
        if not any(line.startswith(f"    near{slot} ") for line in self.loop):
            self.loop.append(f"    near{slot} = tl.load({self.slot(slot)} + apart, there, 0)")
            if any(self.program.slots[node] == slot for node in self.program.odd):
                self.loop.append(f"    near{slot} = tl.where(mirrored, -near{slot}, near{slot})")
        weight = taps.weight(Expression("m"), Expression(decay), self.spacing)
        self.loop.insert(0, f"{total} = tl.full((block,), 0, real)")
        self.loop.append(f"    {total} += near{slot} * {weight}")
        return total

    def keep(self, slot: int, operand: Any) -> None:
        self.lines.append(f"tl.store({self.slot(slot)}, {self.value(operand)}, valid)")

    def store(self, target: str, k: int, *parts: Any) -> None:
        for part, name in enumerate(map(self.value, parts)):
            if (
                self.task.key.layout.axis.has_twins
            ):  # irfft counts a bin with a twin twice; others are real.
                twinned = self.let("(index > 0) & (2 * index < n_fft)")
                name = f"tl.where({twinned}, 0.5 * {name}, {'0' if part else name})"
            self.lines.append(f"tl.store({self.stft(target, k, part)}, {name}, valid)")

    def text(self, name: str) -> str:
        bits, count = torch.finfo(self.task.dtype).bits, self.task.key.layout.size
        typed = [*(f"{n}: tl.int32" for n in SIZES), *(f"{n}: tl.int{bits}" for n in _BITS)]
        lines = "\n".join([*self.lines, ""]).replace("{loop}", "\n".join(self.loop))
        own = (
            " + item" * self.variant.windows_per_item,
            f" * {count}" * self.variant.windows_per_item,
        )
        body = (
            _START.format(count - 1, *own, " + item * (rows + 2)" * self.variant.nodes_per_item)
            + lines
        )
        body = indent(_IN_ORDER.format(indent(body, "    ")) if self.ordered else body, "    ")
        free, arguments = [*POINTERS[1:], *SIZES, *_BITS], ", ".join([*POINTERS, *typed])
        return _KERNEL.format(free=free, name=name, arguments=arguments, bits=bits, body=body)


def source(task: Task, variant: Variant) -> str:
    kernels = (_Kernel(task, d, variant).text(f"pass_{d}") for d in range(len(trace(task).passes)))
    return "\n\n".join([_HEADER, *kernels])


def cache_folder() -> Path:
    return Path(
        os.environ.get("TRITON_CACHE_DIR") or os.path.expanduser("~/.triton/cache"), "torch_hosst"
    )


@functools.cache
def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def imported(text: str) -> Any:
    """The module that has this source."""
    name = f"torch_hosst_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    path = cache_folder() / f"{name}.py"
    if not os.path.exists(path):
        say_compiling()
    try:
        write_whole(path, text.encode())
    except OSError:
        path = Path(_scratch_folder().name, path.name)
        path.write_text(text)
    found = importlib.util.spec_from_file_location(name, path)
    assert found is not None and found.loader is not None
    module = importlib.util.module_from_spec(found)
    found.loader.exec_module(module)
    return module


@functools.cache
def build_kernels(task: Task, variant: Variant) -> list[Any]:
    module = imported(source(task, variant))
    return [getattr(module, f"pass_{depth}") for depth in range(len(trace(task).passes))]
