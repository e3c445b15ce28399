# Written by `make stubs`.
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from os import PathLike
from typing import Any, Literal

from torch import Tensor

from torch_hosst import augment, functional, metrics, presets, signals
from torch_hosst.features.fourier import FSSTFeatures as _FSSTFeatures
from torch_hosst.features.loss import FSSTLoss as _FSSTLoss
from torch_hosst.features.spectrogram import FSSTSpectrogram as _FSSTSpectrogram
from torch_hosst.features.spectrogram import MelFSST as _MelFSST
from torch_hosst.features.wavelet import WSSTFeatures as _WSSTFeatures
from torch_hosst.io.transforms import load_transform
from torch_hosst.layers.bank import STFTBank as _STFTBank
from torch_hosst.layers.fsstn import FSSTN as _FSSTN
from torch_hosst.layers.operators import ModulationOperators as _ModulationOperators
from torch_hosst.layers.reassigned import ReassignedSpectrogram as _ReassignedSpectrogram
from torch_hosst.layers.squeeze import SynchroSqueeze as _SynchroSqueeze
from torch_hosst.layers.stream import Stream
from torch_hosst.layers.tsstn import TSSTN as _TSSTN
from torch_hosst.layers.wsstn import WSSTN as _WSSTN
from torch_hosst.modes.decompose import Decomposition
from torch_hosst.modes.impulses import Impulses, find_impulses
from torch_hosst.modes.reconstruct import reconstruct_modes
from torch_hosst.modes.ridges import extract_ridges
from torch_hosst.modes.separate import Separation, separate
from torch_hosst.pitch.track import PitchTrack
from torch_hosst.pitch.tracker import Pitch as _Pitch
from torch_hosst.survey.window import choose_sigma

__version__: str
__all__ = [
    "FSSTN",
    "TSSTN",
    "WSSTN",
    "Decomposition",
    "FSSTFeatures",
    "FSSTLoss",
    "FSSTSpectrogram",
    "Impulses",
    "MelFSST",
    "ModulationOperators",
    "Pitch",
    "PitchTrack",
    "ReassignedSpectrogram",
    "STFTBank",
    "Separation",
    "Stream",
    "SynchroSqueeze",
    "WSSTFeatures",
    "augment",
    "choose_sigma",
    "decompose",
    "detrend",
    "extract_ridges",
    "find_impulses",
    "functional",
    "load",
    "load_transform",
    "metrics",
    "pitch_shift",
    "presets",
    "reconstruct_modes",
    "separate",
    "signals",
    "time_stretch",
]

class FSSTN(_FSSTN):
    """High-order Fourier synchrosqueezing: `(..., time)` to complex `(..., freq, frames)`.

    Each STFT coefficient moves along frequency to where the mode that it belongs to lies. Order N
    is exact for a mode whose phase and log-amplitude are polynomials of degree N under the window
    (Pham and Meignen, 2017, section III). A column sums to the signal at its frame's centre, in
    its real part if one-sided, so the height of a ridge is the amplitude of its mode.

    From order 2 up, each estimate is pooled over neighbouring bins, which withstands noise and has
    a gradient that trains. The paper's own transform is `estimator="pointwise"`.

    With `sigma="adaptive"`, close tones and a fast vibrato are sharp in the same plane.

    Example:
        >>> import torch
        >>> t = torch.arange(2048) / 1024
        >>> fsst = FSSTN(4, n_fft=512, sample_rate=1024)
        >>> tfr = fsst(torch.cos(2 * torch.pi * (100 * t + 50 * t**2)))
        >>> tfr.shape
        torch.Size([257, 17])
        >>> float(fsst.frequencies[tfr[:, 8].abs().argmax()])  # at t = 1 s
        200.0
    """
    def __init__(
        self,
        order: int = 4,
        *,
        onesided: bool = True,
        sample_rate: float = 1.0,
        hop_length: int | None = None,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
        n_fft: int | None = None,
        sigma: float | Literal["adaptive"] | Sequence[float] | None = None,
        window: Literal[
            "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
        ]
        | tuple[Literal["kaiser"], float]
        | Callable[[Tensor], Tensor] = "gaussian",
        learn_sigma: bool = False,
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = None,
        backend: Literal["auto", "torch", "numba", "triton"] = "auto",
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        binning: Literal["soft", "hard"] = "soft",
        threshold: float = 0.0,
    ) -> None:
        """
        Args:
            order: From 1 to 16. Higher orders follow faster modulation, and suffer more from noise.
            onesided: True for real input. False for real or complex input, with negative frequencies first.
            sample_rate: In Hz. At 1, frequencies are cycles per sample and times are samples.
            hop_length: Samples between frames. None means a quarter of `n_fft`.
            center: Centre frame 0 on sample 0, as `torch.stft` does.
            pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
            n_fft: Samples in a frame. None means 512, or as many more as `sigma` needs. Sizes whose prime factors are 7 or less are the quickest.
            sigma: The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by default. Wider separates closer modes, and narrower follows faster ones. With "adaptive", each cell gets what suits it from five widths an octave apart, down from the default. A list gives those.
            window: One of "gaussian", "hann", "hamming", "blackman", "blackmanharris", "nuttall", "kaiser" and `("kaiser", beta)`, or a smooth torch function of position in [-0.5, 0.5]. All but the Gaussian are 5 sigma long, which by default is the whole frame.
            learn_sigma: Make sigma a parameter, confined to widths that fit the frame.
            estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
            pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
            gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
            backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
            f_min: Keep the rows from this frequency in Hz. What lies outside the rows is dropped.
            f_max: Keep the rows up to this frequency in Hz.
            grid: Ascending frequencies in Hz to squeeze onto, in place of the STFT's bins.
            binning: With "soft" a value is shared between the nearest rows; "hard" takes the nearest alone.
            threshold: Drop coefficients of at most this magnitude, in the output's units.
        """

