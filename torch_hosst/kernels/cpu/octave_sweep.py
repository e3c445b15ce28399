"""`functional.banks.octaves.wavelet_bank` and its adjoint, around a stage, for a group of frames.

A task first smooths its stretch of the signal into levels. Then, for each group and each octave, it
folds the samples about the centres, and multiplies them by the filters' table. A group is two
vectors of frames, so that each tap that is loaded is used twice.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch_hosst.kernels.cpu.arguments import WaveletCall
from torch_hosst.kernels.cpu.flow import Variable, loop, when
from torch_hosst.kernels.cpu.lanes import Memory, Value, transpose
from torch_hosst.kernels.cpu.levels import add_levels, build_levels
from torch_hosst.kernels.cpu.padding import read_padded
from torch_hosst.kernels.cpu.tiles import clear, through_stage

_AT_ONCE = 4  # rows of two vectors: enough sums in flight to keep two multipliers busy


class Shape(NamedTuple):
    """The bank's sizes. They are followed by the `Octave`s and the lists that those point to.

    Attributes:
        window: the numbers in one window's tables.
        spectrum, second: the numbers in a spectrum, and before the set for the windows' gradient.
        later: the numbers from the first vector's spectra to the second's.
        side: the numbers in one side, even or odd, of the folded samples.
        parities: where it says for each window whether it is odd.
    """

    density: Any
    width: Any
    windows: Any
    octaves: Any
    window: Any
    spectrum: Any
    second: Any
    later: Any
    side: Any
    parities: Any


_SPECTRUM = Shape._fields.index("spectrum")


class Octave(NamedTuple):
    """The filters of one level.

    Attributes:
        cell, count, bin: where the first one's taps begin, how many, and the first one's bin.
        used: the taps of the longest.
        lists: where, for each window in turn, it says how many taps each filter has, which never
            rises, and then how many filters have each tap.
        centre, hop, spacing: where frame 0 is in the levels, and the steps of frames and of taps.
    """

    cell: Any
    count: Any
    bin: Any
    used: Any
    lists: Any
    centre: Any
    hop: Any
    spacing: Any


class _Matrix(NamedTuple):
    cells: Memory
    across: Any  # from a row to the next
    along: Any


class _Pairs(NamedTuple):
    """Pairs of vectors: `step` from a pair to the next, and `gap` within one."""

    memory: Memory
    step: Any
    gap: Any

    @staticmethod
    def dense(memory: Memory) -> "_Pairs":
        return _Pairs(memory, 2 * memory.lanes, memory.lanes)

    def places(self, index: Value) -> list[Value]:
        return [index * self.step, index * self.step + self.gap]


def _add_product(
    out: _Pairs,
    count: Value,
    matrix: _Matrix,
    x: _Pairs,
    length: Callable[[Value], Value],
    sign: Any = 1.0,
) -> None:
    """Add a matrix of numbers times `x` to `count` pairs. The matrix's rows never get longer."""
    for first in loop(count, step=_AT_ONCE):
        indices = [(first + k).clamp(0, count - 1) for k in range(_AT_ONCE)]
        rows = [matrix.cells.after(index * matrix.across) for index in indices]
        sums = [[Variable(x.memory.splat(0.0)) for _ in range(2)] for _ in rows]
        for i in loop(length(first)):
            vectors = [x.memory.read(at, x.memory.lanes) for at in x.places(i)]
            for totals, row in zip(sums, rows, strict=True):
                factor = row.read(i * matrix.along)
                for total, vector in zip(totals, vectors, strict=True):
                    total.set(vector * factor + total.get())
        for k, totals in enumerate(sums):
            with when(first + k < count):
                for total, at in zip(totals, out.places(first + k), strict=True):
                    out.memory.add(at, total.get() * sign)


