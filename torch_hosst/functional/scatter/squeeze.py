"""The synchrosqueezing operator: move values along frequency and sum them (section II-B)."""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor

from torch_hosst._choices import Binning
from torch_hosst.functional.devices import gathered
from torch_hosst.functional.statement.pairs import is_exporting

BINNINGS = get_args(Binning)
GUARD = 2  # Rows beyond each end of a plane, which catch what falls off the grid.
_EDGE, _NEAR = 1 / 32, 8.0  # of the sample rate, and bins: how near counts as near in `is_stray`


class Placement(NamedTuple):
    """Each value goes to row `lower` and, by the share `upper`, to the row above it.

    Both are real tensors, or operands that stand for them; see `context`.
    """

    lower: Any
    upper: Any

    def shares(self, values: Sequence[Any]) -> list[Any]:
        """What the lower row gets of each value, and then what the upper one does."""
        above = [value * self.upper for value in values]
        return [value - part for value, part in zip(values, above, strict=True)] + above


class Grid:
    """Rows at `nodes[1:-1]`, and how a `BinContext` finds a frequency among them."""

    def __init__(self, nodes: Any) -> None:
        self.nodes = nodes

    def search(self, frequency: Tensor) -> Tensor:
        inner = self.nodes[..., 1:-1]
        if self.nodes.ndim == 2:  # for each item
            frequency = frequency.detach().expand(len(inner), *[1, *frequency.shape][-2:])
            flat = frequency.flatten(1).contiguous()
            return torch.searchsorted(inner.contiguous(), flat, right=True).view(frequency.shape)
        if is_exporting():  # ONNX has no searchsorted.
            return (frequency[..., None] >= inner).sum(-1)
        return torch.searchsorted(inner, frequency.detach().contiguous(), right=True)

    def node(self, index: Tensor) -> Tensor:
        if self.nodes.ndim == 2:
            return self.nodes.gather(1, index.flatten(1)).view(index.shape)
        return self.nodes[index]


def wrap(frequency: Any, period: Any, low: Any) -> Any:
    """The alias of `frequency` that lies from `low` to `low + period`."""
    return frequency - ((frequency - low) * (1 / period)).floor() * period


def is_stray(bin_index: Any, shift: Any, n_fft: Any, onesided: bool) -> Any:
    """Whether an estimate, `shift` bins from its bin, comes from a pole and not from a mode.

    Wrapped round the band, such estimates would make up most of the exact gradient. A mode is at
    most half the circle away. In a real signal, one beyond the band is near its edge or the bin.
    """
    if not onesided:
        return shift.abs() > n_fft * 0.5
    is_outside = (bin_index + shift - n_fft * 0.25).abs() > n_fft * (0.25 + _EDGE)
    return is_outside & (shift.abs() > _NEAR)


def with_guard_nodes(grid: Tensor) -> Tensor:
    """Continue an ascending axis by one step each way: where its edge rows fade to nothing."""
    return torch.cat([2 * grid[:1] - grid[1:2], grid, 2 * grid[-1:] - grid[-2:-1]])


def place_on_nodes(frequency: Any, grid: Any, hard: bool) -> Placement:
    """Place finite frequencies on the rows of a `Grid` or a `BinContext`."""
    below = grid.search(frequency)
    start = grid.node(below)
    upper = (frequency - start) * (grid.node(below + 1) - start).reciprocal()
    return _binned(below - 1, upper.clamp(0, 1), hard)


def place_on_bins(
    frequency: Any, first: Any, rows: Any, hard: bool, period: Any = None
) -> Placement:
    """Place finite frequencies on the rows `first`, `first + 1`, ..., which repeat at `period`."""
    below = frequency.detach().floor()
    lower = below - first if period is None else wrap(below - first, period, -1.5)
    return _binned(lower.clamp(-GUARD, rows), frequency - below, hard)


def _binned(lower: Any, upper: Any, hard: bool) -> Placement:
    return Placement(lower, (upper.detach() + 0.5).floor() if hard else upper)


def _indices(lower: Tensor, rows: int, circular: bool) -> tuple[Tensor, Tensor]:
    """Of both rows, counted from the first guard row. If `circular`, row -1 is the last."""
    lower = lower.long()
    first = torch.where(lower < 0, lower + rows, lower) if circular else lower
    return first + GUARD, lower + GUARD + 1


def scatter(lower: Tensor, shares: Sequence[Tensor], rows: int, circular: bool = False) -> Tensor:
    """Sum `Placement.shares` of some real values `(..., bins)` into `(..., rows, values)`."""
    first, second = _indices(lower.expand(shares[0].shape), rows, circular)
    empty, count = shares[0].new_zeros(*shares[0].shape[:-1], rows + 2 * GUARD), len(shares) // 2
    sums = [
        empty.scatter_add(-1, first, shares[k]).scatter_add(-1, second, shares[count + k])
        for k in range(count)
    ]
    return torch.stack([total[..., GUARD:-GUARD] for total in sums], -1)


def gather(plane: Tensor, placement: Placement, circular: bool = False) -> Tensor:
    """Read `(..., rows)` at each value's place: the adjoint of `scatter`."""
    first, second = _indices(placement.lower, plane.shape[-1], circular)
    plane = torch.nn.functional.pad(plane, (GUARD, GUARD))
    below, above = gathered(plane, first), gathered(plane, second)
    return below + (above - below) * placement.upper


def synchrosqueeze(
    values: Tensor, frequency: Tensor, grid: Tensor, *, binning: Binning = "soft"
) -> Tensor:
    """Move `values` `(..., bins, frames)` to `frequency` on `grid`; see `SynchroSqueeze`.

    Example:
        >>> values, hertz = torch.ones(4, 1), torch.full((4, 1), 12.5)
        >>> synchrosqueeze(values, hertz, torch.tensor([0.0, 10, 20])).flatten()
        tensor([0., 3., 1.])
    """
    values, frequency = torch.broadcast_tensors(values.mT, frequency.mT)
    nodes = with_guard_nodes(grid)
    frequency = torch.where(frequency.isfinite(), frequency, nodes[0])
    placement = place_on_nodes(frequency, Grid(nodes), binning == "hard")
    parts = [values.real, values.imag] if values.is_complex() else [values]
    sums = scatter(placement.lower, placement.shares(parts), grid.shape[0])
    return (torch.view_as_complex(sums) if values.is_complex() else sums[..., 0]).mT