class TSSTN(_TSSTN):
    """Synchrosqueezing along time: `(..., time)` to complex `(..., freq, frames)`.

    Each STFT coefficient moves along time to the group delay of the impulse that it belongs to, so
    clicks, impacts and dispersed pulses become thin lines (He and colleagues, 2019; Fourer and
    Auger, 2019). Order N is exact for a pulse whose spectrum's phase and log-amplitude are
    polynomials of degree N over a band of 1 / sigma.

    The axes are those of `FSSTN`. The row at f Hz sums to the signal's Fourier transform, which is
    the sum of x[n] exp(-2 pi i f n / sample_rate), so a click of 1 has the height 1 in every row.

    Example:
        >>> x = torch.zeros(1000)
        >>> x[300] = 1
        >>> tsst = TSSTN(4, n_fft=128, hop_length=10)
        >>> tfr = tsst(x)
        >>> tfr.shape, torch.allclose(tfr[:, 30].abs(), torch.ones(65), atol=1e-3)
        (torch.Size([65, 101]), True)
    """
    def __init__(
        self,
        order: int = 4,
        *,
        onesided: bool = True,
        sample_rate: float = 1.0,
        hop_length: int | None = None,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "constant",
        n_fft: int | None = None,
        sigma: float | None = None,
        window: Literal[
            "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
        ] = "gaussian",
        learn_sigma: bool = False,
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = None,
        backend: Literal["auto", "torch", "numba", "triton"] = "auto",
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        binning: Literal["soft", "hard"] = "soft",
        threshold: float = 0.0,
    ) -> None:
        """
        Args:
            order: From 1 to 16. Higher orders follow a more curved delay, and suffer more from noise.
            onesided: True for real input. False for real or complex input, with negative frequencies first.
            sample_rate: In Hz. At 1, frequencies are cycles per sample and times are samples.
            hop_length: Samples between columns; no impulse is missed at any. None means a quarter of `n_fft`.
            center: Centre frame 0 on sample 0, as `torch.stft` does.
            pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
            n_fft: Samples in a frame. None means 512, or as many more as `sigma` needs. Sizes whose prime factors are 7 or less are the quickest.
            sigma: The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by default. Narrower separates closer impulses, and wider follows a more dispersed one.
            window: Only the Gaussian has the same shape in frequency as in time, which this transform needs.
            learn_sigma: Make sigma a parameter, from a third to three times its start, as far as the frame holds.
            estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
            pool_width: How far pooling reaches along time, in units of 0.4 sigma. Wider is steadier in noise, and narrower keeps closer impulses apart.
            gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
            backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
            f_min: Keep the rows from this frequency in Hz. What lies outside the rows is dropped.
            f_max: Keep the rows up to this frequency in Hz.
            grid: Ascending frequencies in Hz at which to have rows, in place of the STFT's bins.
            binning: With "soft" a value is shared between the nearest columns; "hard" takes the nearest alone.
            threshold: Drop coefficients of at most this magnitude, in the output's units.
        """

