"""What `FSSTN`, `TSSTN` and `WSSTN` do alike with their planes."""

from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.analysis.analyser import FilterBank
from torch_hosst.analysis.blocks import BlockSlicer
from torch_hosst.functional.devices import as_precise_as
from torch_hosst.functional.scatter.squeeze import gather
from torch_hosst.functional.statement.coefficient import place
from torch_hosst.functional.statement.planes import tensor_context

_PIECE = 256  # frames


def summed_columns(bank: FilterBank, tfr: Tensor, length: int | None) -> Tensor:
    """The layer's `inverse`."""
    framing, count = bank.framing, len(bank.axis.original)
    if framing.hop_length != 1 or not framing.center:
        raise ValueError(
            f"inverse needs hop_length=1 and center=True, got hop_length={framing.hop_length} "
            f"and center={framing.center}; filter(x, mask) works with any"
        )
    tfr = _checks.tensor("tfr", tfr, ("freq", "frames"))
    rows, frames = tfr.shape[-2:]
    if length is None:
        length = frames - 1 + framing.n_fft % 2
    if rows != count or not 0 < length <= frames:
        raise ValueError(
            f"tfr must have this layer's {count} rows and a frame for each of "
            f"length={length} samples, got shape {tuple(tfr.shape)}"
        )
    total = tfr[..., :length].sum(-2)
    return total.real if framing.onesided else total


def _whole_mask(bank: FilterBank, x: Tensor, mask: Tensor) -> Tensor:
    shape = (*x.shape[:-1], len(bank.axis.original), bank.framing.frame_count(x.shape[-1]))
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a torch.Tensor, got {type(mask).__name__}")
    try:
        return mask.expand(torch.broadcast_shapes(mask.shape, shape))
    except RuntimeError:
        raise ValueError(
            f"mask must broadcast with the plane's shape {shape}, got {tuple(mask.shape)}"
        ) from None


def mask_columns(bank: FilterBank, x: Tensor, mask: Tensor) -> BlockSlicer:
    """`mask`, broadcast with the layer's plane of `x`, as `(..., frames, freq)`."""
    return BlockSlicer(_whole_mask(bank, x, mask).mT, -2, _PIECE)


def filtered_apart(layer: Any, x: Tensor, mask: Tensor, lengths: Tensor) -> Tensor:
    """The layer's `filter` on a padded batch. Items of one length go together."""
    mask, size = _whole_mask(layer.bank, x, mask), x.shape[-1]
    ends = _checks.item_lengths(lengths, x).expand(*mask.shape[:-2], 1).flatten().cpu()
    items = x.expand(*mask.shape[:-2], -1).reshape(-1, size)
    order, (values, counts) = ends.argsort(stable=True), ends.unique(return_counts=True)
    groups = (
        each[order].split(counts.tolist())
        for each in (items, mask.flatten(0, -3) if mask.ndim > 2 else mask[None])
    )
    parts = [
        torch.nn.functional.pad(
            layer.filter(some[:, :n], masks[..., : layer.framing.frame_count(n)]), (0, size - n)
        )
        for n, some, masks in zip(values.tolist(), *groups, strict=True)
    ]
    return torch.cat(parts)[order.argsort()].view(*mask.shape[:-2], size)


def mask_at(bank: FilterBank, block: Tensor, frequency: Tensor) -> Tensor:
    """A block of `mask_columns`, read at places in bins that broadcast with `(..., frames, k)`."""
    frequency = frequency.expand(*block.shape[:-1], -1)
    context = tensor_context([], frequency, bank.nodes(frequency), bank.spec)
    placement = place(context, bank.spec.kernel_key, frequency)
    return gather(as_precise_as(block, frequency), placement, bank.spec.circular)
