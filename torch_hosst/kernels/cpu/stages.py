"""A recorded program as SIMD code: one call does every bin of one vector of frames.

Forward, a stage reads the spectra and scatters into a tile, one padded row of planes for each
frame. Backward, it gathers from a tile of gradients and overwrites the spectra with their own.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np

from torch_hosst.functional.pairs import Complex
from torch_hosst.functional.site import POOL_REACH, Numbers, Taps
from torch_hosst.functional.squeeze import GUARD
from torch_hosst.kernels.cpu.lanes import Memory, Value, Variable, emitted, loop, transpose, when
from torch_hosst.kernels.record import Task, record, run_steps

TASKS: dict[str, Task] = {}  # by name, since numba can hand a stage only text
REALS = (*Numbers._fields, "unit", "stride")  # The windows' relative norms follow them.
_RUN = 32  # bins
_CELLS = 4  # to a bin, in the guide; a power of two, so that a frequency's cell is found exactly
_MARGIN = 2  # bins that the guide reaches beyond the outermost


class Sizes(NamedTuple):
    """A stage's integer settings. After them, each row of the halo has its bin and its sign."""

    bins: Any
    first_bin: Any
    rows: Any
    n_fft: Any
    spectrum_stride: Any
    tile_stride: Any
    circular: Any
    search_steps: Any = 0
    stride: Any = 0
    halo: Any = 0


@functools.cache
def kept_width(task: Task) -> int:
    """Vectors for each bin's kept values; not a power of two, which would crowd the cache."""
    count = len(record(task).slots)
    return count and count + (2 - count) % 4


def _guide_extent(sizes: Sizes) -> tuple[Any, Any]:
    """The guide's first cell, counted from frequency zero, and its last index."""
    return (sizes.first_bin - _MARGIN) * _CELLS, (sizes.bins + 2 * _MARGIN) * _CELLS


def with_guide(nodes: np.ndarray, sizes: Sizes) -> tuple[np.ndarray, Sizes]:
    """Append a table of the last node below each of many equal cells, where a search can start.

    Most grids then need one step of bisection, and each step is a load for every lane.
    """
    first, last = _guide_extent(sizes)
    edges = (first + np.arange(last + 1)) / _CELLS
    guide = np.searchsorted(nodes[1:-1], edges, "right")
    steps = int(np.diff(guide).max()).bit_length()
    return np.concatenate([nodes, guide.astype(nodes.dtype)]), sizes._replace(search_steps=steps)


