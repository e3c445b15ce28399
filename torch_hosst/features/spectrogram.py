"""Drop-in relatives of torchaudio's `Spectrogram` and `MelSpectrogram`."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.coefficient import Plane
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.grids import mel_rows
from torch_hosst.functional.windows import (
    SPAN,
    Sampled,
    WindowLike,
    window_family,
    window_shape,
)
from torch_hosst.layers.analysis import Variation
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.fourier import FourierAnalysis


class FSSTSpectrogram(FourierAnalysis):
    """A sharpened spectrogram: `(..., time)` to real `(..., freq, frames)`.

    It takes the arguments of torchaudio's `Spectrogram` and has its shape: squeezed energy keeps
    each frame's total, and order 0 is the plain spectrogram. The default window is the Gaussian,
    which passes 0.377 of the energy that torchaudio's does; `window_fn=torch.hann_window` gives its
    scale. With `onesided=False` rows ascend from `-sample_rate / 2`.

    Args:
        n_fft, hop_length, pad, normalized, wkwargs, center, pad_mode: as in torchaudio.
        win_length: the window's length in samples, which is 5 sigma; `n_fft` by default.
        window_fn: a function such as `torch.hann_window`, in place of `window`.
        power: 1 for magnitude, 2 for power.
        order: 0 to 16.
        squeeze: "energy" sums squared magnitudes, which is the steadier in noise. "complex" sums
            the coefficients and then takes the magnitude, so a ridge is its mode's amplitude.
        log: return the natural logarithm of the value plus `log_offset`.
        log_offset: keeps the logarithm of silence finite.

    The other arguments are those of `FSSTN`. For a log axis pass `grid=functional.log_grid(...)`.

    Example:
        >>> FSSTSpectrogram(400, hop_length=160)(torch.randn(2, 16000)).shape
        torch.Size([2, 201, 101])
    """

    def __init__(
        self,
        n_fft: int = 400,
        *,
        win_length: int | None = None,
        hop_length: int | None = None,
        pad: int = 0,
        window_fn: Callable[..., Tensor] | None = None,
        power: float = 2.0,
        normalized: bool | str = False,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: str = "reflect",
        onesided: bool | None = True,
        order: int = 4,
        squeeze: str = "energy",
        log: bool = False,
        log_offset: float = 1e-6,
        sample_rate: float = 1.0,
        sigma: float | None = None,
        window: WindowLike = "gaussian",
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        binning: str = "soft",
        learn_sigma: bool = False,
        gradient: str = "stable",
        backend: str = "auto",
        estimator: str = "pointwise",
        pool_width: float = 1.0,
    ) -> None:
        if power is None:
            raise ValueError("this layer is real-valued, so power cannot be None; use FSSTN")
        if sigma is not None and win_length is not None:
            raise ValueError("give sigma or win_length, not both: win_length is 5 sigma")
        n_fft = _checks.whole_number("n_fft", n_fft, 4, _checks.MAX_N_FFT)
        length = (
            n_fft
            if win_length is None
            else _checks.whole_number("win_length", win_length, 4, n_fft)
        )
        hop = length // 2 if hop_length is None else hop_length
        onesided = onesided is None or onesided
        framing = Framing.checked(n_fft, hop, sample_rate, onesided, center, pad_mode, pad)
        if win_length is not None and (length < n_fft or not learn_sigma):
            sigma = length / SPAN / framing.sample_rate
        if window_fn is not None:
            window = Sampled(window_fn(length, **(wkwargs or {})), n_fft)
        kind = _checks.one_of("squeeze", squeeze, ("energy", "complex"))
        width = length / SPAN if sigma is None else sigma * framing.sample_rate
        super().__init__(
            (Plane(kind, _checks.whole_number("order", order, 0, _checks.MAX_ORDER)),),
            framing,
            window=window,
            sigma=sigma,
            learn_sigma=learn_sigma,
            gain=_gain(normalized, window, width, n_fft),
            mirrored=False,
            grid=grid,
            f_min=f_min,
            f_max=f_max,
            binning=binning,
            threshold=0.0,
            gradient=gradient,
            backend=backend,
            estimator=estimator,
            pool_width=pool_width,
        )
        self.squeeze, self.log = kind, log
        self.power = _checks.positive("power", power)
        self.log_offset = _checks.positive("log_offset", log_offset)
        self.row_gains: Constant | None = None
        self.win_length, self.pad, self.normalized = length, pad, normalized
        self.center, self.pad_mode, self.onesided = center, pad_mode, onesided

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """torchaudio stores its window and its mel filters, which here follow from the settings."""
        for name in ("window", "spectrogram.window"):
            if (window := state.pop(prefix + name, None)) is not None and not self._has(window):
                warnings.warn(
                    f"the stored {prefix}{name} is not this layer's window, which is kept; for "
                    "torchaudio's default pass window_fn=torch.hann_window",
                    stacklevel=1,
                )
        filters = state.pop(prefix + "mel_scale.fb", None)
        if filters is not None and filters.shape != (self.framing.bins, self.spec.rows.count):
            rest[-1].append(
                f"{prefix}mel_scale.fb has shape {tuple(filters.shape)}, and this layer has "
                f"{self.framing.bins} bins and {self.spec.rows.count} rows"
            )
        super()._load_from_state_dict(state, prefix, *rest)

    def _has(self, window: Tensor) -> bool:
        ours, spare = self.window.family.original[0] / self.window.gain, self.n_fft - len(window)
        theirs = torch.nn.functional.pad(window.to(ours), (spare // 2, spare - spare // 2))
        return torch.allclose(ours, theirs, atol=1e-4)

    def from_padded(
        self, padded: Tensor, variation: Variation | None = None, *, bare: bool = False
    ) -> Tensor:
        if self.squeeze == "complex" or self.power >= 2:
            return super().from_padded(padded, variation, bare=bare)
        # The energy of a faint signal underflows where its magnitude would not. Dividing by a
        # power of two avoids that and changes no digit.
        peak = padded.detach().abs().nan_to_num(0, 0).amax(-1, keepdim=True).clamp(min=1e-30)
        scale = peak.log2().floor().exp2()
        planes = self.planes(padded / scale, self.spec, variation, bare=bare)
        return self._scaled(_raised(planes, self.power / 2) * scale[..., None] ** self.power)

    def finish(self, planes: Tensor) -> Tensor:
        if self.squeeze == "energy":
            return self._scaled(_raised(planes, self.power / 2))
        pairs = planes.unflatten(-1, (-1, 2))
        if self.power == 2:
            return self._scaled(pairs[..., 0].square() + pairs[..., 1].square())
        return self._scaled(_raised(torch.view_as_complex(pairs).abs(), self.power))

    def _scaled(self, values: Tensor) -> Tensor:
        if self.row_gains is not None:
            values = values * self.row_gains(values)
        return ((values + self.log_offset).log() if self.log else values).mT


class MelFSST(FSSTSpectrogram):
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
        n_fft: int = 400,
        f_min: float = 0.0,
        f_max: float | None = None,
        n_mels: int = 128,
        norm: str | None = None,
        mel_scale: str = "htk",
        **settings: Any,
    ) -> None:
        points, low, high = mel_rows(sample_rate, f_min, f_max, n_mels, mel_scale)
        super().__init__(
            n_fft, sample_rate=sample_rate, grid=points, f_min=low, f_max=high, **settings
        )
        self.n_mels, self.f_min, self.f_max = n_mels, f_min, f_max
        if norm is not None:
            _checks.one_of("norm", norm, ("slaney",))
            self.row_gains = Constant(2 / (points[2:] - points[:-2]))


def _gain(normalized: bool | str, window: WindowLike, width: float, n_fft: int) -> float:
    if normalized is False:
        return 1.0
    if normalized is not True:
        _checks.one_of("normalized", normalized, ("window", "frame_length"))
    if normalized == "frame_length":
        return n_fft**-0.5
    sigma = torch.tensor(width, dtype=torch.float64, device="cpu")
    return 1 / float(window_family(window_shape(window), sigma, n_fft, (1,)).norm())


def _raised(values: Tensor, exponent: float) -> Tensor:
    """`values ** exponent`, with a gradient of zero at zero."""
    if exponent == 1:
        return values
    empty = values < torch.finfo(values.dtype).tiny
    return torch.where(empty, 0, torch.where(empty, 1, values) ** exponent)
