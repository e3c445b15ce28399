"""The chirp or the click that a peak of a Gaussian STFT is, by `hankel` at order 2."""

from typing import NamedTuple

from torch_hosst.functional.estimators.hankel import Hankel, or_tone
from torch_hosst.functional.statement.operands import Operand

_BRIEF = 0.15  # A peak is a click if its variance in time is below this; a steady tone's is 1.
_MOST_SWELL, _MOST_CHIRP = 0.7, 6.0  # Beyond these, a peak is no single chirp.


class PeakModel(NamedTuple):
    """At the frame's centre, with time in units of s and angular frequency in 1 / s."""

    shift: Operand  # the frequency less the bin's
    chirp: Operand
    growth: Operand  # of the logarithm of the amplitude
    is_click: Operand


def peak_model(one: Operand, mean: Operand, square: Operand) -> PeakModel:
    """From V_0, V_1 and V_2 over V_0. The system's one pivot is the peak's variance in time."""
    moments = [one, mean, square]
    lasts = Hankel(moments, 2).is_regular(_BRIEF**2, 1e30)
    slope = Hankel(or_tone(moments, lasts), 2).coefficients(2)[1]
    is_chirp = ((slope.real - 1).abs() < _MOST_SWELL) & (slope.imag.abs() < _MOST_CHIRP)
    chirp = (-slope.imag).where(is_chirp, 0.0)
    # The first equation again, with the chirp that is kept and a log-amplitude that is straight.
    return PeakModel(mean.imag - chirp * mean.real, chirp, mean.real + chirp * mean.imag, ~lasts)