class _Stage:
    """The back end of `run_steps`. `kept` holds the sum for `total`, and then rows by bin."""

    def __init__(self, task: Task, *memories: Memory) -> None:
        self.spectra, self.slots, self.tile, self.nodes, self.kept, whole, reals = memories
        self.task, self.program, self.lanes = task, record(task), self.tile.lanes
        self.sizes = Sizes(*(whole.read(k) for k in range(len(Sizes._fields))))
        self.halo = whole.after(len(Sizes._fields))
        count, self.packed = sum(task.recipe.counts), task.recipe.onesided
        self.reals = [reals.splat(reals.read(k)) for k in range(len(REALS) + count)]
        self.count = (count + 1) // 2 if self.packed else count  # Two real windows share an FFT.
        self.constant = self.tile.splat
        self.level = self._level() if self.program.uses("level") else None

    def _spectrum(self, k: int) -> Memory:
        return self.spectra.after(self.sizes.spectrum_stride * (2 * self.lanes * k))

    def _level(self) -> Value:
        peaks = [Variable(self.constant(0.0)) for _ in range(self.count)]
        for slot in loop(self.sizes.n_fft):
            for k, peak in enumerate(peaks):
                value = self._spectrum(k)[slot]
                peak.set(peak.get().clamp_min(value.real.abs() + value.imag.abs()))
        return functools.reduce(Value.clamp_min, [peak.get() for peak in peaks])

    def _kept(self, index: Value, slot: int) -> Memory:
        return self.kept.after(
            ((index + self.sizes.halo) * kept_width(self.task) + slot + 1) * self.lanes
        )

    def _rows(self, plane: int, lower: Value) -> list[tuple[Memory, Value]]:
        """For each lane, where its two rows lie in a plane of the tile."""
        planes = self.task.recipe.planes
        before, width = sum(each.width for each in planes[:plane]), planes[plane].width
        start = (self.sizes.rows + 2 * GUARD) * before + GUARD * width
        offsets = lower.to_index() * width
        return [
            (self.tile.after(self.sizes.tile_stride * k + start), offsets.lane(k))
            for k in range(self.lanes)
        ]

    def visit(self, index: Value, depth: int) -> Any:
        """Do a pass's steps for one bin."""
        self.index, self.gathered = index, dict[int, list[Value]]()
        self.slot, self.twin = self.slots.read(2 * index), self.slots.read(2 * index + 1)
        self.stfts = []
        for spectrum in map(self._spectrum, range(self.count)):
            here, there = spectrum[self.slot], spectrum[self.twin].conj()
            self.stfts += [here + there, (there - here).times_i()] if self.packed else [here]
        return run_steps(self.program, depth, self, as_written=True)

    def step(self, op: str, tag: Any, args: list[Value]) -> Any:
        match op:
            case "stft":
                return self.stfts[tag[0]].imag if tag[1] else self.stfts[tag[0]].real
            case "number" | "norm":
                return self.reals[REALS.index(tag) if op == "number" else len(REALS) + tag]
            case "own":
                return self.constant((self.index + self.sizes.first_bin).to_real(self.tile))
            case "level":
                return self.level
            case "search":
                return self._search(args[0])
            case "node":
                return self.nodes.gather(args[0].to_index())
            case "kept":
                return self._kept(self.index, tag).read(0, self.lanes)
            case "pool":
                return self._pool(tag[0], tag[1], args[0])
            case "gather":
                if tag[0] not in self.gathered:
                    size = 2 * self.task.recipe.planes[tag[0]].width
                    rows = self._rows(tag[0], args[0])
                    self.gathered[tag[0]] = transpose([row.read(at, size) for row, at in rows])
                return self.gathered[tag[0]][tag[1]]
        return (getattr(Value, op, None) or getattr(operator, f"__{op}__"))(*args)

    def _pool(self, slot: int, taps: Taps, decay: Value) -> Value:
        """LLVM takes the weights out of the loop, and shares the pairs between powers."""
        spacing = self.reals[REALS.index("stride")] * self.reals[REALS.index("growth")]

        def near(m: int) -> Value:
            return self._kept(self.index + self.sizes.stride * m, slot).read(0, self.lanes)

        def weight(m: int) -> Value:
            return self.constant(taps.weight(m, decay.lane(0), spacing.lane(0)))

        total = near(0) * (taps.power + taps.bend == 0)
        for m in range(1, POOL_REACH + 1):
            if taps.bend or taps.tilt:
                total = total + near(m) * weight(m) + near(-m) * weight(-m)
            else:
                total = total + (near(m) + near(-m) * (-1) ** taps.power) * weight(m)
        return total

    def _search(self, frequency: Value) -> Value:
        sizes, guide = self.sizes, self.nodes.after(self.sizes.rows + 2)
        first, last, rows = (end.to_real(guide) for end in (*_guide_extent(sizes), sizes.rows))
        cell = ((frequency * _CELLS).floor() - first).clamp(0.0, last)
        below = Variable(guide.gather(cell.to_index()))
        for done in loop(sizes.search_steps):
            step = (sizes.search_steps - done - 1).power_of_two().to_real(guide)
            trial = (below.get() + step).clamp(0.0, rows)
            below.set(trial.where(self.nodes.gather(trial.to_index()) <= frequency, below.get()))
        return below.get()

    def keep(self, depth: int) -> None:
        """An early pass, whose values are continued beyond the first and last bin."""
        nodes, slots, sizes = self.program.passes[depth].keep, self.program.slots, self.sizes
        for index in loop(sizes.bins):
            value = self.visit(index, depth)
            for node in nodes:
                self._kept(index, slots[node]).write(0, value(node))
        for k in loop(2 * sizes.halo):
            index = (k - sizes.halo).where(k < sizes.halo, k - sizes.halo + sizes.bins)
            source, sign = self.halo.read(2 * k), self.halo.read(2 * k + 1).to_real(self.tile)
            for node in nodes:
                held = self._kept(source, slots[node]).read(0, self.lanes)
                held = held * sign if node in self.program.odd else held
                held = self.constant(0.0) if self.task.recipe.logarithmic else held
                self._kept(index, slots[node]).write(0, held)

    def scatter(self, depth: int) -> None:
        """Solve a run of bins, then scatter them.

        In one loop, each bin's loads would queue behind the last bin's stores, whose addresses are
        known only at the end of a long chain of divisions.
        """
        planes, lanes = self.program.passes[depth].scatter, self.lanes
        held = [self.tile.temporary(_RUN * (1 + len(shares))) for _, shares in planes]
        for start in loop(self.sizes.bins, step=_RUN):
            count = (self.sizes.bins - start).clamp(0, _RUN)
            for k in loop(count):
                value = self.visit(start + k, depth)
                for (lower, shares), memory in zip(planes, held, strict=True):
                    for j, operand in enumerate([lower, *shares]):
                        memory.write((k + j * _RUN) * lanes, value(operand))
            for k in loop(count):
                for plane, ((_, shares), memory) in enumerate(zip(planes, held, strict=True)):
                    row, *parts = (
                        memory.read((k + j * _RUN) * lanes, lanes) for j in range(1 + len(shares))
                    )
                    for (line, at), share in zip(
                        self._rows(plane, row), transpose(parts), strict=True
                    ):
                        line.add(at, share)

    def store(self, depth: int) -> None:
        """The adjoint of the loads in `visit`."""
        last = self.program.passes[depth]
        for index in loop(self.sizes.bins):
            value = self.visit(index, depth)
            if last.total != 0:
                self.kept.add(0, value(last.total))
            for which, gradients in enumerate(last.store):
                padded = [*(z.map(value) for z in gradients), Complex(0.0)]
                for k in range(self.count):
                    spectrum = self._spectrum(which * self.count + k)
                    if not self.packed:
                        spectrum[self.slot] = padded[k]
                        continue
                    first, second = padded[2 * k : 2 * k + 2]
                    here, there = first + second.times_i(), first.conj() + second.conj().times_i()
                    spectrum[self.twin] = there
                    spectrum[self.slot] = here + there.where(self.slot.eq(self.twin))

    def close_circle(self) -> None:
        """On a circle of rows, the guard row below the first is the last."""
        with when(self.sizes.circular > 0):
            for index, plane in enumerate(self.task.recipe.planes):
                for row, at in self._rows(index, self.constant(-1.0)):
                    last = at + self.sizes.rows * plane.width
                    if self.task.backward:
                        row.write(at, row.read(last, plane.width))
                    else:
                        row.add(last, row.read(at, plane.width))


@emitted
def run_stage(name: str, *memories: Memory) -> None:
    """Emit the stage for `TASKS[name]`."""
    stage = _Stage(TASKS[name], *memories)
    last = len(stage.program.passes) - 1
    if stage.task.backward and not stage.packed:
        stage.close_circle()
    for depth in range(last):
        stage.keep(depth)
    (stage.store if stage.task.backward else stage.scatter)(last)
    if not stage.task.backward and not stage.packed:
        stage.close_circle()
