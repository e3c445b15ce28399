"""The randomness that all augmentations share."""

import math

import torch
from torch import nn

from torch_hosst import _checks
from torch_hosst._signatures import Options, option

Range = tuple[float, float]


def checked_range(name: str, bounds: Range, positive: bool = False) -> Range:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (low, high), got {bounds!r}") from None
    if not (math.isfinite(low) and math.isfinite(high) and low <= high) or (positive and low <= 0):
        kind = "positive" if positive else "finite"
        raise ValueError(f"{name} must be {kind}, with low <= high, got {bounds!r}")
    return low, high


class Draws(Options):
    p: float = option(1.0, _checks.between, 0, 1)
    """The share of items to change."""
    generator: torch.Generator | None = None
    """The source of randomness; torch's global one by default."""


class Random(nn.Module):
    """A module that acts on each item with probability `p`. Its options become its attributes."""

    p: float
    generator: torch.Generator | None

    def __init__(self, options: Draws) -> None:
        super().__init__()
        for name, value in vars(options).items():
            setattr(self, name, value)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        device = "cpu" if self.generator is None else self.generator.device
        return low + (high - low) * float(torch.rand((), generator=self.generator, device=device))

    def log_uniform(self, low: float, high: float) -> float:
        return low * (high / low) ** self.uniform()

    def index(self, count: int) -> int:
        return int(self.uniform() * count)

    def acts(self) -> bool:
        return self.training and self.uniform() < self.p
