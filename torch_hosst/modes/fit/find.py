"""One signal's modes, each held only where it lives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torch_hosst.functional.trend import SEGMENT, find_trends
from torch_hosst.modes.fit.constants import NARROWEST, NEAR, ROUNDING
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.noise import FRAME
from torch_hosst.modes.fit.search import Search
from torch_hosst.modes.fit.splines import middles
from torch_hosst.modes.fit.window import best_search, search_at, whole_sigma, widest_sigma


class Found(NamedTuple):
    """The modes in order of mean frequency, each a list of pieces that do not overlap in time.

    The pieces are of the signal over `scale`, and `sigma` is in samples. `weights` are those
    that each piece was fitted with.
    """

    modes: list[list[Mode]]
    scale: float
    sigma: int
    weights: dict[Mode, np.ndarray]


def _energy(piece: Mode) -> float:
    return piece.step * float(np.sum(middles(piece.amplitude) ** 2))


def mean_frequency(pieces: Sequence[Mode]) -> float:
    """In cycles a sample, weighted by power."""
    moments = [piece.step * middles(piece.amplitude) ** 2 @ piece.frequency for piece in pieces]
    return float(sum(moments) / (sum(map(_energy, pieces)) + 1e-300))


def gathered(pieces: Sequence[Mode], count: int, sigma: int) -> list[list[Mode]]:
    """The strongest `count`. Each other piece resumes one of them if it can, or is left out."""

    def leap(piece: Mode, mode: list[Mode]) -> float:
        gaps = [
            max(other.span.start - piece.span.stop, piece.span.start - other.span.stop)
            for other in mode
        ]
        nearest = mode[int(np.argmin(gaps))]
        apart = abs(mean_frequency([piece]) - mean_frequency([nearest]))
        is_near = apart < max(NEAR / sigma, 0.4 * abs(mean_frequency([nearest])))
        return apart if is_near and min(gaps) >= 0 else np.inf

    ordered = sorted(pieces, key=_energy, reverse=True)
    modes = [[piece] for piece in ordered[:count]]
    for piece in ordered[count:]:
        leaps = [leap(piece, mode) for mode in modes]
        if min(leaps) < np.inf:
            modes[int(np.argmin(leaps))].append(piece)
    return modes


def find_modes(
    x: np.ndarray,
    band: tuple[float, float],
    sigma: float | None,
    n_modes: int | None,
    progress: Callable[[float], object] = lambda _: None,
    detrend: bool = True,
) -> Found:
    """`x` is finite, `band` is in cycles a sample, and `progress` is told the share done."""
    scale = float(np.abs(x).max())
    if len(x) < FRAME * NARROWEST or (x == x[0]).all():
        return Found([], 1.0, 0, {})
    rounding = ROUNDING * np.finfo(x.dtype).eps
    x = x.astype(np.result_type(x, np.float64)) / scale

    def steadied(width: float, fastest: float) -> tuple[np.ndarray, float]:
        """Also the frequency below which what is left of a drift would pass for a mode."""
        segments = np.split(x[None], range(SEGMENT, len(x), SEGMENT), 1)
        if not detrend or (trend := find_trends(segments, width, fastest)[0]) is None:
            return x, 0.0
        return trend.remove(torch.from_numpy(x)).numpy(), min(2 * trend.cutoff, band[1] / 2)

    def prepare(width: int, flat_noise: bool) -> Search:
        signal, lowest = steadied(width, 0.5 / width)
        return Search(signal, width, band, lowest, flat_noise)

    widest = widest_sigma(len(x), band)
    if (steady := steadied(widest, 2 / widest)[0]).std() < rounding:
        return Found([], 1.0, 0, {})
    if sigma is None:
        search = best_search(steady, band, prepare, progress)
    else:
        search = search_at(whole_sigma(min(sigma, len(x) / 2)), prepare, progress)
    modes = gathered(search.modes, n_modes or len(search.modes), search.sigma)
    weights = {mode: search.weights(mode) for mode in search.modes}
    return Found(sorted(modes, key=mean_frequency), scale, search.sigma, weights)
