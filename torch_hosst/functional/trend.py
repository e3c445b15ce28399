"""Finding and removing an offset or a drift: what is too slow for a window to resolve.

Private functions count frequency in cycles a sample, and time in samples.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.prediction import LONGEST_CONTEXT, predicted_ends

SEGMENT = 2**18  # samples in each periodogram
_STOP = 1.5  # The filter passes all below half its cutoff, and nothing above this many times it.
_KAISER_BETA, _REACH = 10.0, 3.2  # 100 dB, from taps that reach _REACH / cutoff each way
_SLOWEST_MODE = 0.25  # cycles in a sigma
_LEAST_OFFSET, _LEAST_DRIFT = 1e-4, 1e-3  # of the power of the rest


class Trend(NamedTuple):
    """A constant `offset`, and all that is slower than `cutoff` cycles a sample."""

    offset: complex
    cutoff: float

    @property
    def reach(self) -> int:
        """How many samples on each side bear on the trend at one."""
        return math.ceil(_REACH / self.cutoff) if self.cutoff else 0

    def remove(self, x: Tensor) -> Tensor:
        """`(..., time)` without it. The filter has zero phase, and the ends are predicted."""
        x = x - (self.offset if x.is_complex() else self.offset.real)
        return x - _slow_part(x, self.cutoff, self.reach) if self.cutoff else x


def _slow_part(x: Tensor, cutoff: float, reach: int) -> Tensor:
    length, dtype = x.shape[-1], x.real.dtype
    # A parabola carries the drift past each end, and linear prediction carries the rest.
    size = min(length, reach)
    t = torch.arange(1 - size, reach + 1, dtype=torch.float64, device="cpu") / size
    powers = t[:, None] ** torch.arange(3, device="cpu")
    taper = torch.sin(math.pi * (0.5 / size - t[:size]))[:, None]
    fit = (torch.linalg.pinv(powers[:size] * taper) * taper.T).to(x.dtype).to(x.device)
    ends = torch.stack([x[..., :size].flip(-1), x[..., -size:]])
    curve = ((ends[..., None, :] * fit).sum(-1, keepdim=True) * powers.T.to(fit)).sum(-2)
    context, lengths = min(max(size, 2), LONGEST_CONTEXT), torch.tensor([size], device=x.device)
    beyond = (
        curve[..., size:] + predicted_ends(ends - curve[..., :size], lengths, context, reach)[1]
    )
    padded = torch.cat([beyond[0].flip(-1), x, beyond[1]], -1)

    lags = torch.arange(-reach, reach + 1, dtype=dtype, device=x.device)
    taps = torch.kaiser_window(len(lags), False, _KAISER_BETA, dtype=dtype, device=x.device)
    taps = taps * torch.sinc(2 * cutoff * lags)
    n = 2 ** math.ceil(math.log2(padded.shape[-1]))
    fft = torch.fft
    forward, inverse = (fft.fft, fft.ifft) if x.is_complex() else (fft.rfft, fft.irfft)
    smooth = inverse(forward(padded, n) * forward(taps / taps.sum(), n), n)
    return smooth[..., 2 * reach :][..., :length]


def _doubt(bins: float) -> float:
    """The factor by which noise may move a mean of this many bins of a periodogram."""
    return math.exp(2 / math.sqrt(max(bins / 1.5, 1)))


def _median(values: np.ndarray) -> float:
    ordered = np.sort(values)
    return (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _taper(size: int, sigma: float) -> np.ndarray:
    """Flat, so that a drift near an end is seen, with ramps that keep modes from leaking."""
    edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(edge / min(size / 2, 4 * sigma), 1)) ** 2


def _mean_weights(length: int, sigma: float) -> np.ndarray:
    tapers = [_taper(min(SEGMENT, length - at), sigma) for at in range(0, length, SEGMENT)]
    return np.concatenate([taper / taper.mean() for taper in tapers]) / length


def find_trends(segments: Iterable[np.ndarray], sigma: float, fastest: float) -> list[Trend | None]:
    """Each channel's trend, or None if it has none worth the name.

    A drift is a lobe of the spectrum that falls away from 0 Hz. It is cut below the first peak that
    a window of width `sigma` could show, and at `fastest` if that is lower.

    Args:
        segments: the signal as `(channels, SEGMENT)`; the last may be shorter.
        sigma: in samples.
        fastest: in cycles a sample.
    """
    means, sizes, power, n = [], [], np.zeros(1), 0
    for segment in segments:
        size = segment.shape[1]
        n = n or size
        taper = _taper(size, sigma)
        centred = segment * taper
        means.append(centred.sum(1) / taper.sum())
        np.subtract(segment, means[-1][:, None], out=centred)
        centred *= taper
        if np.iscomplexobj(centred):
            both = np.abs(np.fft.fft(centred, n)) ** 2
            spectrum = (both + np.roll(both[:, ::-1], 1, 1))[:, : n // 2 + 1]
        else:
            half = np.fft.rfft(centred, n)
            spectrum = 2 * (half.real**2 + half.imag**2)
        # Not a dot product, which would leave BLAS's threads spinning on every core.
        power = power + spectrum * (size / n / np.square(taper).sum())
        sizes.append(size)
    offsets = np.average(means, 0, sizes)
    power = power / sum(sizes)
    power[:, 0] += np.average(np.abs(means - offsets) ** 2, 0, sizes)
    return [
        _judge(complex(offset), spectrum, n, sum(sizes) / n, sigma, fastest)
        for offset, spectrum in zip(offsets, np.atleast_2d(power), strict=True)
    ]


@functools.lru_cache(maxsize=16)
def _bands(first: int, stop: float, repeats: float) -> tuple[np.ndarray, np.ndarray]:
    """The edges of ever wider bands of bins, and each one's `_doubt`."""
    edges = [first]
    while edges[-1] < stop:
        edges.append(edges[-1] + max(2, edges[-1] // 6))
    return np.array(edges), np.array([_doubt(width * repeats) for width in np.diff(edges)])


def _judge(
    offset: complex, power: np.ndarray, n: int, repeats: float, sigma: float, fastest: float
) -> Trend | None:
    """`power` is the mean power in each bin of `repeats` periodograms of `n` samples."""
    if not np.isfinite(power.sum()) or n < 8:
        return None
    first, stop = max(1, round(_SLOWEST_MODE / sigma * n)), min(len(power), _STOP * fastest * n)
    edges, doubts = _bands(first, stop, repeats)
    near = power[first : edges[-1]]
    levels = np.add.reduceat(near, edges[:-1] - first) / np.diff(edges.clip(0, len(power)))
    rises = levels[1:] > doubts[1:] * np.minimum.accumulate(levels * doubts)[:-1]
    low = int(edges[1 + rises.argmax()] if rises.any() else edges[-1])
    # A few cycles of a mode are too few to stand out from noise, but they can be the strongest.
    if (peak := int(power.argmax())) >= max(3, 1.3 * _SLOWEST_MODE / sigma * n):
        low = min(low, peak - 1)
    cutoff = min(fastest, max(low / n, _SLOWEST_MODE / sigma) / _STOP, 0.125)
    split = int(cutoff * n) + 1
    slow, beside = power[:split], power[split : 4 * split]
    if split > 1 and slow.sum() > _LEAST_DRIFT * power[split:].sum():
        doubt = _doubt(len(slow) * repeats) * _doubt(len(beside) * repeats)
        is_rounding = slow.sum() < 1e-24 * abs(offset) ** 2
        if slow.mean() > 2 * doubt * _median(beside) and not is_rounding:
            return Trend(offset, cutoff)
    # The mean of noise is not zero either, nor is that of a few cycles.
    chance = 25 * _median(power[1:12]) / repeats
    return (
        Trend(offset, 0.0) if abs(offset) ** 2 > max(_LEAST_OFFSET * power.sum(), chance) else None
    )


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
    segments = (s.cpu().resolve_conj().numpy() for s in items.detach().split(SEGMENT, -1))
    with np.errstate(invalid="ignore"):
        trends = find_trends(segments, width, 1 / width)
    if not any(trends):
        return x
    pieces = []
    for item, trend in zip(items, trends, strict=True):
        if trend is not None:
            item = trend.remove(item)
            # The offset came as a number. This gives it the gradient of the mean that it is.
            if item.requires_grad and not trend.cutoff:
                weights = torch.from_numpy(_mean_weights(len(item), width)).to(item.real.dtype)
                item = item - ((item - item.detach()) * weights.to(item.device)).sum()
        pieces.append(item)
    return torch.stack(pieces).view(x.shape)
