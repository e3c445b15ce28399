"""Cubic splines whose smoothness is set by the data."""

import functools
import math
from typing import NamedTuple

import numpy as np

from torch_hosst.kernels.jit import loop

SECOND, THIRD = (1.0, -2.0, 1.0), (-1.0, 3.0, -3.0, 1.0)  # differences
_STIFFEST = 1e10  # times the data's weight; beyond this the normal equations lose their digits
_NEARBY = np.hanning(9)[1:-1]  # the weights of the knots that share a local penalty
_COMMON = 0.5  # the weight of the whole spline in a local penalty, beside that of the knots nearby


@functools.cache
def basis(step: int, slope: bool = False) -> np.ndarray:
    """`(step, 4)`: the four B-splines, or their derivatives, at the samples between two knots."""
    t = np.arange(step)[:, None] / step
    powers = np.arange(4)
    terms = powers * t ** np.maximum(powers - 1, 0) / step if slope else t**powers
    return terms @ np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def evaluate(coefficients: np.ndarray, step: int, length: int, slope: bool = False) -> np.ndarray:
    spans = np.stack([coefficients[m : len(coefficients) - 3 + m] for m in range(4)], 1)
    return (spans @ basis(step, slope).T).ravel()[:length]


def inner_products(samples: np.ndarray, step: int) -> np.ndarray:
    """With each B-spline: the adjoint of `evaluate`."""
    spans = np.pad(samples, (0, -len(samples) % step)).reshape(-1, step) @ basis(step)
    return sum((np.pad(spans[:, m], (m, 3 - m)) for m in range(4)), np.zeros(1))


def middles(coefficients: np.ndarray) -> np.ndarray:
    """About the spline's value in each interval."""
    return (coefficients[1:-2] + coefficients[2:-1]) / 2


@functools.lru_cache(maxsize=64)
def _mass(step: int, samples: int) -> np.ndarray:
    return basis(step)[:samples].T @ basis(step)[:samples]


@loop()
def _add_masses(bands: np.ndarray, weights: np.ndarray, mass: np.ndarray, last: np.ndarray) -> None:
    for k in range(len(weights)):
        own = mass if k + 1 < len(weights) else last
        for m in range(4):
            for n in range(m, 4):
                bands[k + m, n - m] += weights[k] * own[m, n]


def normal_bands(weights: np.ndarray, step: int, length: int) -> np.ndarray:
    """B' W B as for `smooth`, for a weight in each interval. The last may be cut short."""
    bands = np.zeros((len(weights) + 3, 4))
    _add_masses(bands, weights, _mass(step, step), _mass(step, length - (len(weights) - 1) * step))
    return bands


