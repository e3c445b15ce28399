"""The work on each STFT bin, forward and backward: `functional.planes` on SIMD registers.

A stage reads the spectra of one vector of frames. Forward, it solves and scatters into a tile, one
padded row of planes for each frame. Backward, it solves again, gathers from a tile of gradients
and overwrites the spectra with their own gradients. Only a `Recipe` is compiled in; all other
settings are read at run time, so that few variants are ever built.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from torch_hosst.functional import hankel
from torch_hosst.functional.pairs import Complex
from torch_hosst.functional.planes import Plane, Spec, squash, window_counts
from torch_hosst.functional.squeeze import GUARD, wrap
from torch_hosst.kernels.cpu.lanes import (
    Memory,
    Value,
    Variable,
    emitted,
    loop,
    transpose,
    when,
)

_RUN = 32  # bins
_CELLS = 4  # to a bin, in the guide; a power of two, so that a frequency's cell is found exactly
_MARGIN = 2  # bins that the guide reaches beyond the outermost


class Recipe(NamedTuple):
    """What a stage is specialised on. `packed`: each spectrum holds two real windows' STFTs.

    `by_window`: the stable gradient by the windows differs from that by the signal, so a second
    set of spectra is written after the first.
    """

    planes: tuple[Plane, ...]
    gaussian: bool
    packed: bool
    searched: bool
    backward: bool
    stable: bool
    by_window: bool

    @staticmethod
    def of(spec: Spec, backward: bool, by_windows: bool) -> "Recipe":
        packed, searched = spec.framing.onesided, spec.rows.first_bin is None
        stable = backward and spec.stable
        return Recipe(
            spec.planes, spec.gaussian, packed, searched, backward, stable, stable and by_windows
        )


class Sizes(NamedTuple):
    """A stage's integer settings, in the order in which they are stored."""

    bins: Any
    first_bin: Any
    rows: Any
    spectrum_stride: Any
    tile_stride: Any
    hard: Any
    mirrored: Any
    search_steps: Any
    circular: Any


class Reals(NamedTuple):
    """A stage's real settings; the windows' relative norms are stored after them."""

    unit: Any
    seam: Any
    band_high: Any
    period: Any
    side: Any
    floor: Any
    ceiling: Any
    first_row: Any
    inverse_threshold: Any
    inverse_reach: Any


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


class _Place(NamedTuple):
    lower: Value  # the row, counted from the first guard row
    upper: Value  # the share of the row above it
    slope: Value  # the derivative of that share by frequency
    side: Any = 1.0  # -1 where the value arrives as its conjugate


