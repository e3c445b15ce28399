"""The synchrosqueezing operator: move values along frequency and sum them (section II-B)."""

from typing import NamedTuple

import torch
from torch import Tensor

BINNINGS = ("soft", "hard")
GUARD = 2  # Rows beyond each end of a plane, which catch what falls off the grid.


class Placement(NamedTuple):
    """Each value goes to row `lower` and, by the share `upper`, to the row above it."""

    lower: Tensor
    upper: Tensor


def wrap(frequency: Tensor, period: float | Tensor, low: float | Tensor) -> Tensor:
    """The alias of `frequency` that lies from `low` to `low + period`."""
    return frequency - ((frequency - low) * (1 / period)).floor() * period


def with_guard_nodes(grid: Tensor) -> Tensor:
    """Continue an ascending axis by one step each way: where its edge rows fade to nothing."""
    return torch.cat([2 * grid[:1] - grid[1:2], grid, 2 * grid[-1:] - grid[-2:-1]])


def place_on_nodes(frequency: Tensor, nodes: Tensor, hard: bool) -> Placement:
    """Place finite frequencies on the rows `nodes[1:-1]`."""
    if torch.compiler.is_exporting():  # ONNX has no searchsorted.
        above = (frequency[..., None] >= nodes).sum(-1)
    else:
        above = torch.searchsorted(nodes, frequency.detach().contiguous(), right=True)
    below = (above - 1).clamp(0, nodes.shape[0] - 2)
    upper = (frequency - nodes[below]) / (nodes[below + 1] - nodes[below])
    return _binned(below - 1, upper.clamp(0, 1), hard)


def place_on_bins(
    frequency: Tensor, first: int, rows: int, hard: bool, period: int | None = None
) -> Placement:
    """Place finite frequencies on the rows `first`, `first + 1`, ..., which repeat at `period`."""
    below = frequency.detach().floor()
    lower = below - first if period is None else wrap(below - first, period, -1.5)
    return _binned(lower.clamp(-GUARD, rows).long(), frequency - below, hard)


def _binned(lower: Tensor, upper: Tensor, hard: bool) -> Placement:
    return Placement(lower, (upper >= 0.5).to(upper.dtype) if hard else upper)


def scatter(values: Tensor, placement: Placement, rows: int, circular: bool = False) -> Tensor:
    """Sum real `(..., bins)` into `(..., rows)`. If `circular`, row -1 is the last."""
    index = placement.lower + GUARD
    upper = values * placement.upper
    out = values.new_zeros(*values.shape[:-1], rows + 2 * GUARD)
    out = out.scatter_add(-1, _lower_index(placement, rows, circular), values - upper)
    out = out.scatter_add(-1, index + 1, upper)
    return out[..., GUARD:-GUARD]


def _lower_index(placement: Placement, rows: int, circular: bool) -> Tensor:
    lower = placement.lower
    return (torch.where(lower < 0, lower + rows, lower) if circular else lower) + GUARD


def gather(plane: Tensor, placement: Placement, circular: bool = False) -> Tensor:
    """Read `(..., rows)` at each value's place: the adjoint of `scatter`."""
    index = _lower_index(placement, plane.shape[-1], circular)
    plane = torch.nn.functional.pad(plane, (GUARD, GUARD))
    below, above = plane.gather(-1, index), plane.gather(-1, placement.lower + GUARD + 1)
    return below + (above - below) * placement.upper


def synchrosqueeze(
    values: Tensor, frequency: Tensor, grid: Tensor, *, binning: str = "soft"
) -> Tensor:
    """Move `values` `(..., bins, frames)` to `frequency` on `grid`; see `SynchroSqueeze`."""
    values, frequency = torch.broadcast_tensors(values.mT, frequency.mT)
    nodes = with_guard_nodes(grid)
    frequency = torch.where(frequency.isfinite(), frequency, nodes[0])
    placement = place_on_nodes(frequency, nodes, binning == "hard")
    if not values.is_complex():
        return scatter(values, placement, grid.shape[0]).mT
    real, imag = (scatter(part, placement, grid.shape[0]) for part in (values.real, values.imag))
    return torch.complex(real, imag).mT
