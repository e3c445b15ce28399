"""The window under which a signal's impulses are clearest, and whether it is mostly impulses."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst.survey.window import WIDEST, gaussian_stft, loudest_part

_EXCERPT = 2**16  # samples
_AS_GOOD = 0.1
_UPRIGHT = 0.6, 0.4  # at least, under that window and under one a quarter as long
_BRIEF = 0.8  # of the slopes lie in half of the time, which a steep chirp's do not


class ImpulseChoice(NamedTuple):
    """`sigma` is in samples."""

    sigma: float
    is_mostly_impulses: bool


def _slopes(x: Tensor, width: int, low: float, high: float) -> Tensor:
    """`(2, frames)`: the squared slopes of the STFT's magnitude along time and along frequency.

    Both are in the window's own units, so noise has as much of each. A click has the first alone,
    and a tone the second.
    """
    size = gaussian_stft(x, width, width // 4, center=False).abs()
    cycles = torch.fft.fftfreq(4 * width)[: len(size) - 1]
    # The lowest rows hold any offset and drift.
    is_kept = (cycles >= low) & (cycles <= high) & (cycles.abs() * width >= 0.5)
    slopes = size.diff(dim=1)[:-1], size.diff(dim=0)[:, :-1]
    return torch.stack([each[is_kept].square().sum(0) for each in slopes])


def impulse_window(
    x: Tensor, widest: float, low: float | None, high: float | None
) -> ImpulseChoice:
    """The middle of the widths under which the lines of an excerpt stand most upright.

    Only what lies from `low` to `high` cycles a sample counts.
    """
    x = loudest_part(x, _EXCERPT)
    widths = [4, *(size << k for k in range(10) for size in (8, 12))]
    widths = [each for each in widths if each <= min(widest, WIDEST, len(x) / 8)]
    if not widths:
        return ImpulseChoice(min(widest, 3.0), False)
    band = -0.5 if low is None else low, 0.5 if high is None else high
    slopes = [_slopes(x, each, *band) for each in widths]
    shares = [float(each[0].sum() / each.sum().clamp(min=1e-30)) for each in slopes]
    good = [k for k, share in enumerate(shares) if share >= max(shares) - _AS_GOOD]
    best = good[(len(good) - 1) // 2]
    totals = slopes[max(best - 2, 0)].sum(0)
    is_brief = bool(totals[totals > totals.median()].sum() > _BRIEF * totals.sum())
    is_upright = max(shares) > _UPRIGHT[0] and shares[max(best - 4, 0)] > _UPRIGHT[1]
    return ImpulseChoice(widths[best], is_brief and is_upright)
