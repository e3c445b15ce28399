"""An in-place FFT of one SIMD vector of frames at a time.

Library FFTs vectorise inside one transform and want whole arrays in and out. With a frame in each
lane there are no shuffles, the bank never leaves the cache, and no call returns to Python. Bins
stay in digit-reversed order; `Plan.slots` says where. Sizes with a prime factor above 7 go through
Bluestein's convolution.
"""

import cmath
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_hosst.functional.statement.pairs import Complex
from torch_hosst.kernels.cpu.arguments import FourierTables, PackedArray
from torch_hosst.kernels.cpu.flow import loop, subroutine, when
from torch_hosst.kernels.cpu.lanes import VECTOR_BYTES, Memory, Value

RADICES = (8, 4, 2, 3, 5, 7)
_FIRST_RADIX = 8 if VECTOR_BYTES == 64 else 4
_CACHED = 2**14 // (2 * VECTOR_BYTES)  # So many points lie well inside the first-level cache.


class Plan(NamedTuple):
    """Tables for one size. Complex tables are stored as pairs of reals.

    Attributes:
        passes: `(passes, 5)`: radix, distance between a butterfly's legs, start in `twiddles`,
            and the range of points that the pass covers.
        twiddles: those of every pass.
        chirps: for Bluestein, the chirp and then the spectrum of its conjugate; otherwise empty.
        slots: where each of the n bins lies afterwards.
        size: the length of the buffer.
    """

    passes: PackedArray
    twiddles: PackedArray
    chirps: PackedArray
    slots: np.ndarray
    size: int


def _factorise(size: int) -> list[int] | None:
    """Short of AVX-512, radix 8 spills, except in the last pass, which has no twiddles."""
    radices = []
    for radix in (_FIRST_RADIX, 4, 3, 5, 7, 2):
        while size % radix == 0:
            radices.append(radix)
            size //= radix
    if radices[-1:] == [2] and radices.count(4) > 1:
        radices.remove(4)
        radices[-1] = 8
    return radices if size == 1 else None


def _depth_first(levels: list[tuple[int, int, int]], start: int) -> list[tuple[int, ...]]:
    """Order the passes so that a part that fits in the cache is finished while it is there."""
    radix, span, _ = levels[0]
    stop = start + radix * span
    if stop - start <= _CACHED:
        return [(*level, start, stop) for level in levels]
    parts = (_depth_first(levels[1:], at) for at in range(start, stop, span))
    return [(*levels[0], start, stop), *itertools.chain(*parts)]


@functools.lru_cache(maxsize=32)
def plan_fft(n: int, dtype: np.dtype) -> Plan:
    size = n if _factorise(n) else 2 * n - 1
    while (radices := _factorise(size)) is None:
        size += 1
    twiddles: list[np.ndarray] = []
    levels, span = [], size
    slots, digits = np.zeros(size, np.int64), np.arange(size, dtype=np.int64)
    for radix in radices:
        span //= radix
        levels.append((radix, span, sum(map(len, twiddles))))
        turns = np.outer(np.arange(span, dtype=np.int64), np.arange(1, radix)).ravel() / (
            span * radix
        )
        twiddles.append(np.exp(-2j * np.pi * turns))
        slots += digits % radix * span
        digits //= radix
    chirps = np.zeros(0, complex)
    if size != n:
        chirp = np.exp(-1j * np.pi * (np.arange(n, dtype=np.int64) ** 2 % (2 * n)) / n)
        kernel = np.concatenate([chirp, np.zeros(size - 2 * n + 1), chirp[:0:-1]]).conj()
        chirps = np.concatenate([chirp, (np.fft.fft(kernel) / size)[np.argsort(slots)]])
        slots = np.arange(n, dtype=np.int64)
    tables = (table.view(np.float64).astype(dtype) for table in (np.concatenate(twiddles), chirps))
    passes = np.array(_depth_first(levels, 0), np.int64)
    return Plan(
        PackedArray(passes), PackedArray(next(tables)), PackedArray(next(tables)), slots, size
    )


def _root(turns: float) -> Complex:
    root = cmath.exp(2j * cmath.pi * turns)
    return Complex(*(0.0 if abs(part) < 1e-12 else part for part in (root.real, root.imag)))


