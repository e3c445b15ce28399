"""The window under which a signal's modes explain it most cheaply."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch

from torch_hosst.functional.trend import SEGMENT
from torch_hosst.kernels.threads import mapped
from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit.constants import KNOTS, NARROWEST
from torch_hosst.modes.fit.search import Search
from torch_hosst.modes.survey import best_window

_BELOW = 1 / 8  # of the window under which the plane is thinnest: where the ladder starts
_MANY = 16  # sigmas in a signal
_SHORT = 2**14  # samples, up to which several windows are searched in full
_FEWEST = 6  # bins of a periodogram that share a level


class Setting(NamedTuple):
    sigma: int
    taut_noise: bool


def whole_sigma(samples: float) -> int:
    """Near `samples`: a multiple of `KNOTS` whose frames the FFT takes quickly."""
    sizes = np.outer([4, 5, 6, 7], 2 ** np.arange(1, 20)).ravel()
    sizes = sizes[sizes % KNOTS == 0]
    return int(sizes[np.abs(np.log(sizes / max(samples, NARROWEST))).argmin()])


def widest_sigma(length: int) -> float:
    return max(NARROWEST, min(length, SEGMENT) / tuned.WINDOWS)


def _as_noise(left: np.ndarray, band: tuple[float, float], floor: float) -> float:
    """The cost of `left` as coloured noise: in sixteen bands, cut at each half octave from 0 Hz."""
    power = np.fft.fftshift(np.abs(np.fft.fft(left - left.mean())) ** 2) / len(left)
    first, last = (round((edge + 0.5) * len(power)) for edge in band)
    inside = power[min(first, len(power) - 1) : max(last, first + 1)]
    near = np.round(_FEWEST * np.sqrt(2) ** np.arange(40))
    cuts = np.r_[
        np.linspace(0, len(inside), 17).round(), len(power) // 2 - first + np.r_[-near, near]
    ]
    kept = [0]
    for cut in np.sort(cuts[cuts <= len(inside) - _FEWEST]):
        kept += [int(cut)] * int(cut >= kept[-1] + _FEWEST)
    return sum(2 * len(each) * math.log(each.mean() + floor) for each in np.split(inside, kept[1:]))


def cost(search: Search, x: np.ndarray, band: tuple[float, float]) -> float:
    """Of the modes, and of all that they leave of `x`, which is the same for every window."""
    floor = tuned.FINE_ENOUGH * float(np.var(x))
    left = _as_noise(x - (search.x - search.residual), band, floor)
    return left + search.price(search.modes) + tuned.TAUT_NOISE * search.taut_noise


def _loudest(x: np.ndarray, size: int) -> np.ndarray:
    starts = range(0, max(len(x) - size, 0) + 1, size // 2)
    return max((x[at : at + size] for at in starts), key=lambda part: np.abs(part).sum())


def best_search(
    x: np.ndarray,
    band: tuple[float, float],
    prepare: Callable[[Setting], Search],
    progress: Callable[[float], object],
) -> Search:
    """Glance at the loudest stretch under a ladder of windows. A short signal is then searched in
    full under the best few. `prepare` makes the search of the whole signal."""
    widest, whole = widest_sigma(len(x)), (-0.5 * np.iscomplexobj(x), 0.5)
    low, high = (None if edge == limit else edge for edge, limit in zip(band, whole, strict=True))
    seen = _loudest(x, SEGMENT).astype(np.complex64 if np.iscomplexobj(x) else np.float32)
    thinnest = best_window(
        torch.from_numpy(seen / np.abs(seen).max()), widest, low, high, False
    ).sigma
    excerpt = _loudest(x, max(_SHORT, round(tuned.EXCERPT * thinnest)))
    narrowest, costs = min(widest, 2 / (band[1] - band[0])), dict[Setting, float]()

    def glance(sigma: int) -> dict[Setting, float]:
        searches = [Search(excerpt, sigma, band)]
        if searches[0].has_humps:
            searches.append(Search(excerpt, sigma, band, taut_noise=True))
        return {Setting(sigma, s.taut_noise): cost(s.glance(), excerpt, band) for s in searches}

    def ranked(widths: Iterable[float]) -> list[Setting]:
        sigmas = {whole_sigma(np.clip(width, narrowest, widest)) for width in widths}
        for each in mapped(glance, sorted(sigmas - {setting.sigma for setting in costs})):
            costs.update(each)
        return sorted(costs, key=costs.__getitem__)

    # A window that spans much of the signal hides its changes, and so can look thin.
    lowest = min(thinnest, len(x) / _MANY) * _BELOW
    first = ranked(2 * thinnest / 2.0 ** np.arange(round(math.log2(2 * thinnest / lowest)) + 1))[
        0
    ].sigma
    best = ranked([first * 0.71, first * 1.41])
    if len(x) > _SHORT:
        return prepare(best[0]).run(progress)
    finals = mapped(lambda setting: prepare(setting).run(), best[: tuned.TRIES])
    return min(finals, key=lambda search: cost(search, x, band))


def search_at(
    x: np.ndarray,
    band: tuple[float, float],
    sigma: int,
    prepare: Callable[[Setting], Search],
    progress: Callable[[float], object],
) -> Search:
    """Under a window that the user chose."""
    plain, taut = Setting(sigma, False), Setting(sigma, True)
    if not (search := prepare(plain)).has_humps:
        return search.run(progress)
    is_better = cost(prepare(taut).glance(), x, band) < cost(search.glance(), x, band)
    return prepare(taut if is_better else plain).run(progress)
