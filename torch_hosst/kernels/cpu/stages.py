"""A traced program as SIMD code: one call does every bin of one vector of frames.

Forward, a stage reads the spectra and scatters into a tile, one padded row of planes for each
frame. Backward, it gathers from a tile of gradients and overwrites the spectra with their own.
"""

import collections
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hosst.functional.scatter.squeeze import GUARD
from torch_hosst.functional.statement.operands import RuntimeParameters
from torch_hosst.functional.statement.pairs import Complex
from torch_hosst.kernels.cpu.effects import effects_of, still_planes
from torch_hosst.kernels.cpu.flow import Variable, loop, when
from torch_hosst.kernels.cpu.lanes import (
    CACHE_LINE,
    Memory,
    Value,
    index_vector,
    join,
    read_across,
    transpose,
)
from torch_hosst.kernels.cpu.neighbour_sums import RUN, NeighbourSums
from torch_hosst.kernels.cpu.segments import Segment, schedule
from torch_hosst.kernels.trace import Task, trace
from torch_hosst.kernels.trace.graph import TRUTHS, Node

REALS = (
    *RuntimeParameters._fields,
    "bins_per_radian",
    "stride",
)  # The windows' relative norms follow them.
_CELLS = 4  # to a bin, in the guide; a power of two, so that a frequency's cell is found exactly
_MARGIN = 2  # bins that the guide reaches beyond the outermost


class Sizes(NamedTuple):
    """A stage's integer settings. After them, each row of the halo has its bin and its sign.

    `ahead` is how many numbers of the result, or of its gradient, to prefetch for each bin.
    """

    bins: Any
    first_bin: Any
    rows: Any
    n_fft: Any
    spectrum_stride: Any
    tile_stride: Any
    circular: Any
    ahead: Any
    span: Any
    search_steps: Any = 0
    stride: Any = 0
    halo: Any = 0
    # Read at run time: with a constant, LLVM would unroll every segment, to no gain.
    run: Any = RUN


@functools.cache
def kept_width(task: Task) -> int:
    """Vectors for each bin's kept values; not a power of two, which would crowd the cache."""
    count = len(trace(task).slots)
    return count and count + (2 - count) % 4


def _guide_extent(sizes: Sizes) -> tuple[Any, Any]:
    """The guide's first cell, counted from frequency zero, and its last index."""
    return (sizes.first_bin - _MARGIN) * _CELLS, (sizes.bins + 2 * _MARGIN) * _CELLS


def with_guide(nodes: np.ndarray, sizes: Sizes) -> tuple[np.ndarray, int]:
    """Append a table of the last node below each of many equal cells, where a search can start.

    Each entry is followed by that node and the next two. Also returns the steps of bisection that
    remain. For most grids that is one, which those nodes settle with no further load.
    """
    first, last = _guide_extent(sizes)
    edges = (first + np.arange(last + 1)) / _CELLS
    guide = np.searchsorted(nodes[1:-1], edges, "right")
    steps = int(np.diff(guide).max()).bit_length()
    near = nodes[np.minimum(guide[:, None] + np.arange(3), len(nodes) - 1)]
    return np.concatenate([nodes, np.column_stack([guide, near]).ravel()], dtype=nodes.dtype), steps


