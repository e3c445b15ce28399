"""What both printers share: a coefficient's arithmetic, the planes, and a kernel's signature."""

from collections.abc import Sequence
from textwrap import indent
from typing import Any, NamedTuple

import torch

from torch_hosst.functional.statement.operands import Taps
from torch_hosst.kernels.gpu.expression import FORMS, Lines
from torch_hosst.kernels.trace import Task, trace

POINTERS = ("bank", "first", "second", "kept", "totals")
LOOSE_POINTERS = ("planes", "nodes", "bins_per_radian", "norms", "levels")  # perhaps not aligned
SIZES = ("per_item", "total", "bins", "first_bin", "n_fft", "rows", "circular", "first_step")

_HEADER = """import triton
import triton.language as tl

from torch_hosst.kernels.gpu.access import *
"""
_KERNEL = """@triton.jit(do_not_specialize={free})
def {name}({arguments}, block: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    whole: tl.constexpr = tl.int{bits}
    thread = tl.arange(0, block)
    zero = tl.full((block,), 0, real)
{body}"""
_LOADS = {
    "bin_index": "({index} + first_bin).to(real)",
    "level": "tl.load(levels + frame.to(tl.int64))",
    "norm": "tl.load(norms + ({own} * {count} + {tag}))",
    "search": "search({nodes}, {0}, rows, first_step)",
    "node": "tl.load({nodes} + {0}.to(tl.int64))",
}


