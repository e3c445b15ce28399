"""`time_stretch` and `pitch_shift`: their checks, and what is promised of the result."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import Gradient
from torch_hosst.functional.estimators.operators import GRADIENTS
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.vocoder.batch import PaddedBatch, Resampled, places
from torch_hosst.survey.vocoder import frame_sizes
from torch_hosst.vocoder.request import Request, checked_request, new_lengths
from torch_hosst.vocoder.stable import with_stable_gradient
from torch_hosst.vocoder.synthesis import Vocoder

RATES, SEMITONES = (0.25, 4.0), (-24.0, 24.0)
# Loudness is left alone within these dB, since a gain would only spoil a result that is exact.
_STRETCH_SLACK, _SHIFT_SLACK = 0.1, 0.3
# Cap the gain, so that what left the band is not made up for.
_MOST_GAIN = 6.5  # dB: what white noise loses two octaves up
_BLOCK = 2**18  # samples of the result at a time
_BAD_REACH = 0.01  # seconds round a NaN or infinity


def _loudness_gain(batch: PaddedBatch, y: Tensor, lengths: np.ndarray, slack: float) -> Tensor:
    before = sum(torch.linalg.vector_norm(each, dim=(1, 2)).square() for each in batch.chunks())
    pieces = [y] if y.requires_grad else y.split(_BLOCK, -1)
    after = sum(torch.linalg.vector_norm(each, dim=(1, 2)).square() for each in pieces)
    longer = batch.on_device((lengths / batch.lengths).astype(np.float32))
    decibels = 10 * torch.log10((before * longer + 1e-12) / (after + 1e-12))
    decibels = torch.nn.functional.softshrink(decibels, slack).clamp(max=_MOST_GAIN)
    return 10 ** (decibels[:, None, None] / 20)


def _mark_bad(
    y: Tensor, batch: PaddedBatch, speed: Tensor, lengths: np.ndarray, reach: int
) -> None:
    """Write NaN where `y` comes from within `reach` samples of a NaN or infinity."""
    for item, (x, size) in enumerate(zip(batch.x.detach(), batch.lengths.tolist(), strict=True)):
        for start in range(0, lengths[item], _BLOCK):
            steps = torch.arange(start, min(start + _BLOCK, lengths[item]), device=y.device)
            source = places(steps, speed[item].detach())[0]
            low = min(max(int(source[0]) - reach, 0), size)
            near = x[:, low : min(int(source[-1]) + reach, size)]
            if not near.isfinite().all():
                seen = torch.nn.functional.pad((~near.isfinite()).cumsum(-1), (1, 0))
                early, late = (
                    seen[:, (source + k - low).clamp(0, near.shape[-1])] for k in (-reach, reach)
                )
                y[item, :, start : start + len(steps)].masked_fill_(late > early, math.nan)


def _leader(like: Tensor | None, x: Tensor, request: Request) -> Tensor | None:
    """`like`, shaped as the request's items."""
    if like is None or like is x:
        return None
    return _checks.same_shape("like", like, x).to(request.x.dtype).reshape(request.x.shape)


def _changed(
    request: Request,
    lengths: np.ndarray,
    sample_rate: float,
    sigma: float | None,
    like: Tensor | None,
    gradient: str,
    *,
    shifts: bool = False,
    keep_formants: bool = False,
) -> Tensor:
    """A shift resamples the sound, and then stretches it back to its length.

    All that depends on the sound is taken from `like`, if there is one.
    """
    sample_rate = _checks.positive("sample_rate", sample_rate)
    is_stable = _checks.one_of("gradient", gradient, GRADIENTS) == "stable"
    if sigma is not None:
        widest = _checks.MAX_N_FFT / 4 / sample_rate
        sigma = _checks.between("sigma, in seconds,", sigma, 8 / sample_rate, min(widest, 1e9))
    x, amounts, values = request[:3]
    length = int(lengths.max()) if len(x) else x.shape[-1]
    if not len(x) or x.is_meta:
        return x[..., :1].expand(-1, -1, length).clone()
    size = x.shape[:2].numel() * length * x.element_size()
    _checks.fits_in_memory(size, x.device, "the result", "take fewer items or a shorter part")

    # An item that is left as it is goes through the vocoder only for the gradient by its amount.
    is_same = values == (0 if shifts else 1)
    amounts = amounts.detach() if is_stable else amounts
    learns = amounts.requires_grad and torch.is_grad_enabled()
    same = torch.as_tensor(is_same, device=x.device)[:, None, None]
    batches = [
        PaddedBatch(torch.where(same, each.detach(), each) if learns else each, request.lengths)
        for each in ([x] if like is None else [like, x])
    ]
    sources: list[Any] = batches
    batch, factors, formant_rate = (
        batches[0],
        np.ones(len(x)),
        sample_rate if keep_formants else None,
    )
    if shifts:
        factors, factor = 2 ** (values / 12), torch.exp2(amounts / 12)
        sources = [Resampled(each, factor, factors) for each in batches]
        amounts, values = 1 / factor, 1 / factors
    vocoder = Vocoder(batch, sources[0], amounts, values, formant_rate, *sources[1:])
    sizes = frame_sizes(batch, sample_rate, sigma, factors)
    ends = batch.on_device(lengths) if lengths.min() < length else None
    y = mask_padding(vocoder.render(np.flatnonzero(~is_same | learns), sizes, lengths), ends)
    slack, channels = _SHIFT_SLACK if shifts else _STRETCH_SLACK, x.shape[1]
    gain = _loudness_gain(batch, y[:, :channels], lengths, slack) / batches[-1].gain
    y = y.mul_(gain) if like is None and not gain.requires_grad else y[:, -channels:] * gain
    if not batches[-1].is_finite:
        speed = torch.ones_like(amounts) if shifts else amounts
        reach = math.ceil(_BAD_REACH * sample_rate) + 4
        _mark_bad(y, batches[-1], speed, lengths, reach)
    if is_same.any():
        unchanged = mask_padding(torch.nn.functional.pad(x, (0, length - x.shape[-1])), ends)
        y = torch.where(
            same, unchanged + (y - y.detach()).nan_to_num(0) if learns else unchanged, y
        )
    if is_stable and request.amounts.requires_grad and torch.is_grad_enabled():
        logs = request.amounts * (math.log(2) / 12) if shifts else -request.amounts.log()
        y = with_stable_gradient(y, logs, sizes.own, lengths, shifts, formant_rate)
    return y


