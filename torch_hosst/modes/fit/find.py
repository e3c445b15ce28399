"""From one signal to its modes: inpaint, choose a window, search, and check the answer."""

from collections.abc import Callable

import numpy as np
import torch

from torch_hosst.functional.filters.trend import SEGMENT, find_trends
from torch_hosst.modes.fit.band import attenuate
from torch_hosst.modes.fit.constants import CLOSER_LOOK, LEAST_BAND, NARROWEST, ROUNDING
from torch_hosst.modes.fit.faults import inpaint
from torch_hosst.modes.fit.gather import as_modes, strongest
from torch_hosst.modes.fit.notes import is_within, mean_frequency
from torch_hosst.modes.fit.planes import FRAME
from torch_hosst.modes.fit.residual import spectral_peaks
from torch_hosst.modes.fit.result import FitResult
from torch_hosst.modes.fit.search import Search
from torch_hosst.modes.fit.window import Setting, best_search, search_at, whole_sigma, widest_sigma


def _widened(band: tuple[float, float], least: float, is_complex: bool) -> tuple[float, float]:
    more = max(0.0, least - (band[1] - band[0])) / 2
    return max(band[0] - more, -0.5 * is_complex), min(band[1] + more, 0.5)


def find_modes(
    x: np.ndarray,
    band: tuple[float, float],
    sigma: float | None,
    n_modes: int | None,
    progress: Callable[[float], object] = lambda _: None,
    detrend: bool = True,
) -> FitResult:
    """`x` is finite, `band` is in cycles a sample, and `progress` is told the share done."""
    if len(x) < FRAME * NARROWEST or (x == x[0]).all():
        return FitResult([], 1.0, 0, {}, band)
    asked, band = band, _widened(band, LEAST_BAND / len(x), np.iscomplexobj(x))
    scale, rounding = float(np.abs(x).max()), ROUNDING * np.finfo(x.dtype).eps
    x, dropouts, impulses = inpaint(x.astype(np.result_type(x, np.float64)) / scale)

    def steadied(signal: np.ndarray, width: float, fastest: float) -> tuple[np.ndarray, float]:
        """Also the frequency below which what is left of a drift would pass for a mode."""
        segments = np.split(signal[None], range(SEGMENT, len(x), SEGMENT), 1)
        if not detrend or (trend := find_trends(segments, width, fastest)[0]) is None:
            return signal, 0.0
        return trend.remove(torch.from_numpy(signal)).numpy(), min(2 * trend.cutoff, band[1] / 2)

    def prepare(setting: Setting, known: np.ndarray | None = None) -> Search:
        signal, lowest = steadied(
            x if known is None else x - known, setting.sigma, 0.5 / setting.sigma
        )
        return Search(signal, setting.sigma, band, lowest, setting.smooth_noise_floor, known)

    widest = widest_sigma(len(x))
    if (steady := steadied(x, widest, 0.5 / widest)[0]).std() < rounding:
        return FitResult([], 1.0, 0, {}, band)
    steady = attenuate(steady, whole_sigma(min(widest, 16 / (band[1] - band[0]))), band)
    if band != asked:  # A search's own window could not part the band from its neighbours.
        x = steady
    if sigma is None:
        searches = [best_search(steady, band, prepare, progress)]
    else:
        searches = [search_at(steady, band, whole_sigma(min(sigma, len(x) / 2)), prepare, progress)]

    # One window may be too short for a faint or a slow mode beside quick ones.
    width, model = searches[0].sigma, searches[0].model
    longer = whole_sigma(min(CLOSER_LOOK * width, widest))
    lines = spectral_peaks(steady - model, model, longer, band)
    if len(lines) and sigma is None and longer >= 2 * width:
        searches.append(prepare(Setting(longer, False), model).run())
        model = model + searches[1].model
        lines = spectral_peaks(steady - model, model, longer, band)
    weights = {mode: search.weights(mode) for search in searches for mode in search.modes}
    pieces = [piece for piece in weights if not is_within(piece, dropouts)]
    modes = as_modes(pieces, dropouts + impulses, width)
    if band != asked:
        modes = [mode for mode in modes if asked[0] <= mean_frequency(mode) <= asked[1]]
        lines = lines[(asked[0] <= lines) & (lines <= asked[1])]
    modes = strongest(modes, n_modes, width)
    return FitResult(modes, scale, width, weights, asked, dropouts, lines.tolist())
