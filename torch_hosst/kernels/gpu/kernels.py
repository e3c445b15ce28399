"""The two Triton kernels. Each thread takes one STFT coefficient; every offset is 64-bit."""

from typing import NamedTuple

import triton
import triton.language as tl

from torch_hosst.kernels.gpu.solver import (
    INFINITY,
    add,
    conj,
    constant,
    estimate,
    power,
    reciprocal,
    scaled,
    sensitivity,
    stabilised,
    times,
)

KINDS = ("complex", "energy", "offset", "chirp", "shift")
_COMPLEX, _ENERGY, _OFFSET, _CHIRP, _SHIFT = (tl.constexpr(k) for k in range(len(KINDS)))


class Settings(NamedTuple):
    """A `Spec` and a precision as compile-time constants. The first three go by plane."""

    kinds: tuple[int, ...]
    orders: tuple[int, ...]
    starts: tuple[int, ...]
    planes: int
    columns: int
    split: int
    stfts: int
    gaussian: bool
    bins: int
    first_bin: int
    onesided: bool
    mirrored: bool
    seam: float
    period: int
    band_high: float
    circular: bool
    floor: float
    ceiling: float
    rows: int
    first_row: int
    search_steps: int  # 0 if the rows are consecutive bins
    hard: bool
    inverse_threshold: float
    inverse_reach: float
    stable: bool
    trusted: float
    rigid_shift: bool
    tiny: float
    tolerance: float