def time_stretch(
    x: Tensor,
    rate: float | Tensor,
    *,
    sample_rate: float,
    lengths: Tensor | None = None,
    link_channels: bool = False,
    sigma: float | None = None,
    like: Tensor | None = None,
    gradient: Gradient = "exact",
) -> tuple[Tensor, Tensor]:
    """Play each item `rate` times as fast, at the same pitch and loudness.

    It is differentiable in `x` and in `rate`. An item with a rate of 1 comes back as it is.

    Args:
        x: real `(..., time)`.
        rate: from 0.25 to 4: a number, or a tensor over the first axes of `x`.
        sample_rate: in Hz.
        lengths: the valid samples of each item, over the first axes of `x`.
        link_channels: take `x` as `(..., channels, time)`, and change an item's channels as one
            recording, so that stereo keeps its image.
        sigma: the window's width in seconds. By default each item's is chosen from its sound.
        like: a signal of the same shape, such as a mixture that holds `x`. Then `x` gets the very
            linear change that `like` would get, so changed sources sum to the changed mixture.
        gradient: by the rate. "exact" ripples with the waveform's phase, often more than any trend.
            "stable" follows the trend of a loss on a spectrogram, and is the one to train with.

    Returns:
        The waveforms, padded with zeros to the longest, and their lengths: `round(n / rate)`.

    Example:
        >>> x, rates = torch.randn(2, 8000), torch.tensor([0.8, 2])
        >>> y, lengths = time_stretch(x, rates, sample_rate=8000)
        >>> y.shape, lengths.tolist()
        (torch.Size([2, 10000]), [10000, 4000])
    """
    request = checked_request(x, "rate", rate, RATES, lengths, link_channels)
    counts = request.resized
    y = _changed(request, counts, sample_rate, sigma, _leader(like, x, request), gradient)
    return y.view(*x.shape[:-1], y.shape[-1]), new_lengths(request, counts, lengths)


def pitch_shift(
    x: Tensor,
    semitones: float | Tensor,
    *,
    sample_rate: float,
    lengths: Tensor | None = None,
    keep_formants: bool = False,
    link_channels: bool = False,
    sigma: float | None = None,
    like: Tensor | None = None,
    gradient: Gradient = "exact",
) -> Tensor:
    """Raise each item by `semitones`, at the same speed and loudness.

    What would pass half the sample rate is dropped. It is differentiable in `x` and in `semitones`.
    An item with a shift of 0 comes back as it is.

    Args:
        x: real `(..., time)`.
        semitones: from -24 to 24: a number, or a tensor over the first axes of `x`.
        sample_rate: in Hz.
        lengths: the valid samples of each item, over the first axes of `x`.
        keep_formants: leave a voice's spectral envelope where it was.
        link_channels: as for `time_stretch`.
        sigma, like, gradient: likewise.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(8000) / 8000)
        >>> int(torch.fft.rfft(pitch_shift(tone, 12, sample_rate=8000)).abs().argmax())
        880
    """
    request = checked_request(x, "semitones", semitones, SEMITONES, lengths, link_channels)
    settings = sample_rate, sigma, _leader(like, x, request), gradient
    y = _changed(request, request.lengths, *settings, shifts=True, keep_formants=keep_formants)
    missing = x.shape[-1] - y.shape[-1]
    return (torch.nn.functional.pad(y, (0, missing)) if missing else y).view(x.shape)
