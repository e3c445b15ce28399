"""Drop-in relatives of torchaudio's `Spectrogram` and `MelSpectrogram`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._signatures import option, takes
from torch_hosst.functional.banks.windows import SPAN, SampledWindow, window_family, window_shape
from torch_hosst.functional.devices import on_host
from torch_hosst.functional.levels import peak_gain
from torch_hosst.functional.scatter.grids import mel_rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.layers.adaptive.widths import blended_widths
from torch_hosst.layers.analysis import Variation, rewrap
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.fourier import FourierAnalysis
from torch_hosst.layers.options import Binning, Fourier, Fused
from torch_hosst.layers.stream import FrameRange


def _real_power(name: str, power: float | None) -> float:
    if power is None:
        raise ValueError("this layer is real-valued, so power cannot be None; use FSSTN")
    return _checks.positive(name, power)


class EnergyOptions(Fused):
    order: int = option(4, _checks.whole_number, 0, _checks.MAX_ORDER)
    """0 to 16. Order 0 is the plain spectrogram."""
    gradient: str | None = "stable"


class _Options(EnergyOptions, Binning, Fourier):
    n_fft: int | None = dataclasses.field(default=None, kw_only=False)
    """Samples in a frame. None means torchaudio's 400, or as many more as `sigma` needs."""
    hop_length: int | None = None
    """Samples between frames. None means half of `win_length`."""
    onesided: bool | None = option(True, lambda _, value: value is None or value)  # type: ignore
    win_length: int | None = None
    """The window's length in samples, which is 5 sigma; `n_fft` by default."""
    pad: int = 0
    """Samples of silence to add at each end."""
    window_fn: Callable[..., Tensor] | None = None
    """A function such as `torch.hann_window`, in place of `window`."""
    wkwargs: dict[str, Any] | None = None
    """Arguments for that function."""
    power: float = option(2.0, _real_power)
    """1 for magnitude, 2 for power."""
    normalized: bool | str = False
    """Divide by the window's norm (True or "window") or by the root of `n_fft` ("frame_length")."""
    squeeze: str = option("energy", _checks.one_of, ("energy", "complex"))
    """With "energy" squared magnitudes are summed, which is the steadier in noise. "complex" sums
    the coefficients and then takes the magnitude, so a ridge is its mode's amplitude."""
    log: bool = False
    """Return the natural logarithm of the value plus `log_offset`."""
    log_offset: float = option(1e-6, _checks.positive)
    """Keeps the logarithm of silence finite."""


class FSSTSpectrogram(FourierAnalysis):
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

    @takes(_Options)
    def __init__(self, options: _Options) -> None:
        framing = options.framing(options.frame_size(400))
        options = dataclasses.replace(options, n_fft=framing.n_fft)
        if options.n_fft in _checks.AUDIO_RATES and options.sample_rate == 1:
            _checks.warn(
                f"the first argument is n_fft, so this gives {framing.bins:,} rows; if "
                f"{options.n_fft} is the sample rate, write sample_rate={options.n_fft}"
            )
        win_length, sigma = options.win_length, options.sigma
        if sigma is not None and win_length is not None:
            raise ValueError("give sigma or win_length, not both: win_length is 5 sigma")
        n_fft, rate, window = framing.n_fft, framing.sample_rate, options.window
        length = n_fft if win_length is None else win_length
        length = _checks.whole_number("win_length", length, 4, n_fft)
        if win_length is not None and (length < n_fft or not options.learn_sigma):
            sigma = length / SPAN / rate
        if options.window_fn is not None:
            window = SampledWindow(options.window_fn(length, **(options.wkwargs or {})), n_fft)
            # The function may be one that cannot be pickled.
            self.arguments |= {"window": window, "window_fn": None, "wkwargs": None}
        hop = length // 2 if options.hop_length is None else options.hop_length
        options = dataclasses.replace(options, sigma=sigma, window=window, hop_length=hop)
        longest: Any = (blended_widths(sigma, framing) or [sigma])[-1]
        gain = _gain(options, length / SPAN if sigma is None else longest * rate)
        super().__init__((Plane(options.squeeze, options.order),), options, gain, options.pad)
        self.squeeze, self.power, self.win_length = options.squeeze, options.power, length
        self.log, self.log_offset = options.log, options.log_offset
        self.row_gains: Constant | None = None
        self.pad, self.normalized, self.center = options.pad, options.normalized, options.center
        self.pad_mode, self.onesided = options.pad_mode, options.onesided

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

    def output_of(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        variation: Variation | None = None,
        *,
        is_padded: bool = False,
        span: FrameRange | None = None,
    ) -> Tensor:
        if self.squeeze == "complex" or self.power >= 2:
            return super().output_of(x, lengths, variation, is_padded=is_padded, span=span)
        # The energy of a faint signal underflows where its magnitude would not.
        gain = peak_gain(x, lengths)
        planes = self.planes_of(
            x * gain, self.spec, lengths, variation, is_padded=is_padded, span=span
        )
        return self._scaled(_raised(planes, self.power / 2) * (1 / gain[..., None]) ** self.power)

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
        n_fft: int | None = None,
        f_min: float = 0.0,
        f_max: float | None = None,
        n_mels: int = 128,
        norm: str | None = None,
        mel_scale: str = "htk",
        **settings: Any,
    ) -> None:
        grid, low, high = mel_rows(sample_rate, f_min, f_max, n_mels, mel_scale).values()
        super().__init__(
            n_fft, sample_rate=sample_rate, grid=grid, f_min=low, f_max=high, **settings
        )
        own = {"f_min": f_min, "f_max": f_max, "n_mels": n_mels, "norm": norm}
        self.arguments |= own | {"mel_scale": mel_scale}
        del self.arguments["grid"]
        self.use_mel_rows()
        self.n_mels, self.f_min, self.f_max = n_mels, f_min, f_max
        if norm is not None:
            _checks.one_of("norm", norm, ("slaney",))
            self.row_gains = Constant(2 / (grid[2:] - grid[:-2]))


def _gain(options: _Options, width: float) -> float:
    normalized, window, n_fft = options.normalized, options.window, options.frame_size()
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
