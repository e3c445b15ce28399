"""Choosing each item's window: the one under which its partials stand furthest apart.

That is quick, but its range is meant for sound. What is far higher or slower is surveyed too.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.devices import gathered
from torch_hosst.functional.filters.trend import SEGMENT
from torch_hosst.functional.vocoder.batch import PaddedBatch, cut
from torch_hosst.functional.vocoder.peaks import SILENT, frame_windows, over_channels
from torch_hosst.survey.window import WIDEST, best_window, loudest_excerpt

HOPS = 20  # A frame's size is a multiple of this, which every hop divides.
_SHORTEST = 0.02  # seconds in a frame, which is a sigma of 8 ms
_OCTAVES = 6
_USUAL = 1.5  # octaves above the shortest
_SHORTER, _LONGER = 4.0, 3.0  # the cost in dB of each octave from there
_PROBE_EVERY, _FEWEST, _MOST = 0.125, 8, 64  # seconds, and the frames that are tried
_MISFIT = 0.2  # The weight of a peak that is no chirp, beside that of a shallow valley.
_FINE = 8  # steps in an octave
# Seconds: a mean over so long leaves out all that is faster.
_ULTRASONIC, _HIGH, _SLOW = 1 / 60_000, 1 / 2000, 1 / 40
_NEXT_TO_NOTHING = 0.02  # of the power
_SENSOR_RATE = 2500  # Hz, up to which a signal is no sound
_PULSE_STEP, _SLOWEST_PULSE = 0.016, 2.0  # seconds: the width of a heartbeat's spike, and a beat
_SPIKE = 9.0  # times the median slope; white noise reaches about 4
_PULSE_FRAME = 5.0  # seconds
_HANDOVER = 0.1 / 6  # of a step between sizes, which is a tenth of a semitone


def _shortest(sample_rate: float) -> float:
    return max(_SHORTEST * sample_rate, 2 * HOPS)


def frame_size(samples: float) -> int:
    count = max(samples / HOPS, 1)
    return HOPS * (round(count) if count < 8 else next_fast_len(0.95 * count))


def _costs(batch: PaddedBatch, size: int, counts: np.ndarray) -> Tensor:
    """For each item in dB, from `counts` frames that are spread evenly over it."""
    counts = np.minimum(counts, 2 * batch.lengths // size).clip(1)[:, None]
    order = np.arange(counts.max())
    room = (batch.lengths[:, None] - size).clip(0)
    starts = ((np.minimum(order, counts - 1) + 0.5) / counts * room).astype(np.int64)
    frames = batch.cleaned(cut(batch.x.detach(), batch.on_device(starts), size))
    frames.mul_((batch.gain * batch.on_device(order < counts)[:, None])[..., None])
    frames.sub_(frames.mean(-1, keepdim=True)).mul_(frame_windows(size, 1, frames))
    stft = torch.fft.rfft(frames)
    magnitude = over_channels(stft.real.square().addcmul_(stft.imag, stft.imag)).sqrt_()
    inner = magnitude[..., 1:-1]
    is_valley = torch.minimum(magnitude[..., :-2], magnitude[..., 2:]).gt_(inner)
    # Bin 0 is the valley between a low note and its mirror image.
    valleys = is_valley.mul_(inner).sum((1, 2)) + magnitude[..., 0].sum(1)
    shallow = valleys / (magnitude.sum((1, 2)) + SILENT)

    # Two partials in one peak leave no valley, but their beat bends the peak out of shape.
    height, place = inner.max(-1, keepdim=True)
    place = (place + torch.arange(3, device=place.device))[:, None]
    low, top, high = gathered(stft, place.expand(-1, stft.shape[1], -1, -1)).unbind(-1)
    weight = height[..., 0].square()
    variance = -(
        over_channels(low * top.conj()) * over_channels(high * top.conj()) / weight**2
    ).log()
    misfit = (0.94 * variance.reciprocal().real - 1).square().nan_to_num(1).clamp(max=1)
    misfit = (misfit * weight).sum(1) / (weight.sum(1) + SILENT)
    return 10 * (shallow.square() + _MISFIT * misfit + 1e-6).log10()


@functools.cache
def _finer() -> np.ndarray:
    """From costs at whole octaves to those between, by Catmull and Rom's spline."""
    apart = np.abs(np.arange(0, _OCTAVES - 0.99, 1 / _FINE) - np.arange(-1, _OCTAVES + 1)[:, None])
    near, far = (1.5 * apart - 2.5) * apart**2 + 1, ((2.5 - apart / 2) * apart - 4) * apart + 2
    return np.where(apart < 1, near, far * (apart < 2))


@torch.no_grad()
def best_octaves(batch: PaddedBatch, sample_rate: float) -> np.ndarray:
    """Each item's frame, in octaves above the shortest. A frame must fit into its item."""
    sizes = np.array([frame_size(_shortest(sample_rate) * 2**k) for k in range(_OCTAVES)])
    last = (sizes <= 0.6 * batch.lengths[:, None]).sum(1, keepdims=True) - 1
    if last.max() < 1:
        return np.zeros(len(last))
    counts = (batch.lengths / (_PROBE_EVERY * sample_rate)).astype(np.int64).clip(_FEWEST, _MOST)
    tried = [_costs(batch, int(size), counts) for size in sizes[: last.max() + 1]]
    costs = torch.stack(tried, 1).cpu().numpy()
    costs = np.take_along_axis(costs, np.arange(-1, _OCTAVES + 1).clip(0, last.clip(0)), 1)
    octaves = np.arange(_finer().shape[1]) / _FINE
    costs = costs @ _finer() + np.maximum(
        _SHORTER * (_USUAL - octaves), _LONGER * (octaves - _USUAL)
    )
    return octaves[np.where(octaves <= last.clip(0), costs, np.inf).argmin(1)]


