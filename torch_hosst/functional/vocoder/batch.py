"""The vocoder's input, cleaned and perhaps resampled a span at a time, and never copied whole."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.levels import unit_gain

_BITS = 26  # after the point, which hold any float32 from 0.25 up exactly
_CHUNK = 2**20  # samples in a pass over the whole sound

# The resampler's low-pass edge is a Gaussian's integral, in shares of the lower band's top.
_EDGE, _EDGE_WIDTH = 0.992, 0.002
_RINGING = 880  # samples of the lower rate, after which that edge has died away
_FINER = 4  # A cubic spline through samples this much finer has images below -69 dB.


def places(steps: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """`steps * rate` as a whole number and a fraction. float32 alone would lose whole samples."""
    fixed = (rate.detach() * 2**_BITS).long()
    product = steps * fixed
    fraction = (product & (2**_BITS - 1)).to(rate.dtype) / 2**_BITS
    if rate.requires_grad or rate.dtype == torch.float64:
        fraction = fraction + steps * (rate - fixed.to(rate.dtype) / 2**_BITS)
    return product >> _BITS, fraction


def cut(span: Tensor, starts: Tensor, size: int) -> Tensor:
    """From `(items, channels, time)` and `(items, frames)` to `(items, channels, frames, size)`."""
    items, channels, length = span.shape
    rows = torch.arange(items * channels, device=span.device).view(items, channels, 1)
    starts = rows * length + starts[:, None]
    if span.requires_grad:  # The gradient of a view with a step of 1 would be `size` times as long.
        return span.flatten()[starts[..., None] + torch.arange(size, device=span.device)]
    return span.flatten().unfold(0, size, 1)[starts]


class PaddedBatch:
    """`(items, channels, time)` with a peak near 1, and zeros for padding, NaN and infinity."""

    def __init__(self, x: Tensor, lengths: np.ndarray) -> None:
        self.x, self.lengths, self.everyone = x, lengths, np.arange(len(x))
        self.gain, self.is_finite = x.new_ones(len(x), 1, 1), True
        with torch.no_grad():
            peak = self._peak()
            if not peak.isfinite().all():
                self.is_finite = False
                peak = self._peak()
            self.gain = unit_gain(peak)[:, None, None]

    def _peak(self) -> Tensor:
        return torch.stack([each.abs().amax((1, 2)) for each in self.chunks()]).amax(0)

    def chunks(self) -> Iterator[Tensor]:
        length = self.x.shape[-1]
        size = length if self.x.requires_grad else max(_CHUNK // len(self.x), 2**16)
        for start in range(0, length, size):
            yield self.span(self.everyone, start, min(start + size, length))

    def on_device(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.x.device)

    def cleaned(self, samples: Tensor) -> Tensor:
        return samples if self.is_finite else samples.nan_to_num(0, 0, 0)

    def span(self, items: np.ndarray, start: int, stop: int) -> Tensor:
        """These samples of these items, which may lie beyond either end."""
        low, high = (min(max(at, start), stop) for at in (0, self.x.shape[-1]))
        rows = self.on_device(items)
        part = self.cleaned(self.x[..., low : max(high, low)].index_select(0, rows))
        part = part[..., : high - low]
        if self.lengths[items].min() < high:
            part = mask_padding(part, self.on_device(self.lengths[items]), start=low)
        return torch.nn.functional.pad(part * self.gain[rows], (low - start, stop - high))


class Resampled:
    """A sound played `factor` times as fast, without what would pass half the sample rate."""

    def __init__(self, batch: PaddedBatch, factor: Tensor, values: np.ndarray) -> None:
        self.batch, self.factor, self.values = batch, factor, values
        self.lengths = np.ceil(batch.lengths / values).astype(np.int64) + 4 * _RINGING

    def span(self, items: np.ndarray, start: int, stop: int) -> Tensor:
        values, factor = self.values[items], self.factor[self.batch.on_device(items), None]
        margin, end = math.ceil(_RINGING * max(values.max(), 1)), self.batch.lengths[items].max()
        low = int(min((start * values).min(), end)) - margin
        high = int(np.clip((stop * values).max(), 0, end + margin)) + margin
        size = next_fast_len(high - low)
        spectrum = torch.fft.rfft(self.batch.span(items, low, low + size))
        band = torch.arange(size // 2 + 1, dtype=factor.dtype, device=factor.device) * (2 / size)
        beyond = (band * factor.clamp(min=1) - _EDGE) / (_EDGE_WIDTH * math.sqrt(2))
        spline = torch.sinc(band / (2 * _FINER)) ** 4
        response = torch.erfc(beyond.clamp(max=6)) * (_FINER / 12 / spline)
        fine = torch.fft.irfft(spectrum * response[:, None], _FINER * size)

        whole, t = places(_FINER * torch.arange(start, stop, device=factor.device), factor)
        # Far beyond the sound, read its silence and not the FFT's wrap.
        first = (whole - (_FINER * low + 1)).clamp(0, _FINER * (high - low - margin + 2))
        first, t = first[:, None].expand(-1, fine.shape[1], -1), t[:, None]
        a, b, c, d = (fine[..., k:].gather(-1, first) for k in range(4))
        cubic = (d - a).add(b - c, alpha=3)
        inner = (c - a).addcmul((a + c).sub(b, alpha=2), t)
        return (a + c).add(b, alpha=4).addcmul((t * t * cubic).add(inner, alpha=3), t)