@loop()
def smooth(
    bands: np.ndarray,
    pull: np.ndarray,
    current: np.ndarray,
    stencil: tuple[float, ...],
    penalty: np.ndarray,
    out: np.ndarray,
) -> None:
    """Minimise d' H d - 2 pull' d + sum of penalty * (differences of current + d)^2.

    `bands[i, m]` is H[i, i + m] for m up to 3, and `stencil` makes a difference. The rows of `out`
    get the new coefficients, their variances, their differences, and the freedom of those.
    """
    count, width = len(current), len(stencil)
    upper, inverse, step = np.zeros((count + 3, 4)), np.zeros((count + 3, 4)), np.zeros(count + 3)
    for i in range(count):
        step[i] = pull[i]
        for m in range(4):
            upper[i, m] = bands[i, m]
    for j in range(len(penalty)):
        difference = 0.0
        for m in range(width):
            difference += stencil[m] * current[j + m]
        for m in range(width):
            step[j + m] -= penalty[j] * stencil[m] * difference
            for n in range(m, width):
                upper[j + m, n - m] += penalty[j] * stencil[m] * stencil[n]
    for i in range(count):  # U' D U, with 1 / D in column 0
        least = 1e-14 * (bands[i, 0] + penalty[min(i, len(penalty) - 1)])
        upper[i, 0] = 1 / max(upper[i, 0], least)
        for m in range(1, 4):
            factor = upper[i, m] * upper[i, 0]
            for n in range(m, 4):
                upper[i + m, n - m] -= factor * upper[i, n]
            upper[i, m], step[i + m] = factor, step[i + m] - factor * step[i]
    for i in range(count - 1, -1, -1):  # the same bands of the inverse, by Takahashi's recurrence
        a, b, c = upper[i, 1], upper[i, 2], upper[i, 3]
        step[i] = step[i] * upper[i, 0] - c * step[i + 3] - b * step[i + 2] - a * step[i + 1]
        one = -c * inverse[i + 1, 2] - b * inverse[i + 1, 1] - a * inverse[i + 1, 0]
        two = -c * inverse[i + 2, 1] - b * inverse[i + 2, 0] - a * inverse[i + 1, 1]
        three = -c * inverse[i + 3, 0] - b * inverse[i + 2, 1] - a * inverse[i + 1, 2]
        inverse[i, 0] = upper[i, 0] - c * three - b * two - a * one
        inverse[i, 1], inverse[i, 2], inverse[i, 3] = one, two, three
        out[0, i], out[1, i] = current[i] + step[i], inverse[i, 0]
    for j in range(len(penalty)):
        difference = variance = 0.0
        for m in range(width):
            difference += stencil[m] * out[0, j + m]
            variance += stencil[m] ** 2 * inverse[j + m, 0]
            for n in range(m + 1, width):
                variance += 2 * stencil[m] * stencil[n] * inverse[j + m, n - m]
        out[2, j], out[3, j] = difference, min(max(1 - penalty[j] * variance, 1e-6), 1.0)


@loop(fast=True)
def _retune(penalty: np.ndarray, out: np.ndarray, bands: np.ndarray, local: bool) -> None:
    """Fellner and Schall's update: the degrees of freedom over the sum of squared differences."""
    count, reach = len(penalty), len(_NEARBY) // 2
    weight, freedom, squares, logs = 1e-100, 0.0, 1e-200, 0.0
    for i in range(2, len(bands) - 2):
        weight += bands[i, 0] / (len(bands) - 4)
    for j in range(count):
        freedom, squares = freedom + out[3, j], squares + out[2, j] ** 2
        logs += math.log(penalty[j]) if local else 0.0
    common = _COMMON * _NEARBY.sum() * freedom / count
    typical = math.exp(-logs / count)
    for j in range(count):
        if local:
            freedom, squares = common, common * typical
            for n in range(max(0, j - reach), min(count, j + reach + 1)):
                freedom += _NEARBY[n - j + reach] * out[3, n]
                squares += _NEARBY[n - j + reach] * out[2, n] ** 2
        penalty[j] = min(max(freedom / squares, 1e-4 * weight), _STIFFEST * weight)


class Fit(NamedTuple):
    coefficients: np.ndarray
    penalty: np.ndarray
    freedom: float
    variance: np.ndarray


def fit(
    bands: np.ndarray,
    pull: np.ndarray,
    current: np.ndarray,
    stencil: tuple[float, ...],
    penalty: np.ndarray | float,
    updates: int = 4,
    local: bool = False,
) -> Fit:
    """`smooth`, after so many updates of the penalty.

    If `local`, each is set by a few knots, so a mode can start sharply and be smooth elsewhere.
    """
    penalty, out = np.full(len(current) - len(stencil) + 1, penalty), np.empty((4, len(current)))
    smooth(bands, pull, current, stencil, penalty, out)
    for _ in range(updates):
        _retune(penalty, out, bands, local)
        smooth(bands, pull, current, stencil, penalty, out)
    return Fit(out[0], penalty, float(out[3, : len(penalty)].sum()) + len(stencil) - 1, out[1])
