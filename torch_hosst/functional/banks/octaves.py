"""The wavelet bank: one octave of short filters, run on ever smoother copies of the signal.

Level l is the signal after l half-band filters, each with its taps twice as far apart as the last.
Read at every 2^l-th sample from a frame's centre, it lets the same taps serve an octave lower.
Levels below 0, for the rows near half the sample rate, lie between the samples: each has a table
of its own, with the interpolation built in. All the filters are finite, so a frame depends on its
own samples alone, and a hop costs only its frames.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_hosst.functional.devices import in_full, on_device
from torch_hosst.functional.filters.kaiser import kaiser_sinc

HALF_BAND = 53  # taps on each side. They pass 0.4 of the new rate, and stop 0.6, to 160 dB.
PASSED = 0.4
_KAISER_BETA = 16.7


@dataclasses.dataclass(frozen=True)
class Octaves:
    """Where the bank's bins lie. They ascend through the filters of each level in turn.

    Attributes:
        density: filters, and so bins, to an octave.
        taps: of a filter, from its centre outwards.
        deepest: the level of bin 0.
        skipped: the filter of bin 0.
        bins: how many.
    """

    density: int
    taps: int
    deepest: int
    skipped: int
    bins: int

    @property
    def levels(self) -> range:
        """From the lowest in frequency."""
        return range(
            self.deepest, self.deepest - -(-(self.skipped + self.bins) // self.density), -1
        )

    @property
    def growth(self) -> float:
        """The logarithm of the ratio of neighbouring bins."""
        return math.log(2) / self.density

    @property
    def margin(self) -> int:
        """Samples that a frame holds before its centre."""
        return max((self.taps + HALF_BAND) * 2 ** max(self.deepest, 0), self.width + 1)

    def extent(self, level: int) -> int:
        """How far beyond the frames' centres a level is needed, by itself and by deeper ones."""
        return self.margin - HALF_BAND * 2**level

    @property
    def width(self) -> int:
        """The taps in a table, with room for interpolation, in whole pairs of vectors."""
        taps = max(self.taps, self.taps // 2 + HALF_BAND) if self.levels[-1] < 0 else self.taps
        return -(-taps // 32) * 32

    @property
    def tables(self) -> int:
        """One for the levels from 0 down, and one for each below 0."""
        return 1 + max(0, -self.levels[-1])


def _low_pass(t: Tensor, cutoff: float) -> Tensor:
    taps = kaiser_sinc(t, cutoff, HALF_BAND + 1, _KAISER_BETA) * (t < HALF_BAND + 1)
    return 2 * cutoff * taps / taps[0]


def _tables() -> tuple[list[float], list[float]]:
    steps = torch.arange(_FINEST * (HALF_BAND + 1) + 1, dtype=torch.float64, device="cpu")
    half_band = _low_pass(steps[: HALF_BAND + 1], 0.25)
    half_band[2::2] = 0
    return half_band.tolist(), _low_pass(steps / _FINEST, 0.5).tolist()


HIGHEST_LEVEL = -6
_FINEST = 2**-HIGHEST_LEVEL
HALF_BAND_TAPS, _INTERPOLATOR = _tables()  # from the centre outwards


def with_finer_tables(table: Tensor, octaves: Octaves) -> Tensor:
    """`(k, 2, density, taps)` to `(k, tables, 2, density, width)`.

    The interpolation passes 0.45 of the sample rate and stops 0.55. In between, a tone and its
    image sum to 1.
    """
    kernel = on_device(_INTERPOLATOR, table)
    taps, samples = (torch.arange(n, device=table.device) for n in (octaves.taps, octaves.width))
    tables = [torch.nn.functional.pad(table, (0, octaves.width - octaves.taps))]
    for finer in range(1, octaves.tables):
        places = taps[:, None] * (_FINEST >> finer)
        same, other = (
            kernel[(places + sign * _FINEST * samples).abs().clamp(max=len(_INTERPOLATOR) - 1)]
            for sign in (-1, 1)
        )
        weights = torch.stack([torch.where(samples == 0, same, same + other), same - other])
        # Broadcasting would copy the weights for each window.
        product = in_full(torch.bmm, table.transpose(0, 1).flatten(1, 2), weights)
        tables.append(torch.unflatten(product, 1, (len(table), -1)).transpose(0, 1))
    return torch.stack(tables, 1)


def _folded(x: Tensor, centres: Tensor, spacing: int, count: int) -> Tensor:
    """`(..., frames, 2, count)`: the sum of the samples after and before a centre, then the
    difference."""
    steps = torch.arange(count, device=x.device) * spacing
    after, before = (
        torch.unflatten(
            x.index_select(-1, (centres[:, None] + sign * steps).flatten()), -1, (-1, count)
        )
        for sign in (1, -1)
    )
    return torch.stack([after + before, after - before], -2)


def wavelet_bank(
    signal: Tensor, windows: Tensor, odd: Sequence[bool], octaves: Octaves, hop: int
) -> Tensor:
    """Padded `(batch, samples, parts)` to `(batch, k, frames, bins, 2)`, real and imaginary.

    Args:
        signal: one part if real, two if complex.
        windows: `(k, tables * 2 * density * width)` from `wavelet_family`, or that for each item.
        odd: for each window, whether reversing time negates it, besides conjugating it.
        octaves, hop: where the bins and the frames lie.
    """
    x = signal.mT.flatten(0, 1)[:, None]
    frames = torch.arange(1 + (x.shape[-1] - 2 * octaves.margin) // hop, device=x.device)
    taps = on_device(HALF_BAND_TAPS[:0:-1] + HALF_BAND_TAPS, x)
    table = torch.unflatten(windows, -1, (octaves.tables, 2, octaves.density, octaves.width))
    item_axis = "b" if windows.ndim == 3 else ""
    table = table.repeat_interleave(signal.shape[-1], 0) if item_axis else table
    filtered, read = [], []
    if octaves.tables > 1:
        near = _folded(x[:, 0], octaves.margin + frames * hop, 1, octaves.width)
        finer = table[..., max(1, -octaves.deepest) :, :, :, :]
        filtered.append(
            in_full(partial(torch.einsum, f"bftm,{item_axis}kltjm->bkfljt"), near, finer)
        )
    x = x[..., HALF_BAND:]
    for level in range(octaves.deepest + 1):
        step = math.gcd(hop, 2**level)  # No frame reads the samples in between.
        if level:
            before = math.gcd(hop, 2 ** (level - 1))
            x = _smoothed(x, taps, step // before, 2 ** (level - 1) // before)
        if level in octaves.levels:
            centres = octaves.extent(level) // step + frames * (hop // step)
            read.append(_folded(x[:, 0], centres, 2**level // step, octaves.taps))
    if read:
        levels, taps = torch.stack(read[::-1], -3), table[..., 0, :, :, : octaves.taps]
        filtered.insert(
            0, in_full(partial(torch.einsum, f"bfltm,{item_axis}ktjm->bkfljt"), levels, taps)
        )
    sums = torch.cat(filtered, -3)
    sums = sums.flatten(-3, -2)[..., octaves.skipped : octaves.skipped + octaves.bins, :]
    sums = torch.stack(
        [v.flip(-1) if o else v for v, o in zip(sums.unbind(1), odd, strict=True)], 1
    )
    if signal.shape[-1] == 1:
        return sums
    real, imag = torch.unflatten(sums, 0, (-1, 2)).unbind(1)
    return torch.stack([real[..., 0] - imag[..., 1], real[..., 1] + imag[..., 0]], -1)


def _smoothed(x: Tensor, taps: Tensor, stride: int, spacing: int) -> Tensor:
    def convolve(x: Tensor, taps: Tensor) -> Tensor:
        return torch.nn.functional.conv1d(x, taps[None, None], stride=stride, dilation=spacing)

    return in_full(convolve, x, taps, by_cudnn=True)
