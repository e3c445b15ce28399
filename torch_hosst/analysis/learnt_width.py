"""A learnt width is a logit, so no step of an optimiser can take it outside its limits."""

import math
from typing import Any

import torch
from torch import Tensor, nn


def between(low: float, high: float, logit: Tensor) -> Tensor:
    """A learnt width, which moves from `low` to `high` on a logarithmic scale."""
    logit = logit.reshape(())
    # torch 2.8 cannot compile the gradient of a power of a float that varies between layers.
    return low * (torch.ones_like(logit) * (high / low)) ** logit.sigmoid()


def logit_at(low: float, high: float, start: float) -> nn.Parameter:
    """The parameter for which `between` gives `start`. It has an axis, which FSDP2 needs."""
    return nn.Parameter(torch.tensor([math.log(math.log(start / low) / math.log(high / start))]))


class HasLogit(nn.Module):
    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Up to 0.3.0 a logit had no axis."""
        for key in (prefix + name for name in self._parameters):
            if key in state and not state[key].ndim:
                state[key] = state[key][None]
        super()._load_from_state_dict(state, prefix, *rest)
