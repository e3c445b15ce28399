"""Frequency axes to squeeze onto."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import MelScale
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.devices import on_host
from torch_hosst.functional.scatter.squeeze import with_guard_nodes


class Rows(NamedTuple):
    """The rows of a plane, in units of STFT bins.

    Attributes:
        count: how many.
        first_bin: the bin of row 0 if the rows are consecutive bins; None if they must be
            searched for.
        floor, ceiling: estimates in the band but beyond these count as these. The outermost bins
            can stop short of the band's edge, and this keeps the sum over rows whole.
        first_paged: if the rows are searched for, the bin at which a plane's page 0 begins.
    """

    count: int  # type: ignore[assignment]
    first_bin: int | None
    floor: float
    ceiling: float
    first_paged: int = 0


def bin_rows(framing: Framing) -> Rows:
    """A row for each bin."""
    first = framing.first_bin
    return Rows(framing.bins, first, float(first), first + framing.bins - 1.0)


def checked_grid(grid: object) -> Tensor:
    """`grid` as an ascending float64 axis on the CPU."""
    axis = on_host(grid)
    if axis.ndim != 1 or len(axis) < 2:
        raise ValueError(f"grid must list at least 2 frequencies, got shape {tuple(axis.shape)}")
    if not axis.isfinite().all() or not (axis.diff() > 0).all():
        raise ValueError("grid must be finite and strictly ascending")
    return axis


def plan_rows(
    framing: Framing, grid: object | None, f_min: float | None, f_max: float | None
) -> tuple[Rows, Tensor]:
    """Choose the rows. Also returns their frequencies in bins, with one more node at each end."""
    bins = framing.bin_indices(torch.float64, "cpu")
    axis = bins if grid is None else checked_grid(grid) / framing.bin_width
    are_bins = axis.shape == bins.shape and bool(((axis - bins).abs() < 1e-9).all())
    slack = 1e-6 * float(axis.diff().min())
    low = max(framing.band[0], float(axis[0]))
    high = min(framing.band[1], float(axis[-1]))
    if low > high:
        raise ValueError(
            f"grid, in Hz, lies outside the band of sample_rate={framing.sample_rate:g}"
        )
    keep = torch.ones_like(axis, dtype=torch.bool)
    if f_min is not None:
        keep &= axis >= f_min / framing.bin_width - slack
    if f_max is not None:
        keep &= axis <= f_max / framing.bin_width + slack
    if not keep.any():
        raise ValueError(
            f"no row lies between f_min={f_min} and f_max={f_max}: at sample_rate="
            f"{framing.sample_rate:g} the rows run from {float(axis[0]) * framing.bin_width:g} to "
            f"{float(axis[-1]) * framing.bin_width:g} Hz"
        )
    first, count = int(keep.nonzero()[0]), int(keep.sum())
    ends = float(min(bins[0], axis[0])), float(max(bins[-1], axis[-1]))
    rows = Rows(count, framing.first_bin + first if are_bins else None, *ends)
    return rows, with_guard_nodes(axis)[first : first + count + 2]


def log_grid(f_min: float, f_max: float, count: int) -> Tensor:
    """`count` frequencies from `f_min` to `f_max`, in equal ratios.

    Example:
        >>> log_grid(110, 880, 4).round().tolist()
        [110.0, 220.0, 440.0, 880.0]
    """
    low, high = _checks.positive("f_min", f_min), _checks.positive("f_max", f_max)
    return _steps(math.log(low), math.log(high), count).exp()


def mel_grid(f_min: float, f_max: float, count: int, *, mel_scale: MelScale = "htk") -> Tensor:
    """`count` frequencies from `f_min` to `f_max`, equally spaced on the HTK or Slaney scale.

    Example:
        >>> mel_grid(0, 4000, 3).round().tolist()
        [0.0, 1114.0, 4000.0]
    """
    ends = [_checks.positive("f_min", f_min, or_zero=True), _checks.positive("f_max", f_max)]
    if _checks.one_of("mel_scale", mel_scale, ("htk", "slaney")) == "htk":
        low, high = (math.log1p(hz / 700) for hz in ends)
        return 700 * _steps(low, high, count).expm1()
    # Slaney's scale is linear to 1 kHz, which is 15 mels; then 27 mels make a factor of 6.4.
    step = math.log(6.4) / 27
    low, high = (0.015 * hz if hz < 1000 else 15 + math.log(hz / 1000) / step for hz in ends)
    mels = _steps(low, high, count)
    return torch.where(mels < 15, mels / 0.015, 1000 * ((mels - 15) * step).exp())


def mel_rows(
    sample_rate: float, f_min: float | None, f_max: float | None, n_mels: int, mel_scale: MelScale
) -> dict[str, Any]:
    """A grid and its crop that make torchaudio's mel filters, whose outer feet are the limits."""
    top = _checks.positive("sample_rate", sample_rate) / 2 if f_max is None else f_max
    count = _checks.whole_number("n_mels", n_mels, 1, _checks.MAX_N_FFT // 2)
    points = mel_grid(f_min or 0.0, top, count + 2, mel_scale=mel_scale)
    return {"grid": points, "f_min": float(points[1]), "f_max": float(points[-2])}


def _steps(low: float, high: float, count: int) -> Tensor:
    if low >= high:
        raise ValueError("f_min must be below f_max")
    count = _checks.whole_number("the number of rows", count, 2, _checks.MAX_N_FFT)
    return torch.linspace(low, high, count, dtype=torch.float64, device="cpu")
