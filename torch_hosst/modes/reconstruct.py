"""The paper's reconstruction: sum the squeezed plane around each ridge (section IV-B)."""

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.modes.ridges import checked_plane


def claims(
    frequency: Tensor, ridges: Tensor, half_width: float | Tensor, period: float | None = None
) -> Tensor:
    """Which ridge, if any, owns each frequency: the nearest, if it is within `half_width`.

    `frequency` is `(..., frames, k)` and `ridges` `(..., n_ridges, frames)`. The result is boolean
    `(n_ridges, ..., frames, k)`. With a `period`, distance is measured round a circle.
    """
    apart = (frequency - ridges.movedim(-2, 0)[..., None]).abs_()
    apart = apart if period is None else apart.minimum((period - apart).abs())
    owned = apart <= apart.amin(0).clamp_(max=half_width)
    taken = owned[0]
    for k in range(1, len(owned)):  # Of ridges that are equally near, the first has it.
        owned[k] &= ~taken
        taken = taken | owned[k]
    return owned


def checked_ridges(ridges: Tensor, frames: int, like: Tensor) -> Tensor:
    ridges = _checks.tensor("ridges", ridges, ("n_ridges", "frames"))
    if ridges.shape[-1] != frames:
        raise ValueError(f"ridges must have {frames} frames, got shape {tuple(ridges.shape)}")
    return ridges.detach().to(like.dtype.to_real()).to(like.device)


def reconstruct_modes(
    tfr: Tensor,
    frequencies: Tensor,
    ridges: Tensor,
    half_width: float | None = None,
    *,
    half_rows: int | None = None,
) -> Tensor:
    """Each mode at the frame centres: complex `(..., n_ridges, frames)`.

    For a real signal this is the mode's analytic signal, and the mode is its real part. At hop 1
    that is the waveform; at other hops use `decompose`. No row is counted twice: where bands
    overlap, it goes to the nearer ridge.

    Args:
        tfr: `(..., freq, frames)` from `FSSTN` or `WSSTN`.
        frequencies: `(freq,)` in Hz.
        ridges: `(..., n_ridges, frames)` in Hz.
        half_width: the paper's d, in Hz, measured from the row nearest to the ridge. 0 takes that
            row alone. By default it is five times the mean spacing of the rows.
        half_rows: the same in rows, in its place. Take this for wavelets, whose rows widen.

    Example:
        >>> from torch_hosst import FSSTN, extract_ridges
        >>> x = 3 * torch.cos(0.7 * torch.arange(1000))
        >>> fsst = FSSTN(2, n_fft=128, hop_length=1)
        >>> tfr = fsst(x)
        >>> mode = reconstruct_modes(tfr, fsst.frequencies, extract_ridges(tfr, fsst.frequencies))
        >>> torch.allclose(mode[0, 100:900].real, x[100:900], atol=1e-3)
        True
    """
    tfr, axis = checked_plane(tfr, frequencies)
    ridges = checked_ridges(ridges, tfr.shape[-1], tfr)
    spacing = float(axis[-1] - axis[0]) / max(1, len(axis) - 1)
    width = _checks.between("half_width", 5 * spacing if half_width is None else half_width, 0)
    nearest = torch.bucketize(ridges.contiguous(), (axis[1:] + axis[:-1]) / 2)
    if half_rows is not None:
        if half_width is not None:
            raise ValueError("give half_width or half_rows, not both")
        count = _checks.whole_number("half_rows", half_rows, 0)
        owned = claims(torch.arange(len(axis), device=axis.device), nearest, count)
    else:
        rounding = 4 * torch.finfo(torch.float32).eps * float(axis.abs().max())
        owned = claims(axis, axis[nearest], width + rounding)
    return torch.stack([torch.where(mine, tfr.mT, 0).sum(-1) for mine in owned], -2)
