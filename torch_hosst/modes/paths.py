"""Paths of rows through `(items, frames, rows)`, one after another, on the plane's own device."""

import importlib
import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.devices import is_capturing
from torch_hosst.kernels.backends import BuildError, building, choose

FLOOR = 1e-3  # Of an item's peak. Cells weaker than this all count the same.
_TAKEN = 1e6  # The cost of a cell that an earlier ridge has used.
_PILOT_PENALTY = 3e-4  # Loose enough for steps of a hundred rows.
_MOST_PILOTS = 4
_STIFFNESS = 1.0  # The cost of a step of typical size.
_SMALLEST_STEP = 0.4  # rows
_FLANK = 8  # rows looked at in one go
# Seconds for a cell on the CPU; and for a tile of 64 by 64 steps on an H100, which runs so many
# programs at once.
_CPU_CELL, _GPU_TILE, _GPU_PROGRAMS = 1e-8, 1.2e-6, 256


def search_device(size: Tensor, count: int, waiting: float) -> torch.device:
    """Where `count` paths through `(items, frames, rows)` are found soonest.

    A GPU has one program for each item, so few items leave most of it idle. But going to the CPU
    means a wait for the device, which the caller counts as `waiting` seconds.
    """
    if choose("auto", size.device) != "triton":
        return torch.device("cpu")
    items, frames, rows = size.shape
    on_gpu = math.ceil(items / _GPU_PROGRAMS) * math.ceil(rows / 64) ** 2 * _GPU_TILE
    saved = count * _MOST_PILOTS * frames * (on_gpu - items * rows * _CPU_CELL)
    return torch.device("cpu") if saved > waiting and not is_capturing(size) else size.device


def _search(cost: Tensor, slopes: Tensor, curvature: float, wanted: Tensor, paths: Tensor) -> None:
    """Overwrite the `wanted` items of `paths`."""
    if choose("auto", cost.device) == "triton":
        try:
            with building():
                kernels = importlib.import_module("torch_hosst.kernels.gpu")
            return kernels.cheapest_paths(cost, slopes, curvature, wanted, paths)
        except BuildError as error:
            warnings.warn(f"{error}; seeking ridges on the CPU", RuntimeWarning, stacklevel=1)
    from torch_hosst.kernels.cpu.path import cheapest_paths

    found = paths.cpu()
    cheapest_paths(cost.cpu(), slopes.cpu(), curvature, wanted.cpu(), found)
    paths.copy_(found)


def find_paths(
    size: Tensor, count: int, penalty: float | None, curvature: float, reach: Tensor
) -> Tensor:
    """`(items, count, frames)`. `reach` is the lowest and highest row that each row clears."""
    cost = size + FLOOR
    if cost.is_cpu:  # Where a path crosses empty cells, the logarithm's last bit can decide it.
        np.log(cost.numpy(), out=cost.numpy())
    cost = (cost if cost.is_cpu else cost.log_()).neg_()
    paths = []
    for k in range(count):
        paths.append(_path(cost, penalty, curvature))
        if k + 1 < count:
            clear = _clear if cost.is_cpu else _clear_everywhere
            clear(cost.view(-1, cost.shape[-1]), reach[:, paths[-1].flatten()])
    return torch.stack(_untangled(paths), 1)


def _path(cost: Tensor, penalty: float | None, curvature: float) -> Tensor:
    """With no penalty given, take the ridge for a random walk and fit the two in turn."""
    items, frames, _ = cost.shape
    paths = cost.new_zeros(items, frames, dtype=torch.int64)
    slopes = cost.new_full(
        (items,), _PILOT_PENALTY if penalty is None else penalty, dtype=torch.float64
    )
    unsettled = torch.ones_like(slopes, dtype=torch.bool)
    for _ in range(_MOST_PILOTS if penalty is None and frames > 1 else 0):
        _search(cost, slopes, 0.0, unsettled, paths)
        typical = _ninth_decile(paths.diff().abs().double())
        measured = _STIFFNESS / (typical**2 + _SMALLEST_STEP**2)
        unsettled &= measured >= 1.5 * slopes
        slopes = torch.where(unsettled, measured, slopes)
        # Only on the CPU, since reading a GPU's values would wait for the device.
        if cost.is_cpu and not unsettled.any():
            break
    _search(cost, slopes, curvature, unsettled | (curvature > 0), paths)
    return paths


def _ninth_decile(values: Tensor) -> Tensor:
    """`torch.quantile` refuses long rows."""
    place = 0.9 * (values.shape[-1] - 1)
    largest = values.topk(values.shape[-1] - int(place)).values
    return torch.lerp(largest[:, -1], largest[:, int(place) - math.ceil(place) - 1], place % 1)


def _clear(cost: Tensor, edges: Tensor) -> None:
    """In `(frames, rows)`, bar the rows between `edges`, and level the flanks that fall beyond."""
    rows, empty, cells = cost.shape[1], -math.log(FLOOR), cost.view(-1)
    lines = torch.arange(len(cost), device=cost.device)[:, None] * rows
    steps = torch.arange(1, _FLANK + 1, device=cost.device)
    for edge, way in zip(edges[..., None], (-1, 1), strict=True):
        line, last = lines, cells[lines + edge]
        while len(line):
            row = edge + way * steps
            at = line + row.clamp(0, rows - 1)
            here = cells[at]
            falls = (here.diff(prepend=last) > 0) & (here < empty) & (at == line + row)
            falls = falls.cummin(1).values
            cells[at[falls]] = empty
            line, edge, last = (each[falls[:, -1]] for each in (line, row[:, -1:], here[:, -1:]))
    low, high = edges
    for offset in range(int((high - low).max()) + 1):
        cells[lines[:, 0] + torch.minimum(low + offset, high)] = _TAKEN


def _clear_everywhere(cost: Tensor, edges: Tensor) -> None:
    """`_clear` by looking at every cell, so that no size depends on the values."""
    rows, empty = torch.arange(cost.shape[1], device=cost.device), -math.log(FLOOR)
    (low, high), flanks = edges[..., None], []
    for side, beyond in ((cost, rows > high), (cost.flip(1), (rows < low).flip(1))):
        falls = (side.diff(prepend=side[:, :1]) > 0) & (side < empty)
        flanks.append(beyond & ((beyond & ~falls).cumsum(1, dtype=torch.int32) == 0))
    cost.masked_fill_(flanks[0] | flanks[1].flip(1), empty)
    cost.masked_fill_((rows >= low) & (rows <= high), _TAKEN)


def _untangled(paths: list[Tensor]) -> list[Tensor]:
    """Where two paths leap to each other's modes, join each to its own continuation.

    Exchanging tails keeps the same cells. The square root prefers one leap to two, so a path that
    wanders through noise cannot break up one that follows a mode.
    """

    def leap(start: Tensor, end: Tensor) -> Tensor:
        return (end[:, 1:] - start[:, :-1]).abs().double().sqrt()

    for first in range(len(paths)):
        for second in range(first):
            a, b = paths[first], paths[second]
            crosses = leap(a, b) + leap(b, a) < leap(a, a) + leap(b, b)
            swapped = torch.nn.functional.pad(crosses.cumsum(1), (1, 0)) % 2 == 1
            paths[first], paths[second] = torch.where(swapped, b, a), torch.where(swapped, a, b)
    return paths