class _Stage:
    """`kept` holds the sum for "total", and then rows by bin."""

    def __init__(self, task: Task, *memories: Memory) -> None:
        self.spectra, self.slots, self.tile, self.nodes, self.kept, whole, reals, self.ahead = (
            memories
        )
        self.task, self.program, self.lanes = task, trace(task), self.tile.lanes
        self.sizes = Sizes(*(whole.read(k) for k in range(len(Sizes._fields))))
        self.halo = whole.after(len(Sizes._fields))
        layout = task.key.layout
        count, self.packed = layout.size, layout.axis.has_twins and not layout.stored
        self.reals = [reals.splat(reals.read(k)) for k in range(len(REALS) + count)]
        self.count = (count + 1) // 2 if self.packed else count  # Two real windows share an FFT.
        self.constant, self.held = self.tile.splat, dict[Node, Memory]()
        self.bin_index: Value | None = None
        self.level = self._level() if self.program.uses("level") else None

    def _spectrum(self, k: int) -> Memory:
        return self.spectra.after(self.sizes.spectrum_stride * (2 * self.lanes * k))

    def _level(self) -> Value:
        peaks = [Variable(self.constant(0.0)) for _ in range(self.count)]
        for slot in loop(self.sizes.bins if self.task.key.layout.stored else self.sizes.n_fft):
            for k, peak in enumerate(peaks):
                value = self._spectrum(k)[slot]
                peak.set(peak.get().clamp_min(value.real.abs() + value.imag.abs()))
        return functools.reduce(Value.clamp_min, [peak.get() for peak in peaks])

    def _kept(self, index: Value, slot: int) -> Memory:
        return self.kept.after(
            ((index + self.sizes.halo) * kept_width(self.task) + slot + 1) * self.lanes
        )

    def _start(self, plane: int) -> tuple[Value, int]:
        """Where a plane's first guard row lies in each lane's row of the tile, and its width."""
        planes = self.task.key.planes
        return self.sizes.span * sum(
            each.width for each in planes[:plane]
        ) + self.sizes.span.constant(0), planes[plane].width

    def _still_cell(self, plane: int, lower: Value, share: int) -> Memory:
        """The vector that holds a cell of every lane; see `turn_blocks`."""
        start, width = self._start(plane)
        cell = (lower.to_index().lane(0) + GUARD) * width + share
        return self.tile.after(
            (cell & self.lanes - 1) * self.sizes.tile_stride + (cell & -self.lanes) + start
        )

    def turn_blocks(self) -> None:
        """Transpose each square block of the planes that do not move.

        All lanes add to the same row of those, so while the stage runs, a vector holds one cell.
        """
        for plane in sorted(still_planes(self.program)):
            start, width = self._start(plane)
            for block in loop(start + self.sizes.span * width, start, self.lanes):
                places = [self.sizes.tile_stride * k + block for k in range(self.lanes)]
                turned = transpose([self.tile.read(at, self.lanes) for at in places])
                for at, vector in zip(places, turned, strict=True):
                    self.tile.write(at, vector)

    def _cells(self, plane: int, lower: Value) -> Value:
        """For each lane, where its two rows begin in the tile."""
        start, width = self._start(plane)
        start = start + GUARD * width
        starts = index_vector(
            [start.constant(k) * self.sizes.tile_stride + start for k in range(self.lanes)]
        )
        return lower.to_index() * width + starts

    def run(self, depth: int) -> None:
        """Do a pass for every bin."""
        plan = schedule(effects_of(self.program, depth, self.count, self.packed))
        self.merged, self.values, sizes = plan.merged, dict[Any, Any](), self.sizes
        fixed = {node: self.value(node) for node in plan.fixed}
        held, pools = self.tile.temporary(RUN * plan.places), self._pools(plan.pools)
        stride = sizes.stride if pools else sizes.stride.constant(1)
        step = stride * (kept_width(self.task) * self.lanes)
        for start, count in self._runs(stride, depth == len(self.program.passes) - 1):
            for each in pools:
                each.run(self._kept(start, 0), step, held, plan.places)
            for segment in plan.segments:
                for k in loop(count):
                    self.index, self.values = start + k * stride, dict(fixed)
                    self._visit(segment, held.after(k * (plan.places * self.lanes)))

    def _runs(self, stride: Value, prefetch: bool) -> Iterator[tuple[Value, Value]]:
        """Runs of bins that lie `stride` apart: the first bin of each, and how many it has."""
        sizes, line = self.sizes, CACHE_LINE // self.tile.itemsize
        for block in loop(sizes.bins, step=stride * RUN):
            end = (block + stride * RUN).clamp(0, sizes.bins)
            for k in loop(end * sizes.ahead, block * sizes.ahead, line) if prefetch else ():
                self.ahead.prefetch(k)
            for start in loop((block + stride).clamp(0, end), block):
                count = Variable(sizes.run)
                with when(end - block < stride * RUN):
                    count.set((end - start - 1) // stride + 1)
                yield start, count.get()

    def _pools(self, places: dict[Node, int]) -> list[NeighbourSums]:
        spacing = self.reals[REALS.index("stride")] * self.reals[REALS.index("growth")]
        alike = collections.defaultdict(list)
        for pool, place in places.items():
            alike[pool.tag[1], pool.args[0]].append((pool.tag[0], place))
        return [
            NeighbourSums(taps, self.value(decay).lane(0), spacing.lane(0), members)
            for (taps, decay), members in alike.items()
        ]

    def _visit(self, segment: Segment, held: Memory) -> None:
        """Do a segment for the bin `index`."""
        self.slot, self.twin = (self.slots.read(2 * self.index + k) for k in (0, 1))
        self.held = {node: held.after(at * self.lanes) for node, at in segment.loads.items()}
        for node in segment.nodes:
            value = self.value(node)
            if node in segment.saves:
                value = value.as_mask(held) if node.op in TRUTHS else value
                held.write(segment.saves[node] * self.lanes, value)

    def value(self, node: Any) -> Any:
        if not isinstance(node, Node):
            return self.constant(float(node))
        if node not in self.values:
            self.values[node] = self._loaded(node) if node in self.held else self._worked_out(node)
        return self.values[node]

    def _loaded(self, node: Node) -> Any:
        if node.op in ("cells", "shares"):
            return self.held[node]
        value = self.held[node].read(0, self.lanes)
        return value.is_set() if node.op in TRUTHS else value

    def _worked_out(self, node: Node) -> Any:
        if self.merged.isdisjoint(node.inputs):
            return self.step(node.op, node.tag, [self.value(arg) for arg in node.args])
        # a + (b c + d e) as (a + b c) + d e, which is two fused multiply-adds
        terms: list[tuple[int, Any]] = []
        for sign, arg in zip((1, 1 if node.op == "add" else -1), node.args, strict=True):
            if arg in self.merged:
                terms += [(sign, arg.args[0]), (sign if arg.op == "add" else -sign, arg.args[1])]
            else:
                terms.insert(0, (sign, arg))
        return sum(self.value(term) * sign for sign, term in terms)

    def _stft(self, k: int) -> Complex:
        spectrum = self._spectrum(k // 2 if self.packed else k)
        if not self.packed:
            return spectrum[self.slot]
        here, there = spectrum[self.slot], spectrum[self.twin]
        if k % 2:
            return Complex(here.imag + there.imag, there.real - here.real)
        return here + there.conj()

    def step(self, op: str, tag: Any, args: list[Any]) -> Any:
        match op:
            case "stft":
                return self._stft(tag[0]).imag if tag[1] else self._stft(tag[0]).real
            case "number" | "norm":
                return self.reals[REALS.index(tag) if op == "number" else len(REALS) + tag]
            case "bin_index":
                self.bin_index = self.constant(
                    (self.index + self.sizes.first_bin).to_real(self.tile)
                )
                return self.bin_index
            case "level":
                return self.level
            case "bracket":
                if args[0] not in self.values:
                    self.values[args[0]] = self._bracket(args[0])
                return self.values[args[0]][tag]
            case "kept":
                return self._kept(self.index, tag).read(0, self.lanes)
            case "cells":
                return self._cells(tag, args[0])
            case "gather":
                if tag[0] not in self.values:
                    size = 2 * self.task.key.planes[tag[0]].width
                    self.values[tag[0]] = self._gathered(args[0], size)
                return self.values[tag[0]][tag[1]]
            case "take":
                return self._still_cell(tag[0], args[0], tag[1]).read(0, self.lanes)
            case "put":
                for k, share in enumerate(args[1:]):
                    self._still_cell(tag, args[0], k).add(0, share)
                return None
            case "keep":
                return self._kept(self.index, tag).write(0, args[0])
            case "total":
                return self.kept.add(0, args[0])
            case "shares":
                return join(transpose(args)[tag :: len(args)])
            case "scatter":
                return self._scatter(args[0], args[1:])
            case "store":
                return self._store(self._spectrum(tag), args)
        return (getattr(Value, op, None) or getattr(operator, f"__{op}__"))(*args)

    def _scatter(self, cells: Memory, shares: list[Memory]) -> None:
        count = len(shares)
        for lane, at in enumerate(cells.indices()):
            self.tile.add(at, shares[lane % count].read(lane - lane % count, count))

    def _gathered(self, cells: Memory, size: int) -> Sequence[Value]:
        if size * self.tile.itemsize == 16:
            return read_across([self.tile.after(at) for at in cells.indices()])
        return transpose([self.tile.read(at, size) for at in cells.indices()])

    def _guide_entry(self, frequency: Value) -> tuple[Memory, Value]:
        guide = self.nodes.after(self.sizes.rows + 2)
        first, last = (end.to_real(guide) for end in _guide_extent(self.sizes))
        return guide, ((frequency * _CELLS).floor() - first).clamp(0.0, last) * 4.0

    def _bracket(self, frequency: Value) -> list[Value]:
        guide, entry = self._guide_entry(frequency)
        if frequency is self.bin_index:  # It lies on a cell's edge, so that entry is the answer.
            at = (self.index + _MARGIN) * (4 * _CELLS)
            return [guide.splat(guide.read(at + k)) for k in range(3)]
        places, block = [guide.after(at) for at in entry.to_index()], 16 // guide.itemsize
        below, *near = (
            vector
            for k in range(0, 4, block)
            for vector in read_across([p.after(k) for p in places])
        )
        moves = (near[1] <= frequency) & (below < self.sizes.rows.to_real(guide))
        pairs = ((below + 1.0, below), (near[1], near[0]), (near[2], near[1]))
        found = [Variable(moved.where(moves, stayed)) for moved, stayed in pairs]
        with when(self.sizes.search_steps > 1):
            found[0].set(below := self._search(frequency))
            for k in (0, 1):
                found[1 + k].set(self.nodes.gather((below + float(k)).to_index()))
        return [each.get() for each in found]

    def _search(self, frequency: Value) -> Value:
        (guide, entry), sizes = self._guide_entry(frequency), self.sizes
        below, rows = Variable(guide.gather(entry.to_index())), sizes.rows.to_real(guide)
        for done in loop(sizes.search_steps):
            step = (sizes.search_steps - done - 1).power_of_two().to_real(guide)
            trial = (below.get() + step).clamp(0.0, rows)
            below.set(trial.where(self.nodes.gather(trial.to_index()) <= frequency, below.get()))
        return below.get()

    def extend(self, depth: int) -> None:
        """Continue what a pass has kept beyond the first and last bin."""
        nodes, slots, sizes = self.program.passes[depth].keep, self.program.slots, self.sizes
        for k in loop(2 * sizes.halo):
            index = (k - sizes.halo).where(k < sizes.halo, k - sizes.halo + sizes.bins)
            source, sign = self.halo.read(2 * k), self.halo.read(2 * k + 1).to_real(self.tile)
            for node in nodes:
                held = self._kept(source, slots[node]).read(0, self.lanes)
                held = held * sign if node in self.program.odd else held
                held = held if self.task.key.layout.axis.is_uniform else self.constant(0.0)
                self._kept(index, slots[node]).write(0, held)

    def _store(self, spectrum: Memory, parts: list[Any]) -> None:
        """The adjoint of `_stft`."""
        first, second = Complex(*parts[:2]), Complex(*parts[2:] or [0.0])
        if not self.packed:
            spectrum[self.slot] = first
            return
        here, there = first + second.times_i(), first.conj() + second.conj().times_i()
        spectrum[self.twin] = there
        spectrum[self.slot] = here + there.where(self.slot.eq(self.twin))

    def close_circle(self) -> None:
        """On a circle of rows, the guard row below the first is the last."""
        with when(self.sizes.circular > 0):
            for index, plane in enumerate(self.task.key.planes):
                for at in self._cells(index, self.constant(-1.0)):
                    last = at + self.sizes.rows * plane.width
                    if self.task.backward:
                        self.tile.write(at, self.tile.read(last, plane.width))
                    else:
                        self.tile.add(last, self.tile.read(at, plane.width))


def run_stage(task: Task, *memories: Memory) -> None:
    stage = _Stage(task, *memories)
    last = len(stage.program.passes) - 1
    if stage.task.backward and not stage.packed:
        stage.close_circle()
    if stage.task.backward:
        stage.turn_blocks()
    for depth in range(last):
        stage.run(depth)
        stage.extend(depth)
    stage.run(last)
    if not stage.task.backward:
        stage.turn_blocks()
    if not stage.task.backward and not stage.packed:
        stage.close_circle()
