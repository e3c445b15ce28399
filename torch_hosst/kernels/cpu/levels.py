"""The levels of `functional.banks.octaves` for a stretch of signal, and the adjoint."""

import math
from typing import Any, NamedTuple

from torch_hosst.functional.banks.octaves import HALF_BAND, HALF_BAND_TAPS, Octaves
from torch_hosst.kernels.cpu.flow import Variable, loop, when
from torch_hosst.kernels.cpu.lanes import Memory, Value
from torch_hosst.kernels.cpu.tiles import clear


class Level(NamedTuple):
    """A level, counted in its own samples. Only what the frames read of it is kept.

    Attributes:
        hop: from one frame to the next.
        extent, reach: what is made, and what is kept, beyond the outermost centres.
        start: where it is kept, or -1.
        spacing, ratio: in the samples of the level before, the filter's step and this level's.
    """

    hop: Any
    extent: Any
    reach: Any
    start: Any
    spacing: Any
    ratio: Any

    @staticmethod
    def at(table: Memory, index: Value | int) -> "Level":
        count = len(Level._fields)
        return Level(*(table.read(index * count + k) for k in range(count)))

    def size(self, frames: Any, beyond: Any) -> Any:
        return (frames - 1) * self.hop + beyond * 2 + 1


def plan_levels(octaves: Octaves, hop: int, frames: int) -> tuple[list[Level], int]:
    """From level 0, and the room that they need for so many frames."""
    levels = [Level(hop, octaves.margin, octaves.width, 0, 0, 1)]
    room = levels[0].size(frames, levels[0].reach)
    for depth in range(1, octaves.deepest + 1):
        step, before = math.gcd(hop, 2**depth), math.gcd(hop, 2 ** (depth - 1))
        sizes = (hop // step, octaves.extent(depth) // step, octaves.taps * 2**depth // step)
        start = room if depth in octaves.levels else -1
        levels.append(Level(*sizes, start, 2 ** (depth - 1) // before, step // before))
        room += levels[-1].size(frames, levels[-1].reach) * (start >= 0)
    return levels, room


def _smooth(out: Memory, x: Memory, count: Value, spacing: Value, start: Value | int = 0) -> None:
    """The half-band filter, which may work in place. It runs over by up to a vector."""
    for i in loop(count, start, out.lanes):
        here = x.after(i + spacing * HALF_BAND)
        sums: list[Any] = [here.read(0, out.lanes) * HALF_BAND_TAPS[0], 0.0, 0.0]
        for j in range(HALF_BAND, 0, -2):
            pair = here.read(spacing * j, out.lanes) + here.read(spacing * -j, out.lanes)
            sums[j % 3] = pair * HALF_BAND_TAPS[j] + sums[j % 3]
        out.write(i, sums[0] + sums[1] + sums[2])


def _gather(out: Memory, x: Memory, count: Value, step: Value | int = 1) -> None:
    for i in loop(count):
        out.write(i, x.read(i * step))


def _add(out: Memory, x: Memory, count: Value, step: Value | int = 1) -> None:
    for i in loop(count):
        out.add(i * step, x.read(i, 1))


def _sounding(x: Memory, count: Value) -> tuple[Variable, Variable]:
    """The first and the last number that is not zero."""
    first, last = Variable(count), Variable(count.constant(-1))
    for i in loop(count):
        is_zero = x.read(i).eq(0.0)
        first.set(first.get().where(is_zero | (first.get() < i), i))
        last.set(last.get().where(is_zero, i))
    return first, last


def build_levels(
    kept: Memory, wide: Memory, x: Memory, parts: Value, table: Memory, count: Value, frames: Value
) -> None:
    """Fill `kept` from every `parts`-th number of `x`, which begins with the first frame."""
    top = Level.at(table, 0)
    _gather(kept, x.after((top.extent - top.reach) * parts), top.size(frames, top.reach), parts)
    _gather(wide, x.after(parts * HALF_BAND), top.size(frames, top.extent - HALF_BAND), parts)
    # A short signal's stretch is nearly all padding, and zeros need no smoothing.
    first, last = _sounding(wide, top.size(frames, top.extent - HALF_BAND))
    for depth in loop(count, 1):
        level = Level.at(table, depth)
        size = level.size(frames, level.extent)
        first.set((first.get() - level.spacing * (2 * HALF_BAND)).clamp_min(0))
        stop = (last.get() + 1).clamp(0, (size - 1) * level.ratio + 1)
        _smooth(wide, wide, stop, level.spacing, first.get())
        with when(level.ratio > 1):
            _gather(wide, wide, size, 2)
            first.set(first.get().halved())
            last.set(last.get().halved())
        with when(level.start >= 0):
            middle = wide.after(level.extent - level.reach)
            _gather(kept.after(level.start), middle, level.size(frames, level.reach))


def add_levels(
    kept: Memory,
    wide: Memory,
    spread: Memory,
    x: Memory,
    parts: Value,
    table: Memory,
    count: Value,
    frames: Value,
) -> None:
    """The adjoint of `build_levels`, added to `x`."""
    top = Level.at(table, 0)
    clear(wide, top.size(frames, top.extent))
    for done in loop(count, 1):
        level = Level.at(table, count - done)
        with when(level.start >= 0):
            middle = wide.after(level.extent - level.reach)
            _add(middle, kept.after(level.start), level.size(frames, level.reach))
        size, around = level.size(frames, level.extent), level.spacing * (2 * HALF_BAND)
        longer = (size - 1) * level.ratio + 1 + around
        clear(spread, longer + around)
        _add(spread.after(around), wide, size, level.ratio)
        _smooth(wide, spread, longer, level.spacing)
    _add(x.after(parts * HALF_BAND), wide, top.size(frames, top.extent - HALF_BAND), parts)
    _add(x.after((top.extent - top.reach) * parts), kept, top.size(frames, top.reach), parts)
