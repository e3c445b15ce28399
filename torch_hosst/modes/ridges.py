"""Ridge extraction: the paper's energy functional (section II-B), minimised exactly."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.kernels.pool import run_tasks
from torch_hosst.modes.harmonics import salience

_FLOOR = 1e-3  # Of an item's peak. Cells weaker than this all count the same.
_TAKEN = 1e6  # The cost of a cell that an earlier ridge has used.
_PILOT_PENALTY = 3e-4  # Loose enough for steps of a hundred rows.
_MOST_PILOTS = 4
_STIFFNESS = 1.0  # The cost of a step of typical size.
_SMALLEST_STEP = 0.4  # rows


def checked_plane(tfr: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """The plane in float32 or better, and its axis in the same precision and place."""
    tfr = _checks.tensor("tfr", tfr, ("freq", "frames"))
    axis = torch.as_tensor(frequencies).detach().to(tfr.dtype.to_real()).to(tfr.device)
    if axis.shape != tfr.shape[-2:-1]:
        raise ValueError(
            f"frequencies must have an entry for each of tfr's {tfr.shape[-2]} rows, "
            f"got shape {tuple(axis.shape)}"
        )
    if not bool((axis.diff() > 0).all()):
        raise ValueError("frequencies must be strictly ascending")
    return tfr, axis


def extract_ridges(
    tfr: Tensor,
    frequencies: Tensor,
    n_ridges: int = 1,
    *,
    penalty: float | None = None,
    curvature: float = 0.0,
    clearance: float | Tensor | None = None,
    refine: bool = True,
    harmonics: int = 1,
    f_min: float | None = None,
    f_max: float | None = None,
) -> Tensor:
    """The strongest smooth curves in `(..., freq, frames)`, as `(..., n_ridges, frames)` in Hz.

    Each ridge is the path of rows r that maximises, over all frames,

        sum of  log|tfr[r]|  -  penalty * (step in r)^2  -  curvature * (change of step)^2.

    The logarithm, as in the authors' program, makes the result independent of scale. Dynamic
    programming finds the exact optimum when `curvature` is 0, and an approximation otherwise.
    Ridges are found one after another, each barred from the cells around the earlier ones, and are
    returned in order of mean frequency. The search runs on the CPU; the result is on `tfr`'s
    device and has no gradient.

    Args:
        tfr: complex values or magnitudes.
        frequencies: `(freq,)` in Hz, ascending.
        n_ridges: how many. Those beyond the signal's modes follow noise.
        penalty: the paper's lambda, per squared row. By default each ridge gets its own, measured
            from the steps of looser passes, so it suits any hop, grid and modulation.
        curvature: the paper's beta, per squared row.
        clearance: Hz on each side of a ridge that later ridges avoid; one number, or one a row.
            By default 3 rows. It extends down the ridge's flanks.
        refine: move each point to the centre of mass of three rows, by less than half a row.
        harmonics: take each ridge for a fundamental, and judge it with this many of its harmonics,
            itself included. `tfr` should reach that many times `f_max`.
        f_min, f_max: seek ridges only in this band, in Hz.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t = torch.arange(2000) / 1000
        >>> x = torch.sin(2 * torch.pi * 197.35 * t) + torch.sin(2 * torch.pi * 60 * t)
        >>> fsst = FSSTN(2, sample_rate=1000)
        >>> extract_ridges(fsst(x), fsst.frequencies, 2)[:, 8].round(decimals=2)
        tensor([ 60.0000, 197.3500])
    """
    tfr, axis = checked_plane(tfr, frequencies)
    hertz, frames = axis.cpu().double().numpy(), tfr.shape[-1]
    band = _band(hertz, f_min, f_max)
    harmonics = _checks.whole_number("harmonics", harmonics, 1)
    size = (tfr if harmonics > 1 else tfr[..., band, :]).detach().abs().nan_to_num_(0, 0)
    size = size.mT.reshape(-1, frames, size.shape[-2])
    size = size.div_(size.amax((1, 2), keepdim=True).clamp(min=torch.finfo(size.dtype).tiny))
    planes, every_row, hertz = size.float().cpu().contiguous().numpy(), hertz, hertz[band]
    rows = len(hertz)
    n_ridges = _checks.whole_number("n_ridges", n_ridges, 1, rows)
    curvature = _checks.positive("curvature", curvature, or_zero=True)
    if penalty is not None:
        penalty = _checks.positive("penalty", penalty, or_zero=True)
    if isinstance(clearance, Tensor) and clearance.ndim:
        if clearance.shape != axis.shape or not bool((clearance >= 0).all()):
            raise ValueError(f"clearance must be a number, or {len(axis)} that are not negative")
        width: Any = clearance.detach().cpu().double().numpy()[band]
    else:
        width = (
            clearance
            if clearance is None
            else _checks.positive("clearance", clearance, or_zero=True)
        )
    reach = _reach(hertz, width, n_ridges)
    found = np.empty((len(planes), n_ridges, frames))

    def trace(item: int) -> None:
        plane = scores = planes[item]
        if harmonics > 1:
            plane, scores = plane[:, band], salience(plane, every_row, band, harmonics)
        paths = _paths(scores, n_ridges, penalty, curvature, reach)
        places = paths + _offsets(plane, paths) if refine else paths
        ridges = np.interp(places, np.arange(rows), hertz)
        found[item] = ridges[ridges.mean(1).argsort()]

    run_tasks(lambda: trace, range(len(planes)))
    return (
        torch.from_numpy(found)
        .to(axis.dtype)
        .to(axis.device)
        .view(*tfr.shape[:-2], *found.shape[1:])
    )


def _band(hertz: np.ndarray, f_min: float | None, f_max: float | None) -> slice:
    slack = 1e-6 * np.abs(hertz).max()
    low = 0 if f_min is None else int(hertz.searchsorted(f_min - slack))
    high = len(hertz) if f_max is None else int(hertz.searchsorted(f_max + slack, "right"))
    if low >= high:
        raise ValueError(
            f"no row lies between f_min={f_min} and f_max={f_max}: the rows run from "
            f"{hertz[0]:g} to {hertz[-1]:g} Hz"
        )
    return slice(low, high)


def _reach(hertz: np.ndarray, width: Any, n_ridges: int) -> np.ndarray:
    """`(2, rows)`: the lowest and highest row that a ridge in each row clears at the least."""
    rows = np.arange(len(hertz))
    if width is None:
        low, high = rows - 3, rows + 3
    else:
        low, high = (
            hertz.searchsorted(hertz - width),
            hertz.searchsorted(hertz + width, "right") - 1,
        )
    most = (len(hertz) // n_ridges - 1) // 2  # Leaves room for every ridge.
    return np.stack([low.clip(rows - most), high.clip(None, rows + most)]).clip(0, rows[-1])


def _paths(
    size: np.ndarray, count: int, penalty: float | None, curvature: float, reach: np.ndarray
) -> np.ndarray:
    cost = size + np.float32(_FLOOR)
    np.negative(np.log(cost, out=cost), out=cost)
    paths = np.empty((count, len(cost)), np.int64)
    for k in range(count):
        paths[k] = _path(cost, penalty, curvature)
        if k + 1 < count:
            _clear(cost, paths[k], reach)
    return _untangled(paths)


def _path(cost: np.ndarray, penalty: float | None, curvature: float) -> np.ndarray:
    """With no penalty given, take the ridge for a random walk and fit the two in turn."""
    from torch_hosst.kernels.path import cheapest_path

    if penalty is None:
        penalty = _PILOT_PENALTY
        for _ in range(_MOST_PILOTS):
            path = cheapest_path(cost, penalty, 0.0)
            typical = float(np.quantile(np.abs(np.diff(path)), 0.9)) if len(path) > 1 else 0.0
            used, penalty = penalty, _STIFFNESS / (typical**2 + _SMALLEST_STEP**2)
            if penalty < 1.5 * used:
                return cheapest_path(cost, used, curvature) if curvature else path
    return cheapest_path(cost, penalty, curvature)


def _clear(cost: np.ndarray, path: np.ndarray, reach: np.ndarray) -> None:
    """Bar the rows within reach of `path`, and level the flanks that fall away beyond them."""
    frames, rows = np.arange(len(cost)), cost.shape[1]
    empty = np.float32(-math.log(_FLOOR))
    for edge, step in zip(reach[:, path], (-1, 1), strict=True):
        at, row, last = frames, edge, cost[frames, edge]
        while len(at):
            row = row + step
            here = cost[at, row.clip(0, rows - 1)]
            falling = (here > last) & (here < empty) & (row >= 0) & (row < rows)
            at, row, last = at[falling], row[falling], here[falling]
            cost[at, row] = empty
    low, high = reach[:, path]
    for offset in range(int((high - low).max()) + 1):
        cost[frames, np.minimum(low + offset, high)] = _TAKEN


def _untangled(paths: np.ndarray) -> np.ndarray:
    """Where two paths leap to each other's modes, join each to its own continuation.

    Exchanging tails keeps the same cells. The square root prefers one leap to two, so a path that
    wanders through noise cannot break up one that follows a mode.
    """
    for first in range(len(paths)):
        for second in range(first):
            a, b = paths[first], paths[second]
            kept = np.abs(np.diff(a)) ** 0.5 + np.abs(np.diff(b)) ** 0.5
            crossed = np.abs(b[1:] - a[:-1]) ** 0.5 + np.abs(a[1:] - b[:-1]) ** 0.5
            swapped = np.concatenate([[0], np.cumsum(crossed < kept)]) % 2 == 1
            paths[first], paths[second] = np.where(swapped, b, a), np.where(swapped, a, b)
    return paths


def _offsets(size: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """The centre of mass around each point, which undoes soft binning exactly."""
    frames, rows = np.arange(len(size)), size.shape[1]
    below, here, above = (
        size[frames, (paths + k).clip(0, rows - 1)] * ((paths + k >= 0) & (paths + k < rows))
        for k in (-1, 0, 1)
    )
    # Just short of half a row, so that the nearest row is still the path's.
    return ((above - below) / np.maximum(below + here + above, 1e-30)).clip(-0.499, 0.499)
