"""The randomness that all augmentations share."""

import math

import torch
from torch import nn

from torch_hosst import _checks


def checked_range(
    name: str, bounds: tuple[float, float], *, positive: bool = False
) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (low, high), got {bounds!r}") from None
    if not (math.isfinite(low) and math.isfinite(high) and low <= high) or (positive and low <= 0):
        kind = "positive" if positive else "finite"
        raise ValueError(f"{name} must be {kind}, with low <= high, got {bounds!r}")
    return low, high


class Random(nn.Module):
    """A module that acts on each item with probability `p`."""

    def __init__(self, p: float, generator: torch.Generator | None) -> None:
        super().__init__()
        self.p, self.generator = _checks.positive("p", p, or_zero=True), generator
        if self.p > 1:
            raise ValueError(f"p is a probability, so at most 1; got {p}")

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        device = "cpu" if self.generator is None else self.generator.device
        return low + (high - low) * float(torch.rand((), generator=self.generator, device=device))

    def log_uniform(self, low: float, high: float) -> float:
        return low * (high / low) ** self.uniform()

    def index(self, count: int) -> int:
        return int(self.uniform() * count)

    def acts(self) -> bool:
        return self.training and self.uniform() < self.p
