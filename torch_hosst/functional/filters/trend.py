"""Finding and removing an offset or a drift: what is too slow for a window to resolve.

Private functions count frequency in cycles a sample, and time in samples.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.devices import most_precise, on_device
from torch_hosst.functional.filters.drift import filter_reach, slow_part

SEGMENT = 2**18  # samples in each periodogram
_STOP = 1.5  # The filter passes all below half its cutoff, and nothing above this many times it.
_SLOWEST_MODE = 0.25  # cycles in a sigma
_LEAST_OFFSET, _LEAST_DRIFT = 1e-4, 1e-3  # of the power of the rest


class Trend(NamedTuple):
    """A constant `offset`, and all that is slower than `cutoff` cycles a sample."""

    offset: complex
    cutoff: float

    @property
    def reach(self) -> int:
        """How many samples on each side bear on the trend at one."""
        return filter_reach(self.cutoff) if self.cutoff else 0

    def remove(self, x: Tensor) -> Tensor:
        """`(..., time)` without it. The filter has zero phase, and the ends are predicted."""
        x = x - (self.offset if x.is_complex() else self.offset.real)
        if not self.cutoff:
            return x
        items = x.reshape(-1, x.shape[-1])
        cutoffs = torch.full((len(items),), self.cutoff, dtype=most_precise(x), device=x.device)
        return x - slow_part(items, cutoffs, self.cutoff).view(x.shape)


def _doubt(bins: Tensor) -> Tensor:
    """The factor by which noise may move a mean of this many bins of a periodogram."""
    return (2 * (bins / 1.5).clamp(min=1).rsqrt()).exp()


def _median(values: Tensor, counted: Tensor) -> Tensor:
    ordered, count = values.where(counted, math.inf).sort().values, counted.sum(-1, keepdim=True)
    middle = torch.cat([count - 1, count], -1).expand(len(values), 2) // 2
    return ordered.gather(-1, middle.clamp(0, values.shape[-1] - 1)).mean(-1, keepdim=True)


def _taper(like: Tensor, sigma: float) -> Tensor:
    """Flat, so that a drift near an end is seen, with ramps that keep modes from leaking."""
    size = like.shape[-1]
    steps = torch.arange(size, dtype=most_precise(like), device=like.device) + 0.5
    edge = torch.minimum(steps, size - steps) / min(size / 2, 4 * sigma)
    return torch.sin(math.pi / 2 * edge.clamp(max=1)) ** 2


def find_trends(segments: Iterable[np.ndarray], sigma: float, fastest: float) -> list[Trend | None]:
    """`measure_trends` for arrays: each channel's trend, or None if it has none worth the name."""
    found = measure_trends((torch.tensor(each, device="cpu") for each in segments), sigma, fastest)
    rows = zip(*(each.flatten().tolist() for each in found), strict=True)
    return [Trend(complex(offset), cutoff) if has else None for has, offset, cutoff in rows]


