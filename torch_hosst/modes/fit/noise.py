"""The spectrum of the noise under the modes."""

import math
from typing import NamedTuple

import numpy as np

from torch_hosst.modes.fit.constants import BESIDE_SILENCE, QUIETEST
from torch_hosst.modes.fit.planes import FRAME, bin_frequencies, spectrogram
from torch_hosst.survey.pulses import runs

TILE = (2, 12)  # frames and bins that share a measure of the noise's excess
_APART = 2  # bins: nearer ones tell the same
_CHANCE = 0.3  # over the share of cells that is measured: an excess that steady noise may show
_ENOUGH = 2**18  # cells, for the noise's usual spectrum
_BLOCKS = 512  # in which silence is sought
_BANDS = 12  # at least, in which the noise's spectrum is measured; they narrow towards 0 Hz


class Noise(NamedTuple):
    """The variance that white noise would need to match it, at some frequencies."""

    frequencies: np.ndarray
    levels: np.ndarray

    def at(self, frequency: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(frequency, self.frequencies, np.log(self.levels)))

    def lowest(self, other: "Noise") -> "Noise":
        return self._replace(levels=np.minimum(self.levels, other.at(self.frequencies)))

    def smoothed(self) -> "Noise":
        """Without its humps: nowhere steeper than brown noise."""
        away = np.maximum(
            np.abs(self.frequencies), np.abs(self.frequencies[self.frequencies != 0]).min() / 2
        )
        rise = np.maximum(away / away[:, None], away[:, None] / away) ** 2
        return self._replace(levels=(self.levels * rise).min(1))

    def filled(self, ceiling: "Noise") -> "Noise":
        """A fit takes some noise with it. Raise such a notch towards its banks, up to `ceiling`."""
        banks = np.lib.stride_tricks.sliding_window_view(np.pad(self.levels, 3), 7).max(1)
        raised = np.minimum(banks, ceiling.at(self.frequencies))
        return self._replace(levels=np.maximum(self.levels, raised))


class NoiseExcess(NamedTuple):
    """By how much the noise exceeds its usual level, as breath does while a voice sings.

    `factors`, at least 1, are for tiles of `TILE` frames and bins of a window `sigma`. They
    multiply no level above a tile's `limits`, since a narrow hump had no part in the measure.
    """

    factors: np.ndarray
    limits: np.ndarray
    sigma: int
    lowest: float

    def _tiles(self, time: np.ndarray, frequency: np.ndarray) -> tuple[np.ndarray, ...]:
        places = (time * 2 / self.sigma + 0.5, (frequency - self.lowest) * FRAME * self.sigma + 0.5)
        return tuple(
            np.minimum(np.maximum((place / size).astype(np.int64), 0), count - 1)
            for place, size, count in zip(places, TILE, self.factors.shape, strict=True)
        )

    def at(self, noise: Noise, time: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """The noise with its excess."""
        (across, up), usual = self._tiles(time, frequency), noise.at(frequency)
        return np.maximum(usual, self.factors[across, up] * np.minimum(usual, self.limits[up]))

    def plane(self, noise: Noise, length: int, frequencies: np.ndarray) -> np.ndarray:
        """The same in every frame."""
        across, up = self._tiles(np.arange(0.0, length + 1, self.sigma // 2), frequencies)
        usual = noise.at(frequencies).astype(np.float32)
        levels = self.factors.take(up, 1) * np.minimum(usual, self.limits[up])
        return np.maximum(levels, usual, out=levels).take(across, 0)


def estimate_excess(x: np.ndarray, sigma: int, noise: Noise, share: float) -> NoiseExcess:
    """From the weakest `share` of the cells in and around each tile."""
    frequencies, (across, up) = bin_frequencies(x, sigma), (TILE[0], TILE[1] // _APART)
    cells = spectrogram(x, sigma, sigma // 2)[:, ::_APART]
    usual = noise.at(frequencies[::_APART]).astype(np.float32)
    cells = np.pad(cells / usual, [(1, across), (up, 2 * up)], "reflect")
    usual = np.lib.stride_tricks.sliding_window_view(np.pad(usual, (up, 2 * up), "reflect"), 3 * up)
    limits = 2 * np.sort(usual[::up])[:, 3 * up // 2]
    tiles = np.lib.stride_tricks.sliding_window_view(cells, (across + 2, 3 * up))[::across, ::up]
    tiles = tiles.reshape(*tiles.shape[:2], -1)
    rank = int(share * tiles.shape[-1])
    levels = np.sort(tiles)[..., rank] * (1 / -math.log(1 - share))
    return NoiseExcess(
        np.maximum(levels - _CHANCE / share, 1), limits, sigma, float(frequencies[0])
    )


def least_noise(x: np.ndarray) -> float:
    """The variance that is allowed for however clean `x` is.

    No mode can fit a sudden start or stop. Judged by the silence beside it, what is left there
    would outweigh all else.
    """
    energy = np.r_[0, np.cumsum(np.abs(x) ** 2)]
    power, step = energy[-1] / len(x), max(4, len(x) // _BLOCKS)
    levels = np.diff(energy[::step]) / step
    for start, stop in runs(levels < BESIDE_SILENCE * power):
        reach = (stop - start) // 8
        beside = np.r_[levels[max(start - reach, 0) : start], levels[stop : stop + reach], 0]
        if reach > 0 and beside.max() > 0.5 * power:
            return float(BESIDE_SILENCE * power)
    return float(QUIETEST * power)


def estimate_noise(x: np.ndarray, sigma: int, least: float, share: float) -> Noise:
    """From the weakest `share` of the cells in each band. `least` is from `least_noise`."""
    hop = max(sigma // 2, min(2 * sigma * len(x) // _ENOUGH, len(x) // 64))
    cells = spectrogram(x, sigma, hop)
    cells = cells[1:-1] if len(cells) > 4 else cells  # The outer frames are half empty.
    frequencies, steps = bin_frequencies(x, sigma), [0.0]
    while steps[-1] < 0.5:
        steps.append(steps[-1] + max(min(0.5 * steps[-1], 0.5 / _BANDS), 2 / sigma, 24 / len(x)))
    edges = np.array(steps) * 0.5 / steps[-1]
    edges = np.concatenate([-edges[:0:-1], edges]) if np.iscomplexobj(x) else edges
    bands = np.split(cells, frequencies.searchsorted(edges[1:-1]), 1)
    levels = [np.sort(b, None)[int(share * b.size)] / -math.log(1 - share) for b in bands]
    logs = np.log(np.maximum(levels, least))
    # Draw each band towards the common level, as far as chance explains the differences.
    chance = (1 / share) / (np.diff(edges) * min(len(x), len(cells) * sigma))
    apart = logs - np.average(logs, weights=1 / chance)
    spread = max(0.0, float(np.mean(apart**2) - 1.5 * chance.mean()))
    logs -= apart * chance / (chance + spread)
    # Noise that rises towards an end of the spectrum goes on rising to it.
    ends = (
        logs[[0, -1]]
        + (logs[[0, -1]] - logs[[min(1, len(logs) - 1), -min(2, len(logs))]]).clip(0) / 2
    )
    places = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
    return Noise(places, np.exp(np.r_[ends[0], logs, ends[1]]))
