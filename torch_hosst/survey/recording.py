"""The window for a whole recording: one width, a blend, or one for impulses."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.analysis.adaptive.widths import ADAPTIVE, OCTAVES, checked_sigma
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.banks.windows import SPAN
from torch_hosst.functional.filters.trend import SEGMENT
from torch_hosst.io import Recording
from torch_hosst.survey.drift import Detrended
from torch_hosst.survey.impulses import ImpulseChoice, impulse_window
from torch_hosst.survey.pulses import arrival_spacing
from torch_hosst.survey.widths import choose_blend
from torch_hosst.survey.window import (
    in_seconds,
    loudest_excerpt,
    window_in_seconds,
)


class WindowRequest(NamedTuple):
    """What the user has fixed, in seconds and Hz. None leaves it to be chosen."""

    sigma: float | str | list[float] | None
    n_fft: int | None
    f_min: float | None
    f_max: float | None
    along_time: bool
    detrend: bool


def excerpt_of(recording: Recording) -> Tensor:
    return loudest_excerpt(recording.blocks(SEGMENT))


class _Window(NamedTuple):
    """`sigma` and `n_fft` as for the layer; then in samples the longest and the middle width."""

    sigma: float | str | list[float]
    n_fft: int | None
    longest: float
    usual: float
    notes: Sequence[str] = ()
    has_pulses: bool = False


def _adaptive(n_fft: int, *notes: str) -> _Window:
    return _Window(ADAPTIVE, n_fft, n_fft / SPAN, n_fft / SPAN / 2 ** (OCTAVES / 2), notes)


def for_impulses(recording: Recording, request: WindowRequest, x: Tensor) -> ImpulseChoice:
    limits = (f and f / recording.sample_rate for f in (request.f_min, request.f_max))
    return impulse_window(x, (request.n_fft or math.inf) / SPAN, *limits)


def choose_window(
    recording: Recording,
    request: WindowRequest,
    x: Tensor,
    detrended_under: Callable[[float], Detrended],
) -> _Window:
    """From an excerpt `x`. `detrended_under` gives what is analysed under a width in samples."""
    rate, n_fft, sigma = recording.sample_rate, request.n_fft, request.sigma
    if sigma not in (None, ADAPTIVE):
        widths = np.atleast_1d(checked_sigma("--sigma", sigma)) * rate
        return _Window(sigma, n_fft, widths[-1], math.sqrt(widths[0] * widths[-1]))
    if request.along_time and sigma is None:
        width = for_impulses(recording, request, x).sigma
        return _Window(in_seconds(width, rate), n_fft, width, width / 2)
    if sigma and n_fft:
        return _adaptive(n_fft)
    limits, detrends = (request.f_min, request.f_max), request.detrend
    best, rival, period = window_in_seconds(x, recording.length, rate, limits, detrends, n_fft)
    width = best * rate
    # Pulses and packets would pass for cases of two windows, and have rules of their own.
    if sigma or not (period or n_fft or arrival_spacing(x) < math.inf):
        detrended = detrended_under(width)
        x = excerpt_of(detrended.recording) if detrended.removed else x
        longest, is_needed = choose_blend(x, width, *(f and f / rate for f in limits))
        frame = min(next_fast_len(SPAN * longest), _checks.MAX_N_FFT)
        if sigma:
            return _adaptive(frame)
        if is_needed:
            note = "no one window suits this recording, so it gets an adaptive one"
            return _adaptive(frame, f"{note}; for a single one, try --sigma {best:g}")
    doubt = f"another window fits about as well; try --sigma {rival or 0:.2g} or --sigma adaptive"
    return _Window(best, n_fft, width, width, [doubt] if rival else [], bool(period))
