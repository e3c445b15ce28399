"""One kernel that filters a single STFT and does all the passes, a `Tile` to a program.

The programs of a launch cover `height` frames, and move on together by so many. A thread thus keeps
its bins, and whatever depends on them alone is worked out once, before the loop.
"""

import re
from collections.abc import Iterator, Sequence
from textwrap import indent
from typing import Any

from torch_hosst.functional.statement.operands import POOL_REACH, Taps
from torch_hosst.kernels.gpu.expression import Expression, constant
from torch_hosst.kernels.gpu.printers import ptx
from torch_hosst.kernels.gpu.printers.steps import Printed, StepPrinter, Variant, in_groups
from torch_hosst.kernels.trace import Task, run_steps

# A frame takes `across` threads. `line` counts frames, and `top` is the first thread's.
_KERNEL = """across, frames = tl.cdiv(bins, {run}), total // bins
start = tl.program_id(0) * {owners} - {halo}
top = (start + {halo} * across) // across - {halo}
line = (start + thread + {halo} * across) // across - {halo}
index = (start + thread - line * across) * {run}
slot = {run} * thread + 2 * {margin} * (line - top + 1)
owns = (thread >= {halo}) & (thread < block - {halo}) & (line < height)
{before}
done = frames * 0
while done < frames:
    valid = owns & (done + line < frames)
    frame = tl.minimum(done + tl.maximum(line, 0), frames - 1)
    item = (frame // (per_item // bins)).to(tl.int64)
    done += height
{loop}
"""
Neighbours = dict[int, Sequence[str]]  # by their distance from the thread's first bin


