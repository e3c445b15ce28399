"""The padding of a batch whose items differ in length."""

import torch
from torch import Tensor

from torch_hosst._checks import per_item


def mask_padding(x: Tensor, lengths: Tensor | None, fill: float = 0, start: int = 0) -> Tensor:
    """`x` with `fill` from each item's length on, along the last axis, which begins at `start`.

    `lengths` covers the first axes of `x`. With None, nothing is padding.
    """
    if lengths is None:
        return x
    steps = torch.arange(start, start + x.shape[-1], device=x.device)
    return torch.where(
        steps < per_item(lengths.to(x.device), x), x, False if x.dtype == torch.bool else fill
    )
