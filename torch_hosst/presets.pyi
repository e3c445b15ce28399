# Written by `make stubs`.
from collections.abc import Callable, Sequence
from typing import Literal

from torch import Tensor

from torch_hosst import FSSTFeatures, WSSTFeatures

__all__ = ["biosignal", "harmonic", "speech"]

def biosignal(
    sample_rate: float,
    *,
    onesided: bool = True,
    hop_length: int | None = None,
    center: bool = True,
    pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
    order: int = 2,
    estimator: Literal["pointwise", "pooled"] | None = "pooled",
    pool_width: float = 1.0,
    gradient: Literal["exact", "stable"] | None = "stable",
    backend: Literal["auto", "torch", "numba", "triton"] = "auto",
    f_min: float | None = 0.1,
    f_max: float | None = None,
    voices: int = 8,
    cycles: float = 3.0,
    wavelet: Literal["morlet", "morse"] | tuple[Literal["morse"], float] = "morlet",
    learn_cycles: bool = False,
    channels: Sequence[str] = ("spectrogram", "squeezed", "offset", "chirp"),
    floor: float | Literal["noise", "running"] = "noise",
    keep_offset: bool = False,
    link_channels: bool = False,
    learn_gains: bool = False,
) -> WSSTFeatures:
    """For pulse, breathing, ECG and EEG: wavelets from 0.1 to 40 Hz, 8 an octave, every 0.1 s.

    Args:
        sample_rate: In Hz.
        onesided: True for real input. False for real or complex input, with negative frequencies first.
        hop_length: Samples between frames. None means a tenth of a second.
        center: Centre frame 0 on sample 0, as `torch.stft` does.
        pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
        order: Of the channels whose names have no number.
        estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
        pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
        gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
        backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
        f_min: The lowest row in Hz, which sets the delay of a `Stream`. None is as for `WSSTN`.
        f_max: In Hz. None means 40, or 0.45 of the sample rate if that is lower.
        voices: Rows to an octave.
        cycles: 1 to 64, of a row's frequency in its sigma. Modes stay apart if their frequencies differ by a share of 1 / `cycles` or more; fewer follow faster changes.
        wavelet: Either "morlet", which is the Gaussian window; "morse", with a gamma of 3; or `("morse", gamma)`. A Morse wavelet has the same bandwidth, and no response at 0 Hz.
        learn_cycles: Make the cycles a parameter, from about half to three times their start.
        channels: The names, in the order wanted. A number after one sets its order, as in "squeezed4".
        floor: The energy below which channels fade to zero. "noise" sets it for each item, just above that item's noise, and so ignores units and loudness. "running" does the same for each frame from the frames before it, so the layer can stream. As a number, a tone of amplitude 1 has about 0.1.
        keep_offset: Under "noise" or "running" a constant offset is removed first, since it would raise the floor. Keep it where the level is the signal.
        link_channels: Take the input as `(..., channels, time)`, and give an item's channels one floor, so that their levels relative to each other survive. A floor that is a number always keeps them.
        learn_gains: Multiply each channel by a parameter. All but the spectrogram's start at zero, so a network takes up the others only as far as they help it.

    Example:
        >>> import torch
        >>> biosignal(100, f_min=1)(torch.randn(2, 1000)).shape
        torch.Size([2, 4, 43, 101])
    """

def harmonic(
    sample_rate: float,
    *,
    onesided: bool = True,
    hop_length: int | None = None,
    center: bool = True,
    pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "constant",
    n_fft: int | None = None,
    sigma: float | Literal["adaptive"] | Sequence[float] | None = None,
    window: Literal[
        "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
    ]
    | tuple[Literal["kaiser"], float]
    | Callable[[Tensor], Tensor] = "gaussian",
    learn_sigma: bool = False,
    order: int = 2,
    estimator: Literal["pointwise", "pooled"] | None = "pooled",
    pool_width: float = 1.0,
    gradient: Literal["exact", "stable"] | None = "stable",
    backend: Literal["auto", "torch", "numba", "triton"] = "auto",
    f_min: float | None = None,
    f_max: float | None = None,
    grid: object | None = None,
    channels: Sequence[str] = ("spectrogram", "squeezed", "offset", "chirp"),
    floor: float | Literal["noise", "running"] = "noise",
    keep_offset: bool = False,
    link_channels: bool = False,
    learn_gains: bool = False,
    n_mels: int | None = 128,
) -> FSSTFeatures:
    """For instruments, birds and machines: 128 mel rows up to 16 kHz, every 8 ms, sigma 16 ms.

    Args:
        sample_rate: In Hz, from 1,000 up.
        onesided: True for real input. Complex input needs False, and `n_mels=None` or a `grid`.
        hop_length: Samples between frames. None means the preset's time between them.
        center: Centre frame 0 on sample 0, as `torch.stft` does.
        pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
        n_fft: Samples in a frame. None means a quick size of at least 5 sigma.
        sigma: The window's width in seconds. None means the preset's, or what a given `n_fft` holds. "adaptive" blends five an octave apart, with the preset's in the middle unless `n_fft` is given. A list gives the widths to blend.
        window: One of "gaussian", "hann", "hamming", "blackman", "blackmanharris", "nuttall", "kaiser" and `("kaiser", beta)`, or a smooth torch function of position in [-0.5, 0.5]. All but the Gaussian are 5 sigma long, which by default is the whole frame.
        learn_sigma: Make sigma a parameter, confined to widths that fit the frame.
        order: Of the channels whose names have no number.
        estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
        pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
        gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
        backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
        f_min: Keep the rows from this frequency in Hz. What lies outside the rows is dropped.
        f_max: In Hz. None means the preset's, or half the sample rate if that is lower.
        grid: Ascending frequencies in Hz to squeeze onto, in place of the mel rows.
        channels: The names, in the order wanted. A number after one sets its order, as in "squeezed4".
        floor: The energy below which channels fade to zero. "noise" sets it for each item, just above that item's noise, and so ignores units and loudness. "running" does the same for each frame from the frames before it, so the layer can stream. As a number, a tone of amplitude 1 has about 0.1.
        keep_offset: Under "noise" or "running" a constant offset is removed first, since it would raise the floor. Keep it where the level is the signal.
        link_channels: Take the input as `(..., channels, time)`, and give an item's channels one floor, so that their levels relative to each other survive. A floor that is a number always keeps them.
        learn_gains: Multiply each channel by a parameter. All but the spectrogram's start at zero, so a network takes up the others only as far as they help it.
        n_mels: How many mel rows. None keeps the STFT's bins, and a `grid` replaces either.

    Example:
        >>> import torch
        >>> harmonic(32000)(torch.randn(2, 16000)).shape
        torch.Size([2, 4, 128, 63])
    """

