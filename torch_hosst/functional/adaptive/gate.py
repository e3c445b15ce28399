"""One step of the gate's network, from a width to the next longer one."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hosst.functional.devices import in_full
from torch_hosst.functional.statement.coefficient import Plane

MEASURES = (
    Plane("energy", 0),
    Plane("magnitude", 0),
    *(Plane(kind, 2) for kind in ("misfit", "growth", "sweep")),
)
IS_MAGNITUDE = tuple(plane.kind == "magnitude" for plane in MEASURES)
FEATURES, STATE = 4 * len(MEASURES) + 1, 6
FLOOR, SILENT = 1e-8, 1e-18  # of the energy at that time; and in a signal whose peak is 1
OVERSHOOT = 0.06  # of a state at each end, so that a weight can be exactly 0 or 1


def _regridded(cells: Tensor, octaves: int) -> Tensor:
    """`(..., cells, rows)` on the grid of a width that is so many octaves longer."""
    for _ in range(octaves):
        between = pad(cells[..., 1::2, :], (0, 0, 1, 1))
        cells = cells[..., ::2, :].lerp(between[..., 1:, :].lerp(between[..., :-1, :], 0.5), 0.5)
        lower, upper = cells[..., :-1], cells[..., 1:]
        pairs = torch.stack([lower, lower.lerp(upper, 0.5)], -1)
        cells = torch.cat([pairs.flatten(-2), cells[..., -1:]], -1)
    return cells


def _blurred(cells: Tensor, dim: int, step: int = 1) -> Tensor:
    size, near = cells.shape[dim], pad(cells, (0, 0) * (-1 - dim) + (step, step))
    return (near.narrow(dim, 0, size) + near.narrow(dim, 2 * step, size)).add(cells, alpha=2)


def features(longer: Tensor, shorter: Tensor, octaves: int) -> Tensor:
    """From two widths' measures to `(FEATURES, items, cells, rows)`.

    They are each measure's logarithm near the cell and further round it, and that of the energy
    over the whole band.
    """
    both = torch.stack([longer.movedim(2, 0), _regridded(shorter.movedim(2, 0), octaves)], 1)
    near = _blurred(_blurred(both, -2), -1)
    level = near[0].mean(-1, keepdim=True).mean(0) + SILENT
    units = torch.stack([level.rsqrt() if is_root else 1 / level for is_root in IS_MAGNITUDE])
    floors = [
        torch.full_like(level, math.sqrt(FLOOR) if is_root else FLOOR) for is_root in IS_MAGNITUDE
    ]
    near = torch.addcmul(torch.stack(floors)[:, None], near, units[:, None])
    logs = torch.cat([near, _blurred(near, -1, 2)]).log().flatten(0, 1)
    return torch.cat([logs, logs[:1].mean(-1, keepdim=True).expand_as(logs[:1])])


def gate_step(
    longer: Tensor, shorter: Tensor, state: Tensor, octaves: int, *layers: Tensor
) -> Tensor:
    """A width's state, from -1 to 1, given that of one which is about `octaves` shorter.

    All are `(items, cells, channels, rows)`. The two cells at each end of an item are not valid.
    `layers` are the weight and the bias of each linear layer.
    """
    cells = torch.cat(
        [features(longer, shorter, octaves), _regridded(state.movedim(2, 0), octaves)]
    )
    out = cells.flatten(1)
    for k in range(0, len(layers), 2):
        out = in_full(torch.addmm, layers[k + 1][:, None], layers[k], out.relu() if k else out)
    out = out * (out * out + 1).rsqrt()
    return out.view(STATE, *cells.shape[1:]).movedim(0, 2)
