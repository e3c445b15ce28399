"""Augmentations that stretch time or shift pitch, by an amount for each item."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import Gradient
from torch_hosst._migrations import keeps_arguments
from torch_hosst.augment.draws import (
    Learnable,
    Random,
    Range,
    checked_range,
    item_shape,
    spread,
)
from torch_hosst.augment.labels import Draw, entries
from torch_hosst.functional.estimators.operators import GRADIENTS
from torch_hosst.vocoder.speed import change_speed
from torch_hosst.vocoder.stretch import RATES, SEMITONES, pitch_shift, time_stretch


def _within(name: str, bounds: Learnable, limits: Range) -> Learnable:
    checked = checked_range(name, bounds)
    if checked[0] < limits[0] or checked[1] > limits[1]:
        raise ValueError(f"{name} must lie from {limits[0]:g} to {limits[1]:g}, got {bounds!r}")
    return checked


class _Amounts(Random):
    """Draws one amount for each item, from the range that has its `_name`."""

    _name: str
    _limits: Range
    _unchanged, moves = 1.0, True

    def __init__(
        self, bounds: Learnable, link_channels: bool, p: float, generator: torch.Generator | None
    ) -> None:
        super().__init__(p, generator)
        setattr(self, self._name, _within(self._name, bounds, self._limits))
        self.link_channels = link_channels

    def items(self, x: Tensor, lengths: Tensor | None) -> torch.Size:
        """Signals that share a length share a draw."""
        _checks.tensor("x", x, ("channels", "time") if self.link_channels else ("time",))
        return item_shape(x.shape[: -1 - self.link_channels], lengths)

    def draw(self, x: Tensor, lengths: Tensor | None = None) -> Draw:
        """What a call on this batch would draw. In `eval()` that is no change.

        The amounts are on the CPU, which plans the work.
        """
        shape, bounds = self.items(x, lengths), getattr(self, self._name)
        if not self.training:
            return Draw({self._name: torch.full(shape, self._unchanged, device="cpu")})
        chance, draws = self.draws(2, *shape)
        amounts = spread(bounds, draws, log=self._unchanged == 1)
        amounts = amounts.clamp(*self._limits if isinstance(bounds, Tensor) else bounds)
        return Draw({self._name: amounts.where(chance < self.p, self._unchanged)})

    def _amounts(self, x: Tensor, lengths: Tensor | None, draw: Any) -> Tensor:
        draw = self.draw(x, lengths) if draw is None else draw
        return entries(draw, [self._name], x.shape[: -1 - self.link_channels])[0]

    def extra_repr(self) -> str:
        bounds = getattr(self, self._name)
        bounds = tuple(bounds.tolist()) if isinstance(bounds, Tensor) else bounds
        rate = f"sample_rate={self.sample_rate:g}, " if hasattr(self, "sample_rate") else ""
        return f"{rate}{self._name}={bounds}, p={self.p:g}"


class _Resizing(_Amounts):
    keep_length: bool

    def _resized(self, x: Tensor, rate: Tensor, lengths: Any, like: Any) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def forward(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        *,
        draw: Mapping[str, Tensor] | None = None,
        like: Tensor | None = None,
    ) -> Any:
        """The waveforms, padded to the longest, and their lengths; see also `keep_length`.

        Args:
            x: `(..., time)`.
            lengths: the valid samples of each item in a padded batch.
            draw: what `draw` gave, to do just that, in `eval()` too.
            like: a mixture that holds `x`, whose very linear change `x` then gets.
        """
        if self.keep_length:
            return self.at_size(x, lengths, draw=draw, like=like)[0]
        return self._changed(x, lengths, draw, like)

    def _changed(self, x: Tensor, lengths: Any, draw: Any, like: Any) -> tuple[Tensor, Tensor]:
        if self.training or draw is not None:
            return self._resized(x, self._amounts(x, lengths, draw), lengths, like)
        whole = torch.full(self.items(x, lengths), x.shape[-1], device=x.device)
        return x, whole if lengths is None else lengths

    def at_size(
        self, x: Tensor, lengths: Tensor | None, *, draw: Any = None, like: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The waveforms, cut or padded to the size of `x`, and their lengths within that."""
        y, lengths = self._changed(x, lengths, draw, like)
        size = x.shape[-1]
        return torch.nn.functional.pad(y, (0, size - y.shape[-1])), lengths.clamp(max=size)


def _vocoder_settings(
    sample_rate: float, sigma: float | None, gradient: Gradient
) -> tuple[float, float | None, Gradient]:
    width = None if sigma is None else _checks.positive("sigma", sigma)
    rate = _checks.positive("sample_rate", sample_rate)
    return rate, width, _checks.one_of("gradient", gradient, GRADIENTS)