class Tile(NamedTuple):
    """Consecutive coefficients that one program holds, and their slots in the slab.

    Each frame has `margin` further slots at both ends, for the conjugates beyond its first bin and
    its last. So every neighbour lies at a distance that is known when the kernel is compiled.

    Attributes:
        threads: of a program.
        run: the consecutive bins of each thread, which share the reading of their neighbours.
        reach, spacing, stride: as in `BinFilters`.
        halo: the threads at each end that only serve as neighbours.
        margin, slots: both are multiples of `run`.
    """

    threads: int
    run: int
    reach: int
    spacing: int
    stride: int
    halo: int
    margin: int
    slots: int

    @property
    def owners(self) -> int:
        return self.threads - 2 * self.halo

    def place(self, slot: int) -> int:
        """The slots are dealt into `run` rows, so that a warp reads consecutive memory."""
        return slot % self.run * (self.slots // self.run) + slot // self.run


class Variant(NamedTuple):
    """How a task is run.

    Attributes:
        ordered: sums are made in a fixed order.
        windows_per_item, nodes_per_item: each item has its own.
        tile: if the bank is one STFT, from which `BinFilters` give the others.
    """

    ordered: bool
    windows_per_item: bool
    nodes_per_item: bool
    tile: Tile | None


class Printed(NamedTuple):
    """The source of a task's kernels, and what they need.

    Attributes:
        parameters: the `RuntimeParameters` that they take.
        kept: the numbers that `kept` must hold: for each coefficient, or with a tile in all.
    """

    text: str
    parameters: tuple[str, ...]
    kept: int


def in_groups(values: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [values[k : k + size] for k in range(0, len(values), size)]


class StepPrinter(Lines):
    """The back end of `run_steps`, whose results are the names of variables.

    `bank`, `first` and `second` are `(items, stfts, frames, bins, 2)`. A subclass defines the
    variables `frame` and `item`, and the one that `index` names.
    """

    index = "index"

    def __init__(self, task: Task, variant: Variant) -> None:
        super().__init__()
        self.task, self.variant, self.program = task, variant, trace(task)
        self.layout, self.depth = task.key.layout, 0
        self.own = "item" if variant.windows_per_item else "0"
        self.parameters: set[str] = set()

    def stft(self, k: int) -> Sequence[str]:
        raise NotImplementedError

    def kept(self, slot: int) -> str:
        raise NotImplementedError

    def pool(self, slot: int, taps: Taps, decay: str) -> str:
        raise NotImplementedError

    def printed(self) -> Printed:
        raise NotImplementedError

    def number(self, name: str) -> str:
        if name == "bins_per_radian":
            return self.let(f"tl.load(bins_per_radian + {self.own})")
        self.parameters.add(name)
        return super().number(name)

    def step(self, op: str, tag: Any, args: list[str]) -> str:
        match op:
            case "stft":
                return self.stft(tag[0])[tag[1]]
            case "number":
                return self.number(tag)
            case "gather":
                at, inside = self.cell(tag[0], args[0], tag[1] // self.width(tag[0]))
                return self.let(f"tl.load({at} + {tag[1] % self.width(tag[0])}, {inside}, 0)")
            case "kept":
                return self.kept(tag)
            case "pool":
                return self.pool(tag[0], tag[1], args[0])
        nodes = "nodes + item * (rows + 2)" if self.variant.nodes_per_item else "nodes"
        names = {"tag": tag, "own": self.own, "count": self.layout.size, "nodes": nodes}
        return self.let((_LOADS.get(op) or FORMS[op]).format(*args, index=self.index, **names))

    def wanted_pools(self) -> list[tuple[int, Taps]]:
        """The slot and the taps of each pool in this pass."""
        steps = self.program.passes[self.depth].steps
        nodes = [node for node in steps if node.op == "pool" and node.depth == self.depth]
        return list(dict.fromkeys((self.program.slots[n.args[0]], n.tag[0]) for n in nodes))

    def for_irfft(self, gradients: Sequence[Any], value: Any) -> list[str]:
        """Their real and imaginary parts. irfft counts a bin with a twin twice; others are real."""
        parts = [value(part) for each in gradients for part in (each.real, each.imag)]
        if not self.layout.axis.has_twins or self.layout.stored:
            return parts
        twinned = self.let(f"({self.index} > 0) & (2 * {self.index} < n_fft)")
        return [
            self.let(f"tl.where({twinned}, 0.5 * {part}, {0 if k % 2 else part})")
            for k, part in enumerate(parts)
        ]

    # The planes

    def width(self, plane: int) -> int:
        return self.task.key.planes[plane].width

    def cell(self, plane: int, row: str, up: int) -> tuple[str, str]:
        widths = [each.width for each in self.task.key.planes]
        start = f"(frame.to(tl.int64) * {sum(widths)} + {sum(widths[:plane])}) * rows"
        circular = "circular" if self.layout.axis.is_circle else 0
        where = f"{row}.to(tl.int32) + {up}, rows, {circular}, {widths[plane]}"
        offset, inside = self.let_several(f"cell({where})", 2)
        return self.let(f"{self.let(f'planes + {start}')} + {offset}"), inside

    def scatter(self, plane: int, row: str, shares: Sequence[str], adds: str) -> None:
        shares = [self.let(f"tl.broadcast_to({each}, (block,))") for each in shares]
        width = self.width(plane)
        # One instruction adds two float32s, if they are aligned.
        widths = {each.width for each in self.task.key.planes}
        are_pairs = widths == {2} and self.task.dtype == torch.float32
        for up in (0, 1):
            at, inside = self.cell(plane, row, up)
            values, mask = shares[up * width : (up + 1) * width], f"{inside} & {adds}"
            if are_pairs:
                self.lines.append(f"add_two({at}, {', '.join(values)}, {mask})")
            for part, each in enumerate(() if are_pairs else values):
                self.lines.append(f'tl.atomic_add({at} + {part}, {each}, {mask}, sem="relaxed")')
            if self.variant.ordered:
                self.lines.append("tl.debug_barrier()")

    def kernels(self, bodies: Sequence[str], further: dict[str, str], kept: int) -> Printed:
        """`further` are the names and types of the arguments that follow `SIZES`."""
        bits, parameters = torch.finfo(self.task.dtype).bits, tuple(sorted(self.parameters))
        numbers = dict.fromkeys(SIZES, "int32") | further
        numbers |= {f"{name}_bits": f"int{bits}" for name in parameters}
        typed = [f"{name}: tl.{kind}" for name, kind in numbers.items()]
        shared = {"free": [*LOOSE_POINTERS, *numbers], "bits": bits}
        shared["arguments"] = ", ".join([*POINTERS, *LOOSE_POINTERS, *typed])
        kernels = [
            _KERNEL.format(name=f"pass_{k}", body=indent(body, "    "), **shared)
            for k, body in enumerate(bodies)
        ]
        return Printed("\n\n".join([_HEADER, *kernels]), parameters, kept)