class TilePrinter(StepPrinter):
    """A step is printed once for each bin of a thread's run; `bin` is the one in hand.

    The slab has two parts, which the exchanges use in turn. So one barrier serves each.
    """

    def __init__(self, task: Task, variant: Variant) -> None:
        super().__init__(task, variant)
        assert variant.tile is not None
        self.tile, self.bins, self.bin = variant.tile, range(variant.tile.run), 0
        self.before: list[str] = []
        self.varying = {"valid", "frame", "item", "done", "level"}
        self.parts, self.exchanges = [0, 0], 0
        self.stfts: list[list[tuple[str, str]]] = []
        self.held: dict[tuple[int, int], str] = {}
        self.pools: dict[tuple[int, int, Taps], str] = {}

    def define(self, names: Sequence[str], expression: str) -> None:
        varies = not self.varying.isdisjoint(re.findall(r"\w+", expression))
        self.varying.update(names if varies else ())
        (self.lines if varies else self.before).append(f"{', '.join(names)} = {expression}")

    def carried(self, names: Sequence[str], first: str, later: str) -> None:
        """Load for the next round, so that it arrives while this one is worked on."""
        self.before.append(f"{', '.join(names)} = {first}")
        self.lines.append(f"{', '.join(names)} = {later}")

    def each_bin(self) -> Iterator[int]:
        for own in self.bins:
            self.bin, self.index = own, self.let(f"index + {own}")
            yield own

    def number(self, name: str) -> str:
        return self.constant(float(self.tile.stride)) if name == "stride" else super().number(name)

    def step(self, op: str, tag: Any, args: list[str]) -> str:
        if op == "reciprocal" and not ptx.is_interpreted():
            return self.let(ptx.reciprocal(args[0]))
        return "level" if op == "level" else super().step(op, tag, args)

    def stft(self, k: int) -> Sequence[str]:
        return self.stfts[self.bin][k]

    def kept(self, slot: int) -> str:
        return self.held[self.bin, slot]

    # The slab

    def next_part(self, numbers: int) -> str:
        """The part for an exchange of so many numbers in each slot."""
        turn, self.exchanges = self.exchanges % 2, self.exchanges + 1
        self.parts[turn] = max(self.parts[turn], -(-numbers * self.tile.slots // 4) * 4)
        return f"part{turn}"

    def at_slot(self, part: str, slot: str, width: int) -> str:
        """`Tile.place` of a slot that is not known yet, as an address."""
        run, slots = self.tile.run, self.tile.slots
        place = f"({slot}) % {run} * {slots // run} + ({slot}) // {run}"
        return self.let(ptx.address(part, f"{width} * ({place})"))

    def own_slots(self, part: str, width: int) -> str:
        return self.let(ptx.address(part, f"{width} * (slot // {self.tile.run})"))

    def read(self, part: str, offset: int, width: int, step: int, reach: int) -> Neighbours:
        found: Neighbours = {}
        for apart in sorted({k + m * step for k in self.bins for m in range(-reach, reach + 1)}):
            found[apart] = names = [f"read{len(self.lines)}_{k}" for k in range(width)]
            place = offset + width * self.tile.place(apart)
            text = ptx.read(self.own_slots(part, width), place, width)
            self.lines.append(f"{', '.join(names)} = {text}")
            self.varying.update(names)
        return found

    def write(self, part: str, offset: int, values: Sequence[str], odd: Sequence[bool]) -> None:
        """Into this bin's slot, and near an end of the frame also into that of its conjugate."""
        index, margin, width = self.index, self.tile.margin, len(values)
        values = [self.let(f"tl.broadcast_to({each}, (block,))") for each in values]
        place, is_bin = offset + width * self.tile.place(self.bin), self.let(f"{index} < bins")
        self.lines.append(ptx.write(self.own_slots(part, width), place, values, is_bin))
        twin = self.let(f"tl.where({index} <= {margin}, -{index}, n_fft - {index})")
        has_twin = self.let(f"({index} > 0) & (2 * {index} < n_fft) & ({twin} < bins + {margin})")
        conjugate = [f"-{v}" if is_odd else v for v, is_odd in zip(values, odd, strict=True)]
        at = self.at_slot(part, f"slot - index + {twin}", width)
        self.lines.append(ptx.write(at, offset, conjugate, has_twin))

    def exchange(
        self, values: Sequence[Sequence[str]], odd: Sequence[bool], step: int, reach: int
    ) -> Iterator[tuple[Sequence[int], Neighbours]]:
        """Hand round each bin's values. Gives a few of their numbers at a time, as read back."""
        fours = in_groups(range(len(odd)), 4)
        for group in in_groups(fours, ptx.MOST_NUMBERS // (8 * self.tile.slots)):
            part = self.next_part(4 * len(group))
            widths = [4 if len(four) > 2 else 2 for four in group]
            for k, (four, width) in enumerate(zip(group, widths, strict=True)):
                some = [*four, *[four[0]] * (width - len(four))]
                for own in self.each_bin():
                    given = [values[own][j] for j in some]
                    self.write(part, 4 * k * self.tile.slots, given, [odd[j] for j in some])
            self.lines.append("tl.debug_barrier()")
            for k, (four, width) in enumerate(zip(group, widths, strict=True)):
                yield four, self.read(part, 4 * k * self.tile.slots, width, step, reach)

    def weighted(
        self, near: Neighbours, own: int, k: int, step: int, weights: Sequence[str], is_odd: bool
    ) -> str:
        """Number k above and below a bin, summed or subtracted, under the weights for 0, 1, ..."""
        terms = [] if is_odd or weights[0] == "0" else [f"{weights[0]} * {near[own][k]}"]
        for m, weight in enumerate(weights[1:], 1):
            above, below = near[own + m * step][k], near[own - m * step][k]
            terms.append(f"{weight} * " + self.let(f"{above} {'-' if is_odd else '+'} {below}"))
        return self.let(" + ".join(terms))

    # The bank

    def filtered(self, near: Neighbours, own: int, real: int, window: int) -> tuple[str, str]:
        """A window's filter of the complex numbers whose real part is number `real`."""
        taps = [f"tap{m}_{window}" for m in range(self.tile.reach + 1)]
        is_odd = self.layout.parities[window]
        a, b = (self.weighted(near, own, real + k, self.tile.spacing, taps, is_odd) for k in (0, 1))
        return (self.let(f"-{b}"), a) if is_odd else (a, b)

    def load(self) -> None:
        """Fill every slot from the bank, margins and all, and filter."""
        tile, part = self.tile, self.next_part(2)
        pitch = self.let(f"across * {tile.run} + {2 * tile.margin}")
        for first in range(0, tile.slots, tile.threads):
            # Counted from the margin of the frame before the tile's first.
            at = f"(start - top * across) * {tile.run} + {first - tile.margin} + {pitch} + thread"
            place = self.let(f"({at}) % {pitch} - {tile.margin}")
            held = self.let(f"tl.minimum(tl.abs({place}), n_fft - tl.abs({place}))")
            source = self.let(f"tl.maximum(top - 1 + ({at}) // {pitch}, 0) * bins + {held}")
            real, imag = f"next{first}_real", f"next{first}_imag"
            values = [real, f"{imag} * {self.let(f'tl.where({held} == {place}, 1.0, -1.0)')}"]
            target, mask = self.at_slot(part, "thread", 2), f"thread < {tile.slots - first}"
            self.lines.append(ptx.write(target, 2 * first // tile.run, values, mask))
            load = f"load_two(bank + 2 * tl.minimum({source} + {{}}, total - 1).to(tl.int64))"
            self.carried([real, imag], load.format(0), load.format("done * bins"))
        if self.program.uses("level"):
            load = "tl.load(levels + tl.minimum(tl.maximum(line, 0) + {}, frames - 1).to(tl.int64))"
            self.lines.append("level = next_level")
            self.carried(["next_level"], load.format(0), load.format("done"))
        self.lines.append("tl.debug_barrier()")
        near, windows = self.read(part, 0, 2, tile.spacing, tile.reach), range(self.layout.size)
        self.stfts = [[self.filtered(near, own, 0, k) for k in windows] for own in self.bins]

    def store(self, parts: Sequence[Sequence[str]]) -> None:
        """A product with a real window is its own adjoint, so this is the same filters again."""
        odd, tile = [False, True] * self.layout.size, self.tile
        terms: list[list[tuple[str, str]]] = [[] for _ in self.bins]
        for some, near in self.exchange(parts, odd, tile.spacing, tile.reach):
            for own in self.bins:
                terms[own] += [self.filtered(near, own, k % 4, k // 2) for k in some[::2]]
        for own in self.each_bin():
            real, imag = (" + ".join(each) for each in zip(*terms[own], strict=True))
            at = f"first + 2 * (frame * bins + {self.index}).to(tl.int64)"
            self.lines.append(f"store_two({at}, {real}, {imag}, valid & ({self.index} < bins))")

    # Pools and planes

    def pool(self, slot: int, taps: Taps, decay: str) -> str:
        in_hand = self.bin, self.index
        if (self.bin, slot, taps) not in self.pools:
            self.pool_all(Expression(decay))
        self.bin, self.index = in_hand
        return self.pools[self.bin, slot, taps]

    def pool_all(self, decay: Expression) -> None:
        wanted, stride = self.wanted_pools(), self.tile.stride
        slots = list(dict.fromkeys(slot for slot, _ in wanted))
        odd = {self.program.slots[node] for node in self.program.odd}
        values = [[self.held[own, slot] for slot in slots] for own in self.bins]
        steps = [Expression(constant(float(m))) for m in range(1, POOL_REACH + 1)]
        for some, near in self.exchange(values, [s in odd for s in slots], stride, POOL_REACH):
            for slot, taps in (each for each in wanted if slots.index(each[0]) in some):
                weights = ["0" if taps.power else "1"]
                weights += [self.let(taps.weight(m, decay, None)) for m in steps]
                for own in self.bins:
                    self.pools[own, slot, taps] = self.weighted(
                        near, own, slots.index(slot) % 4, stride, weights, taps.power % 2 == 1
                    )

    def scatter_run(self, plane: int, rows: Sequence[str], shares: list[list[str]]) -> None:
        """A bin hands its shares to the next of the run, if that has the same row."""
        rows = [
            self.let(f"tl.where({self.index} < bins, {rows[own]}, -9)") for own in self.each_bin()
        ]
        sums = shares[0]
        for row, later, more in zip(rows, rows[1:], shares[1:], strict=False):
            self.scatter(plane, row, sums, f"valid & ({row} != {later})")
            pairs = zip(sums, more, strict=True)
            sums = [self.let(f"tl.where({row} == {later}, {a} + {b}, {b})") for a, b in pairs]
        self.scatter(plane, rows[-1], sums, "valid")

    def printed(self) -> Printed:
        self.load()
        for depth, this in enumerate(self.program.passes):
            self.depth = depth
            values = [run_steps(self.program, depth, self) for _ in self.each_bin()]
            for own, value in enumerate(values):
                self.held |= {(own, self.program.slots[node]): value(node) for node in this.keep}
        for plane, (row, shares) in enumerate(this.scatter):
            self.scatter_run(plane, [v(row) for v in values], [[*map(v, shares)] for v in values])
        for gradients in this.store:
            self.store([self.for_irfft(gradients, values[own]) for own in self.each_bin()])
        self.lines += ["tl.debug_barrier()"] * (self.exchanges % 2)
        sizes = zip(self.parts, (0, self.parts[0]), strict=True)
        parts = [f"part{k} = {ptx.reserve(*each)}" for k, each in enumerate(sizes) if each[0]]
        before, loop = "\n".join(parts + self.before), indent("\n".join(self.lines), "    ")
        shape = self.tile._asdict() | {"owners": self.tile.owners}
        body = _KERNEL.format(before=before, loop=loop, **shape)
        taps = [f"tap{m}_{k}" for m in range(self.tile.reach + 1) for k in range(self.layout.size)]
        further = {"height": "int32"} | dict.fromkeys(taps, "float32")
        return self.kernels([body], further, sum(self.parts) * ptx.is_interpreted())