class _Stage:
    """The settings of a stage, loaded once."""

    def __init__(self, recipe: Recipe, nodes: Memory, sizes: Memory, reals: Memory) -> None:
        self.recipe, self.nodes = recipe, nodes
        self.sizes = Sizes(*(sizes.read(k) for k in range(len(Sizes._fields))))
        self.reals = Reals(*(reals.read(k) for k in range(len(Reals._fields))))
        self.orders = sorted({plane.order for plane in recipe.planes} - {0})
        self.split, derivatives = window_counts([0, *self.orders], recipe.gaussian)
        self.count = self.split + derivatives
        norms = [reals.read(len(Reals._fields) + k) for k in range(self.count)]
        self.norms = hankel.Sensitivity(norms[: self.split], norms[self.split :])
        self.limits = np.finfo(f"f{reals.itemsize}")

    def is_general(self, order: int) -> bool:
        return order == 1 or not self.recipe.gaussian

    def place(self, frequency: Value) -> _Place:
        rows = self.sizes.rows.to_real(self.nodes)
        lower: Any
        if self.recipe.searched:
            below = self._search(frequency, rows)
            start = self.nodes.gather(below.to_index())
            slope = (self.nodes.after(1).gather(below.to_index()) - start).reciprocal()
            upper = (frequency - start) * slope
            slope = slope.where((upper >= 0) & (upper <= 1), 0.0)
            lower, upper = below + (GUARD - 1), upper.clamp(0.0, 1.0)
        else:
            below, slope = frequency.floor(), self.nodes.splat(1.0)
            lower = below - self.reals.first_row
            if not self.recipe.packed:
                lower = wrap(lower, self.reals.period, -1.5)
            lower = (lower + GUARD).clamp(0.0, rows + GUARD)
            upper = frequency - below
        soft = self.sizes.hard.eq(0)
        nearest = self.nodes.splat(1.0).where(upper >= 0.5, 0.0)
        return _Place(lower, upper.where(soft, nearest), slope.where(soft, 0.0))

    def _search(self, frequency: Value, rows: Value) -> Value:
        """The last of the nodes 0 .. rows that is not above `frequency`, by bisection."""
        sizes, guide = self.sizes, self.nodes.after(self.sizes.rows + 2)
        first, last = (end.to_real(guide) for end in _guide_extent(sizes))
        cell = ((frequency * _CELLS).floor() - first).clamp(0.0, last)
        below = Variable(guide.gather(cell.to_index()))
        for done in loop(sizes.search_steps):
            step = (sizes.search_steps - done - 1).power_of_two().to_real(guide)
            trial = (below.get() + step).clamp(0.0, rows)
            below.set(trial.where(self.nodes.gather(trial.to_index()) <= frequency, below.get()))
        return below.get()

    def tile_rows(self, tile: Memory, index: int, lower: Value) -> list[tuple[Memory, Value]]:
        """For each lane, where its two rows lie in plane `index`."""
        planes = self.recipe.planes
        start = (self.sizes.rows + 2 * GUARD) * sum(plane.width for plane in planes[:index])
        offsets = lower.to_index() * planes[index].width
        return [
            (tile.after(self.sizes.tile_stride * k + start), offsets.lane(k))
            for k in range(lower.lanes)
        ]


