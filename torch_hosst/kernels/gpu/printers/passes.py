"""A kernel for each pass, with a thread for each coefficient. What it keeps goes through memory."""

from collections.abc import Sequence
from textwrap import indent
from typing import Any

import torch

from torch_hosst.functional.statement.context import pool_stride
from torch_hosst.functional.statement.operands import POOL_REACH, RuntimeParameters, Taps
from torch_hosst.kernels.gpu.expression import Expression, Lines
from torch_hosst.kernels.gpu.printers.steps import Printed, StepPrinter, Variant, in_groups
from torch_hosst.kernels.trace import Task, run_steps
from torch_hosst.kernels.trace.graph import Node

_EACH = "place = tl.program_id(0) * block + thread\n{}"
# A thread takes a whole frame, so that its sums are made in a fixed order.
_IN_ORDER = """place = (tl.program_id(0) * block + thread) * bins
done = 0
while done < bins:
{}    place += 1
    done += 1
"""
# Threads beyond the end repeat the last coefficient, so that no load needs a mask.
_START = """valid = place < total
coefficient = tl.minimum(place, total - 1)
frame = coefficient // bins
index = coefficient - frame * bins
item = (coefficient // per_item).to(tl.int64)
"""


class PassPrinter(StepPrinter):
    """`kept` is `(quads, total, 4)`."""

    def __init__(self, task: Task, variant: Variant) -> None:
        super().__init__(task, variant)
        self.quads = 0
        self.places: dict[int, tuple[int, int]] = {}  # for each slot, its quad and its place there
        self.pools: dict[tuple[int, Taps], str] = {}

    def number(self, name: str) -> str:
        if name != "stride":
            return super().number(name)
        names = "bins_per_radian", "n_fft", "pool_width"
        unit, n_fft, width = (Expression(self.number(each)) for each in names)
        return self.let(pool_stride(unit, RuntimeParameters(n_fft, pool_width=width)))

    # The bank

    def in_bank(self, pointer: str, k: int) -> str:
        first = self.let(f"2 * (coefficient + item * per_item * {self.layout.size - 1})")
        return f"{pointer} + ({first} + {2 * k} * per_item.to(tl.int64))"

    def stft(self, k: int) -> Sequence[str]:
        if self.task.dtype == torch.float64:  # Wider loads would crowd the registers.
            return [self.let(f"tl.load({self.in_bank('bank', k)} + {j}, valid, 0)") for j in (0, 1)]
        return self.let_several(f"load_two({self.in_bank('bank', k)})", 2)

    def store(self, pointer: str, parts: Sequence[str]) -> None:
        self.lines.append("tl.debug_barrier()")  # All reads of the bank come before any write.
        for k, (real, imag) in enumerate(in_groups(parts, 2)):
            at = self.in_bank(pointer, k)
            self.lines.append(f"store_two({at}, zero + {real}, zero + {imag}, valid)")

    # Neighbours

    def read_neighbours(self, quads: Sequence[int]) -> tuple[list[str], list[list[str]]]:
        """Lines that load these quads, and their numbers' names below and above."""
        odd = {self.places.get(self.program.slots[node]) for node in self.program.odd}
        body, sides, stem = [], [], len(self.lines)
        for side in ("below", "above"):
            names = [f"{side}{stem}_{k}" for k in range(4 * len(quads))]
            for quad, four in zip(quads, in_groups(names, 4), strict=True):
                body.append(f"{', '.join(four)} = load_four({self.quad(quad)} + 4 * to_{side})")
            for k, name in enumerate(names):
                if self.layout.axis.has_twins and (quads[k // 4], k % 4) in odd:
                    body.append(f"{name} = tl.where({side}_is_mirrored, -{name}, {name})")
                elif not self.layout.axis.is_uniform:  # There is no way round the circle.
                    inside = "to_below < 0" if side == "below" else "to_above > 0"
                    body.append(f"{name} = tl.where({inside}, {name}, 0)")
            sides.append(names)
        return body, sides

    def pool(self, slot: int, taps: Taps, decay: str) -> str:
        if (slot, taps) not in self.pools:
            self.pool_all(decay)
        return self.pools[slot, taps]

    def pool_all(self, decay: str) -> None:
        """One loop over the pairs at `m` steps each way. Unrolled, it would compile for minutes."""
        wanted, onesided = self.wanted_pools(), self.layout.axis.has_twins
        quads = sorted({self.places[slot][0] for slot, _ in wanted})
        stride = self.number("stride")
        spacing = Expression(self.let(f"{stride} * {self.number('growth')}"))
        reads, sides = self.read_neighbours(quads)
        body = [
            "m += 1",
            f"below, above = further(below, above, {self.let(f'{stride}.to(tl.int32)')}, n_fft)",
            f"to_below, below_is_mirrored = folded(below, index, n_fft, {onesided})",
            f"to_above, above_is_mirrored = folded(above, index, n_fft, {onesided})",
            *reads,
        ]
        for slot, taps in wanted:
            total = self.pools[slot, taps] = f"pool{len(self.pools)}"
            centre = "zero" if taps.power or taps.bend else f"zero + {self.kept(slot)}"
            self.lines.append(f"{total} = {centre}")
            quad, place = self.places[slot]
            for names, m in zip(sides, ("(-m)", "m"), strict=True):
                weight = taps.weight(Expression(m), Expression(decay), spacing)
                body.append(f"{total} += {names[4 * quads.index(quad) + place]} * {weight}")
        self.lines += ["below, above, m = index, index, 0", f"while m < {POOL_REACH}:"]
        self.lines += [f"    {line}" for line in body]

    # What a pass keeps

    def quad(self, quad: int) -> str:
        return self.let(f"kept + 4 * (coefficient + {quad} * total.to(tl.int64))")

    def keep(self, nodes: Sequence[Node], value: Any) -> None:
        """Those that the neighbours read come first, so that they fill few quads."""
        steps = [node for each in self.program.passes for node in each.steps]
        pooled = {node.args[0] for node in steps if node.op == "pool"}
        for four in in_groups(sorted(nodes, key=lambda node: node not in pooled), 4):
            names = [*map(value, four), *["zero"] * (4 - len(four))]
            values = ", ".join(f"tl.broadcast_to({name}, (block,))" for name in names)
            self.lines.append(f"store_four({self.quad(self.quads)}, {values}, valid)")
            self.places |= {self.program.slots[n]: (self.quads, k) for k, n in enumerate(four)}
            self.quads += 1

    def kept(self, slot: int) -> str:
        quad, place = self.places[slot]
        return self.let_several(f"load_four({self.quad(quad)})", 4)[place]

    # Kernels

    def body(self, depth: int) -> str:
        Lines.__init__(self)
        self.depth, this = depth, self.program.passes[depth]
        value = run_steps(self.program, depth, self)
        self.keep(this.keep, value)
        if this.total != 0:
            total = value(this.total)
            self.lines.append(f"tl.store(totals + coefficient.to(tl.int64), {total}, valid)")
        for plane, (row, shares) in enumerate(this.scatter):
            self.scatter(plane, value(row), [*map(value, shares)], "valid")
        for pointer, gradients in zip(("first", "second"), this.store, strict=False):
            self.store(pointer, self.for_irfft(gradients, value))
        text = _START + "".join(f"{line}\n" for line in self.lines)
        if self.variant.ordered and this is self.program.passes[-1]:
            return _IN_ORDER.format(indent(text, "    "))
        return _EACH.format(text)

    def printed(self) -> Printed:
        bodies = [self.body(depth) for depth in range(len(self.program.passes))]
        return self.kernels(bodies, {}, 4 * self.quads)