class _Bank:
    """For one part of the signal, real or imaginary, and the group of frames from `frame`."""

    def __init__(self, *operands: Any) -> None:
        self.table, self.spectra, self.windows, work, self.part, self.frame, self.active = operands
        self.shape = Shape(*(self.table.read(k) for k in range(len(Shape._fields))))
        self.group = 2 * work.lanes
        self.folded, self.turned = work, work.after(self.shape.side * 2)

    def each_octave(self) -> Iterator[Octave]:
        for index in loop(self.shape.octaves):
            start = index * len(Octave._fields) + len(Shape._fields)
            yield Octave(*(self.table.read(start + k) for k in range(len(Octave._fields))))

    def side(self, side: Value) -> _Pairs:
        return _Pairs.dense(self.folded.after(side * self.shape.side))

    def bins(self, slot: Value) -> _Pairs:
        return _Pairs(self.spectra.after(slot), self.group, self.shape.later)

    def fold(self, x: Memory, octave: Octave, adjoint: bool) -> None:
        """The sums of opposite samples, and their differences. Spare lanes repeat the last."""
        centre = x.after(octave.centre + self.frame * octave.hop)
        folded, count = self.folded, octave.used

        def move(sample: Memory, cell: Memory, width: int) -> None:
            for m in loop(count):
                cells = (m * self.group, m * self.group + self.shape.side)
                places = (m * octave.spacing, -(m * octave.spacing))
                if adjoint:
                    even, odd = (cell.read(at, width) for at in cells)
                    sample.add(places[0], even + odd)
                    sample.add(places[1], even - odd)
                else:
                    after, before = (sample.read(at, width) for at in places)
                    cell.write(cells[0], after + before)
                    cell.write(cells[1], after - before)

        is_dense = octave.hop.eq(1) & self.active.eq(self.group)
        with when(is_dense):
            move(centre, folded, self.group)
        with when(~is_dense):
            for lane in loop(self.active.constant(self.group)):
                frame = lane.clamp(0, self.active - 1)
                move(centre.after(frame * octave.hop), folded.after(lane), 1)

    def sides(self) -> Iterator[Value]:
        return loop(self.part.constant(2))

    def each_window(
        self, octave: Octave, side: Value
    ) -> Iterator[tuple[Value, Value, Value, Memory]]:
        """Where its taps are; where its first bin is; the sign between them; and its lists."""
        shape = self.shape
        for k in loop(shape.windows):
            gives = (side + self.table.read(shape.parities + k)) & 1  # the real part, or imaginary
            slot = octave.bin * 2 + ((gives + self.part) & 1)  # times i, for an imaginary signal
            cell = k * shape.window + side * shape.density * shape.width + octave.cell
            sign = (1 - (gives & self.part) * 2).to_real(self.spectra)
            lists = self.table.after(octave.lists + k * (octave.count + shape.width))
            yield cell, k * shape.spectrum + slot * self.spectra.lanes, sign, lists

    def forward(self, x: Memory) -> None:
        for octave in self.each_octave():
            self.fold(x, octave, False)
            for side in self.sides():
                for cell, slot, sign, lists in self.each_window(octave, side):
                    taps = _Matrix(self.windows.after(cell), self.shape.width, 1)
                    x_side = self.side(side)
                    _add_product(self.bins(slot), octave.count, taps, x_side, lists.read, sign)

    def backward(self, x: Memory, by_x: Memory, by_windows: Memory, wanted: Value) -> None:
        for octave in self.each_octave():
            with when(wanted):
                self.fold(x, octave, False)
                for side in self.sides():
                    self.add_by_windows(by_windows, octave, side)
            for side in self.sides():
                clear(self.side(side).memory, octave.used * self.group)
                for cell, slot, sign, lists in self.each_window(octave, side):
                    taps = _Matrix(self.windows.after(cell), 1, self.shape.width)
                    used, length = lists.read(0), lists.after(octave.count).read
                    _add_product(self.side(side), used, taps, self.bins(slot), length, sign)
            self.fold(by_x, octave, True)

    def add_by_windows(self, total: Memory, octave: Octave, side: Value) -> None:
        """The sum is over the frames, so the samples are turned to have taps in their lanes."""
        shape, group, lanes = self.shape, self.group, total.lanes
        used, samples = octave.used, _Pairs.dense(self.turned)
        for m in loop(used, step=group):
            for half in self.sides():
                for some in loop(m.constant(group), step=lanes):
                    block = self.side(side).memory.after((m + some) * group + half * lanes)
                    vectors = [
                        block.read(k * group, lanes).where(m + some + k < used, 0.0)
                        for k in range(lanes)
                    ]
                    for lane, vector in enumerate(transpose(vectors)):
                        self.turned.write(lane * group + some, vector)
                for cell, slot, sign, lists in self.each_window(octave, side):
                    out = _Pairs(total.after(cell + m), shape.width, lanes)
                    first = self.spectra.after(slot + shape.second + half * shape.later)
                    by_bins, count = _Matrix(first, group, 1), lists.read(octave.count + m)
                    _add_product(out, count, by_bins, samples, lambda k: k.constant(lanes), sign)


def octave_sweep(call: WaveletCall, backward: bool) -> None:
    """Do a span of frames, which are of one item."""
    where, stage, bank, span = call
    parts, count, lanes = where.parts, span.last - span.first, bank.tile.lanes
    levels = (bank.levels, bank.levels.count, count)
    wide = bank.wide
    kept = bank.smoothed
    by_kept = bank.by_smoothed
    item, index = span.first.divided(where.per_item)
    read_padded(
        bank.stretch,
        (count - 1) * where.hop + where.n,
        where,
        item,
        index * where.hop - where.margin,
    )
    for part in loop(parts):
        build_levels(kept.row(part), wide, bank.stretch.after(part), parts, *levels)
    clear(by_kept, by_kept.size)
    for frame in loop(count, step=2 * lanes):
        active = (count - frame).clamp_max(2 * lanes)
        arrays = (bank.shape, bank.spectra, bank.windows, bank.work)
        for half in loop(count.constant(2)):
            clear(bank.spectra.row(half), bank.windows.count * bank.shape.read(_SPECTRUM))
        for part in loop(parts):
            _Bank(*arrays, part, frame, active).forward(kept.row(part))
        for half in loop(count.constant(2)):
            results = stage.planes.rows(
                span.first + frame + half * lanes, (active - half * lanes).clamp(0, lanes)
            )
            through_stage(stage, results, bank.spectra.row(half), bank.tile, bank.kept, backward)
        for part in loop(parts) if backward else ():
            gradients = by_kept.row(part), span.by_windows, span.by_windows.size > 0
            _Bank(*arrays, part, frame, active).backward(kept.row(part), *gradients)
    for part in loop(parts) if backward else ():
        add_levels(by_kept.row(part), wide, wide.row(1), span.by_signal.after(part), parts, *levels)