def speech(
    sample_rate: float,
    *,
    onesided: bool = True,
    hop_length: int | None = None,
    center: bool = True,
    pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "constant",
    n_fft: int | None = None,
    sigma: float | Literal["adaptive"] | Sequence[float] | None = None,
    window: Literal[
        "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
    ]
    | tuple[Literal["kaiser"], float]
    | Callable[[Tensor], Tensor] = "gaussian",
    learn_sigma: bool = False,
    order: int = 2,
    estimator: Literal["pointwise", "pooled"] | None = "pooled",
    pool_width: float = 1.0,
    gradient: Literal["exact", "stable"] | None = "stable",
    backend: Literal["auto", "torch", "numba", "triton"] = "auto",
    f_min: float | None = None,
    f_max: float | None = None,
    grid: object | None = None,
    channels: Sequence[str] = ("spectrogram", "squeezed", "offset", "chirp"),
    floor: float | Literal["noise", "running"] = "noise",
    keep_offset: bool = False,
    link_channels: bool = False,
    learn_gains: bool = False,
    n_mels: int | None = 64,
) -> FSSTFeatures:
    """For speech: 64 mel rows up to 8 kHz, every 10 ms, with a sigma of 12 ms.

    Args:
        sample_rate: In Hz, from 1,000 up.
        onesided: True for real input. Complex input needs False, and `n_mels=None` or a `grid`.
        hop_length: Samples between frames. None means the preset's time between them.
        center: Centre frame 0 on sample 0, as `torch.stft` does.
        pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
        n_fft: Samples in a frame. None means a quick size of at least 5 sigma.
        sigma: The window's width in seconds. None means the preset's, or what a given `n_fft` holds. "adaptive" blends five an octave apart, with the preset's in the middle unless `n_fft` is given. A list gives the widths to blend.
        window: One of "gaussian", "hann", "hamming", "blackman", "blackmanharris", "nuttall", "kaiser" and `("kaiser", beta)`, or a smooth torch function of position in [-0.5, 0.5]. All but the Gaussian are 5 sigma long, which by default is the whole frame.
        learn_sigma: Make sigma a parameter, confined to widths that fit the frame.
        order: Of the channels whose names have no number.
        estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
        pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
        gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
        backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
        f_min: Keep the rows from this frequency in Hz. What lies outside the rows is dropped.
        f_max: In Hz. None means the preset's, or half the sample rate if that is lower.
        grid: Ascending frequencies in Hz to squeeze onto, in place of the mel rows.
        channels: The names, in the order wanted. A number after one sets its order, as in "squeezed4".
        floor: The energy below which channels fade to zero. "noise" sets it for each item, just above that item's noise, and so ignores units and loudness. "running" does the same for each frame from the frames before it, so the layer can stream. As a number, a tone of amplitude 1 has about 0.1.
        keep_offset: Under "noise" or "running" a constant offset is removed first, since it would raise the floor. Keep it where the level is the signal.
        link_channels: Take the input as `(..., channels, time)`, and give an item's channels one floor, so that their levels relative to each other survive. A floor that is a number always keeps them.
        learn_gains: Multiply each channel by a parameter. All but the spectrogram's start at zero, so a network takes up the others only as far as they help it.
        n_mels: How many mel rows. None keeps the STFT's bins, and a `grid` replaces either.

    Example:
        >>> import torch
        >>> speech(16000)(torch.randn(8, 16000)).shape
        torch.Size([8, 4, 64, 101])
    """
