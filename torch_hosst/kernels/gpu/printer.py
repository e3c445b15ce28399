"""A traced program as Triton source, with a thread for each coefficient.

Usually each pass is a kernel, and what it keeps for the next goes through memory. With `filters`,
one kernel does all the passes on a tile of consecutive coefficients. Its threads hand values to
each other through a small slab of their own, which stays in the cache, and a halo at each end of
the tile only serves as neighbours.
"""

import functools
from collections.abc import Sequence
from textwrap import indent
from typing import Any, NamedTuple

import torch

from torch_hosst.functional.statement.context import pool_stride
from torch_hosst.functional.statement.operands import POOL_REACH, RuntimeParameters, Taps
from torch_hosst.kernels.gpu.expression import FORMS, Expression, Lines
from torch_hosst.kernels.gpu.modules import imported
from torch_hosst.kernels.trace import Task, run_steps, trace
from torch_hosst.kernels.trace.graph import Node

POINTERS = ("bank", "first", "second", "kept", "totals", "taps")
LOOSE_POINTERS = ("planes", "nodes", "bins_per_radian", "norms", "levels")  # perhaps not aligned
SIZES = ("per_item", "total", "bins", "first_bin", "n_fft", "rows", "circular", "first_step")
FILTER_SIZES = ("reach", "spacing", "stride", "halo")

_HEADER = """import triton
import triton.language as tl

from torch_hosst.kernels.gpu.access import *
"""
_KERNEL = """@triton.jit(do_not_specialize={free})
def {name}({arguments}, block: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    whole: tl.constexpr = tl.int{bits}
    thread = tl.arange(0, block)
{body}"""
_EACH = "place = tl.program_id(0) * block + thread\nvalid = place < total\n{}"
# A thread takes a whole frame, so that its sums are made in a fixed order.
_IN_ORDER = """place = (tl.program_id(0) * block + thread) * bins
done = 0
while done < bins:
    valid = place < total
{}    place += 1
    done += 1
"""
_IN_TILES = """slab = kept + 4 * (tl.program_id(0).to(tl.int64) * ({quads} * block) + thread)
start = tl.program_id(0) * (block - 2 * halo)
while start < total:
    place = start - halo + thread
    valid = (thread >= halo) & (thread < block - halo) & (place < total)
{}    start += tl.num_programs(0) * (block - 2 * halo)
"""
# Threads beyond the ends repeat the outermost coefficient, so that no load needs a mask.
_START = """coefficient = tl.minimum(tl.maximum(place, 0), total - 1)
frame = coefficient // bins
index = coefficient - frame * bins
item = (coefficient // per_item).to(tl.int64)
zero = tl.full((block,), 0, real)
"""
_LOADS = {
    "bin_index": "(index + first_bin).to(real)",
    "level": "tl.load(levels + frame.to(tl.int64))",
    "norm": "tl.load(norms + ({own} * {count} + {tag}))",
    "search": "search({nodes}, {0}, rows, first_step)",
    "node": "tl.load({nodes} + {0}.to(tl.int64))",
}


class Variant(NamedTuple):
    """How a task is run.

    Attributes:
        ordered: sums are made in a fixed order.
        windows_per_item, nodes_per_item: each item has its own.
        filtered: the bank is one STFT, from which `BinFilters` give the others.
        merges: neighbouring threads that add to one row first sum their values.
    """

    ordered: bool
    windows_per_item: bool
    nodes_per_item: bool
    filtered: bool
    merges: bool


class Printed(NamedTuple):
    """The source of a task's kernels, and what they need.

    Attributes:
        parameters: the `RuntimeParameters` that they take.
        quads: how many fours of numbers each thread keeps.
    """

    text: str
    parameters: tuple[str, ...]
    quads: int


def _fours(values: Sequence[Any]) -> list[Sequence[Any]]:
    return [values[k : k + 4] for k in range(0, len(values), 4)]


