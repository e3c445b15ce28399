"""Each frame's peaks, the bins that belong to each, and the chirp that each one is.

Times are in units of the Gaussian's s = sigma / sqrt(2 pi), and frequencies in 1 / s. A frame is
2 pi s long, so a bin's frequency is its number.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.banks.fourier import stft_bank
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.devices import gathered, on_device
from torch_hosst.functional.estimators.hankel import power
from torch_hosst.functional.estimators.peaks import peak_model

SILENT = 1e-18  # power, for a waveform whose peak is 1


def frame_windows(size: int, count: int, like: Tensor) -> Tensor:
    """u^k g for k below `count`, lowered to end at zero: a step there would pass for a click."""
    return on_device(_windows(size, count), like)


@functools.lru_cache(maxsize=64)
def _windows(size: int, count: int) -> np.ndarray:
    u = (np.arange(size) - size // 2) * (math.tau / size)
    return (
        u ** np.arange(count)[:, None] * (np.exp(-u * u / 2) - math.exp(-(math.pi**2) / 2)) / size
    )


def spectra(frames: Tensor, windows: Tensor) -> Tensor:
    """`(..., size)` to `(..., windows, bins)`."""
    size = frames.shape[-1]
    return stft_bank(frames, windows, Framing(size, size)).squeeze(-2)


def over_channels(values: Tensor) -> Tensor:
    return values[:, 0] if values.shape[1] == 1 else values.sum(1)


class SpectralPeaks(NamedTuple):
    """All but the first two are `(items, frames, peaks)`, filled up with copies of bin 0."""

    owner: Tensor  # (items, frames, bins): the peak that each bin climbs to
    value: Tensor  # (items, channels, frames, peaks): the STFT, scaled to a power of 1
    bin: Tensor
    power: Tensor
    frequency: Tensor  # at the frame's centre
    chirp: Tensor
    growth: Tensor  # of the logarithm of the amplitude
    lead: Tensor  # the STFT's phase less the signal's at the frame's centre
    delay: Tensor
    is_click: Tensor


def regions(energy: Tensor) -> tuple[Tensor, Tensor]:
    """Each bin's peak, and each peak's bin."""
    padded = torch.nn.functional.pad(energy, (1, 1), value=-1.0)
    below, above = padded[..., :-2], padded[..., 2:]
    rises = energy > below
    is_peak = rises & (energy >= above)
    count = is_peak.cumsum(-1)
    owner = count - (above <= torch.maximum(energy, below)).long()
    bins = energy.shape[-1]
    # Reading a GPU's values would wait for the device.
    most = int(count[..., -1].max()) if energy.is_cpu else (bins + 1) // 2
    numbers = is_peak * torch.arange(bins, device=energy.device)
    return owner, owner.new_zeros(*owner.shape[:-1], most).scatter_add_(-1, owner, numbers)


def find_peaks(bank: Tensor) -> SpectralPeaks:
    """From `(items, channels, frames, 3, bins)`. The channels share their peaks."""
    owner, bins = regions(over_channels(power(bank[..., 0, :].detach())))
    index = bins[:, None, :, None].expand(*bank.shape[:-1], -1)
    plain, first, second = gathered(bank, index).unbind(-2)
    energy = over_channels(power(plain)).clamp(min=SILENT)
    scale = energy.rsqrt()[:, None]
    value = plain * scale
    inverse = value.conj() * scale
    mean, square = (over_channels(each * inverse) for each in (first, second))
    delay, offset = mean.real.contiguous(), mean.imag.contiguous()
    shift, chirp, growth, is_click = peak_model(mean.new_ones(()), mean, square)
    lead = (chirp.atan().addcmul(growth, offset).addcmul(shift, delay)) / 2
    is_click = is_click & (energy > SILENT)
    return SpectralPeaks(
        owner, value, bins, energy, bins + shift, chirp, growth, lead, delay, is_click
    )
