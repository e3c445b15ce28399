"""The window under which a signal's impulses are clearest, and whether it is mostly impulses."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst.survey.window import WIDEST, gaussian_stft, loudest_part

_EXCERPT = 2**16  # samples
_ABOVE_NOISE, _RANGE = 5.0, 1e-3  # decibels count from so many times the noise, or the peak
_AS_GOOD, _LINES = 0.1, 0.65  # of the slopes: as good as the best, and clearly along time
_UPRIGHT = 0.6, 0.4  # at least, under that window and under one a quarter as long
_BRIEF = 0.8  # of the slopes lie in half of the time, which a steep chirp's do not


class ImpulseChoice(NamedTuple):
    """`sigma` is in samples."""

    sigma: float
    is_mostly_impulses: bool


def _slopes(size: Tensor, width: int, low: float, high: float) -> Tensor:
    """`(2, frames)`: the squared slopes of the STFT's magnitude along time and along frequency.

    Both are in the window's own units, so noise has as much of each. A click has the first alone,
    and a tone the second.
    """
    cycles = torch.fft.fftfreq(4 * width)[: len(size) - 1]
    # The lowest rows hold any offset and drift.
    is_kept = (cycles >= low) & (cycles <= high) & (cycles.abs() * width >= 0.5)
    slopes = size.diff(dim=1)[:-1], size.diff(dim=0)[:, :-1]
    return torch.stack([each[is_kept].square().sum(0) for each in slopes])


def _upright(slopes: Tensor) -> float:
    return float(slopes[0].sum() / slopes.sum().clamp(min=1e-30))


def _before_blur(shares: list[float]) -> int:
    """The first good width from which one up to twice as long makes the lines less upright."""
    for k, share in enumerate(shares):
        if (
            share >= max(max(shares) - 2 * _AS_GOOD, _LINES)
            and min(shares[k:][:3]) < share - _AS_GOOD / 2
        ):
            return k
    return len(shares)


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
    sizes = [gaussian_stft(x, each, each // 4, center=False).abs() for each in widths]
    slopes = [_slopes(*each, *band) for each in zip(sizes, widths, strict=True)]
    shares = list(map(_upright, slopes))
    noise = min(float(each.flatten()[::7].quantile(0.25)) for each in sizes)
    floor = max(_ABOVE_NOISE * noise, _RANGE * float(sizes[0].max()), 1e-30)
    good = [k for k, share in enumerate(shares) if share >= max(shares) - _AS_GOOD]
    best = good[(len(good) - 1) // 2]
    # Only in decibels do weak impacts count, which a window that suits the strong ones may blur.
    levels = [(each / floor).square().log1p() for each in sizes]
    in_decibels = [_upright(_slopes(*each, *band)) for each in zip(levels, widths, strict=True)]
    chosen = min(best, _before_blur(in_decibels))
    totals = slopes[max(best - 2, 0)].sum(0)
    is_brief = bool(totals[totals > totals.median()].sum() > _BRIEF * totals.sum())
    is_upright = max(shares) > _UPRIGHT[0] and shares[max(best - 4, 0)] > _UPRIGHT[1]
    return ImpulseChoice(widths[chosen], is_brief and is_upright)
