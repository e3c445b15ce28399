"""Front ends for networks, in one line each: `(..., time)` to `(..., 4, rows, frames)`.

Each is an ordinary layer, with the pooled estimator and `floor="noise"`. Its settings are in
seconds and Hz, so they hold at any usual sample rate, and any option of the layer overrides them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from torch_hosst import _checks
from torch_hosst._choices import (
    Backend,
    EstimatorName,
    Floor,
    Gradient,
    PadMode,
    Sigma,
    WaveletLike,
    WindowLike,
)
from torch_hosst.analysis.adaptive.widths import ADAPTIVE, OCTAVES, checked_sigma
from torch_hosst.analysis.channels import CHANNELS
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.banks.windows import SPAN
from torch_hosst.layers.features import FSSTFeatures, WSSTFeatures

__all__ = ["biosignal", "harmonic", "speech"]

# Configs and checkpoints name a preset and not its numbers, so those must never change.


def _filled(given: Mapping[str, Any], **chosen: float) -> dict[str, Any]:
    return {name: chosen.get(name) if value is None else value for name, value in given.items()}


def _for_sound(given: Mapping[str, Any], sigma: float, hop: float, f_max: float) -> FSSTFeatures:
    """From a preset's `given` arguments, and its own numbers in seconds and Hz."""
    rate = _checks.between("sample_rate, in Hz,", given["sample_rate"], 1000, 1e7)
    if given["sigma"] is None:
        if given["n_fft"] is not None:
            sigma = min(sigma, _checks.whole_number("n_fft", given["n_fft"], 4) / SPAN / rate)
    elif (widths := checked_sigma("sigma", given["sigma"])) == ADAPTIVE:
        sigma *= 2 ** (OCTAVES / 2)
    else:
        sigma = widths[-1] if isinstance(widths, tuple) else float(widths)
    # A learnt sigma needs room to grow.
    wanted = round(SPAN * sigma * rate * (1.2 if given["learn_sigma"] else 1), 6)
    n_fft = min(next_fast_len(wanted), _checks.MAX_N_FFT)
    chosen = {"n_fft": n_fft, "sigma": sigma, "hop_length": round(hop * rate)}
    if given["grid"] is None:
        return FSSTFeatures(**_filled(given, f_max=min(f_max, rate / 2), **chosen))
    return FSSTFeatures(**_filled({**given, "n_mels": None}, **chosen))


def speech(
    sample_rate: float,
    *,
    n_fft: int | None = None,
    hop_length: int | None = None,
    sigma: Sigma | None = None,
    channels: Sequence[str] = CHANNELS,
    order: int = 2,
    n_mels: int | None = 64,
    f_min: float | None = None,
    f_max: float | None = None,
    grid: object | None = None,
    floor: Floor = "noise",
    keep_offset: bool = False,
    link_channels: bool = False,
    learn_gains: bool = False,
    estimator: EstimatorName | None = "pooled",
    pool_width: float = 1.0,
    gradient: Gradient | None = "stable",
    window: WindowLike = "gaussian",
    learn_sigma: bool = False,
    onesided: bool = True,
    center: bool = True,
    pad_mode: PadMode = "constant",
    backend: Backend = "auto",
) -> FSSTFeatures:
    """For speech: 64 mel rows up to 8 kHz, every 10 ms, with a sigma of 12 ms.

    Args:
        sample_rate: In Hz, from 1,000 up.
        n_fft: Samples in a frame. None means a quick size of at least 5 sigma.
        hop_length: Samples between frames. None means the preset's time between them.
        sigma: The window's width in seconds. None means the preset's, or what a given `n_fft`
            holds. "adaptive" blends five an octave apart, with the preset's in the middle unless
            `n_fft` is given. A list gives the widths to blend.
        n_mels: How many mel rows. None keeps the STFT's bins, and a `grid` replaces either.
        f_max: In Hz. None means the preset's, or half the sample rate if that is lower.
        grid: Ascending frequencies in Hz to squeeze onto, in place of the mel rows.
        onesided: True for real input. Complex input needs False, and `n_mels=None` or a `grid`.

    The other arguments are as for `FSSTFeatures`.

    Example:
        >>> import torch
        >>> speech(16000)(torch.randn(8, 16000)).shape
        torch.Size([8, 4, 64, 101])
    """
    return _for_sound(locals(), sigma=0.012, hop=0.01, f_max=8000)


def harmonic(
    sample_rate: float,
    *,
    n_fft: int | None = None,
    hop_length: int | None = None,
    sigma: Sigma | None = None,
    channels: Sequence[str] = CHANNELS,
    order: int = 2,
    n_mels: int | None = 128,
    f_min: float | None = None,
    f_max: float | None = None,
    grid: object | None = None,
    floor: Floor = "noise",
    keep_offset: bool = False,
    link_channels: bool = False,
    learn_gains: bool = False,
    estimator: EstimatorName | None = "pooled",
    pool_width: float = 1.0,
    gradient: Gradient | None = "stable",
    window: WindowLike = "gaussian",
    learn_sigma: bool = False,
    onesided: bool = True,
    center: bool = True,
    pad_mode: PadMode = "constant",
    backend: Backend = "auto",
) -> FSSTFeatures:
    """For instruments, birds and machines: 128 mel rows up to 16 kHz, every 8 ms, sigma 16 ms.

    The arguments are as for `speech`.

    Example:
        >>> import torch
        >>> harmonic(32000)(torch.randn(2, 16000)).shape
        torch.Size([2, 4, 128, 63])
    """
    return _for_sound(locals(), sigma=0.016, hop=0.008, f_max=16000)


def biosignal(
    sample_rate: float,
    *,
    hop_length: int | None = None,
    cycles: float = 3.0,
    voices: int = 8,
    channels: Sequence[str] = CHANNELS,
    order: int = 2,
    f_min: float | None = 0.1,
    f_max: float | None = None,
    floor: Floor = "noise",
    keep_offset: bool = False,
    link_channels: bool = False,
    learn_gains: bool = False,
    estimator: EstimatorName | None = "pooled",
    pool_width: float = 1.0,
    gradient: Gradient | None = "stable",
    wavelet: WaveletLike = "morlet",
    learn_cycles: bool = False,
    onesided: bool = True,
    center: bool = True,
    pad_mode: PadMode = "reflect",
    backend: Backend = "auto",
) -> WSSTFeatures:
    """For pulse, breathing, ECG and EEG: wavelets from 0.1 to 40 Hz, 8 an octave, every 0.1 s.

    Args:
        sample_rate: In Hz.
        hop_length: Samples between frames. None means a tenth of a second.
        f_min: The lowest row in Hz, which sets the delay of a `Stream`. None is as for `WSSTN`.
        f_max: In Hz. None means 40, or 0.45 of the sample rate if that is lower.

    The other arguments are as for `WSSTFeatures`.

    Example:
        >>> import torch
        >>> biosignal(100, f_min=1)(torch.randn(2, 1000)).shape
        torch.Size([2, 4, 43, 101])
    """
    given = dict(locals())
    rate = _checks.positive("sample_rate", sample_rate)
    hop, f_max = max(1, round(0.1 * rate)), min(40, 0.45 * rate)
    return WSSTFeatures(**_filled(given, hop_length=hop, f_max=f_max))