@triton.jit
def _read(
    bank: tl.tensor, coefficient: tl.tensor, per_item: tl.tensor, valid: tl.tensor, s: tl.constexpr
) -> tl.tuple:
    """Load a coefficient's STFTs from `(items, stfts, frames, bins, 2)`."""
    first = bank + 2 * (coefficient + coefficient // per_item * per_item * (s.stfts - 1))
    stfts = ()
    for k in tl.static_range(s.stfts):
        at = first + 2 * k * per_item
        stfts = stfts + ((tl.load(at, valid, 0), tl.load(at + 1, valid, 0)),)
    own = (coefficient % s.bins + s.first_bin).to(stfts[0][0].dtype)
    weight = constant(own, 1)[0]
    if s.mirrored:
        weight = tl.where((own > 0) & (own < s.band_high), 2 * weight, weight)
    if s.inverse_threshold > 0:
        weight = tl.where(power(scaled(stfts[0], weight * s.inverse_threshold)) <= 1, 0, weight)

    size = tl.abs(stfts[0][0]) + tl.abs(stfts[0][1])
    inverse = scaled(reciprocal(scaled(stfts[0], 1.0 / size)), 1.0 / size)
    ratios = (constant(own, 1),)
    for k in tl.static_range(1, s.stfts):
        ratios = ratios + (times(stfts[k], inverse),)
    return first, own, weight, scaled(stfts[0], weight), inverse, ratios, size > s.tiny


@triton.jit
def _place(frequency: tl.tensor, nodes: tl.tensor, s: tl.constexpr) -> tl.tuple:
    """The lower row, which may be off the grid; the upper row's share; and that share's slope."""
    if s.search_steps > 0:
        below = tl.full(frequency.shape, 0, tl.int64)
        for k in tl.static_range(s.search_steps):
            trial = tl.minimum(below + (1 << (s.search_steps - 1 - k)), s.rows)
            below = tl.where(tl.load(nodes + trial) <= frequency, trial, below)
        start = tl.load(nodes + below)
        slope = 1.0 / (tl.load(nodes + below + 1) - start)
        upper = (frequency - start) * slope
        slope = tl.where((upper >= 0) & (upper <= 1), slope, 0)
        upper = tl.minimum(tl.maximum(upper, 0), 1)
        lower = below - 1
    else:
        upper = frequency - tl.floor(frequency)
        lower = tl.floor(frequency).to(tl.int64) - s.first_row
        if not s.onesided:
            lower = (lower + 1 + 2 * s.period) % s.period - 1
        slope = constant(frequency, 1)[0]
    if s.hard:
        upper = (upper >= 0.5).to(frequency.dtype)
        slope = constant(frequency, 0)[0]
    return lower, upper, slope


@triton.jit
def _solved(
    ratios: tl.tuple,
    usable: tl.tensor,
    unit: tl.tensor,
    kind: tl.constexpr,
    order: tl.constexpr,
    s: tl.constexpr,
) -> tl.tuple:
    """A plane's estimate, its factor from Im z, and what the derivative needs."""
    system, z, defined = estimate(ratios, order, s.split, order == 1 or not s.gaussian, s.tolerance)
    if kind == _CHIRP:
        scale = -(unit * s.inverse_reach) * (unit * s.inverse_reach)
        term = z[1][1]
    else:
        scale = -unit * (s.inverse_reach if kind == _OFFSET else 1.0)
        term = z[0][1]
    return tl.where(defined & usable, term * scale, 0), scale, system, z, defined & usable


@triton.jit
def _route(
    own: tl.tensor, shift: tl.tensor, nodes: tl.tensor, moves: tl.constexpr, s: tl.constexpr
) -> tl.tuple:
    if moves:
        moved = own + shift
        moved = moved - tl.floor((moved - s.seam) / s.period) * s.period
        side = tl.where((moved < 0) & s.onesided, -1.0, 1.0)
        moved = moved * side
        frequency = tl.where(
            moved < s.floor, s.floor, tl.where(moved > s.ceiling, s.ceiling, moved)
        )
        lower, upper, slope = _place(frequency, nodes, s)
        slope = tl.where(frequency == moved, slope * side, 0)
    else:
        lower, upper, slope = _place(own, nodes, s)
        side = constant(own, 1)[0]
    return lower, upper, slope, side


@triton.jit
def _values(value: tl.tuple, shift: tl.tensor, side: tl.tensor, kind: tl.constexpr) -> tl.tuple:
    if kind == _COMPLEX:
        values = (value[0], value[1] * side)
    elif kind == _ENERGY:
        values = (power(value),)
    elif kind == _SHIFT:
        values = (shift,)
    else:
        values = (power(value) * (shift / tl.sqrt(shift * shift + 1)),)
    return values


@triton.jit
def _scatter(
    row: tl.tensor,
    bin_: tl.tuple,
    unit: tl.tensor,
    nodes: tl.tensor,
    valid: tl.tensor,
    kind: tl.constexpr,
    order: tl.constexpr,
    ordered: tl.constexpr,
    s: tl.constexpr,
) -> None:
    _, own, _, value, _, ratios, usable = bin_
    shift = own
    if order > 0:
        shift = _solved(ratios, usable, unit, kind, order, s)[0]
    lower, upper, _, side = _route(own, shift, nodes, order > 0 and kind <= _ENERGY, s)
    values = _values(value, shift, side, kind)
    for up in tl.static_range(2):
        at = (lower + up + s.rows) % s.rows if s.circular else lower + up
        inside = valid & (at >= 0) & (at < s.rows)
        for part in tl.static_range(len(values)):
            share = values[part] * upper if up == 1 else values[part] - values[part] * upper
            tl.atomic_add(row + at * len(values) + part, share, inside, sem="relaxed")
        if ordered:
            tl.debug_barrier()


@triton.jit
def forward_kernel(
    bank: tl.tensor,
    out: tl.tensor,
    unit: tl.tensor,
    nodes: tl.tensor,
    per_item: tl.int64,
    total: tl.int64,
    s: tl.constexpr,
    block: tl.constexpr,
    steps: tl.constexpr,
) -> None:
    """Solve and scatter. A thread takes `steps` consecutive coefficients.

    With `steps` equal to the bins, each frame belongs to one thread, so its sums are made in a
    fixed order and the result is deterministic.
    """
    start = (tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)) * steps
    for step in range(steps):
        coefficient = start + step
        valid = coefficient < total
        bin_ = _read(bank, coefficient, per_item, valid, s)
        row = out + coefficient // s.bins * s.columns
        for p in tl.static_range(s.planes):
            _scatter(
                row + s.starts[p],
                bin_,
                tl.load(unit),
                nodes,
                valid,
                s.kinds[p],
                s.orders[p],
                steps > 1,
                s,
            )


