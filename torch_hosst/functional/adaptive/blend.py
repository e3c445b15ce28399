"""Planes under several widths, blended under the gate's weights.

A mode has the same value in a squeezed plane whatever the window, so planes on the same rows can be
mixed cell by cell. From the shortest width up, each replaces the blend so far by its weight.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

TINY = 1e-24  # energy, in a signal whose peak is 1


class Weights(NamedTuple):
    """One width's, as `(items, cells, rows)`.

    Cell 0 lies `start` samples after the centre of frame 0, and row 0 at `lowest` cycles a sample.
    Cells are `step` samples apart, and rows 1 / `step` cycles a sample.
    """

    cells: Tensor
    step: int
    start: Any
    lowest: float

    def at(self, samples: Tensor, cycles: Tensor) -> Tensor:
        """`(items, moments, k)`, at these moments and at frequencies that broadcast with that."""
        since = (samples - self.start).clamp(0, (self.cells.shape[1] - 1) * self.step - 1)
        before, after = (self.cells.index_select(1, since // self.step + k) for k in (0, 1))
        cells = before.lerp(after, (since % self.step).to(before)[:, None] / self.step)
        places = ((cycles - self.lowest) * self.step).nan_to_num().clamp(0, cells.shape[-1] - 1)
        below = places.detach().floor().clamp(max=cells.shape[-1] - 2)
        index = below.long().expand(*cells.shape[:-1], -1)
        return cells.gather(-1, index).lerp(cells[..., 1:].gather(-1, index), places - below)


class Balance(NamedTuple):
    """How a complex blend gets the column sums of the longest width's plane.

    What a column lacks is shared among its rows by their energy.

    Attributes:
        gain: `(items, 1)`, which brings the plane near 1.
        parts: 1 for the real part alone, or 2.
        first_row, rows: those that are then kept.
    """

    gain: Tensor
    parts: int
    first_row: int
    rows: int


def _balanced(out: Tensor, like: Tensor, balance: Balance) -> Tensor:
    squares = (out * balance.gain[..., None]).square()
    energy = squares[..., ::2] + squares[..., 1::2]
    shares = energy / (energy.sum(-1, keepdim=True) + TINY)
    columns = [out[..., ::2], out[..., 1::2]]
    for k in range(balance.parts):
        missing = (like[..., k::2] - columns[k]).sum(-1, keepdim=True)
        columns[k] = torch.addcmul(columns[k], shares, missing)
    return torch.stack(columns, -1).narrow(-2, balance.first_row, balance.rows).flatten(-2)


def blend(
    cycles: Tensor,
    planes: Sequence[Tensor],
    weights: Sequence[Weights],
    first: Any,
    hop: int,
    balance: Balance | None,
) -> Tensor:
    """Of `(items, frames, columns)` under each width, for the frames from number `first` on.

    The rows lie at `cycles` a sample, `(rows,)` or `(items, rows)`. The columns are those of
    several real planes, or with a `balance` of one complex plane.
    """
    out, rows = planes[0], cycles.shape[-1]
    samples = (torch.arange(out.shape[1], device=out.device) + first) * hop
    for plane, weight in zip(planes[1:], weights, strict=True):
        shares = weight.at(samples, cycles[..., None, :])
        if balance is None:
            shares = shares.repeat(1, 1, out.shape[-1] // rows)
        else:
            shares = torch.stack([shares, shares], -1).flatten(-2)
        out = out.lerp(plane, shares)
    return out if balance is None else _balanced(out, planes[-1], balance)
