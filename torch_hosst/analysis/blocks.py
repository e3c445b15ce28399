"""Working through a long tensor in stretches, at a cost that stays linear."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_hosst.functional.devices import as_precise_as, uninitialised
from torch_hosst.kernels.ops import is_plain_autograd

_KEPT = 2  # blocks at most, whose steps are kept for a gradient


class BlockSlicer:
    """A plain slice's gradient is as large as the whole. Here it is as large as a few pieces."""

    def __init__(self, whole: Tensor, dim: int, size: int) -> None:
        self.dim, self.size, self.length = dim, size if whole.requires_grad else 0, whole.shape[dim]
        self.pieces = whole.split(size, dim) if self.size else (whole,)

    def __call__(self, start: int, stop: int) -> Tensor:
        """From `start` to `stop`, with the first and the last entry repeated beyond the ends."""
        low, high = (min(max(at, 0), self.length - 1) for at in (start, stop - 1))
        first, last = (low // self.size, high // self.size) if self.size else (0, 0)
        some = self.pieces[first : last + 1]
        near = torch.cat(some, self.dim) if last > first else some[0]
        if (low, high) == (start, stop - 1):
            return near.narrow(self.dim, start - first * self.size, stop - start)
        index = torch.arange(start, stop, device=near.device).clamp(low, high)
        return near.index_select(self.dim, index - first * self.size)

    def between(self, ticks: range, period: int, like: Tensor) -> Tensor:
        """Interpolated at `ticks`, of which there are `period` from one entry to the next."""
        low = ticks[0] // period
        near = as_precise_as(self(low, ticks[-1] // period + 2), like)
        since = torch.arange(ticks.start, ticks.stop, ticks.step, device=near.device) - low * period
        before, after = (near.index_select(self.dim, since // period + k) for k in (0, 1))
        return before.lerp(
            after, (since % period).to(near).view(-1, *[1] * (-1 - self.dim)) / period
        )


def made_again(block: Callable[..., Any], x: Tensor, count: float) -> Callable[..., Any]:
    """If `x` has so many blocks, one that keeps nothing and so runs again in the backward pass."""
    if count <= _KEPT or not (x.requires_grad and torch.is_grad_enabled() and is_plain_autograd()):
        return block
    return functools.partial(checkpoint, block, use_reentrant=False, preserve_rng_state=False)


def in_blocks(count: int, size: int, block: Callable[[int, int], Tensor], dim: int) -> Tensor:
    """The results of `block(first, size)` end to end, with little memory beside them."""
    first = block(0, min(size, count))
    if count <= size:
        return first
    starts = range(size, count, size)
    pieces = (block(at, min(size, count - at)) for at in starts)
    if first.requires_grad or not is_plain_autograd():
        return torch.cat([first, *pieces], dim)
    shape = list(first.shape)
    shape[dim] = count
    out = uninitialised(shape, first)  # `cat` would hold it all twice.
    for at, piece in zip([0, *starts], itertools.chain([first], pieces), strict=True):
        out.narrow(dim, at, piece.shape[dim]).copy_(piece)
    return out