def _butterfly(legs: list[Complex], sign: int) -> list[Complex]:
    """A small DFT, unrolled."""
    size, half = len(legs), len(legs) // 2
    if size == 1:
        return legs
    if size % 2 == 0:
        even = _butterfly(legs[::2], sign)
        odd = [v * _root(sign * k / size) for k, v in enumerate(_butterfly(legs[1::2], sign))]
        return [even[k] + odd[k] for k in range(half)] + [even[k] - odd[k] for k in range(half)]
    pairs = [(j, legs[j] + legs[-j], legs[j] - legs[-j]) for j in range(1, half + 1)]
    out = [sum((total for _, total, _ in pairs), legs[0])] * size
    for k in range(1, half + 1):
        cosines, sines = legs[0], Complex(0.0)
        for j, total, difference in pairs:
            root = _root(sign * j * k / size)
            cosines, sines = cosines + total * root.real, sines + difference * root.imag
        out[k], out[-k] = cosines + sines.times_i(), cosines - sines.times_i()
    return out


def _twiddled(legs: list[Complex], factors: list[Complex], adjoint: bool) -> list[Complex]:
    legs = list(legs) if adjoint else _butterfly(legs, -1)
    for r, factor in enumerate(factors, 1):
        legs[r] = legs[r] * (factor.conj() if adjoint else factor)
    return _butterfly(legs, 1) if adjoint else legs


def _combine(
    work: Memory, start: Value, span: Any, radix: int, factors: list[Complex], adjoint: bool
) -> None:
    places = [start + span * r for r in range(radix)]
    for at, leg in zip(
        places, _twiddled([work[at] for at in places], factors, adjoint), strict=True
    ):
        work[at] = leg


@subroutine
def _pass(direction: str, work: Memory, passes: Memory, index: Value, twiddles: Memory) -> None:
    chosen, span, first, begin, end = (passes.read(5 * index + column) for column in range(5))
    adjoint = direction == "adjoint"
    for radix in RADICES:
        with when(chosen.eq(radix) & span.eq(1)):
            for start in loop(end, begin, radix):
                _combine(work, start, 1, radix, [], adjoint)
        with when(chosen.eq(radix) & (span > 1)):
            for start in loop(end, begin, span * radix):
                for j in loop(span):
                    row = first + j * (radix - 1)
                    factors = [twiddles.factor(row + r) for r in range(radix - 1)]
                    _combine(work, start + j, span, radix, factors, adjoint)


def _first_butterflies(
    passes: Memory, table: Memory
) -> Iterator[tuple[list[Value], list[Complex]]]:
    """The places of each one's legs, and its twiddles."""
    chosen, span = passes.read(0), passes.read(1)
    for radix in RADICES:
        with when(chosen.eq(radix)):
            for j in loop(span):
                factors = [table.factor(j * (radix - 1) + r) for r in range(radix - 1)]
                yield [j + span * r for r in range(radix)], factors


@subroutine
def windowed_pass(
    direction: str, work: Memory, frames: Memory, window: Memory, passes: Memory, table: Memory
) -> None:
    """The first pass, straight from real frames and a complex window.

    The adjoint adds to the frames, and leaves `work` as it is.
    """
    lanes = frames.lanes
    for places, factors in _first_butterflies(passes, table):
        if direction == "adjoint":
            legs = _twiddled([work[at] for at in places], factors, True)
            for at, leg in zip(places, legs, strict=True):
                frames.add(at * lanes, (leg * window.factor(at).conj()).real)
        else:
            legs = [window.factor(at) * frames.read(at * lanes, lanes) for at in places]
            for at, leg in zip(places, _twiddled(legs, factors, False), strict=True):
                work[at] = leg


@subroutine
def _scale(work: Memory, count: Value, table: Memory, first: Value, sign: Value) -> None:
    for j in loop(count):
        factor = table.factor(first + j)
        work[j] = work[j] * Complex(factor.real, factor.imag * sign.to_real(table))


def _clear(work: Memory, start: Value, stop: Value) -> None:
    for j in loop(stop, start):
        work[j] = Complex(0.0)


def transform(work: Memory, n: Value, bank: FourierTables, skipped: Value, adjoint: bool) -> None:
    """The DFT of `work` in place, or its adjoint, without the first `skipped` passes."""
    convolve, sign = bank.size > n, n.constant(-1 if adjoint else 1)

    def passes(direction: str) -> None:
        for k in loop(bank.passes.count, skipped):
            index = k if direction == "forward" else bank.passes.count - 1 - k + skipped
            _pass(direction, work, bank.passes, index, bank.twiddles)

    with when(convolve):
        _scale(work, n, bank.chirps, n.constant(0), sign)
        _clear(work, n, bank.size)
        passes("forward")
        _scale(work, bank.size, bank.chirps, n, sign)
        passes("adjoint")
        _scale(work, n, bank.chirps, n.constant(0), sign)
    with when(~convolve):
        passes("adjoint" if adjoint else "forward")
