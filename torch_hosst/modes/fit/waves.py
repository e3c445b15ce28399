"""A mode's samples and its inner products with a signal, as loops that numba turns into SIMD.

Between two knots the amplitude and the phase are cubics. The phase is reduced to one turn in
float64, and all else is float32, whose rounding lies far below anything that is fitted.
"""

import math

import numpy as np

from torch_hosst.kernels.jit import loop

_F = np.float32
# Taylor's terms of sin(pi r) / r and cos(pi r) in r squared, highest first, for |r| up to 1/2.
_SINE, _COSINE = (
    tuple(_F((-1) ** (n // 2) * math.pi**n / math.factorial(n)) for n in range(top, -1, -2))
    for top in (11, 12)
)


@loop(inline=True)
def _cubic(values: np.ndarray, k: int, scale: float) -> tuple[float, float, float, float]:
    """The spline in interval k, by powers of the share of it that has gone by."""
    a = values[k] * scale
    b = values[k + 1] * scale
    c = values[k + 2] * scale
    d = values[k + 3] * scale
    return (a + 4 * b + c) / 6, (c - a) / 2, (a - 2 * b + c) / 2, (d - a + 3 * (b - c)) / 6


@loop(inline=True)
def _carrier(turns: tuple[float, float, float, float], t: float) -> tuple[np.float32, np.float32]:
    whole = turns[0] + t * (turns[1] + t * (turns[2] + t * turns[3]))
    r = _F(whole - np.rint(whole))
    q, s, c = r * r, _SINE, _COSINE
    sine = r * (((((s[0] * q + s[1]) * q + s[2]) * q + s[3]) * q + s[4]) * q + s[5])
    cosine = (((((c[0] * q + c[1]) * q + c[2]) * q + c[3]) * q + c[4]) * q + c[5]) * q + c[6]
    return _F(1) - _F(2) * sine * sine, _F(2) * sine * cosine


@loop(fast=True)
def renew(
    residual: np.ndarray,
    wave: np.ndarray,
    amplitude: np.ndarray,
    phase: np.ndarray,
    step: int,
    quadrature: complex,
) -> None:
    """Set `wave` to A (cos + quadrature * sin), and take the change out of `residual`."""
    for k in range(len(phase) - 3):
        turns, size = _cubic(phase, k, 0.5 / math.pi), _cubic(amplitude, k, 1.0)
        left, part = residual[k * step : (k + 1) * step], wave[k * step : (k + 1) * step]
        a, b, c, d = _F(size[0]), _F(size[1]), _F(size[2]), _F(size[3])
        for j in range(len(part)):
            share = np.int32(j) / step
            t, (cosine, sine) = _F(share), _carrier(turns, share)
            value = (a + t * (b + t * (c + t * d))) * (cosine + quadrature * sine)
            left[j] = left[j] + part[j] - value
            part[j] = value


@loop(inline=True)
def _spread(out: np.ndarray, k: int, weight: float, m: tuple[np.float32, ...]) -> None:
    """From an interval's moments in t to the inner products with its four B-splines."""
    out[k] += weight * (m[0] - 3 * m[1] + 3 * m[2] - m[3]) / 6
    out[k + 1] += weight * (4 * m[0] - 6 * m[2] + 3 * m[3]) / 6
    out[k + 2] += weight * (m[0] + 3 * (m[1] + m[2] - m[3])) / 6
    out[k + 3] += weight * m[3] / 6


@loop(fast=True)
def project(
    signal: np.ndarray,
    amplitude: np.ndarray,
    phase: np.ndarray,
    step: int,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Demodulate, and weigh by interval. To the two rows of `out` add each B-spline's inner
    product with the real part, and with the imaginary part times the amplitude."""
    for k in range(len(weights)):
        turns, size = _cubic(phase, k, 0.5 / math.pi), _cubic(amplitude, k, 1.0)
        a, b, c, d = _F(size[0]), _F(size[1]), _F(size[2]), _F(size[3])
        p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = _F(0)
        part = signal[k * step : (k + 1) * step]
        for j in range(len(part)):
            share = np.int32(j) / step
            t, (cosine, sine) = _F(share), _carrier(turns, share)
            real, imag = _F(part[j].real), _F(part[j].imag)
            p = real * cosine + imag * sine
            q = (imag * cosine - real * sine) * (a + t * (b + t * (c + t * d)))
            p0, p1, p2, p3 = p0 + p, p1 + p * t, p2 + p * t * t, p3 + p * t * t * t
            q0, q1, q2, q3 = q0 + q, q1 + q * t, q2 + q * t * t, q3 + q * t * t * t
        _spread(out[0], k, weights[k], (p0, p1, p2, p3))
        _spread(out[1], k, weights[k], (q0, q1, q2, q3))


@loop(fast=True)
def gain(residual: np.ndarray, wave: np.ndarray, step: int, weights: np.ndarray) -> float:
    """By how much the weighted sum of squares is lower for `wave` having been taken out."""
    total = 0.0
    for k in range(len(weights)):
        left, part = residual[k * step : (k + 1) * step], wave[k * step : (k + 1) * step]
        drop = 0.0
        for j in range(len(part)):
            drop += part[j].real * (part[j].real + 2 * left[j].real)
            drop += part[j].imag * (part[j].imag + 2 * left[j].imag)
        total += weights[k] * drop
    return total
