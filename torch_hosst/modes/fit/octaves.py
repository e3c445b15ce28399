"""Cutting many octaves into bands that no mode leaves, so that each can have its own window."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.filters.trend import detrend as without_trend
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.modes.fit.constants import NARROWEST_BAND, VALLEY
from torch_hosst.modes.fit.find import find_modes
from torch_hosst.modes.fit.gather import strongest
from torch_hosst.modes.fit.result import FitResult

_VOICES = 8  # rows to an octave: enough to show a valley


def find_by_octaves(
    x: np.ndarray,
    wsst: WSSTN,
    band: tuple[float, float],
    n_modes: int | None,
    progress: Callable[[float], object] = lambda _: None,
    detrend: bool = True,
) -> FitResult:
    """`find_modes` in each band. The result's `sigma` is the widest that found a mode."""
    bands, parts = _quiet_cuts(torch.from_numpy(x), wsst, band), []
    for done, each in enumerate(bands):

        def tell(share: float, done: int = done) -> object:
            return progress((done + share) / len(bands))

        parts.append(find_modes(x, each, None, None, tell, detrend))
    lines = [line for part in parts for line in part.lines]
    parts = [part for part in parts if part.modes]
    if not parts:
        return FitResult([], 1.0, 0, {}, band, lines=lines)
    weights = {piece: weight for part in parts for piece, weight in part.weights.items()}
    sigma = max(part.sigma for part in parts)
    modes = strongest([mode for part in parts for mode in part.modes], n_modes, sigma)
    return FitResult(modes, parts[0].scale, sigma, weights, band, parts[0].dropouts, lines)


@torch.no_grad()
def _quiet_cuts(x: Tensor, like: WSSTN, band: tuple[float, float]) -> list[tuple[float, float]]:
    """`band`, in cycles a sample, cut where the wavelet plane of `(time,)` stays empty."""
    rows = like.axis.original.abs() / like.sample_rate
    cycles, high = like.filters.current_cycles(), float(rows.max())
    low = max(float(rows.min()), 2 * cycles / len(x))  # A slower mode does not fit.
    bands = [side for side in ((band[0], -low), (low, band[1])) if side[0] < side[1]]
    if high < low * 4**NARROWEST_BAND or not x.any():
        return bands
    gamma, x = like.filters.wavelet.gamma, x.cpu() / x.abs().max().cpu()
    wsst = WSSTN(
        f_min=low,
        f_max=high,
        voices=_VOICES,
        cycles=cycles,
        wavelet="morlet" if gamma is None else ("morse", gamma),
        hop_length=max(1, int(cycles / high / 2), len(x) // 2**14),
        estimator="pooled",
        pad_mode="constant",
        onesided=not x.is_complex(),
    )
    hertz = wsst.frequencies
    is_inside = hertz.abs()[:, None] > 2 * wsst.cone(len(x))
    peaks = (wsst(without_trend(x, sigma=cycles / low)).abs() * is_inside).amax(-1).numpy()
    found: list[tuple[float, float]] = []
    for start, stop in bands:
        inside = ((hertz >= start) & (hertz <= stop)).numpy()
        cuts = hertz.numpy()[inside][_valleys(peaks[inside])].tolist()
        found += itertools.pairwise([start, *cuts, stop])
    return found


def _valleys(peaks: np.ndarray) -> list[int]:
    """The middle of the deepest, and then those of each side."""
    least = math.ceil(NARROWEST_BAND * _VOICES)
    if len(peaks) < 2 * least:
        return []
    wide = np.lib.stride_tricks.sliding_window_view(np.pad(peaks, 1, "edge"), 3).max(1)
    sides = np.minimum(np.maximum.accumulate(peaks), np.maximum.accumulate(peaks[::-1])[::-1])
    depth = wide / (sides + 1e-3 * peaks.max() + 1e-30) + (sides < 1e-3 * peaks.max())
    at = int(depth.argmin())
    if depth[at] > VALLEY:
        return []
    low, high = at, at
    while depth[low - 1] < max(2 * depth[at], VALLEY / 2) and low > 1:
        low -= 1
    while depth[high + 1] < max(2 * depth[at], VALLEY / 2) and high < len(peaks) - 2:
        high += 1
    at = (low + high) // 2
    return [*_valleys(peaks[:at]), at, *(at + each for each in _valleys(peaks[at:]))]
