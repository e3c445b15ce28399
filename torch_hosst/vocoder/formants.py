"""Putting a voice's spectral envelope back where it was before a shift."""

import torch
from torch import Tensor

from torch_hosst.functional.estimators.hankel import power
from torch_hosst.functional.vocoder.peaks import SILENT, frame_windows, over_channels
from torch_hosst.survey.vocoder import frame_size

_FRAME = 0.06  # seconds
_LOWEST, _HIGHEST = 70, 800  # Hz, of the fundamental
_RANGE = 1e-6  # Below this share of a frame's strongest bin, the envelope is level.
_MOST = 4.0  # nepers of gain, which is 35 dB


def envelope_size(sample_rate: float) -> int:
    return frame_size(_FRAME * sample_rate)


def _period(spectrum: Tensor, window: Tensor, sample_rate: float) -> Tensor:
    """`(..., 1)` in samples, by autocorrelation. Too short is safe, so short ones are favoured."""
    size = len(window)
    low, high = (min(max(int(sample_rate / f), 2), size // 4) for f in (_HIGHEST, _LOWEST))
    of_window = torch.fft.irfft(power(torch.fft.rfft(window)))[low - 1 : high + 2]
    match = torch.fft.irfft(spectrum.sqrt())[..., low - 1 : high + 2] / of_window**0.5
    inner = match[..., 1:-1]
    is_top = (inner >= match[..., :-2]) & (inner >= match[..., 2:])
    best = (inner * is_top).amax(-1, keepdim=True)
    return (is_top & (inner >= 0.7 * best)).int().argmax(-1, keepdim=True) + low


def _read(values: Tensor, where: Tensor) -> Tensor:
    where = where.clamp(0, values.shape[-1] - 1)
    below = where.detach().floor().clamp(max=values.shape[-1] - 2)
    lower, upper = (values[..., k:].gather(-1, below.long()) for k in (0, 1))
    return lower.lerp(upper, where - below)


def formant_gains(frames: Tensor, stft: Tensor, factor: Tensor, sample_rate: float) -> Tensor:
    """Gains `(items, frames, bins)` for the shifted `stft`, which keep each frame's energy.

    `frames` are the original's at the same times. Averaging their power over one harmonic's spacing
    makes a staircase, and doing the same to its logarithm joins the harmonics' tops.
    """
    size = frames.shape[-1]
    window = frame_windows(size, 1, frames)[0]
    spectrum = over_channels(power(torch.fft.rfft(frames * window)))
    period = _period(spectrum.detach(), window, sample_rate)
    lags = torch.arange(size, dtype=frames.dtype, device=frames.device)
    average = torch.sinc(torch.minimum(lags, size - lags) / period)

    def smooth(values: Tensor) -> Tensor:
        return torch.fft.rfft(torch.fft.irfft(values) * average).real

    floor = _RANGE * spectrum.amax(-1, keepdim=True) + SILENT
    envelope = smooth((smooth(spectrum).clamp(min=0) + floor).log()) / 2
    bins = torch.linspace(0, size // 2, stft.shape[-1], dtype=frames.dtype, device=frames.device)
    # Nothing is known of the envelope below the fundamental.
    wanted, had = (_read(envelope, at.maximum(size / period)) for at in (bins, bins / factor))
    gains, energy = (wanted - had).clamp(-_MOST, _MOST).exp(), over_channels(power(stft))
    before, after = (each.sum(-1, keepdim=True) + SILENT for each in (energy, energy * gains**2))
    return gains * (before / after).sqrt()