class WSSTN(_WSSTN):
    """High-order wavelet synchrosqueezing: `(..., time)` to complex `(..., freq, frames)`.

    It is `FSSTN` with a window for each row, of sigma = `cycles` / frequency, and so suits signals
    that span many octaves. Rows ascend from `f_min` in equal ratios. A column sums to the signal at
    its frame's centre, in its real part if one-sided, so the height of a ridge is the amplitude of
    its mode. Frames are those of `torch.stft`: `1 + time // hop_length` of them.

    Example:
        >>> t = torch.arange(4000) / 1000
        >>> wsst = WSSTN(2, sample_rate=1000, f_min=2, hop_length=100)
        >>> tfr = wsst(3 * torch.cos(2 * torch.pi * 8 * t) + torch.cos(2 * torch.pi * 256 * t))
        >>> tfr.shape
        torch.Size([255, 41])
        >>> size, rows = tfr[:, 20].abs().topk(2)
        >>> wsst.frequencies[rows].tolist(), size.round(decimals=2).tolist()
        ([8.0, 256.0], [3.0, 1.0])
    """
    def __init__(
        self,
        order: int = 2,
        *,
        onesided: bool = True,
        sample_rate: float = 1.0,
        hop_length: int = 1,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = None,
        backend: Literal["auto", "torch", "numba", "triton"] = "auto",
        f_min: float | None = None,
        f_max: float | None = None,
        voices: int = 32,
        cycles: float = 3.0,
        wavelet: Literal["morlet", "morse"] | tuple[Literal["morse"], float] = "morlet",
        learn_cycles: bool = False,
        binning: Literal["soft", "hard"] = "soft",
        threshold: float = 0.0,
    ) -> None:
        """
        Args:
            order: From 1 to 16. Higher orders follow faster modulation, and suffer more from noise.
            onesided: True for real input. False for real or complex input, with negative frequencies first.
            sample_rate: In Hz. At 1, frequencies are cycles per sample and times are samples.
            hop_length: Samples between frames.
            center: Centre frame 0 on sample 0, as `torch.stft` does.
            pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
            estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
            pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
            gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
            backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
            f_min: The lowest row in Hz. None means 8 octaves below half the sample rate, or as many more as leave 4 below `f_max`.
            f_max: No row lies above this, in Hz, nor above half the sample rate. The rest is dropped.
            voices: Rows to an octave.
            cycles: 1 to 64, of a row's frequency in its sigma. Modes stay apart if their frequencies differ by a share of 1 / `cycles` or more; fewer follow faster changes.
            wavelet: Either "morlet", which is the Gaussian window; "morse", with a gamma of 3; or `("morse", gamma)`. A Morse wavelet has the same bandwidth, and no response at 0 Hz.
            learn_cycles: Make the cycles a parameter, from about half to three times their start.
            binning: With "soft" a value is shared between the nearest rows; "hard" takes the nearest alone.
            threshold: Drop coefficients of at most this magnitude, in the output's units.
        """

class FSSTFeatures(_FSSTFeatures):
    """A front end for networks: `(..., time)` to real `(..., channels, freq, frames)`.

    Squeezing adds to a spectrogram where the energy lies inside a row and how it moves. A network
    does best when it gets that beside the spectrogram, not in its place. The channels are:

    - "spectrogram": the plain one, as log(1 + energy / floor) / 5.
    - "squeezed": the squeezed energy, scaled likewise.
    - "offset": the frequency estimate less the bin's own, in (-1, 1), averaged by energy.
    - "chirp": the chirp rate, likewise. It needs order 2 or more.
    - "coherence": from 0 to 1, how well one mode explains the row's neighbourhood. It needs
      the pooled estimator.
    - "impulses": the energy squeezed along time, as by `TSSTN`, and scaled like the spectrogram.

    Silence gives zeros. `torch_hosst.presets` builds this layer with settings that work.

    Example:
        >>> import torch
        >>> features = FSSTFeatures(["spectrogram", "squeezed4", "chirp"], n_fft=256)
        >>> features(torch.randn(8, 4000)).shape
        torch.Size([8, 3, 129, 63])
    """
    def __init__(
        self,
        channels: Sequence[str] = ("spectrogram", "squeezed", "offset", "chirp"),
        *,
        onesided: bool = True,
        sample_rate: float = 1.0,
        hop_length: int | None = None,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
        n_fft: int | None = None,
        sigma: float | Literal["adaptive"] | Sequence[float] | None = None,
        window: Literal[
            "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
        ]
        | tuple[Literal["kaiser"], float]
        | Callable[[Tensor], Tensor] = "gaussian",
        learn_sigma: bool = False,
        order: int = 2,
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = "stable",
        backend: Literal["auto", "torch", "numba", "triton"] = "auto",
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        floor: float | Literal["noise", "running"] = "noise",
        keep_offset: bool = False,
        link_channels: bool = False,
        learn_gains: bool = False,
        n_mels: int | None = None,
    ) -> None:
        """
        Args:
            channels: The names, in the order wanted. A number after one sets its order, as in "squeezed4".
            onesided: True for real input. False for real or complex input, with negative frequencies first.
            sample_rate: In Hz. At 1, frequencies are cycles per sample and times are samples.
            hop_length: Samples between frames. None means a quarter of `n_fft`.
            center: Centre frame 0 on sample 0, as `torch.stft` does.
            pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
            n_fft: Samples in a frame. None means 512, or as many more as `sigma` needs. Sizes whose prime factors are 7 or less are the quickest.
            sigma: The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by default. Wider separates closer modes, and narrower follows faster ones. With "adaptive", each cell gets what suits it from five widths an octave apart, down from the default. A list gives those.
            window: One of "gaussian", "hann", "hamming", "blackman", "blackmanharris", "nuttall", "kaiser" and `("kaiser", beta)`, or a smooth torch function of position in [-0.5, 0.5]. All but the Gaussian are 5 sigma long, which by default is the whole frame.
            learn_sigma: Make sigma a parameter, confined to widths that fit the frame.
            order: Of the channels whose names have no number.
            estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
            pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
            gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
            backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
            f_min: Keep the rows from this frequency in Hz. What lies outside the rows is dropped.
            f_max: Keep the rows up to this frequency in Hz.
            grid: Ascending frequencies in Hz to squeeze onto, in place of the STFT's bins.
            floor: The energy below which channels fade to zero. "noise" sets it for each item, just above that item's noise, and so ignores units and loudness. "running" does the same for each frame from the frames before it, so the layer can stream. As a number, a tone of amplitude 1 has about 0.1.
            keep_offset: Under "noise" or "running" a constant offset is removed first, since it would raise the floor. Keep it where the level is the signal.
            link_channels: Take the input as `(..., channels, time)`, and give an item's channels one floor, so that their levels relative to each other survive. A floor that is a number always keeps them.
            learn_gains: Multiply each channel by a parameter. All but the spectrogram's start at zero, so a network takes up the others only as far as they help it.
            n_mels: Squeeze onto this many of torchaudio's mel rows between `f_min` and `f_max`.
        """

