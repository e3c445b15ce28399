"""Cubic splines whose smoothness is set by the data."""

import functools
from typing import NamedTuple

import numpy as np

from torch_hosst.modes.fit import loops

SECOND, THIRD = np.array([1.0, -2, 1]), np.array([-1.0, 3, -3, 1])  # differences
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


def normal_bands(weights: np.ndarray, step: int, length: int) -> np.ndarray:
    """B' W B as for `loops.smooth`, for a weight in each interval. The last may be cut short."""
    mass = _mass(step, step)
    lack = mass - _mass(step, length - (len(weights) - 1) * step)
    bands = np.zeros((len(weights) + 3, 4))
    for m in range(4):
        for n in range(m, 4):
            bands[m : len(weights) + m, n - m] += weights * mass[m, n]
        bands[len(weights) - 1 + m, : 4 - m] -= weights[-1] * lack[m, m:]
    return bands


class Fit(NamedTuple):
    coefficients: np.ndarray
    penalty: np.ndarray
    freedom: float
    variance: np.ndarray


def fit(
    bands: np.ndarray,
    pull: np.ndarray,
    current: np.ndarray,
    stencil: np.ndarray,
    penalty: np.ndarray | float,
    updates: int = 4,
    local: bool = False,
) -> Fit:
    """`loops.smooth`, with the penalty set by the update of Fellner and Schall.

    That makes it the degrees of freedom over the sum of squared differences. If `local`, both are
    taken over a few knots, so a mode can start sharply and be smooth elsewhere.
    """
    penalty = np.full(len(current) - len(stencil) + 1, penalty)
    weight = float(np.mean(bands[2:-2, 0])) + 1e-100
    for update in range(updates + 1):
        new, differences, freedom, variance = loops.smooth(bands, pull, current, stencil, penalty)
        freedom = freedom.clip(1e-6, 1)
        if update == updates:
            break
        squares = differences**2 + 1e-200
        if local:
            mean = _COMMON * _NEARBY.sum() * freedom.mean()
            typical = np.exp(-np.log(penalty).mean())
            free, rough = (
                np.convolve(v, _NEARBY)[len(_NEARBY) // 2 :][: len(v)] for v in (freedom, squares)
            )
            penalty = (free + mean) / (rough + mean * typical)
        else:
            penalty = np.full_like(penalty, freedom.sum() / squares.sum())
        penalty = penalty.clip(1e-4 * weight, _STIFFEST * weight)
    return Fit(new, penalty, float(freedom.sum()) + len(stencil) - 1, variance)
