"""The reassignment method: move energy in time as well as in frequency (section IV)."""

import torch
from torch import Tensor

from torch_hosst._choices import Binning
from torch_hosst.functional.scatter.squeeze import GUARD, place_on_bins


def reassign(energy: Tensor, row: Tensor, frame: Tensor, *, binning: Binning = "soft") -> Tensor:
    """Sum `energy` `(..., bins, frames)` at the finite, fractional indices `row` and `frame`.

    The result has the same shape. What falls outside it is dropped.

    Example:
        >>> reassign(torch.ones(2, 2), torch.zeros(2, 2), torch.full((2, 2), 0.25))
        tensor([[3., 1.],
                [0., 0.]])
    """
    rows, frames = energy.shape[-2:]
    across = place_on_bins(row, 0, rows, binning == "hard")
    along = place_on_bins(frame, 0, frames, binning == "hard")
    width = frames + 2 * GUARD
    corner = ((across.lower.long() + GUARD) * width + along.lower.long() + GUARD).flatten(-2)
    out = energy.new_zeros(*energy.shape[:-2], (rows + 2 * GUARD) * width)
    for up, row_share in ((0, 1 - across.upper), (width, across.upper)):
        for on, frame_share in ((0, 1 - along.upper), (1, along.upper)):
            share: Tensor = energy * row_share * frame_share
            out = torch.scatter_add(out, -1, corner + up + on, share.flatten(-2))
    return torch.unflatten(out, -1, (-1, width))[..., GUARD:-GUARD, GUARD:-GUARD]


def reassign_planes(planes: Tensor, hop: int, binning: Binning) -> Tensor:
    """From each frame's energies, rows and delays in samples to `(..., frames, bins)`."""
    energy, row, delay = torch.unflatten(planes, -1, (3, -1)).movedim(-3, -1).unbind(-3)
    frame = torch.arange(planes.shape[-2], device=planes.device) + delay.nan_to_num() / hop
    return reassign(energy, row.nan_to_num(), frame.clamp(-1e9, 1e9), binning=binning).mT