class _Bin:
    """One STFT bin of a vector of frames, with its estimates."""

    def __init__(self, stage: _Stage, spectra: Memory, slots: Memory, index: Value) -> None:
        self.stage = stage
        stride = stage.sizes.spectrum_stride * (2 * spectra.lanes)
        count = (stage.count + 1) // 2 if stage.recipe.packed else stage.count
        self.spectra = [spectra.after(stride * k) for k in range(count)]
        self.second_set = [spectra.after(stride * (count + k)) for k in range(count)]
        self.slot, self.twin = slots.read(2 * index), slots.read(2 * index + 1)
        self.own = spectra.splat((index + stage.sizes.first_bin).to_real(spectra))
        self.has_twin = (self.own > 0) & (self.own < stage.reals.band_high)
        stfts = self._load()
        self.weight = spectra.splat(2.0).where(self.has_twin & (stage.sizes.mirrored > 0), 1.0)
        inverse = stage.reals.inverse_threshold
        weak = (hankel.power(stfts[0] * (self.weight * inverse)) <= 1) & (inverse > 0)
        self.weight = self.weight.where(~weak, 0.0)
        self.value = stfts[0] * self.weight
        self.z: dict[int, list[Complex]] = {}
        self.defined: dict[int, Value] = {}
        if stage.orders:
            self._estimate(stfts)

    def _load(self) -> list[Complex]:
        if not self.stage.recipe.packed:
            return [spectrum[self.slot] for spectrum in self.spectra]
        stfts = []
        for spectrum in self.spectra:
            here, there = spectrum[self.slot], spectrum[self.twin].conj()
            stfts += [here + there, (there - here).times_i()]
        return stfts[: self.stage.count]

    def store(self, gradients: list[Complex], by_window: bool) -> None:
        """The adjoint of `_load`."""
        padded = [*gradients, Complex(0.0)]
        for k, spectrum in enumerate(self.second_set if by_window else self.spectra):
            if self.stage.recipe.packed:
                first, second = padded[2 * k : 2 * k + 2]
                here, there = first + second.times_i(), first.conj() + second.conj().times_i()
                spectrum[self.twin] = there
                spectrum[self.slot] = here + there.where(~self.has_twin)
            else:
                spectrum[self.slot] = gradients[k]

    def _estimate(self, stfts: list[Complex]) -> None:
        stage = self.stage
        size = stfts[0].real.abs() + stfts[0].imag.abs()
        usable = size > float(stage.limits.tiny)
        scale = size.reciprocal()  # Squaring V_0 as it stands could underflow.
        self.inverse = (stfts[0] * scale).reciprocal() * scale
        self.ratios = [Complex(1.0), *(stft * self.inverse for stft in stfts[1:])]
        self.system = hankel.Hankel(self.ratios, stage.orders[-1])
        for order in stage.orders:
            derivatives = self.ratios[stage.split :] if stage.is_general(order) else []
            self.z[order] = self.system.solve(hankel.right_side(self.ratios, derivatives, order))
            epsilon = float(stage.limits.eps)
            self.defined[order] = usable & self.system.is_defined(self.z[order], epsilon)

    def term(self, plane: Plane) -> tuple[int, Value]:
        """Which z_k a plane reads, and the factor from its imaginary part to the plane's units."""
        reals = self.stage.reals
        if plane.kind == "chirp":
            scale = reals.unit * reals.inverse_reach
            return 1, -(scale * scale)
        return 0, -(reals.unit * reals.inverse_reach if plane.kind == "offset" else reals.unit)

    def estimate(self, plane: Plane) -> Value:
        index, scale = self.term(plane)
        return (self.z[plane.order][index].imag * scale).where(self.defined[plane.order], 0.0)

    def values(self, plane: Plane, side: Any) -> list[Value]:
        if plane.kind == "complex":
            return [self.value.real, self.value.imag * side]
        if plane.kind == "shift":
            return [self.estimate(plane)]
        energy = hankel.power(self.value)
        return [energy if plane.kind == "energy" else energy * squash(self.estimate(plane))]

    def places(self) -> list[_Place]:
        stage, reals = self.stage, self.stage.reals
        known: dict[int, _Place] = {}
        keys = [plane.order if plane.moves else 0 for plane in stage.recipe.planes]
        for key, plane in zip(keys, stage.recipe.planes, strict=True):
            if key in known:
                continue
            if key == 0:
                known[key] = stage.place(self.own)
                continue
            moved: Any = wrap(self.own + self.estimate(plane), reals.period, reals.seam)
            side = stage.nodes.splat(reals.side).where(moved < 0, 1.0)
            frequency = (moved * side).clamp(reals.floor, reals.ceiling)
            place = stage.place(frequency)
            slope = (place.slope * side).where(frequency.eq(moved * side), 0.0)
            known[key] = place._replace(slope=slope, side=side)
        return [known[key] for key in keys]

    def sensitivity(self, order: int, index: int, by_window: bool) -> hankel.Sensitivity:
        stage = self.stage
        arguments = (self.system, self.z[order], index, stage.is_general(order))
        if stage.recipe.stable:
            return hankel.stable_sensitivity(*arguments, self.ratios, stage.norms, by_window)
        return hankel.sensitivity(*arguments)