class _Printer(Lines):
    """The back end of `run_steps`, whose results are the names of variables.

    `bank`, `first` and `second` are `(items, stfts, frames, bins, 2)`. `kept` is
    `(quads, total, 4)`, or in tiles `(programs, quads, block, 4)`.
    """

    def __init__(self, task: Task, variant: Variant) -> None:
        super().__init__()
        self.task, self.variant, self.program = task, variant, trace(task)
        self.layout, self.depth = task.key.layout, 0
        self.own = "item" if variant.windows_per_item else "0"
        self.parameters: set[str] = set()
        self.quads = 0
        self.places: dict[int, tuple[int, int]] = {}  # for each slot, its quad and its place there
        self.held: dict[int, str] = {}
        self.pools: dict[tuple[int, Taps], str] = {}
        self.filtered: list[tuple[str, str]] = []

    def number(self, name: str) -> str:
        if name == "bins_per_radian":
            return self.let(f"tl.load(bins_per_radian + {self.own})")
        if name == "stride" and self.variant.filtered:
            return self.let("stride.to(real)")
        if name == "stride":
            names = "bins_per_radian", "n_fft", "pool_width"
            unit, n_fft, width = (Expression(self.number(each)) for each in names)
            return self.let(pool_stride(unit, RuntimeParameters(n_fft, pool_width=width)))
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
                return self.pools.get(tag) or self.pool_all(args[0])[tag]
        nodes = "nodes + item * (rows + 2)" if self.variant.nodes_per_item else "nodes"
        names = {"tag": tag, "own": self.own, "count": self.layout.size, "nodes": nodes}
        return self.let((_LOADS.get(op) or FORMS[op]).format(*args, **names))

    # The bank

    def in_bank(self, pointer: str, k: int = 0) -> str:
        if self.variant.filtered:
            return self.let(f"{pointer} + 2 * coefficient.to(tl.int64)")
        first = self.let(f"2 * (coefficient + item * per_item * {self.layout.size - 1})")
        return f"{pointer} + ({first} + {2 * k} * per_item.to(tl.int64))"

    def stft(self, k: int) -> Sequence[str]:
        if self.task.dtype == torch.float64:  # Wider loads would crowd the registers.
            return [self.let(f"tl.load({self.in_bank('bank', k)} + {j}, valid, 0)") for j in (0, 1)]
        if not self.variant.filtered:
            return self.let_several(f"load_two({self.in_bank('bank', k)})", 2)
        if not self.filtered:
            reads = [f"load_two({self.in_bank('bank')} + 2 * {{apart}})"]
            centre = self.let_several(reads[0].format(apart=0), 2)
            count = range(self.layout.size)
            self.filtered = self.filter("stft", "spacing", centre, reads, [(k, 0) for k in count])
        return self.filtered[k]

    def store(self, pointer: str, gradients: Sequence[Any], value: Any) -> None:
        parts = []
        for gradient in gradients:
            real, imag = value(gradient.real), value(gradient.imag)
            # irfft counts a bin with a twin twice; others are real.
            if self.layout.axis.has_twins and not self.layout.stored:
                twinned = self.let("(index > 0) & (2 * index < n_fft)")
                real = self.let(f"tl.where({twinned}, 0.5 * {real}, {real})")
                imag = self.let(f"tl.where({twinned}, 0.5 * {imag}, 0)")
            parts += [real, imag]
        pairs = list(zip(parts[::2], parts[1::2], strict=True))
        if self.variant.filtered:  # A product with a real window is its own adjoint.
            reads = [f"load_four({self.quad(q)} + 4 * {{apart}})" for q in self.keep(parts)]
            step = self.within_tile("spacing", "reach")
            pairs = self.filter("by", step, parts, reads, [(0, k) for k in range(len(pairs))])
        else:
            self.lines.append("tl.debug_barrier()")  # All reads of the bank come before any write.
        for k, (real, imag) in enumerate(pairs):
            at = self.in_bank(pointer, k)
            self.lines.append(f"store_two({at}, zero + {real}, zero + {imag}, valid)")

    def filter(
        self,
        name: str,
        step: str,
        centre: Sequence[str],
        reads: Sequence[str],
        routes: Sequence[tuple[int, int]],
    ) -> list[tuple[str, str]]:
        """Window k's filter adds to output `routes[k][0]`, from the input `routes[k][1]`."""
        outputs = [(f"{name}{k}_real", f"{name}{k}_imag") for k in range(routes[-1][0] + 1)]
        fours = _fours(range(len(routes) + -len(routes) % 4))
        taps = [
            f"{', '.join(f'tap{k}' for k in four)} = "
            f"load_four(taps + (thread * 0 + {4 * len(fours)} * m + {four[0]}).to(tl.int64))"
            for four in fours
        ]
        before = [f"{part} = zero" for pair in outputs for part in pair] + ["m = 0", *taps]
        width = 2 if len(centre) == 2 else 4
        body, (below, above) = self.read_neighbours(reads, width, lambda k: k % 2 == 1)
        body += taps
        for k, (output, source) in enumerate(routes):
            (real, imag), re, im = outputs[output], 2 * source, 2 * source + 1
            if self.layout.parities[k]:
                terms = f"{below[im]} - {above[im]}", f"{above[re]} - {below[re]}"
            else:
                terms = f"{below[re]} + {above[re]}", f"{below[im]} + {above[im]}"
                before += [f"{real} += tap{k} * {centre[re]}", f"{imag} += tap{k} * {centre[im]}"]
            body += [f"{real} += tap{k} * ({terms[0]})", f"{imag} += tap{k} * ({terms[1]})"]
        self.lines += before
        self.over_neighbours(step, "reach", body)
        return outputs

    # Neighbours

    def over_neighbours(self, step: str, reach: int | str, body: Sequence[str]) -> None:
        """A loop over the pairs at `m` steps each way. Unrolled, it would compile for minutes."""
        onesided = self.layout.axis.has_twins
        head = [
            "m += 1",
            f"below, above = further(below, above, {step}, n_fft)",
            f"to_below, below_is_mirrored = folded(below, index, n_fft, {onesided})",
            f"to_above, above_is_mirrored = folded(above, index, n_fft, {onesided})",
        ]
        self.lines += ["below, above, m = index, index, 0", f"while m < {reach}:"]
        self.lines += [f"    {line}" for line in (*head, *body)]

    def read_neighbours(
        self, reads: Sequence[str], width: int, is_odd: Any
    ) -> tuple[list[str], list[list[str]]]:
        """Lines that load `width` numbers by each of `reads`, and their names below and above."""
        body, sides, stem = [], [], len(self.lines)
        for side in ("below", "above"):
            names = [f"{side}{stem}_{k}" for k in range(width * len(reads))]
            for k, read in enumerate(reads):
                targets = ", ".join(names[width * k : width * (k + 1)])
                body.append(f"{targets} = {read.format(apart=f'to_{side}')}")
            for k, name in enumerate(names):
                if self.layout.axis.has_twins and is_odd(k):
                    body.append(f"{name} = tl.where({side}_is_mirrored, -{name}, {name})")
                elif not self.layout.axis.is_uniform:  # There is no way round the circle.
                    inside = "to_below < 0" if side == "below" else "to_above > 0"
                    body.append(f"{name} = tl.where({inside}, {name}, 0)")
            sides.append(names)
        return body, sides

    def within_tile(self, step: str, reach: int | str) -> str:
        """The step, but 0 for those threads of the halo whose neighbours lie outside the tile."""
        if not self.variant.filtered:
            return step
        inside = f"(thread >= {reach} * {step}) & (thread < block - {reach} * {step})"
        return self.let(f"tl.where({inside}, {step}, 0)")

    def pool_all(self, decay: str) -> dict[tuple[int, Taps], str]:
        """All the pools of this pass, which share one loop."""
        slots, steps = self.program.slots, self.program.passes[self.depth].steps
        nodes = [node for node in steps if node.op == "pool" and node.depth == self.depth]
        wanted = list(dict.fromkeys((slots[node.args[0]], node.tag[0]) for node in nodes))
        quads = sorted({self.places[slot][0] for slot, _ in wanted})
        odd = {self.places.get(slots[node]) for node in self.program.odd}
        reads = [f"load_four({self.quad(quad)} + 4 * {{apart}})" for quad in quads]
        stride = self.number("stride")
        spacing = Expression(self.let(f"{stride} * {self.number('growth')}"))
        step = self.within_tile(self.let(f"{stride}.to(tl.int32)"), POOL_REACH)
        body, sides = self.read_neighbours(reads, 4, lambda k: (quads[k // 4], k % 4) in odd)
        for slot, taps in wanted:
            total = self.pools[slot, taps] = f"pool{len(self.pools)}"
            centre = "zero" if taps.power or taps.bend else f"zero + {self.kept(slot)}"
            self.lines.append(f"{total} = {centre}")
            quad, place = self.places[slot]
            for names, m in zip(sides, ("(-m)", "m"), strict=True):
                weight = taps.weight(Expression(m), Expression(decay), spacing)
                body.append(f"{total} += {names[4 * quads.index(quad) + place]} * {weight}")
        self.over_neighbours(step, POOL_REACH, body)
        return self.pools

    # What a pass keeps

    def quad(self, quad: int) -> str:
        if self.variant.filtered:
            return self.let(f"slab + {4 * quad} * block")
        return self.let(f"kept + 4 * (coefficient + {quad} * total.to(tl.int64))")

    def keep(self, names: Sequence[str]) -> range:
        """Returns the quads that hold them."""
        first, mask = self.quads, "thread >= 0" if self.variant.filtered else "valid"
        for four in _fours([*names, *["zero"] * (-len(names) % 4)]):
            values = ", ".join(f"tl.broadcast_to({name}, (block,))" for name in four)
            self.lines.append(f"store_four({self.quad(self.quads)}, {values}, {mask})")
            self.quads += 1
        if self.variant.filtered and names:
            self.lines.append("tl.debug_barrier()")
        return range(first, self.quads)

    def keep_nodes(self, nodes: Sequence[Node], value: Any) -> None:
        """In a tile, only what the neighbours read leaves the registers."""
        steps = [node for each in self.program.passes for node in each.steps]
        pooled = {node.args[0] for node in steps if node.op == "pool"}
        if self.variant.filtered:
            self.held |= {self.program.slots[node]: value(node) for node in nodes}
            nodes = [node for node in nodes if node in pooled]
        nodes = sorted(nodes, key=lambda node: node not in pooled)
        first = self.keep([value(node) for node in nodes]).start
        for k, node in enumerate(nodes):
            self.places[self.program.slots[node]] = first + k // 4, k % 4

    def kept(self, slot: int) -> str:
        if slot in self.held:
            return self.held[slot]
        quad, place = self.places[slot]
        return self.let_several(f"load_four({self.quad(quad)})", 4)[place]

    # The planes

    def width(self, plane: int) -> int:
        return self.task.key.planes[plane].width

    def cell(self, plane: int, row: str, up: int) -> tuple[str, str]:
        widths = [each.width for each in self.task.key.planes]
        start = f"(frame.to(tl.int64) * {sum(widths)} + {sum(widths[:plane])}) * rows"
        circular = "circular" if self.layout.axis.is_circle else 0
        where = f"{row}.to(tl.int32) + {up}, rows, {circular}, {widths[plane]}"
        at, inside = self.let_several(f"cell(planes + {start}, {where})", 2)
        return at, inside

    def merged(self, row: str, shares: Sequence[str]) -> tuple[list[str], str]:
        """The sums over each run of threads that have one row, and the threads that hold them."""
        key = self.let(f"tl.where(valid, {row}, -9)")  # No row is so low.
        joins = self.let(
            f"((from_thread({key}, -1) == {key}) & (index > 0) & (thread % 32 > 0)).to(tl.int32)"
        )
        is_last = self.let(f"(from_thread({joins}, 1) == 0) | (thread % 32 == 31)")
        sums = list(shares)
        for distance in (-1, -2, -4, -8, -16):
            earlier = [f"tl.where({joins} > 0, from_thread({v}, {distance}), 0)" for v in sums]
            sums = [self.let(f"{a} + {b}") for a, b in zip(sums, earlier, strict=True)]
            joins = self.let(f"{joins} & from_thread({joins}, {distance})")
        return sums, self.let(f"valid & {is_last}")

    def scatter(self, plane: int, row: str, shares: Sequence[str]) -> None:
        shares, adds = [self.let(f"tl.broadcast_to({each}, (block,))") for each in shares], "valid"
        if self.variant.merges:
            shares, adds = self.merged(row, shares)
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

    # Kernels

    def run_pass(self, depth: int) -> None:
        self.depth, this = depth, self.program.passes[depth]
        value = run_steps(self.program, depth, self)
        self.keep_nodes(this.keep, value)
        if this.total != 0:
            total = value(this.total)
            self.lines.append(f"tl.store(totals + coefficient.to(tl.int64), {total}, valid)")
        for plane, (row, shares) in enumerate(this.scatter):
            self.scatter(plane, value(row), [value(share) for share in shares])
        for pointer, gradients in zip(("first", "second"), this.store, strict=False):
            self.store(pointer, gradients, value)

    def body(self, depths: range) -> str:
        Lines.__init__(self)
        for depth in depths:
            self.run_pass(depth)
        if self.variant.filtered and self.quads:
            self.lines.append("tl.debug_barrier()")  # The next tile overwrites the slab.
        text = _START + "".join(f"{line}\n" for line in self.lines)
        if self.variant.filtered:
            return _IN_TILES.format(indent(text, "    "), quads=self.quads)
        if self.variant.ordered and depths[-1] == len(self.program.passes) - 1:
            return _IN_ORDER.format(indent(text, "    "))
        return _EACH.format(text)


def print_kernels(task: Task, variant: Variant) -> Printed:
    printer, count = _Printer(task, variant), len(trace(task).passes)
    groups = [range(count)] if variant.filtered else [range(k, k + 1) for k in range(count)]
    bodies = [indent(printer.body(depths), "    ") for depths in groups]
    bits, parameters = torch.finfo(task.dtype).bits, tuple(sorted(printer.parameters))
    numbers = dict.fromkeys((*SIZES, *(FILTER_SIZES * variant.filtered)), 32)
    numbers |= {f"{name}_bits": bits for name in parameters}
    typed = [f"{name}: tl.int{size}" for name, size in numbers.items()]
    shared = {"free": [*LOOSE_POINTERS, *numbers], "bits": bits}
    shared["arguments"] = ", ".join([*POINTERS, *LOOSE_POINTERS, *typed])
    kernels = [_KERNEL.format(name=f"pass_{k}", body=b, **shared) for k, b in enumerate(bodies)]
    return Printed("\n\n".join([_HEADER, *kernels]), parameters, printer.quads)


@functools.cache
def build_kernels(task: Task, variant: Variant) -> tuple[list[Any], Printed]:
    printed = print_kernels(task, variant)
    found = vars(imported(printed.text))
    return [kernel for name, kernel in found.items() if name.startswith("pass_")], printed