def measure_trends(
    segments: Iterable[Tensor], sigma: float, fastest: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each channel has a trend, its offset, and its drift's cutoff or 0: `(channels, 1)`.

    A drift is a lobe of the spectrum that falls away from 0 Hz. It is cut below the first peak that
    a window of width `sigma` could show, and at `fastest` if that is lower.

    Args:
        segments: the signal as `(channels, SEGMENT)`; the last may be shorter.
        sigma: in samples.
        fastest: in cycles a sample.
    """
    means, sizes, n = [], list[int](), 0
    power: Any = 0.0
    for segment in segments:
        size, taper = segment.shape[1], _taper(segment, sigma)
        n = n or size
        means.append((segment * taper).sum(1, keepdim=True) / taper.sum())
        centred = (segment.detach() - means[-1].detach()).mul_(taper)
        if centred.is_complex():
            both = torch.fft.fft(centred, n).abs() ** 2
            spectrum = (both + both.flip(1).roll(1, 1))[:, : n // 2 + 1]
        else:
            half = torch.fft.rfft(centred, n)
            spectrum = 2 * (half.real**2 + half.imag**2)
        power = power + spectrum * (size / n / taper.square().sum())
        sizes.append(size)
    shares, power = on_device(sizes, power) / sum(sizes), power / sum(sizes)
    offsets = (torch.cat(means, 1) * shares).sum(1, keepdim=True)
    power[:, 0] += ((torch.cat(means, 1) - offsets).detach().abs() ** 2 * shares).sum(1)
    has_trend, cutoffs = _judge(
        offsets.detach().abs() ** 2, power, n, sum(sizes) / n, sigma, fastest
    )
    return has_trend, offsets, cutoffs


def _first_rise(power: Tensor, first: int, stop: float, repeats: float) -> Tensor:
    """The bin at which the spectrum, in ever wider bands from `first`, stops falling."""
    edges = [first]
    while edges[-1] < stop:
        edges.append(edges[-1] + max(2, edges[-1] // 6))
    if len(edges) < 3:
        return torch.full_like(power[:, :1], edges[-1])
    borders, near = on_device(edges, power), power[:, first : edges[-1]]
    bins = torch.arange(first, first + near.shape[1], dtype=power.dtype, device=power.device)
    bands, doubts = torch.bucketize(bins, borders, right=True) - 1, _doubt(borders.diff() * repeats)
    levels = near.new_zeros(len(near), len(doubts)).index_add(1, bands, near)
    levels = levels / borders.clamp(max=power.shape[1]).diff()
    rises = levels[:, 1:] > doubts[1:] * (levels * doubts).cummin(1).values[:, :-1]
    return borders[1:-1].where(rises, edges[-1]).amin(1, keepdim=True)


def _judge(
    offset: Tensor, power: Tensor, n: int, repeats: float, sigma: float, fastest: float
) -> tuple[Tensor, Tensor]:
    """`power` is the mean of `repeats` periodograms of `n` samples, and `offset` is squared."""
    if n < 8:
        return torch.zeros_like(offset, dtype=torch.bool), torch.zeros_like(offset)
    first, highest = max(1, round(_SLOWEST_MODE / sigma * n)), min(fastest, 0.125)
    low = _first_rise(power, first, min(power.shape[1], _STOP * fastest * n), repeats)
    # A few cycles of a mode are too few to stand out from noise, but they can be the strongest.
    peak = power.argmax(1, keepdim=True)
    low = torch.where(peak >= max(2, 1.3 * _SLOWEST_MODE / sigma * n), low.minimum(peak - 1), low)
    cutoff = ((low / n).clamp(min=_SLOWEST_MODE / sigma) / _STOP).clamp(max=highest)
    split, bins = (cutoff * n).floor() + 1, torch.arange(power.shape[1], device=power.device)
    slow, rest = (
        power.where(side, 0).sum(1, keepdim=True) for side in (bins < split, bins >= split)
    )
    near = slice(max(12, 4 * (int(highest * n) + 1)))
    beside = (bins[near] >= split) & (bins[near] < 4 * split)
    doubt = _doubt(split * repeats) * _doubt(beside.sum(1, keepdim=True).to(power) * repeats)
    drifts = (split > 1) & (slow > _LEAST_DRIFT * rest) & (slow >= 1e-24 * offset)
    drifts &= slow / split > 2 * doubt * _median(power[:, near], beside)
    # The mean of noise is not zero either, nor is that of a few cycles.
    chance = 25 * _median(power[:, 1:12], bins[None, 1:12] > 0) / repeats
    has_offset = offset > (_LEAST_OFFSET * (slow + rest)).maximum(chance)
    is_finite = (slow + rest).isfinite()
    return (drifts | has_offset) & is_finite, cutoff.where(drifts & is_finite, 0)


def detrend(
    x: Tensor, *, sigma: float | None = None, cutoff: float | None = None, sample_rate: float = 1.0
) -> Tensor:
    """`(..., time)` without its offset and drift; `x - detrend(x, ...)` is that slow part.

    Args:
        x: the signals, real or complex. The result is differentiable in them.
        sigma: the width in seconds of the window that will follow. Each item then loses what that
            cannot resolve, up to 1 / sigma Hz but short of its slowest oscillation. An item with
            only an offset loses only that, and one with neither is returned as it is.
        cutoff: in Hz, in place of `sigma`, for a plain high-pass filter with zero phase. It removes
            all below half of this, and keeps all above 1.5 times it.
        sample_rate: in Hz.

    Example:
        >>> t = torch.arange(2000) / 100
        >>> shaking = 0.2 * torch.sin(2 * torch.pi * 3 * t)
        >>> kept = detrend(9.81 + 0.1 * t + shaking, sigma=1.0, sample_rate=100)
        >>> torch.allclose(kept, shaking, atol=1e-3)
        True
    """
    x, rate = _checks.tensor("x", x, ("time",)), _checks.positive("sample_rate", sample_rate)
    _checks.time_is_last(x)
    if cutoff is not None and sigma is None:
        cycles = _checks.positive("cutoff", cutoff) / rate
        if not 0.1 / x.shape[-1] <= cycles < 0.5:
            raise ValueError(
                f"cutoff is in Hz, and for this length at sample_rate={rate:g} must be from "
                f"{0.1 * rate / x.shape[-1]:.3g} to below {rate / 2:g}; got {cutoff:g}"
            )
        if not bool(x.isfinite().all()):
            raise ValueError("x holds a NaN or infinity, which the filter would spread; fill it")
        return Trend(0, cycles).remove(x - x.mean(-1, keepdim=True))
    if sigma is None or cutoff is not None:
        raise ValueError("give either sigma or cutoff")
    width = _checks.positive("sigma", sigma) * rate
    items = x.reshape(-1, x.shape[-1])
    if not len(items):
        return x
    has_trend, offsets, cutoffs = measure_trends(items.split(SEGMENT, -1), width, 1 / width)
    # Only on the CPU does it cost nothing to look which items need the work.
    can_look = x.is_cpu and not hasattr(x, "fake_mode")
    if can_look and not has_trend.any():
        return x
    items, cutoffs = items - offsets.where(has_trend, 0).to(x.dtype), cutoffs[:, 0]
    if not can_look:
        lowest, drifts = min(_SLOWEST_MODE / width / _STOP, 0.125), cutoffs[:, None] > 0
        slow = slow_part(items.where(drifts, 0), cutoffs.clamp(min=lowest), lowest)
        return (items - slow).view(x.shape)
    if len(some := cutoffs.nonzero()[:, 0]):
        slow = slow_part(items[some], cutoffs[some], float(cutoffs[some].min()))
        items = items.index_put((some,), items[some] - slow)
    return items.view(x.shape)