class FSSTLoss(_FSSTLoss):
    """A multi-resolution distance between an estimate and a target, both `(..., time)`.

    It ignores phase, is zero for equal signals, and does not change if both are scaled alike.

    Example:
        >>> t, loss = torch.arange(4000), FSSTLoss()
        >>> target, near, far = torch.sin(0.5 * t), torch.sin(0.6 * t), torch.sin(t)
        >>> bool(loss(near, target) < loss(far, target))
        True
    """
    def __init__(
        self,
        order: int = 2,
        *,
        onesided: bool = True,
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = "stable",
        backend: Literal["auto", "torch", "numba", "triton"] = "auto",
        n_ffts: Sequence[int] = (256, 512, 1024),
        distance: Literal["transport", "pointwise"] = "transport",
        reduction: Literal["mean", "sum", "none"] = "mean",
    ) -> None:
        """
        Args:
            order: 0 to 16. Order 0 is the plain spectrogram.
            onesided: True for real input. False for real or complex input, with negative frequencies first.
            estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
            pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
            gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
            backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
            n_ffts: The resolutions, each with the default sigma and hop of `FSSTN`.
            distance: With "transport" it is how far each frame's energy must move along frequency, as a share of the band, plus the frames' relative difference in level. That pulls a mode towards its target from any distance. "pointwise" compares magnitudes and their logarithms cell by cell, and sees a mode only where it already overlaps the target.
            reduction: One of "mean", "sum" and "none", over the leading axes.
        """

