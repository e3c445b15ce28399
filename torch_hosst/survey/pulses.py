"""Pulses that repeat and packets that arrive, which the area of a plane alone would misjudge."""

import itertools

import numpy as np
import torch
from torch import Tensor

from torch_hosst.signals import analytic_signal

_FEWEST_BEATS = 6
_REGULAR = 0.6, 1.6  # times the usual interval between pulses
_POINTS, _HARMONICS = 32, 3  # to which a beat is resampled, and the lowest lines of the train
_LOCKED = 5.0  # standard errors by which those lines must stand out
_LEAST_SHARE = 0.02  # of a beat's power, which they must hold
_MOST_ARRIVALS = 6
_ARRIVAL = 0.3  # of the highest envelope: a packet rises above this, and a gap falls below


def runs(holds: np.ndarray) -> np.ndarray:
    """`(runs, 2)`: where each run of true values starts and stops."""
    return np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)


def _peaks(envelope: Tensor, reach: int, least: float) -> np.ndarray:
    """The places above `least` that are the highest within `reach`."""
    step = max(1, reach // 4)
    coarse = envelope[::step]
    highest = torch.max_pool1d(coarse[None], 2 * (reach // step) + 1, 1, reach // step)[0]
    return ((coarse == highest) & (coarse > least)).nonzero()[:, 0].numpy() * step


def _is_locked(x: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether `x` itself oscillates with these beats, and not only its envelope."""
    integral, half = np.r_[0, x.cumsum(dtype=np.result_type(x, float))], np.median(lengths) / 2
    edges = starts[:, None] + lengths[:, None] * np.linspace(0, 1, _POINTS + 1)
    centres = (edges[:, 1:] + edges[:, :-1]) / 2

    def mean(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        ends = (np.interp(at, np.arange(len(integral)), integral) for at in (high, low))
        return np.subtract(*ends) / (high - low)

    beats = mean(edges[:, :-1], edges[:, 1:]) - mean(centres - half, centres + half)
    lines = np.fft.fft(beats, norm="forward")[:, 1 : 1 + _HARMONICS]
    usual = np.median(lines.real, 0) + 1j * np.median(lines.imag, 0)
    error = np.median(np.abs(lines - usual), 0) * 1.5 / len(lines) ** 0.5
    power = np.median([x[at : at + size].var() for at, size in zip(starts, lengths, strict=True)])
    is_sure = np.abs(usual) > _LOCKED * error
    return bool(2 * np.sum(np.abs(usual[is_sure]) ** 2) > _LEAST_SHARE * power)


def pulse_period(x: Tensor, width: float) -> float | None:
    """The samples between pulses that a sigma of `width` shows one by one, as it may heartbeats.

    Only a train whose spectrum reaches down to its own rate counts. The knocks of a bearing and
    the calls of a bat repeat too, but they ring far above their rate, and are best seen singly.
    """
    spectrum, frequencies = torch.fft.fft(x), torch.fft.fftfreq(len(x)).clamp(min=0)
    best, period = 0.5, None  # Most of the time must pass in regular beats.
    for scale in (width * 2.0**-k for k in range(-1, 5)):
        if not 2 <= scale <= len(x) / (2 * _FEWEST_BEATS):
            continue
        band = (frequencies * scale).square()
        envelope = torch.fft.ifft(spectrum * band * (-band).exp()).abs()
        parts = envelope.chunk(int(np.clip(len(x) / (50 * scale), 4, 64)))
        height = float(torch.stack([part.max() for part in parts]).median())
        beats = _peaks(envelope, round(1.5 * scale), height / 2)
        if len(beats) <= _FEWEST_BEATS or envelope.median() > height / 2:
            continue
        lengths = np.diff(beats)
        usual = float(np.median(lengths))
        is_regular = (lengths > _REGULAR[0] * usual) & (lengths < _REGULAR[1] * usual)
        share = lengths[is_regular].sum() / len(x)
        is_better = share > best and is_regular.sum() >= _FEWEST_BEATS
        if is_better and _is_locked(x.numpy(), beats[:-1][is_regular], lengths[is_regular]):
            best, period = share, usual
    return period


def arrival_spacing(x: Tensor) -> float:
    """If a few packets hold most of the energy, the fewest samples between two with a gap."""
    envelope = (x if x.is_complex() else analytic_signal(x)).abs().numpy()
    is_high = envelope > _ARRIVAL * envelope.max()
    packets = runs(is_high)
    holds_most = np.sum(envelope[is_high] ** 2) > 0.5 * np.sum(envelope**2)
    if not (holds_most and 2 <= len(packets) <= _MOST_ARRIVALS and is_high.mean() < 0.25):
        return np.inf
    peaks = np.array([start + envelope[start:stop].argmax() for start, stop in packets])
    # Two tones that beat leave only a notch between their swells.
    is_quiet = [
        np.mean(envelope[a:b] < _ARRIVAL * envelope[[a, b]].min()) > 0.25
        for a, b in itertools.pairwise(peaks)
    ]
    return float(np.diff(peaks)[is_quiet].min(initial=len(x))) if any(is_quiet) else np.inf
