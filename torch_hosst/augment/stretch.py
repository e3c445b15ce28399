"""Augmentations that stretch time or shift pitch, by an amount for each item."""

from dataclasses import field
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._signatures import option, takes
from torch_hosst.augment.draws import Draws, Random, Range, checked_range, spread
from torch_hosst.vocoder.stretch import RATES, SEMITONES, pitch_shift, time_stretch


def _within(name: str, bounds: Range, limits: Range) -> Range:
    low, high = checked_range(name, bounds)
    if low < limits[0] or high > limits[1]:
        raise ValueError(f"{name} must lie from {limits[0]:g} to {limits[1]:g}, got {bounds!r}")
    return low, high


class _Vocoded(Draws):
    sample_rate: float = field(kw_only=False, metadata={"check": (_checks.positive, ())})
    """In Hz."""
    link_channels: bool = False
    """Take the input as `(..., channels, time)`, and change an item's channels as one recording."""
    sigma: float | None = option(None, _checks.positive)
    """The window's width in seconds. By default each item's is chosen from its sound."""


class _Vocoding(Random):
    sample_rate: float
    link_channels: bool
    sigma: float | None

    def items(self, x: Tensor, lengths: Tensor | None) -> torch.Size:
        """Signals that share a length share a draw."""
        _checks.tensor("x", x, ("channels", "time") if self.link_channels else ("time",))
        if lengths is not None:
            return torch.as_tensor(lengths).shape
        return x.shape[: -1 - self.link_channels]

    def amounts(self, shape: torch.Size, bounds: Range, *, log: bool) -> Tensor:
        """On the host, which plans the work. An item that is passed over gets no change."""
        chance, draws = self.draws(2, *shape)
        return spread(bounds, draws, log=log).clamp(*bounds).where(chance < self.p, float(log))

    def shared(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("sample_rate", "link_channels", "sigma")}


class _Stretch(_Vocoded):
    rate: Range = option((0.8, 1.25), _within, RATES)
    """The range of the rate, drawn uniformly in its logarithm. Above 1 is faster."""


class TimeStretch(_Vocoding):
    """Play each item faster or slower, at the same pitch. It returns the new lengths too.

    Example:
        >>> y, lengths = TimeStretch(8000, rate=(2, 2))(torch.randn(2, 8000))
        >>> y.shape, lengths.tolist()
        (torch.Size([2, 4000]), [4000, 4000])
    """

    rate: Range

    @takes(_Stretch)
    def __init__(self, options: _Stretch) -> None:
        super().__init__(options)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        shape = self.items(x, lengths)
        if not self.training:
            return x, torch.full(
                shape, x.shape[-1], device=x.device
            ) if lengths is None else lengths
        rate = self.amounts(shape, self.rate, log=True)
        return time_stretch(x, rate, lengths=lengths, **self.shared())

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate:g}, rate={self.rate}, p={self.p:g}"


class _PitchShift(_Vocoded):
    semitones: Range = option((-2.0, 2.0), _within, SEMITONES)
    """The range of the shift."""
    keep_formants: bool = False
    """Leave a voice's spectral envelope where it was."""


class PitchShift(_Vocoding):
    """Raise or lower each item, at the same speed.

    Example:
        >>> PitchShift(8000)(torch.randn(2, 8000)).shape
        torch.Size([2, 8000])
    """

    semitones: Range
    keep_formants: bool

    @takes(_PitchShift)
    def __init__(self, options: _PitchShift) -> None:
        super().__init__(options)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        if not self.training:
            return x
        shift = self.amounts(self.items(x, lengths), self.semitones, log=False)
        return pitch_shift(
            x, shift, lengths=lengths, keep_formants=self.keep_formants, **self.shared()
        )

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate:g}, semitones={self.semitones}, p={self.p:g}"