class FSSTSpectrogram(_FSSTSpectrogram):
    """A sharpened spectrogram: `(..., time)` to real `(..., freq, frames)`.

    It takes the arguments of torchaudio's `Spectrogram` and has its shape: squeezed energy keeps
    each frame's total, and order 0 is the plain spectrogram. The default window is the Gaussian,
    which passes 0.377 of the energy that torchaudio's does; `window_fn=torch.hann_window` gives its
    scale. With `onesided=False` rows ascend from `-sample_rate / 2`.

    For a log axis pass `grid=functional.log_grid(...)`.

    Example:
        >>> FSSTSpectrogram(400, hop_length=160)(torch.randn(2, 16000)).shape
        torch.Size([2, 201, 101])
    """
    def __init__(
        self,
        n_fft: int | None = None,
        *,
        onesided: bool | None = True,
        sample_rate: float = 1.0,
        hop_length: int | None = None,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
        sigma: float | Literal["adaptive"] | Sequence[float] | None = None,
        window: Literal[
            "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
        ]
        | tuple[Literal["kaiser"], float]
        | Callable[[Tensor], Tensor] = "gaussian",
        learn_sigma: bool = False,
        order: int = 4,
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = "stable",
        backend: Literal["auto", "torch", "numba", "triton"] = "auto",
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        binning: Literal["soft", "hard"] = "soft",
        win_length: int | None = None,
        pad: int = 0,
        window_fn: Callable[..., Tensor] | None = None,
        wkwargs: dict[str, Any] | None = None,
        power: float = 2.0,
        normalized: bool | Literal["window", "frame_length"] = False,
        squeeze: Literal["energy", "complex"] = "energy",
        log: bool = False,
        log_offset: float = 1e-06,
    ) -> None:
        """
        Args:
            n_fft: Samples in a frame. None means torchaudio's 400, or as many more as `sigma` needs.
            onesided: True for real input. False for real or complex input, with negative frequencies first.
            sample_rate: In Hz. At 1, frequencies are cycles per sample and times are samples.
            hop_length: Samples between frames. None means half of `win_length`.
            center: Centre frame 0 on sample 0, as `torch.stft` does.
            pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
            sigma: The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by default. Wider separates closer modes, and narrower follows faster ones. With "adaptive", each cell gets what suits it from five widths an octave apart, down from the default. A list gives those.
            window: One of "gaussian", "hann", "hamming", "blackman", "blackmanharris", "nuttall", "kaiser" and `("kaiser", beta)`, or a smooth torch function of position in [-0.5, 0.5]. All but the Gaussian are 5 sigma long, which by default is the whole frame.
            learn_sigma: Make sigma a parameter, confined to widths that fit the frame.
            order: 0 to 16. Order 0 is the plain spectrogram.
            estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
            pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
            gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
            backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
            f_min: Keep the rows from this frequency in Hz. What lies outside the rows is dropped.
            f_max: Keep the rows up to this frequency in Hz.
            grid: Ascending frequencies in Hz to squeeze onto, in place of the STFT's bins.
            binning: With "soft" a value is shared between the nearest rows; "hard" takes the nearest alone.
            win_length: The window's length in samples, which is 5 sigma; `n_fft` by default.
            pad: Samples of silence to add at each end.
            window_fn: A function such as `torch.hann_window`, in place of `window`.
            wkwargs: Arguments for that function.
            power: 1 for magnitude, 2 for power.
            normalized: Divide by the window's norm (True or "window") or by the root of `n_fft` ("frame_length").
            squeeze: With "energy" squared magnitudes are summed, which is the steadier in noise. "complex" sums the coefficients and then takes the magnitude, so a ridge is its mode's amplitude.
            log: Return the natural logarithm of the value plus `log_offset`.
            log_offset: Keeps the logarithm of silence finite.
        """

class MelFSST(_MelFSST):
    """`FSSTSpectrogram` squeezed straight onto mel rows, shaped like torchaudio's `MelSpectrogram`.

    Soft binning between mel points is the triangular filter bank, applied at each coefficient's
    instantaneous frequency. At order 0, with its `window_fn` and `power=2`, the result is
    torchaudio's. At other powers the energy is summed first, and torchaudio powers first.

    Args:
        sample_rate, n_fft, f_min, f_max, n_mels, norm, mel_scale: as in torchaudio.
        **settings: the keyword arguments of `FSSTSpectrogram`.

    Example:
        >>> MelFSST(16000, n_mels=64, log=True)(torch.randn(2, 16000)).shape
        torch.Size([2, 64, 81])
    """
    def __init__(
        self,
        sample_rate: float = 16000,
        *,
        n_fft: int | None = None,
        f_min: float = 0.0,
        f_max: float | None = None,
        n_mels: int = 128,
        norm: Literal["slaney"] | None = None,
        mel_scale: Literal["htk", "slaney"] = "htk",
        onesided: bool | None = True,
        hop_length: int | None = None,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
        sigma: float | Literal["adaptive"] | Sequence[float] | None = None,
        window: Literal[
            "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
        ]
        | tuple[Literal["kaiser"], float]
        | Callable[[Tensor], Tensor] = "gaussian",
        learn_sigma: bool = False,
        order: int = 4,
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = "stable",
        backend: Literal["auto", "torch", "numba", "triton"] = "auto",
        binning: Literal["soft", "hard"] = "soft",
        win_length: int | None = None,
        pad: int = 0,
        window_fn: Callable[..., Tensor] | None = None,
        wkwargs: dict[str, Any] | None = None,
        power: float = 2.0,
        normalized: bool | Literal["window", "frame_length"] = False,
        squeeze: Literal["energy", "complex"] = "energy",
        log: bool = False,
        log_offset: float = 1e-06,
    ) -> None: ...

