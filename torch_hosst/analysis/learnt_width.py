"""A learnt width is a logit, so no step of an optimiser can take it outside its limits."""

import math

import torch
from torch import Tensor, nn


def between(low: float, high: float, logit: Tensor) -> Tensor:
    """A learnt width, which moves from `low` to `high` on a logarithmic scale."""
    # torch 2.8 cannot compile the gradient of a power of a float that varies between layers.
    return low * (torch.ones_like(logit) * (high / low)) ** logit.sigmoid()


def logit_at(low: float, high: float, start: float) -> nn.Parameter:
    """The parameter for which `between` gives `start`."""
    return nn.Parameter(torch.tensor(math.log(math.log(start / low) / math.log(high / start))))
