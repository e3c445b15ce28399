"""The vocoder's work on each frame's bins, in one pass and without gradient.

It stands for `rotate_phases` in `vocoder/phase_propagation.py`. That file and
`functional/vocoder/peaks.py` state the mathematics, under the same names.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, register_jitable
from torch import Tensor

from torch_hosst.functional.estimators.peaks import peak_model
from torch_hosst.functional.statement.pairs import Complex
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.cpu.lanes import Value
from torch_hosst.kernels.jit import compile_cached
from torch_hosst.kernels.threads import run_tasks

_inline = register_jitable(fastmath=True, forceinline=True, error_model="numpy")
_index = np.uint64  # An unsigned index needs no test of its sign.


def _in_squares(function: Callable[[Any], Any], reach: float, degree: int) -> tuple[float, ...]:
    """An even function as a polynomial in x^2, highest power first. It is good to 1e-8."""
    fit = np.polynomial.Chebyshev.interpolate(lambda s: function(s**0.5), degree, [0, reach**2])
    return tuple(fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


# The C library's functions would take most of the time.
_ATAN = _in_squares(lambda x: np.arctan(x) / x, 1, 9)
_COS = _in_squares(np.cos, math.pi, 7)
_SIN = _in_squares(lambda x: np.sin(x) / x, math.pi, 7)

# What is kept of each peak.
_BIN, _POWER, _FREQUENCY, _CHIRP, _GROWTH, _LEAD, _DELAY, _IS_CLICK, _TILT, _ROTATION = range(10)


@_inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Of an even number of coefficients, taken in pairs, which halves the chain of waits."""
    total, square = coefficients[0] * x + coefficients[1], x * x
    for k in range(2, len(coefficients), 2):
        total = total * square + (coefficients[k] * x + coefficients[k + 1])
    return total


@_inline
def _atan2(y: float, x: float) -> float:
    ratio = min(abs(x), abs(y)) / max(abs(x), abs(y), 1e-300)
    angle = ratio * _polynomial(_ATAN, ratio * ratio)
    angle = math.pi / 4 + math.copysign(math.pi / 4 - angle, abs(y) - abs(x))
    return math.copysign(math.pi / 2 - math.copysign(math.pi / 2 - angle, x), y)


@_inline
def _wrapped(angle: float) -> float:
    return angle - 2 * math.pi * np.rint(angle * (0.5 / math.pi))


@_inline
def _regions(frame: Any, energy: Any, owner: Any, tops: Any) -> int:
    """`energy` has a place before the first bin and one after the last."""
    for k in range(len(owner)):
        energy[k + 1] = 0
    for channel in range(len(frame)):
        for k in range(len(owner)):
            value = frame[channel, 0, k]
            energy[k + 1] += value.real * value.real + value.imag * value.imag
    count = _index(0)
    for k in range(len(owner)):
        below, centre, above = energy[k], energy[k + 1], energy[k + 2]
        tops[count] = k
        count += _index((centre > below) & (centre >= above))
        owner[k] = count - _index((above <= centre) | (above <= below))
    return int(count)


_intrinsic: Any = intrinsic


@_intrinsic
def _peak_model(_: Any, parts: Any) -> Any:
    """`peak_model` itself, run on LLVM's values: the real and imaginary parts of two moments."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (Value(builder, builder.extract_value(arguments[0], k)) for k in range(4))
        model = peak_model(Complex(1.0), Complex(a, b), Complex(c, d))
        return context.make_tuple(builder, signature.return_type, [each.value for each in model])

    return types.Tuple([types.float64] * 3 + [types.boolean])(parts), emit


@_inline
def _read_peaks(frame: Any, energy: Any, tops: Any, peaks: Any, limits: Any) -> None:
    silent = limits[0]
    for at in range(len(tops)):
        k, mean, square = tops[at], 0j, 0j
        power = max(energy[k + _index(1)], silent)
        for channel in range(len(frame)):
            inverse = frame[channel, 0, k].conjugate() * (1 / power)
            mean += frame[channel, 1, k] * inverse
            square += frame[channel, 2, k] * inverse
        delay, offset = mean.real, mean.imag
        shift, chirp, growth, is_click = _peak_model((delay, offset, square.real, square.imag))
        peaks[at, _BIN], peaks[at, _POWER], peaks[at, _FREQUENCY] = k, power, k + shift
        peaks[at, _CHIRP], peaks[at, _GROWTH] = chirp, growth
        peaks[at, _LEAD] = (growth * offset + shift * delay) / 2
        peaks[at, _DELAY], peaks[at, _IS_CLICK] = delay, is_click & (power > silent)
    for at in range(len(tops)):  # In a loop of its own, more of these overlap.
        peaks[at, _TILT] = _atan2(peaks[at, _CHIRP], 1.0)
        peaks[at, _LEAD] += peaks[at, _TILT] / 2


@_inline
def _peak_rotations(
    frame: Any, before: Any, peaks: Any, past: Any, owned: Any, timing: Any, limits: Any
) -> None:
    """`before`, `past` and `owned` are the last frame's bank, peaks and owners."""
    rate, step, number, late, was_late = timing
    silent, onset, excess = limits[0], limits[1], 1 / rate - 1
    for at in range(len(peaks)):
        frequency, k = peaks[at, _FREQUENCY], _index(peaks[at, _BIN])
        was = min(max(np.rint(frequency - peaks[at, _CHIRP] * step), 0.0), len(owned) - 1.0)
        parent, rotation = owned[_index(was)], 0.0
        if peaks[at, _IS_CLICK]:
            advance = -frequency * (peaks[at, _DELAY] - late)
        elif number <= 0:
            advance = frequency * number * step
        elif past[parent, _IS_CLICK]:
            advance = frequency * (step - past[parent, _DELAY] + was_late)
        elif k == 0 or past[parent, _POWER] <= max(onset * peaks[at, _POWER], silent):
            advance = 0.0
        else:
            product, j = 0j, _index(past[parent, _BIN])
            for channel in range(len(frame)):
                product += frame[channel, 0, k] * before[channel, 0, j].conjugate()
            advance = _atan2(product.imag, product.real) - peaks[at, _LEAD] + frequency * late
            advance += past[parent, _LEAD] - past[parent, _FREQUENCY] * was_late
            expected = (frequency + past[parent, _FREQUENCY]) * (step / 2)
            advance, rotation = expected + _wrapped(advance - expected), past[parent, _ROTATION]
        peaks[at, _ROTATION] = _wrapped(rotation + excess * advance)