class ModulationOperators(_ModulationOperators):
    """From a `Bank` to a `Modulation`: frequency, chirp rate, ... for every STFT coefficient.

    The paper's operator q^[k,N] is `phase_derivatives[k - 1] / (k - 1)!` in its real part, and
    `-log_amplitude_derivatives[k - 1] / (2 pi (k - 1)!)` in its imaginary part.

    The order is at most the bank's. The pooled result has a `coherence` too.

    Example:
        >>> import torch
        >>> from torch_hosst import STFTBank
        >>> t = torch.arange(1024) / 1024
        >>> bank = STFTBank(2, n_fft=256, sample_rate=1024)(torch.cos(2 * torch.pi * 200 * t**2))
        >>> modulation = ModulationOperators(2)(bank)
        >>> round(float(modulation.frequency[52, 8])), round(float(modulation.chirp_rate[52, 8]))
        (200, 400)
    """
    def __init__(
        self,
        order: int = 4,
        *,
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = None,
        derivative: Literal["frequency", "time"] = "frequency",
    ) -> None:
        """
        Args:
            order: From 1 to 16. Higher orders follow faster modulation, and suffer more from noise.
            estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
            pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
            gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
            derivative: Either "frequency", for the paper's q_eta, or "time", for its q_t. That exists at order 2 only, has only the exact gradient, and equals q_eta under a Gaussian window.
        """

class Pitch(_Pitch):
    """The pitch of one voice or instrument: `(..., time)` to a `PitchTrack`.

    Frame k is centred on sample `k * hop_length`. Loudness makes no difference, `frequency` is
    differentiable in the waveform, and `Stream` takes this layer. Its weights are fixed.

    Example:
        >>> pitch = Pitch(16000)
        >>> track = pitch(torch.sin(2 * torch.pi * 220 * torch.arange(16000) / 16000))
        >>> round(float(track.frequency[50]), 1), bool(track.voiced[50])
        (220.0, True)
    """
    def __init__(
        self,
        sample_rate: float,
        *,
        f_min: float = 50.0,
        f_max: float = 1100.0,
        hop_length: int | None = None,
        order: int = 4,
        weights: str | PathLike[str] | Mapping[str, Tensor] | None = None,
    ) -> None:
        """
        Args:
            sample_rate: In Hz, from 8,000 up.
            f_min: The lowest pitch to report, from 30 Hz.
            f_max: The highest, up to 2,000 Hz.
            hop_length: Samples between frames. None means 10 ms.
            order: The highest order that refines the network's pitch: 1, 2 or 4, or 0 for none.
            weights: A file that `torch-hosst fit` wrote, in place of the weights that ship with the package.
        """

class ReassignedSpectrogram(_ReassignedSpectrogram):
    """Each coefficient's energy, moved to its centre of gravity in time and frequency.

    It maps `(..., time)` to real `(..., bins, frames)`. It is as sharp as order 2 on a linear
    chirp and sharp on clicks too, but no mode can be recovered from it. Energy that moves beyond
    the first or last frame is dropped. It runs in plain torch.

    Args:
        binning: as for `FSSTN`; "soft" shares energy among four cells.
        **settings: the keyword arguments of `STFTBank`.

    Example:
        >>> ReassignedSpectrogram(n_fft=128)(torch.randn(1000)).shape
        torch.Size([65, 32])
    """
    def __init__(
        self,
        *,
        binning: Literal["soft", "hard"] = "soft",
        onesided: bool = True,
        sample_rate: float = 1.0,
        hop_length: int | None = None,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
        n_fft: int | None = None,
        sigma: float | None = None,
        window: Literal[
            "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
        ]
        | tuple[Literal["kaiser"], float]
        | Callable[[Tensor], Tensor] = "gaussian",
        learn_sigma: bool = False,
        estimator: Literal["pointwise", "pooled"] | None = None,
        curvature: bool = False,
    ) -> None: ...

