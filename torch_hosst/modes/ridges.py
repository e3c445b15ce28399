"""Ridge extraction: the paper's energy functional (section II-B), minimised exactly."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.devices import on_device
from torch_hosst.kernels.ops import is_plain_autograd
from torch_hosst.modes.harmonics import salience
from torch_hosst.modes.paths import find_paths, search_device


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


def absolute(tfr: Tensor) -> Tensor:
    """Without gradient. NumPy's has SIMD for complex values, and torch's has not."""
    if tfr.is_cpu and tfr.is_complex() and type(tfr) is Tensor and is_plain_autograd():
        return torch.from_numpy(np.abs(tfr.numpy(force=True)))
    return tfr.detach().abs()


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
    returned in order of mean frequency. A plane on CUDA is searched there, unless it has so few
    items that the CPU is quicker. The result is on `tfr`'s device and has no gradient.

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
    options = (n_ridges, penalty, curvature, clearance, refine, harmonics, f_min, f_max)
    return find_ridges(tfr, axis.cpu().double().numpy(), 0.0, *options)


def find_ridges(
    tfr: Tensor,
    hertz: np.ndarray,
    waiting: float,
    n_ridges: int,
    penalty: float | None = None,
    curvature: float = 0.0,
    clearance: float | Tensor | None = None,
    refine: bool = True,
    harmonics: int = 1,
    f_min: float | None = None,
    f_max: float | None = None,
) -> Tensor:
    """`extract_ridges` for rows that the host knows; see `search_device` for `waiting`."""
    frames, dtype = tfr.shape[-1], tfr.dtype.to_real()
    band = _band(hertz, f_min, f_max)
    harmonics = _checks.whole_number("harmonics", harmonics, 1)
    size = absolute(tfr if harmonics > 1 else tfr[..., band, :]).nan_to_num_(0, 0)
    size = size.mT.reshape(-1, frames, size.shape[-2])
    size = size.div_(size.amax((1, 2), keepdim=True).clamp(min=torch.finfo(size.dtype).tiny))
    every_row, hertz = hertz, hertz[band]
    rows = len(hertz)
    n_ridges = _checks.whole_number("n_ridges", n_ridges, 1, rows)
    is_on_cpu = search_device(size, n_ridges, waiting).type == "cpu"
    size = (size.cpu() if is_on_cpu else size).float().contiguous()
    curvature = _checks.positive("curvature", curvature, or_zero=True)
    if penalty is not None:
        penalty = _checks.positive("penalty", penalty, or_zero=True)
    if isinstance(clearance, Tensor) and clearance.ndim:
        if clearance.shape != every_row.shape or not bool((clearance >= 0).all()):
            raise ValueError(
                f"clearance must be a number, or {len(every_row)} that are not negative"
            )
        width: Any = clearance.detach().cpu().double().numpy()[band]
    else:
        width = None if clearance is None else _checks.between("clearance", clearance, 0)
    if not len(size):
        return tfr.real.new_empty(*tfr.shape[:-2], n_ridges, frames)
    reach = on_device(_reach(hertz, width, n_ridges), size, torch.int64)
    scores = size
    if harmonics > 1:
        size, scores = size[..., band], salience(size, every_row, band, harmonics)
    paths = find_paths(scores, n_ridges, penalty, curvature, reach)
    levels = on_device(hertz, size, torch.float64)
    ridges = levels[paths]
    if refine:
        offsets = _offsets(size, paths)
        beside = levels[(paths + offsets.sign().long()).clamp(0, rows - 1)]
        ridges = ridges.lerp(beside, offsets.abs().double())
    ridges = ridges.take_along_dim(ridges.mean(-1, keepdim=True).argsort(1), 1)
    return ridges.to(dtype).to(tfr.device).view(*tfr.shape[:-2], n_ridges, frames)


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
    rows = np.arange(len(hertz), dtype=np.int64)
    if width is None:
        low, high = rows - 3, rows + 3
    else:
        low = hertz.searchsorted(hertz - width)
        high = hertz.searchsorted(hertz + width, "right") - 1
    most = (len(hertz) // n_ridges - 1) // 2  # Leaves room for every ridge.
    return np.stack([low.clip(rows - most), high.clip(None, rows + most)]).clip(0, rows[-1])


def _offsets(size: Tensor, paths: Tensor) -> Tensor:
    """The centre of mass around each point, which undoes soft binning exactly."""
    near = paths.mT[..., None] + torch.arange(-1, 2, device=paths.device)
    inside = near.clamp(0, size.shape[-1] - 1)
    below, here, above = (
        size.gather(-1, inside.flatten(-2)).view(near.shape) * (near == inside)
    ).unbind(-1)
    # Just short of half a row, so that the nearest row is still the path's.
    return ((above - below) / (below + here + above).clamp(min=1e-30)).clamp(-0.499, 0.499).mT
