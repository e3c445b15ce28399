"""Front ends for networks, in one line each: `(..., time)` to `(..., 4, rows, frames)`.

Each is an ordinary layer, with the pooled estimator and `floor="noise"`. Its settings are in
seconds and Hz, so they hold at any usual sample rate, and any option of the layer overrides them.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from torch_hosst import _checks
from torch_hosst._signatures import made_from, option
from torch_hosst.features.fourier import FourierFeatureOptions, FSSTFeatures
from torch_hosst.features.wavelet import WaveletFeatureOptions, WSSTFeatures
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.banks.windows import SPAN
from torch_hosst.layers.adaptive.widths import ADAPTIVE, OCTAVES, checked_sigma

__all__ = ["biosignal", "harmonic", "speech"]

# Configs and checkpoints name a preset and not its numbers, so those must never change.


class _Sound(FourierFeatureOptions):
    sample_rate: float = dataclasses.field(kw_only=False)
    """In Hz, from 1,000 up."""
    onesided: bool = True
    """True for real input. Complex input needs False, and `n_mels=None` or a `grid`."""
    grid: object | None = None
    """Ascending frequencies in Hz to squeeze onto, in place of the mel rows."""
    estimator: str | None = "pooled"
    pad_mode: str = "constant"
    n_fft: int | None = option(None, _checks.whole_number, 4)
    """Samples in a frame. None means a quick size of at least 5 sigma."""
    hop_length: int | None = None
    """Samples between frames. None means the preset's time between them."""
    sigma: float | str | Sequence[float] | None = option(None, checked_sigma)  # type: ignore[assignment]
    """The window's width in seconds. None means the preset's, or what a given `n_fft` holds.
    "adaptive" blends five an octave apart, with the preset's in the middle unless `n_fft` is given.
    A list gives the widths to blend."""
    f_max: float | None = None
    """In Hz. None means the preset's, or half the sample rate if that is lower."""
    n_mels: int | None = 64
    """How many mel rows. None keeps the STFT's bins, and a `grid` replaces either."""

    def layer(self, sigma: float, hop: float, f_max: float) -> FSSTFeatures:
        rate = _checks.between("sample_rate, in Hz,", self.sample_rate, 1000, 1e7)
        given: Any = self.sigma or min(sigma, (self.n_fft or math.inf) / SPAN / rate)
        if given == ADAPTIVE:
            sigma *= 2 ** (OCTAVES / 2)
        else:
            sigma = given[-1] if isinstance(given, tuple) else given
        # A learnt sigma needs room to grow.
        wanted = round(SPAN * sigma * rate * (1.2 if self.learn_sigma else 1), 6)
        n_fft = min(next_fast_len(wanted), _checks.MAX_N_FFT)
        chosen = {"n_fft": n_fft, "sigma": sigma, "hop_length": round(hop * rate)}
        if self.grid is None:
            return FSSTFeatures(**_filled(self, f_max=min(f_max, rate / 2), **chosen))
        return FSSTFeatures(**_filled(dataclasses.replace(self, n_mels=None), **chosen))


def _filled(options: object, **chosen: float) -> dict[str, Any]:
    return {k: chosen.get(k) if value is None else value for k, value in vars(options).items()}


@made_from(_Sound)
def speech(options: _Sound) -> FSSTFeatures:
    """For speech: 64 mel rows up to 8 kHz, every 10 ms, with a sigma of 12 ms.

    Example:
        >>> import torch
        >>> speech(16000)(torch.randn(8, 16000)).shape
        torch.Size([8, 4, 64, 101])
    """
    return options.layer(sigma=0.012, hop=0.01, f_max=8000)


class _Harmonic(_Sound):
    n_mels: int | None = 128


@made_from(_Harmonic)
def harmonic(options: _Harmonic) -> FSSTFeatures:
    """For instruments, birds and machines: 128 mel rows up to 16 kHz, every 8 ms, sigma 16 ms.

    Example:
        >>> import torch
        >>> harmonic(32000)(torch.randn(2, 16000)).shape
        torch.Size([2, 4, 128, 63])
    """
    return options.layer(sigma=0.016, hop=0.008, f_max=16000)


class _Biosignal(WaveletFeatureOptions):
    sample_rate: float = dataclasses.field(kw_only=False)
    """In Hz."""
    estimator: str | None = "pooled"
    voices: int = 8
    f_min: float | None = 0.1
    """The lowest row in Hz, which sets the delay of a `Stream`. None is as for `WSSTN`."""
    f_max: float | None = None
    """In Hz. None means 40, or 0.45 of the sample rate if that is lower."""
    hop_length: int | None = None  # type: ignore[assignment]
    """Samples between frames. None means a tenth of a second."""


@made_from(_Biosignal)
def biosignal(options: _Biosignal) -> WSSTFeatures:
    """For pulse, breathing, ECG and EEG: wavelets from 0.1 to 40 Hz, 8 an octave, every 0.1 s.

    Example:
        >>> import torch
        >>> biosignal(100, f_min=1)(torch.randn(2, 1000)).shape
        torch.Size([2, 4, 43, 101])
    """
    rate = _checks.positive("sample_rate", options.sample_rate)
    hop, f_max = max(1, round(0.1 * rate)), min(40, 0.45 * rate)
    return WSSTFeatures(**_filled(options, hop_length=hop, f_max=f_max))