def _slow_shares(batch: PaddedBatch, sample_rate: float) -> np.ndarray:
    """`(3, items)`: the power that is left in means over `_ULTRASONIC`, `_HIGH` and `_SLOW`."""
    spans = [max(1, round(seconds * sample_rate)) for seconds in (_ULTRASONIC, _HIGH, _SLOW)]
    sums: Any = 0.0
    for chunk in batch.chunks():
        means = [chunk.unfold(-1, *[min(n, chunk.shape[-1])] * 2).mean(-1) for n in spans]
        powers = (torch.linalg.vector_norm(each, dim=(1, 2)).square() for each in (chunk, *means))
        sums = sums + torch.stack(list(powers))
    total, *slow = sums.cpu().numpy()
    return np.array(slow) * np.array(spans)[:, None] / (total + SILENT)


@torch.no_grad()
def _surveyed(batch: PaddedBatch, sample_rate: float, octaves: np.ndarray) -> np.ndarray:
    """`octaves`, lowered for such as a bat's call and raised for such as a building's sway."""
    audible, below_high, below_slow = _slow_shares(batch, sample_rate)
    # A call above hearing is what matters, however much rumble lies under it.
    is_high = (below_high < _NEXT_TO_NOTHING) | (audible < 1 - 5 * _NEXT_TO_NOTHING)
    is_slow = below_slow > 1 - 5 * _NEXT_TO_NOTHING
    for item in np.flatnonzero(is_high | is_slow):
        length = int(batch.lengths[item])
        spans = (
            batch.span(np.array([item]), at, min(at + SEGMENT, length))[0].cpu().numpy()
            for at in range(0, length, SEGMENT)
        )
        with torch.device("cpu"):
            widest = max(3.0, min(length / 6, WIDEST if is_high[item] else SEGMENT / 6))
            low = 1 / (_HIGH * sample_rate) if is_high[item] else None
            found = best_window(loudest_excerpt(spans), widest, low, None, True, rough=True)
        frame = max(math.sqrt(math.tau) * found.sigma, 2 * HOPS)
        pick = min if is_high[item] else max
        octaves[item] = pick(octaves[item], math.log2(frame / _shortest(sample_rate)))
    return octaves


@torch.no_grad()
def _has_pulses(batch: PaddedBatch, sample_rate: float) -> np.ndarray:
    """Whether most stretches of two seconds hold a spike, as those of an ECG do."""
    step, found = max(1, round(_PULSE_STEP * sample_rate)), np.zeros(len(batch.x), bool)
    span = round(_SLOWEST_PULSE * sample_rate / step)
    for item in np.flatnonzero(batch.lengths > span * step) if span >= 32 else ():
        x = batch.span(np.array([item]), 0, min(int(batch.lengths[item]), 64 * span * step))
        means = x[0].cpu().unfold(-1, step, 1).mean(-1)[:, ::step]
        slopes = torch.nn.functional.pad(means.diff().abs(), (1, 0)).unfold(-1, span, span)
        found[item] = (
            slopes.amax(-1).median(-1)[0] > _SPIKE * slopes.flatten(1).median(-1)[0]
        ).any()
    return found


class FrameSizes(NamedTuple):
    """For each item. Just below a step to the `next` size, that has a `share` in the result."""

    own: np.ndarray
    next: np.ndarray
    share: np.ndarray


def frame_sizes(
    batch: PaddedBatch, sample_rate: float, sigma: float | None, factors: np.ndarray
) -> FrameSizes:
    """For the sound as it is after resampling by `factors`. Sizes lie half an octave apart."""
    base, octaves = _shortest(sample_rate), -np.log2(factors)
    if sigma is None:
        if base > _checks.MAX_N_FFT:
            raise ValueError(
                f"at sample_rate={sample_rate:g} the frames that suit sound would have over "
                f"{base:,.0f} samples; give the rate in Hz, or else a sigma"
            )
        chosen = _surveyed(batch, sample_rate, best_octaves(batch, sample_rate))
        if sample_rate <= _SENSOR_RATE:  # Under a short frame the beats would move, and not stay.
            least = math.log2(_PULSE_FRAME * sample_rate / base)
            chosen = np.where(_has_pulses(batch, sample_rate), chosen.clip(least), chosen)
        octaves = octaves + chosen
    else:
        base = math.sqrt(math.tau) * sigma * sample_rate
    steps, rest = np.divmod(2 * octaves + 0.5, 1)
    steps, which = np.unique(steps, return_inverse=True)
    sizes = np.array([[frame_size(base * 2 ** ((k + up) / 2)) for k in steps] for up in (0, 1)])
    share = (1 - (1 - rest) / _HANDOVER).clip(0) * (factors != 1)
    return FrameSizes(sizes[0, which], sizes[1, which], share)