@_inline
def _peak_changes(peaks: Any, rate: float, late: float, changes: Any) -> None:
    """The frequency, gain, level, slope and bend of each peak."""
    for at in range(len(peaks)):
        old, growth, frequency = peaks[at, _CHIRP], peaks[at, _GROWTH], peaks[at, _FREQUENCY]
        new = old * rate
        narrow_old, narrow_new = 1 / (1 + old * old), 1 / (1 + new * new)
        bend = (old * narrow_old - new * narrow_new) / 2
        level = (_atan2(new, 1.0) - peaks[at, _TILT]) / 2 - bend * growth * growth
        gain, slope = 1.0, (narrow_old - narrow_new) * growth + late
        if peaks[at, _IS_CLICK]:
            delay = peaks[at, _DELAY] - late
            moved = delay / rate
            gain = math.exp(min((delay * delay - moved * moved) / 2, 0.5)) * (abs(moved) < math.pi)
            slope += delay - moved
        changes[at, 0], changes[at, 1], changes[at, 3] = frequency, gain, slope
        changes[at, 2], changes[at, 4] = level + peaks[at, _ROTATION] + frequency * late, bend


@_inline
def _bin_changes(owner: Any, changes: Any, gains: Any, angles: Any, out: Any) -> None:
    for k in range(len(owner)):
        at = owner[k]
        apart = k - changes[at, 0]
        angles[k] = changes[at, 2] + (changes[at, 3] + changes[at, 4] * apart) * apart
        gains[k] = changes[at, 1] * (1 - 2 * (k & 1))
    for k in range(len(owner)):
        angle, gain = _wrapped(angles[k]), gains[k]
        out[2 * k] = gain * _polynomial(_COS, angle * angle)
        out[2 * k + 1] = gain * angle * _polynomial(_SIN, angle * angle)


def _rotate_item(
    bank: Any, rate: float, hop: float, first: int, late: Any, carried: Any, limits: Any, out: Any
) -> None:
    """`bank` and `out` begin with the frames' axis."""
    bins = bank.shape[-1]
    energy, tops = np.empty(bins + 2), np.empty(bins + 1, np.uint32)
    energy[0] = energy[-1] = -1
    owners, found = np.empty((2, bins), np.uint32), np.empty((2, bins, _ROTATION + 1))
    changes, gains, angles = np.empty((bins, 5)), np.empty(bins), np.empty(bins)
    for at in range(len(bank)):
        frame, now = bank[at], at % 2
        count = _regions(frame, energy, owners[now], tops)
        peaks = found[now, :count]
        _read_peaks(frame, energy, tops[:count], peaks, limits)
        if at == 0:
            for k in range(count):
                peaks[k, _ROTATION] = carried[tops[k]]
        else:
            timing = rate, hop * rate, first + at, late[at], late[at - 1]
            _peak_rotations(
                frame, bank[at - 1], peaks, found[1 - now], owners[1 - now], timing, limits
            )
        _peak_changes(peaks, rate, late[at], changes)
        _bin_changes(owners[now], changes, gains, angles, out[at])
    for k in range(bins):
        carried[k] = found[now, owners[now, k], _ROTATION]


@functools.cache
def _compiled() -> Any:
    kinds = "c8[:, :, :, ::1], f8, f8, i8, f4[::1], f4[::1], UniTuple(f8, 2), f4[:, ::1]"
    with building():
        return compile_cached(_rotate_item, f"void({kinds})")


def rotate_phases(
    bank: Tensor,
    rate: Tensor,
    hop: float,
    first: int,
    late: Tensor,
    carried: Tensor,
    limits: tuple[float, ...],
) -> tuple[Tensor, Tensor]:
    """The vocoder's `rotate_phases` for a finite complex64 bank, with its thresholds."""
    kernel, frames = _compiled(), bank.transpose(1, 2).contiguous().numpy()
    out, carried = bank.new_empty(*frames.shape[:2], frames.shape[-1]), carried.clone()
    rates, lates = rate.flatten().tolist(), late.flatten(1).contiguous().numpy()
    rotations, rotated = carried.numpy(), out.numpy().view(np.float32)

    def work(k: int) -> None:
        kernel(frames[k], rates[k], hop, first, lates[k], rotations[k], limits, rotated[k])

    run_tasks(lambda: work, range(len(frames)))
    return out, carried
