"""The low-pass filter that all others here are made from."""

import torch
from torch import Tensor


def kaiser_sinc(t: Tensor, cutoff: Tensor | float, reach: Tensor | float, beta: float) -> Tensor:
    """Its taps at `t` samples from the centre, up to a gain. `cutoff` is in cycles a sample."""
    inside = 1 - (t / reach) ** 2
    window = torch.special.i0(beta * inside.clamp(min=0).sqrt()) * (inside >= 0)
    return window * torch.sinc(2 * cutoff * t)
