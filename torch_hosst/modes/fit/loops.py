"""The loops that NumPy cannot express, compiled by numba on first use."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torch_hosst.kernels.jit import compile_cached

BEAM = 41  # bins that a search holds in each frame: room for the fastest rate either way


class PathCosts(NamedTuple):
    worth: float  # of one unit of the gains
    bending: float  # for each squared bin of turning, or of straying from the rate
    crossing: float  # for a cell that another path has taken
    patience: float  # the loss after which a path is given up


def _compiled(function: Callable[..., Any]) -> Any:
    return compile_cached(function, None)


@_compiled
def follow(
    gains: np.ndarray,
    taken: np.ndarray,
    seed: tuple[int, int, int],
    direction: int,
    costs: PathCosts,
    came_from: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The best path from `seed` through `(frames, bins, rates)`, by beam search, and its score.

    Rate r moves a path r - rates // 2 bins a frame.
    `came_from` is scratch, `(frames, BEAM * rates)`.
    """
    (frames, bins, rates), (frame, row, rate) = gains.shape, seed
    worth, bending, crossing, patience = costs.worth, costs.bending, costs.crossing, costs.patience
    scores, lows = np.full((BEAM, rates), -np.inf), [row - BEAM // 2]
    scores[BEAM // 2, rate] = top = best = 0.0
    end, step = (0, BEAM // 2 * rates + rate), 0
    while 0 <= frame + direction < frames and top > best - patience:
        frame, step = frame + direction, step + 1
        low = row + direction * (rate - rates // 2) - BEAM // 2
        following = np.full((BEAM, rates), -np.inf)
        for b in range(BEAM):
            for r in range(rates):
                if scores[b, r] < top - patience:
                    continue
                for turned in range(max(0, r - 4), min(rates, r + 5)):
                    aim = lows[-1] + b - low + direction * ((r + turned) / 2 - rates // 2)
                    score = scores[b, r] - bending * (turned - r) ** 2
                    for to in range(max(0, math.ceil(aim - 1.5)), min(BEAM, math.floor(aim + 2.5))):
                        if score - bending * (to - aim) ** 2 > following[to, turned]:
                            following[to, turned] = score - bending * (to - aim) ** 2
                            came_from[step, to * rates + turned] = b * rates + r
        top, scores = -np.inf, following
        lows.append(low)
        for b in range(BEAM):
            if not 0 <= low + b < bins:
                scores[b] = -np.inf
                continue
            for r in range(rates):
                scores[b, r] += (
                    -crossing if taken[frame, low + b] else worth * gains[frame, low + b, r]
                )
                if scores[b, r] > top:
                    top, row, rate = scores[b, r], low + b, r
        if top > best:
            best, end = top, (step, (row - low) * rates + rate)
    path, state = np.empty((end[0] + 1, 2), np.int64), end[1]
    for step in range(end[0], -1, -1):
        path[step, 0], path[step, 1] = lows[step] + state // rates, state % rates
        state = came_from[step, state]
    return path, best


@_compiled
def carrier(phase: np.ndarray, step: int, length: int) -> np.ndarray:
    """exp(i phase) for a cubic spline. A cubic's third difference is constant, so each sample
    takes three products and no sine."""
    out = np.empty(length, np.complex128)
    for k in range(len(phase) - 3):
        a, b, c, d = phase[k], phase[k + 1], phase[k + 2], phase[k + 3]
        linear, square = (c - a) / (2 * step), (a - 2 * b + c) / (2 * step**2)
        cube = (d - a + 3 * (b - c)) / (6 * step**3)
        value, first = np.exp(1j * (a + 4 * b + c) / 6), np.exp(1j * (linear + square + cube))
        second, third = np.exp(1j * (2 * square + 6 * cube)), np.exp(6j * cube)
        for n in range(k * step, min((k + 1) * step, length)):
            out[n] = value
            value, first, second = value * first, first * second, second * third
    return out


@_compiled
def project(
    signal: np.ndarray,
    turn: np.ndarray,
    amplitude: np.ndarray,
    basis: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Demodulate by the carrier `turn`, and weigh by interval. Then take each B-spline's inner
    product with the result, and with its imaginary part times the amplitude."""
    plain, scaled = np.zeros(len(amplitude), np.complex128), np.zeros(len(amplitude))
    for k in range(len(weights)):
        at = k * len(basis)
        for j in range(min(len(basis), len(signal) - at)):
            size = 0.0
            for m in range(4):
                size += basis[j, m] * amplitude[k + m]
            value = signal[at + j] * turn[at + j].conjugate() * weights[k]
            for m in range(4):
                plain[k + m] += complex(basis[j, m] * value.real, basis[j, m] * value.imag)
                scaled[k + m] += basis[j, m] * value.imag * size
    return plain, scaled


@_compiled
def smooth(
    bands: np.ndarray,
    pull: np.ndarray,
    current: np.ndarray,
    stencil: np.ndarray,
    penalty: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Minimise d' H d - 2 pull' d + sum of penalty * (differences of current + d)^2.

    `bands[i, m]` is H[i, i + m] for m up to 3, and `stencil` makes a difference. Returns the new
    coefficients, their differences, each difference's degrees of freedom, and each one's variance.
    """
    count, width = len(current), len(stencil)
    upper, step = np.zeros((count + 3, 4)), np.zeros(count + 3)
    upper[:count], step[:count] = bands, pull
    for j in range(len(penalty)):
        difference = 0.0
        for m in range(width):
            difference += stencil[m] * current[j + m]
        for m in range(width):
            step[j + m] -= penalty[j] * stencil[m] * difference
            for n in range(m, width):
                upper[j + m, n - m] += penalty[j] * stencil[m] * stencil[n]
    for i in range(count):  # U' D U, with D in column 0
        upper[i, 0] = max(upper[i, 0], 1e-14 * (bands[i, 0] + penalty[min(i, len(penalty) - 1)]))
        for m in range(1, 4):
            factor = upper[i, m] / upper[i, 0]
            for n in range(m, 4):
                upper[i + m, n - m] -= factor * upper[i, n]
            upper[i, m], step[i + m] = factor, step[i + m] - factor * step[i]
    inverse = np.zeros((count + 3, 4))  # the same bands of the inverse, by Takahashi's recurrence
    for i in range(count - 1, -1, -1):
        step[i] /= upper[i, 0]
        inverse[i, 0] = 1 / upper[i, 0]
        for m in range(1, 4):
            step[i] -= upper[i, m] * step[i + m]
            for n in range(1, 4):
                inverse[i, m] -= upper[i, n] * inverse[i + min(m, n), abs(m - n)]
            inverse[i, 0] -= upper[i, m] * inverse[i, m]
    new = current + step[:count]
    differences, freedom = np.zeros(len(penalty)), np.ones(len(penalty))
    for j in range(len(penalty)):
        for m in range(width):
            differences[j] += stencil[m] * new[j + m]
            for n in range(width):
                freedom[j] -= (
                    penalty[j] * stencil[m] * stencil[n] * inverse[j + min(m, n), abs(m - n)]
                )
    return new, differences, freedom, inverse[:count, 0]
