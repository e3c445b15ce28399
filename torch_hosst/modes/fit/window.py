"""The window under which a signal's modes explain it most cheaply."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from torch_hosst.functional.filters.trend import SEGMENT
from torch_hosst.kernels.threads import mapped
from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit.constants import KNOTS, NARROWEST
from torch_hosst.modes.fit.notes import duration, mean_frequency
from torch_hosst.modes.fit.search import Search
from torch_hosst.survey.window import best_window

_BELOW = 1 / 8  # of the window under which the plane is thinnest: the shortest that is tried
_MANY = 16  # sigmas in a signal
_SHORT = 2**15  # samples, up to which several windows are searched in full
_FEWEST = 6  # bins of a periodogram that share a level


Key = TypeVar("Key")


class Setting(NamedTuple):
    sigma: int
    smooth_noise_floor: bool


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


class Score(NamedTuple):
    cost: float  # of the modes, and of all that they leave
    left: float  # the power of that
    smooth_noise_floor: bool
    frequencies: np.ndarray  # of the modes, in order
    are_steady: bool  # in amplitude


def score(search: Search, x: np.ndarray, band: tuple[float, float]) -> Score:
    """`x` is the same for every window, whatever drift the search has set aside."""
    floor, left = tuned.FINE_ENOUGH * float(np.var(x)), x - search.model
    cost = _as_noise(left, band, floor) + search.price(search.modes)
    cost += tuned.SMOOTH_NOISE_FLOOR * search.smooth_noise_floor
    frequencies = np.sort([mean_frequency([mode]) for mode in search.modes])
    are_steady = all(duration(mode) > tuned.STEADY * mode.length for mode in search.modes)
    return Score(
        cost, float(np.var(left)) + 10 * floor, search.smooth_noise_floor, frequencies, are_steady
    )


def _are_sidebands(many: Score, few: Score) -> bool:
    """Under a long window a regular vibrato is a row of steady lines, which cost less than it."""
    is_fewer = 0 < tuned.SIDEBANDS * len(few.frequencies) <= len(many.frequencies)
    return is_fewer and few.are_steady and few.left < 1.2 * many.left


def _for_vibrato(best: Score) -> list[float]:
    """The windows that would show these modes as one, if they lie like sidebands."""
    if len(best.frequencies) < tuned.SIDEBANDS:
        return []
    spacing = float(np.median(np.diff(best.frequencies)))
    is_band = 0 < tuned.SIDEBANDS * spacing < np.quantile(np.abs(best.frequencies), 0.25)
    return [0.1 / spacing, 0.2 / spacing] if is_band else []


def _ranked(scores: dict[Key, Score]) -> list[Key]:
    """By cost. But a window that does not see the lines takes them for a hump of noise, which is
    cheap to describe. So one comes last if it leaves far more than another that measured the noise.
    """
    least = min(
        (each.left for each in scores.values() if not each.smooth_noise_floor), default=np.inf
    )

    def rank(key: Key) -> tuple[bool, bool, float]:
        own = scores[key]
        return (
            own.left > tuned.UNEXPLAINED * least,
            any(_are_sidebands(own, o) for o in scores.values()),
            own.cost,
        )

    return sorted(scores, key=rank)


def _loudest(x: np.ndarray, size: int) -> np.ndarray:
    starts = range(0, max(len(x) - size, 0) + 1, size // 2)
    return max((x[at : at + size] for at in starts), key=lambda part: np.abs(part).sum())


def best_search(
    x: np.ndarray,
    band: tuple[float, float],
    prepare: Callable[[Setting], Search],
    progress: Callable[[float], object],
) -> Search:
    """Fit the loudest stretch coarsely under a range of windows. A short signal is then searched in
    full under the best few. `prepare` makes the search of the whole signal."""
    widest, whole = widest_sigma(len(x)), (-0.5 * np.iscomplexobj(x), 0.5)
    low, high = (None if edge == limit else edge for edge, limit in zip(band, whole, strict=True))
    seen = _loudest(x, SEGMENT).astype(np.complex64 if np.iscomplexobj(x) else np.float32)
    thinnest = best_window(
        torch.from_numpy(seen / np.abs(seen).max()), widest, low, high, False, True
    ).sigma
    excerpt = _loudest(x, max(_SHORT // 2, round(tuned.EXCERPT * thinnest)))
    narrowest, scores = min(widest, 2 / (band[1] - band[0])), dict[Setting, Score]()

    def coarse_fit(sigma: int) -> dict[Setting, Score]:
        searches = [Search(excerpt, sigma, band)]
        if searches[0].has_humps:
            searches.append(Search(excerpt, sigma, band, smooth_noise_floor=True))
        return {
            Setting(sigma, s.smooth_noise_floor): score(s.coarse_fit(), excerpt, band)
            for s in searches
        }

    def ranked(widths: Iterable[float]) -> list[Setting]:
        sigmas = {whole_sigma(np.clip(width, narrowest, widest)) for width in widths}
        for each in mapped(coarse_fit, sorted(sigmas - {setting.sigma for setting in scores})):
            scores.update(each)
        return _ranked(scores)

    # A window that spans much of the signal hides its changes, and so can look thin.
    lowest = min(thinnest, len(x) / _MANY) * _BELOW
    rungs = round(math.log2(2 * thinnest / lowest)) + 1
    first = ranked(2 * thinnest / 2**k for k in range(rungs))[0]
    first = ranked(_for_vibrato(scores[first]))[0]
    best = ranked([first.sigma * 0.71, first.sigma * 1.41])
    if len(x) > _SHORT:
        return prepare(best[0]).run(progress)
    finals = mapped(lambda setting: prepare(setting).run(), best[: tuned.TRIES])
    return _ranked({search: score(search, x, band) for search in finals})[0]


def search_at(
    x: np.ndarray,
    band: tuple[float, float],
    sigma: int,
    prepare: Callable[[Setting], Search],
    progress: Callable[[float], object],
) -> Search:
    """Under a window that the user chose."""
    plain, smoothed = Setting(sigma, False), Setting(sigma, True)
    if not (search := prepare(plain)).has_humps:
        return search.run(progress)
    is_better = (
        score(prepare(smoothed).coarse_fit(), x, band).cost
        < score(search.coarse_fit(), x, band).cost
    )
    return prepare(smoothed if is_better else plain).run(progress)
