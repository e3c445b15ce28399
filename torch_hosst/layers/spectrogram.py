"""Drop-in relatives of torchaudio's `Spectrogram` and `MelSpectrogram`."""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import (
    Backend,
    Binning,
    EstimatorName,
    Gradient,
    MelScale,
    PadMode,
    Sigma,
    WindowLike,
)
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.adaptive.analyser import fourier_analyser
from torch_hosst.analysis.adaptive.widths import blended_widths
from torch_hosst.analysis.heads import Powers
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.banks.windows import SPAN, SampledWindow, window_family, window_shape
from torch_hosst.functional.devices import on_host
from torch_hosst.functional.scatter.grids import mel_rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.layers.transform import FourierTransform, rewrap


def _gain(normalized: bool | str, window: WindowLike, n_fft: int, width: float) -> float:
    if normalized is False:
        return 1.0
    if normalized is not True:
        _checks.one_of("normalized", normalized, ("window", "frame_length"))
    if normalized == "frame_length":
        return n_fft**-0.5
    sigma = torch.tensor(width, dtype=torch.float64, device="cpu")
    return 1 / float(window_family(window_shape(window), sigma, n_fft, (1,)).norm())


class _StandIn(FourierTransform):
    """Built from the `given` arguments of `FSSTSpectrogram`, by name."""

    arguments: dict[str, Any]

    def __init__(
        self, given: Mapping[str, Any], *, is_mel: bool = False, row_gains: Tensor | None = None
    ) -> None:
        if given["power"] is None:
            raise ValueError("this layer is real-valued, so power cannot be None; use FSSTN")
        power, log_offset = (
            _checks.positive(name, given[name]) for name in ("power", "log_offset")
        )
        squeeze = _checks.one_of("squeeze", given["squeeze"], ("energy", "complex"))
        settings = Settings.among({**given, "onesided": given["onesided"] in (None, True)})
        framing = settings.framing(settings.frame_size(400))
        n_fft, rate, sigma, window = (
            framing.n_fft,
            framing.sample_rate,
            settings.sigma,
            settings.window,
        )
        if n_fft in _checks.AUDIO_RATES and rate == 1:
            _checks.warn(
                f"the first argument is n_fft, so this gives {framing.bins:,} rows; if "
                f"{n_fft} is the sample rate, write sample_rate={n_fft}"
            )
        length = n_fft
        if given["win_length"] is not None:
            if sigma is not None:
                raise ValueError("give sigma or win_length, not both: win_length is 5 sigma")
            length = _checks.whole_number("win_length", given["win_length"], 4, n_fft)
            if length < n_fft or not settings.learn_sigma:
                sigma = length / SPAN / rate
        if given["window_fn"] is not None:
            window = SampledWindow(given["window_fn"](length, **(given["wkwargs"] or {})), n_fft)
            if not re.match(r"torch\b", str(getattr(given["window_fn"], "__module__", ""))):
                # The function may be one that cannot be pickled.
                self.arguments |= {"window": window, "window_fn": None, "wkwargs": None}
        hop = length // 2 if settings.hop_length is None else settings.hop_length
        settings = settings.replace(n_fft=n_fft, sigma=sigma, window=window, hop_length=hop)
        longest: Any = (blended_widths(sigma, framing) or [sigma])[-1]
        width = length / SPAN if sigma is None else longest * rate
        gain = _gain(given["normalized"], window, n_fft, width)
        planes = (Plane(squeeze, _checks.order(given["order"], 0)),)
        super().__init__(
            fourier_analyser(planes, settings, gain, zeros=given["pad"], is_mel=is_mel),
            Powers(squeeze == "complex", power, log_offset if given["log"] else None, row_gains),
        )
        # torchaudio's plain attributes
        self.power, self.win_length, self.pad = power, length, given["pad"]
        self.normalized, self.center = given["normalized"], settings.center
        self.pad_mode, self.onesided = settings.pad_mode, settings.onesided

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """torchaudio stores its window and its mel filters, which here follow from the settings."""
        rewrap(state, prefix)
        for name in ("window", "spectrogram.window"):
            if (window := state.pop(prefix + name, None)) is not None and not self._has(window):
                rest[-1].append(
                    f"the stored {prefix}{name} is not this layer's window, so the results would "
                    "differ; give its window_fn, which for torchaudio's default is "
                    "window_fn=torch.hann_window"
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
        theirs = torch.nn.functional.pad(on_host(window), (spare // 2, spare - spare // 2))
        return torch.allclose(ours, theirs, atol=1e-4)


class FSSTSpectrogram(_StandIn):
    """A sharpened spectrogram: `(..., time)` to real `(..., freq, frames)`.

    It takes the arguments of torchaudio's `Spectrogram` and has its shape: squeezed energy keeps
    each frame's total, and order 0 is the plain spectrogram. The default window is the Gaussian,
    which passes 0.377 of the energy that torchaudio's does; `window_fn=torch.hann_window` gives its
    scale. With `onesided=False` rows ascend from `-sample_rate / 2`.

    For a log axis pass `grid=functional.log_grid(...)`.

    Args:
        n_fft: Samples in a frame. None means torchaudio's 400, or as many more as `sigma` needs.
        hop_length: Samples between frames. None means half of `win_length`.
        order: 0 to 16. Order 0 is the plain spectrogram.
        win_length: The window's length in samples, which is 5 sigma; `n_fft` by default.
        power: 1 for magnitude, 2 for power.
        normalized: Divide by the window's norm (True or "window") or by the root of `n_fft`
            ("frame_length").
        squeeze: With "energy" squared magnitudes are summed, which is the steadier in noise.
            "complex" sums the coefficients and then takes the magnitude, so a ridge is its mode's
            amplitude.
        log: Return the natural logarithm of the value plus `log_offset`.
        log_offset: Keeps the logarithm of silence finite.
        gradient: As for `FSSTN`, but "stable" by default.
        window_fn: A function such as `torch.hann_window`, in place of `window`.
        wkwargs: Arguments for that function.
        pad: Samples of silence to add at each end.

    The other arguments are as for `FSSTN`.

    Example:
        >>> FSSTSpectrogram(400, hop_length=160)(torch.randn(2, 16000)).shape
        torch.Size([2, 201, 101])
    """

    @keeps_arguments
    def __init__(
        self,
        n_fft: int | None = None,
        *,
        sample_rate: float = 1.0,
        hop_length: int | None = None,
        sigma: Sigma | None = None,
        order: int = 4,
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        win_length: int | None = None,
        power: float = 2.0,
        normalized: bool | Literal["window", "frame_length"] = False,
        squeeze: Literal["energy", "complex"] = "energy",
        log: bool = False,
        log_offset: float = 1e-06,
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = "stable",
        window: WindowLike = "gaussian",
        window_fn: Callable[..., Any] | None = None,
        wkwargs: dict[str, Any] | None = None,
        learn_sigma: bool = False,
        onesided: bool | None = True,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        pad: int = 0,
        binning: Binning = "soft",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(locals())


class MelFSST(_StandIn):
    """`FSSTSpectrogram` squeezed straight onto mel rows, shaped like torchaudio's `MelSpectrogram`.

    Soft binning between mel points is the triangular filter bank, applied at each coefficient's
    instantaneous frequency. At order 0, with its `window_fn` and `power=2`, the result is
    torchaudio's. At other powers the energy is summed first, and torchaudio powers first.

    Args:
        sample_rate, n_fft, f_min, f_max, n_mels, norm, mel_scale: As in torchaudio.

    The other arguments are as for `FSSTSpectrogram`.

    Example:
        >>> MelFSST(16000, n_mels=64, log=True)(torch.randn(2, 16000)).shape
        torch.Size([2, 64, 81])
    """

    @keeps_arguments
    def __init__(
        self,
        sample_rate: float = 16000,
        *,
        n_fft: int | None = None,
        hop_length: int | None = None,
        sigma: Sigma | None = None,
        order: int = 4,
        n_mels: int = 128,
        f_min: float = 0.0,
        f_max: float | None = None,
        win_length: int | None = None,
        power: float = 2.0,
        normalized: bool | Literal["window", "frame_length"] = False,
        squeeze: Literal["energy", "complex"] = "energy",
        log: bool = False,
        log_offset: float = 1e-06,
        norm: Literal["slaney"] | None = None,
        mel_scale: MelScale = "htk",
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = "stable",
        window: WindowLike = "gaussian",
        window_fn: Callable[..., Any] | None = None,
        wkwargs: dict[str, Any] | None = None,
        learn_sigma: bool = False,
        onesided: bool | None = True,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        pad: int = 0,
        binning: Binning = "soft",
        backend: Backend = "auto",
    ) -> None:
        given = dict(locals())
        rows, row_gains = mel_rows(sample_rate, f_min, f_max, n_mels, mel_scale), None
        if norm is not None:
            _checks.one_of("norm", norm, ("slaney",))
            row_gains = 2 / (rows["grid"][2:] - rows["grid"][:-2])
        super().__init__(given | rows, is_mel=True, row_gains=row_gains)
        self.n_mels, self.f_min, self.f_max = n_mels, f_min, f_max