class STFTBank(_STFTBank):
    """The STFTs that the estimator of an order needs: `(..., time)` to a `Bank`.

    The Gaussian takes 2N - 1 of them and any other window 3N - 1. Orders 1 and 2 take one more,
    for the group delay and for the stable gradient. `bank.moments[..., 0, :, :]` is the plain
    STFT, scaled so that its bins sum to the signal at the frame's centre.

    A bank serves any order up to its own. With `estimator="pooled"` it makes only the N STFTs
    which that needs; the default bank serves both estimators.

    Example:
        >>> import torch
        >>> STFTBank(4, n_fft=128)(torch.randn(3, 1000)).moments.shape
        torch.Size([3, 7, 65, 32])
    """
    def __init__(
        self,
        order: int = 4,
        *,
        onesided: bool = True,
        sample_rate: float = 1.0,
        hop_length: int | None = None,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
        n_fft: int | None = None,
        sigma: float | None = None,
        window: Literal[
            "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
        ]
        | tuple[Literal["kaiser"], float]
        | Callable[[Tensor], Tensor] = "gaussian",
        learn_sigma: bool = False,
        estimator: Literal["pointwise", "pooled"] | None = None,
        curvature: bool = False,
    ) -> None:
        """
        Args:
            order: From 1 to 16. Higher orders follow faster modulation, and suffer more from noise.
            onesided: True for real input. False for real or complex input, with negative frequencies first.
            sample_rate: In Hz. At 1, frequencies are cycles per sample and times are samples.
            hop_length: Samples between frames. None means a quarter of `n_fft`.
            center: Centre frame 0 on sample 0, as `torch.stft` does.
            pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
            n_fft: Samples in a frame. None means 512, or as many more as `sigma` needs. Sizes whose prime factors are 7 or less are the quickest.
            sigma: The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by default. Wider separates closer modes, and narrower follows faster ones.
            window: One of "gaussian", "hann", "hamming", "blackman", "blackmanharris", "nuttall", "kaiser" and `("kaiser", beta)`, or a smooth torch function of position in [-0.5, 0.5]. All but the Gaussian are 5 sigma long, which by default is the whole frame.
            learn_sigma: Make sigma a parameter, confined to widths that fit the frame.
            estimator: With "pooled" it makes only the STFTs which that needs. Otherwise it serves both.
            curvature: Add the STFT with g'', which `ModulationOperators(derivative="time")` reads.
        """

class SynchroSqueeze(_SynchroSqueeze):
    """Sum any values into the rows of `grid`, each at the frequency given for it.

    Args:
        grid: ascending frequencies in Hz.
        binning: as for `FSSTN`.
        sample_rate: needed only if `forward` is given the bare frequencies of a one-sided STFT
            with an odd `n_fft`, whose last bin lies below half the sample rate.

    Example:
        >>> squeeze = SynchroSqueeze([0.0, 10.0, 20.0])
        >>> squeeze(torch.tensor([[1.0], [2.0]]), torch.tensor([[10.0], [15.0]])).flatten()
        tensor([0., 2., 1.])
    """
    def __init__(
        self,
        grid: object,
        *,
        binning: Literal["soft", "hard"] = "soft",
        sample_rate: float | None = None,
    ) -> None: ...

class WSSTFeatures(_WSSTFeatures):
    """`FSSTFeatures` on the rows of `WSSTN`: `(..., time)` to real `(..., channels, freq, frames)`.

    Here the channel "spectrogram" is the scalogram. At the default hop of 1 the output is
    far too large for a network; `torch_hosst.presets.biosignal` has settings that work.

    Example:
        >>> import torch
        >>> features = WSSTFeatures(sample_rate=125, f_min=0.25, f_max=8, voices=8, hop_length=50)
        >>> features(torch.randn(8, 4000)).shape
        torch.Size([8, 4, 41, 81])
    """
    def __init__(
        self,
        channels: Sequence[str] = ("spectrogram", "squeezed", "offset", "chirp"),
        *,
        onesided: bool = True,
        sample_rate: float = 1.0,
        hop_length: int = 1,
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "replicate", "circular", "predict"] = "reflect",
        order: int = 2,
        estimator: Literal["pointwise", "pooled"] | None = None,
        pool_width: float = 1.0,
        gradient: Literal["exact", "stable"] | None = "stable",
        backend: Literal["auto", "torch", "numba", "triton"] = "auto",
        f_min: float | None = None,
        f_max: float | None = None,
        voices: int = 32,
        cycles: float = 3.0,
        wavelet: Literal["morlet", "morse"] | tuple[Literal["morse"], float] = "morlet",
        learn_cycles: bool = False,
        floor: float | Literal["noise", "running"] = "noise",
        keep_offset: bool = False,
        link_channels: bool = False,
        learn_gains: bool = False,
    ) -> None:
        """
        Args:
            channels: The names, in the order wanted. A number after one sets its order, as in "squeezed4".
            onesided: True for real input. False for real or complex input, with negative frequencies first.
            sample_rate: In Hz. At 1, frequencies are cycles per sample and times are samples.
            hop_length: Samples between frames.
            center: Centre frame 0 on sample 0, as `torch.stft` does.
            pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which continues each end by linear prediction, so that it does not flare.
            order: Of the channels whose names have no number.
            estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and its neighbours, and lets the order follow the noise; it is the sharper on real recordings. None means "pooled" from order 2 up, so that order 1 is the classical transform.
            pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and narrower keeps closer modes apart.
            gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
            backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input.
            f_min: The lowest row in Hz. None means 8 octaves below half the sample rate, or as many more as leave 4 below `f_max`.
            f_max: No row lies above this, in Hz, nor above half the sample rate. The rest is dropped.
            voices: Rows to an octave.
            cycles: 1 to 64, of a row's frequency in its sigma. Modes stay apart if their frequencies differ by a share of 1 / `cycles` or more; fewer follow faster changes.
            wavelet: Either "morlet", which is the Gaussian window; "morse", with a gamma of 3; or `("morse", gamma)`. A Morse wavelet has the same bandwidth, and no response at 0 Hz.
            learn_cycles: Make the cycles a parameter, from about half to three times their start.
            floor: The energy below which channels fade to zero. "noise" sets it for each item, just above that item's noise, and so ignores units and loudness. "running" does the same for each frame from the frames before it, so the layer can stream. As a number, a tone of amplitude 1 has about 0.1.
            keep_offset: Under "noise" or "running" a constant offset is removed first, since it would raise the floor. Keep it where the level is the signal.
            link_channels: Take the input as `(..., channels, time)`, and give an item's channels one floor, so that their levels relative to each other survive. A floor that is a number always keeps them.
            learn_gains: Multiply each channel by a parameter. All but the spectrogram's start at zero, so a network takes up the others only as far as they help it.
        """