class TimeStretch(_Resizing):
    """Play each item faster or slower, at the same pitch. It returns the new lengths too.

    A heart rate counts as a pitch, and stays; `Speed` changes it.

    Args:
        sample_rate: In Hz.
        rate: The range of the rate, drawn uniformly in its logarithm. Above 1 is faster.
        link_channels: Take the input as `(..., channels, time)`, and change an item's channels as
            one recording.
        keep_length: Cut or pad the result to the input's size, and return it without lengths, as
            the chains of other libraries need.
        sigma: The window's width in seconds. By default each item's is chosen from its sound.
        gradient: By the amount, as for `time_stretch`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> y, lengths = TimeStretch(8000, rate=(2, 2))(torch.randn(2, 8000))
        >>> y.shape, lengths.tolist()
        (torch.Size([2, 4000]), [4000, 4000])
    """

    _name, _limits = "rate", RATES

    @keeps_arguments
    def __init__(
        self,
        sample_rate: float,
        *,
        rate: Learnable = (0.8, 1.25),
        link_channels: bool = False,
        keep_length: bool = False,
        sigma: float | None = None,
        gradient: Gradient = "stable",
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(rate, link_channels, p, generator)
        self.sample_rate, self.sigma, self.gradient = _vocoder_settings(
            sample_rate, sigma, gradient
        )
        self.keep_length = keep_length

    def _resized(self, x: Tensor, rate: Tensor, lengths: Any, like: Any) -> tuple[Tensor, Tensor]:
        return time_stretch(
            x,
            rate,
            sample_rate=self.sample_rate,
            lengths=lengths,
            link_channels=self.link_channels,
            sigma=self.sigma,
            like=like,
            gradient=self.gradient,
        )


class Speed(_Resizing):
    """Resample each item, so that times and frequencies change together. It returns lengths too.

    Every wave keeps its shape, so this is the one for an ECG, a gait or a turning machine. It is
    linear, and takes complex signals.

    Args:
        speed: The range of the factor, drawn uniformly in its logarithm. Above 1 is faster and
            higher.
        link_channels: Take the input as `(..., channels, time)`, and change an item's channels as
            one recording.
        keep_length: Cut or pad the result to the input's size, and return it without lengths, as
            the chains of other libraries need.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> speed, x = Speed(speed=(2, 2)), torch.randn(2, 1000)
        >>> draw = speed.draw(x)
        >>> speed(x, draw=draw)[0].shape, draw.frequencies(torch.tensor([[60.0], [70.0]])).tolist()
        (torch.Size([2, 500]), [[120.0], [140.0]])
    """

    _name, _limits = "speed", RATES

    @keeps_arguments
    def __init__(
        self,
        *,
        speed: Learnable = (0.9, 1.1),
        link_channels: bool = False,
        keep_length: bool = False,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(speed, link_channels, p, generator)
        self.keep_length = keep_length

    def _resized(self, x: Tensor, rate: Tensor, lengths: Any, like: Any) -> tuple[Tensor, Tensor]:
        return change_speed(x, rate, lengths, self.link_channels)


class PitchShift(_Amounts):
    """Raise or lower each item, at the same speed.

    Args:
        sample_rate: In Hz.
        semitones: The range of the shift.
        keep_formants: Leave a voice's spectral envelope where it was.
        link_channels: Take the input as `(..., channels, time)`, and change an item's channels as
            one recording.
        sigma: The window's width in seconds. By default each item's is chosen from its sound.
        gradient: By the amount, as for `time_stretch`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> PitchShift(8000)(torch.randn(2, 8000)).shape
        torch.Size([2, 8000])
    """

    _name, _limits, _unchanged = "semitones", SEMITONES, 0.0

    @keeps_arguments
    def __init__(
        self,
        sample_rate: float,
        *,
        semitones: Learnable = (-2.0, 2.0),
        keep_formants: bool = False,
        link_channels: bool = False,
        sigma: float | None = None,
        gradient: Gradient = "stable",
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(semitones, link_channels, p, generator)
        self.sample_rate, self.sigma, self.gradient = _vocoder_settings(
            sample_rate, sigma, gradient
        )
        self.keep_formants = keep_formants

    def forward(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        *,
        draw: Mapping[str, Tensor] | None = None,
        like: Tensor | None = None,
    ) -> Tensor:
        """The shifted waveforms, of the same shape.

        Args:
            x: `(..., time)`.
            lengths: the valid samples of each item in a padded batch.
            draw: what `draw` gave, to do just that, in `eval()` too.
            like: a mixture that holds `x`, whose very linear change `x` then gets.
        """
        if not self.training and draw is None:
            return x
        amounts = self._amounts(x, lengths, draw)
        return pitch_shift(
            x,
            amounts,
            keep_formants=self.keep_formants,
            sample_rate=self.sample_rate,
            lengths=lengths,
            link_channels=self.link_channels,
            sigma=self.sigma,
            like=like,
            gradient=self.gradient,
        )