def _forward(stage: _Stage, spectra: Memory, slots: Memory, tile: Memory) -> None:
    """Solve a run of bins, then scatter them.

    In one loop, each bin's loads would queue behind the last bin's stores, whose addresses are
    known only at the end of a long chain of divisions.
    """
    planes, bins, lanes = stage.recipe.planes, stage.sizes.bins, tile.lanes
    held = [tile.temporary(_RUN * (2 + plane.width)) for plane in planes]
    for start in loop(bins, step=_RUN):
        count = (bins - start).clamp(0, _RUN)
        for k in loop(count):
            here = _Bin(stage, spectra, slots, start + k)
            for plane, place, memory in zip(planes, here.places(), held, strict=True):
                for j, vector in enumerate(
                    [place.lower, place.upper, *here.values(plane, place.side)]
                ):
                    memory.write((k + j * _RUN) * lanes, vector)
        for k in loop(count):
            for index, (plane, memory) in enumerate(zip(planes, held, strict=True)):
                lower, upper, *values = (
                    memory.read((k + j * _RUN) * lanes, lanes) for j in range(2 + plane.width)
                )
                uppers = [value * upper for value in values]
                shares = transpose([v - u for v, u in zip(values, uppers, strict=True)] + uppers)
                for (row, at), share in zip(
                    stage.tile_rows(tile, index, lower), shares, strict=True
                ):
                    row.add(at, share)


def _backward(here: _Bin, tile: Memory) -> None:
    stage = here.stage
    by_value = Complex(0.0)
    by_term: dict[tuple[int, int], Any] = {}  # by the imaginary part of z[index] of each order
    for index, (plane, place) in enumerate(zip(stage.recipe.planes, here.places(), strict=True)):
        width = plane.width
        read = transpose(
            [row.read(at, 2 * width) for row, at in stage.tile_rows(tile, index, place.lower)]
        )
        rises = [read[width + k] - read[k] for k in range(width)]
        gradients = [read[k] + rises[k] * place.upper for k in range(width)]

        by_estimate: Any = gradients[0]
        if plane.kind == "complex":
            by_value = by_value + Complex(gradients[0], gradients[1] * place.side)
        elif plane.kind == "energy":
            by_value = by_value + here.value * (gradients[0] * 2)
        elif plane.kind != "shift":
            estimate = here.estimate(plane)
            by_value = by_value + here.value * (gradients[0] * 2 * squash(estimate))
            root = (estimate * estimate + 1).rsqrt()
            by_estimate = gradients[0] * hankel.power(here.value) * (root * root * root)
        if plane.moves:
            pairs = zip(here.values(plane, place.side), rises, strict=True)
            by_estimate = sum(value * rise for value, rise in pairs) * place.slope
        if plane.order:
            term, scale = here.term(plane)
            by_term[plane.order, term] = by_term.get((plane.order, term), 0.0) + by_estimate * scale

    for by_window in (False, True) if stage.recipe.by_window else (False,):
        by_stft = [Complex(0.0)] * stage.count
        for (order, term), gradient in by_term.items():
            slopes = here.sensitivity(order, term, by_window)
            factor = (here.inverse * gradient).conj().times_i()
            for k, slope in [
                *enumerate(slopes.moments),
                *enumerate(slopes.derivatives, stage.split),
            ]:
                change = (slope.conj() * factor).where(here.defined[order])
                by_stft[k] = by_stft[k] + change.map(Value.finite_or_zero)
        by_stft[0] = by_stft[0] + by_value * here.weight
        here.store(by_stft, by_window)


@emitted
def run_stage(
    key: str,
    spectra: Memory,
    slots: Memory,
    tile: Memory,
    nodes: Memory,
    sizes: Memory,
    reals: Memory,
) -> None:
    """Emit the stage whose `Recipe` is the JSON text `key`."""
    planes, *flags = json.loads(key)
    recipe = Recipe(tuple(Plane(*plane) for plane in planes), *flags)
    stage = _Stage(recipe, nodes, sizes, reals)
    if not recipe.backward:
        _forward(stage, spectra, slots, tile)
    with when(stage.sizes.circular > 0):
        for index, plane in enumerate(recipe.planes):
            for row, at in stage.tile_rows(tile, index, tile.splat(GUARD - 1.0)):
                last = at + stage.sizes.rows * plane.width
                if recipe.backward:
                    row.write(at, row.read(last, plane.width))
                else:
                    row.add(last, row.read(at, plane.width))
    if recipe.backward:
        for k in loop(stage.sizes.bins):
            _backward(_Bin(stage, spectra, slots, k), tile)