@triton.jit
def _gather(
    by_stft: tl.tuple,
    row: tl.tensor,
    bin_: tl.tuple,
    unit: tl.tensor,
    nodes: tl.tensor,
    norms: tl.tensor,
    valid: tl.tensor,
    kind: tl.constexpr,
    order: tl.constexpr,
    s: tl.constexpr,
) -> tl.tuple:
    """Add one plane's part to the gradient of each STFT."""
    _, own, weight, value, inverse, ratios, usable = bin_
    shift = own
    if order > 0:
        shift, scale, system, z, defined = _solved(ratios, usable, unit, kind, order, s)
    lower, upper, slope, side = _route(own, shift, nodes, order > 0 and kind <= _ENERGY, s)
    values = _values(value, shift, side, kind)
    gradients = ()
    by_shift = constant(own, 0)[0]
    for part in tl.static_range(len(values)):
        at = row + lower * len(values) + part
        first = (lower + s.rows) % s.rows if s.circular else lower
        below = tl.load(
            row + first * len(values) + part, valid & (first >= 0) & (first < s.rows), 0
        )
        rise = tl.load(at + len(values), valid & (lower >= -1) & (lower < s.rows - 1), 0) - below
        gradients = gradients + (below + rise * upper,)
        by_shift = by_shift + values[part] * rise * slope

    if kind == _COMPLEX:
        by_value = (gradients[0], gradients[1] * side)
    elif kind == _ENERGY:
        by_value = scaled(value, 2 * gradients[0])
    elif kind == _SHIFT:
        by_value = constant(own, 0)
        by_shift = gradients[0]
    else:
        root = 1.0 / tl.sqrt(shift * shift + 1)
        by_value = scaled(value, 2 * gradients[0] * shift * root)
        by_shift = gradients[0] * power(value) * root * root * root

    if order > 0:
        slopes = sensitivity(system, z, 0, order, s.split, s.stfts, order == 1 or not s.gaussian)
        plain = slopes
        if kind == _CHIRP:
            slopes = sensitivity(
                system, z, 1, order, s.split, s.stfts, order == 1 or not s.gaussian
            )
        if s.stable:
            slopes = stabilised(
                slopes,
                plain,
                ratios,
                norms,
                s.stfts,
                s.trusted,
                s.rigid_shift and order > 1 and kind != _CHIRP,
            )
        factor = scaled((inverse[1], inverse[0]), by_shift * scale)  # i times the conjugate
    totals = ()
    for k in tl.static_range(s.stfts):
        total = by_stft[k]
        if k == 0:
            total = add(total, scaled(by_value, weight))
        if order > 0:
            real, imag = times(conj(slopes[k]), factor)
            real = tl.where(defined & (tl.abs(real) < INFINITY), real, 0)
            imag = tl.where(defined & (tl.abs(imag) < INFINITY), imag, 0)
            total = add(total, (real, imag))
        totals = totals + (total,)
    return totals


@triton.jit
def backward_kernel(
    bank: tl.tensor,
    gradient: tl.tensor,
    unit: tl.tensor,
    nodes: tl.tensor,
    norms: tl.tensor,
    per_item: tl.int64,
    total: tl.int64,
    s: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """Solve again, gather, and overwrite the bank with its gradient, ready for the inverse FFT."""
    coefficient = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    valid = coefficient < total
    bin_ = _read(bank, coefficient, per_item, valid, s)
    row = gradient + coefficient // s.bins * s.columns
    by_stft = ()
    for _ in tl.static_range(s.stfts):
        by_stft = by_stft + (constant(bin_[1], 0),)
    for p in tl.static_range(s.planes):
        by_stft = _gather(
            by_stft,
            row + s.starts[p],
            bin_,
            tl.load(unit),
            nodes,
            norms,
            valid,
            s.kinds[p],
            s.orders[p],
            s,
        )
    tl.debug_barrier()  # All reads of the bank come before any write to it.
    for k in tl.static_range(s.stfts):
        real, imag = by_stft[k]
        if s.onesided:  # irfft counts a bin twice if it has a twin, and wants it real if not.
            twinned = (bin_[1] > 0) & (bin_[1] < s.band_high)
            real = tl.where(twinned, 0.5 * real, real)
            imag = tl.where(twinned, 0.5 * imag, 0)
        tl.store(bin_[0] + 2 * k * per_item, real, valid)
        tl.store(bin_[0] + 2 * k * per_item + 1, imag, valid)