def decompose(
    x: Tensor,
    fsst: _FSSTN | _WSSTN,
    n_modes: int,
    half_width: float | None = None,
    *,
    ridges: Tensor | None = None,
    detrend: bool = True,
    penalty: float | None = None,
    curvature: float = 0.0,
    clearance: float | Tensor | None = None,
    refine: bool = True,
    harmonics: int = 1,
    f_min: float | None = None,
    f_max: float | None = None,
) -> Decomposition:
    """Split `(..., time)` into `n_modes` oscillating modes and a residual, at any hop.

    Each coefficient goes to the ridge that is nearest to its frequency estimate, or to the
    residual if none is within `half_width`. The modes are differentiable in `x`, with that
    assignment held fixed.

    Args:
        x: the signals.
        fsst: an `FSSTN` or a `WSSTN`. Its rows limit where ridges are sought.
        n_modes: how many.
        half_width: in Hz; by default 1 / sigma, the window's bandwidth, which for wavelets is the
            frequency over the cycles, and for an adaptive window that of the width in use.
            Narrower keeps more noise out, and wider keeps more of a fast mode in.
        ridges: `(..., n_modes, frames)` in Hz, to use in place of `extract_ridges`.
        detrend: leave an offset or a drift in the residual; see `torch_hosst.detrend`.
        **ridge_options: for `extract_ridges`.

    Example:
        >>> t = torch.arange(2000) / 1000
        >>> chirp, tone = torch.cos(2 * torch.pi * (50 * t + 20 * t**2)), torch.sin(2000 * t)
        >>> parts = decompose(chirp + tone, FSSTN(2, n_fft=256, sample_rate=1000), 2)
        >>> torch.allclose(parts.modes[0, 300:1700], chirp[300:1700], atol=1e-3)
        True
    """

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

def load(
    path: str | PathLike[str],
    *,
    sample_rate: float | None = None,
    column: str | None = None,
    time_column: str | None = None,
    time_unit: str | None = None,
    ignore_times: bool = False,
    interpolate: bool = False,
    key: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    start: float | str | datetime | None = None,
    duration: float | None = None,
    iq: bool = False,
) -> tuple[Tensor, float]:
    """A recording of any kind that the command reads, as `(channels, time)`, and its sample rate.

    Audio and I/Q come in single precision, and most else in double. Whatever had to be assumed or
    filled in is told as a warning. A file that could be read in two ways raises a ValueError.

    Args:
        path: the file.
        options: the fields of `torch_hosst.io.ReadOptions`, which are the command's reading flags
            with underscores, such as `sample_rate`, `column`, `start` and `interpolate`.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "rig.csv"
        >>> _ = path.write_text("time (ms),force\n0,1.5\n2,1.7\n4,1.6\n")
        >>> load(path)
        (tensor([[1.5000, 1.7000, 1.6000]], dtype=torch.float64), 500.0)
    """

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
    gradient: Literal["exact", "stable"] = "exact",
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

def time_stretch(
    x: Tensor,
    rate: float | Tensor,
    *,
    sample_rate: float,
    lengths: Tensor | None = None,
    link_channels: bool = False,
    sigma: float | None = None,
    like: Tensor | None = None,
    gradient: Literal["exact", "stable"] = "exact",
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
