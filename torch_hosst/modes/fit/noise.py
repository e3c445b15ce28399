"""The spectrum of the noise under the modes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torch_hosst.modes.fit.constants import QUIETEST

FRAME = 4  # sigmas, beyond which the window is below -100 dB
_CELLS = 2**20  # in a block of frames, which bounds the memory
TILE = (2, 12)  # frames and bins that share a measure of the noise's excess
_BANDS = 12  # at least, in which the noise's spectrum is measured; they narrow towards 0 Hz


def spectra(x: np.ndarray, sigma: int, hop: int, rates: np.ndarray) -> Iterator[torch.Tensor]:
    """Blocks `(frames, rates, bins)` of power under chirped Gaussians, `FRAME` sigmas long.

    Bins run from 0 for a real signal, and from -1/2 for a complex one. Rates are in cycles over
    sigma squared. White noise shows as its variance.
    """
    t = np.arange(-2 * sigma, 2 * sigma) / sigma
    windows = np.exp(-np.pi * t**2 * (1 + 1j * rates[:, None]))
    windows = torch.from_numpy((windows / np.linalg.norm(windows[0])).astype(np.complex64))
    padded = np.pad(x.astype(np.complex64 if np.iscomplexobj(x) else np.float32), 2 * sigma)
    frames = torch.from_numpy(padded).unfold(0, FRAME * sigma, hop)
    for block in frames.split(max(1, _CELLS // windows.numel())):
        values = torch.fft.fft(block[:, None] * windows)
        values = values.roll(2 * sigma, -1) if np.iscomplexobj(x) else values[..., : 2 * sigma + 1]
        yield values.real.square() + values.imag.square()


def bin_frequencies(x: np.ndarray, sigma: int) -> np.ndarray:
    return np.arange(-2 * sigma if np.iscomplexobj(x) else 0, 2 * sigma + np.isrealobj(x)) / (
        FRAME * sigma
    )


class Noise(NamedTuple):
    """The variance that white noise would need to match it, at some frequencies."""

    frequencies: np.ndarray
    levels: np.ndarray

    def at(self, frequency: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(frequency, self.frequencies, np.log(self.levels)))

    def lowest(self, other: "Noise") -> "Noise":
        return self._replace(levels=np.minimum(self.levels, other.at(self.frequencies)))

    def filled(self, ceiling: "Noise") -> "Noise":
        """A fit takes some noise with it. Raise such a notch towards its banks, up to `ceiling`."""
        banks = np.lib.stride_tricks.sliding_window_view(np.pad(self.levels, 3), 7).max(1)
        raised = np.minimum(banks, ceiling.at(self.frequencies))
        return self._replace(levels=np.maximum(self.levels, raised))


class NoiseExcess(NamedTuple):
    """By how much the noise exceeds its usual level, as breath does while a voice sings.

    `factors`, at least 1, are for tiles of `TILE` frames and bins of a window `sigma`.
    """

    factors: np.ndarray
    sigma: int
    lowest: float

    def at(self, time: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        places = (time * 2 / self.sigma + 0.5, (frequency - self.lowest) * FRAME * self.sigma + 0.5)
        across, up = (
            (place / size).astype(np.int64).clip(0, count - 1)
            for place, size, count in zip(places, TILE, self.factors.shape, strict=True)
        )
        return self.factors[across, up]


def estimate_excess(
    x: np.ndarray, sigma: int, noise: Noise, share: float, trust: float
) -> NoiseExcess:
    """From the weakest `share` of the cells in and around each tile, times `trust`."""
    frequencies = bin_frequencies(x, sigma)
    cells = torch.cat(list(spectra(x, sigma, sigma // 2, np.zeros(1))))[:, 0].numpy()
    margins = [(1, TILE[0]), (TILE[1], 2 * TILE[1])]
    cells = np.pad(cells / noise.at(frequencies).astype(np.float32), margins, "reflect")
    tiles = np.lib.stride_tricks.sliding_window_view(cells, (TILE[0] + 2, 3 * TILE[1]))[
        :: TILE[0], :: TILE[1]
    ]
    tiles = tiles.reshape(*tiles.shape[:2], -1)
    rank = int(share * tiles.shape[-1])
    levels = np.partition(tiles, rank)[..., rank] * (trust / -math.log(1 - share))
    return NoiseExcess(np.maximum(levels, 1), sigma, float(frequencies[0]))


def estimate_noise(x: np.ndarray, sigma: int, power: float, share: float) -> Noise:
    """From the weakest `share` of the cells in each band. `power` is the whole signal's."""
    hop = max(sigma // 2, len(x) // 2048)
    cells = torch.cat(list(spectra(x, sigma, hop, np.zeros(1))))[:, 0].numpy()
    cells = cells[1:-1] if len(cells) > 4 else cells  # The outer frames are half empty.
    frequencies, steps = bin_frequencies(x, sigma), [0.0]
    while steps[-1] < 0.5:
        steps.append(steps[-1] + max(min(0.5 * steps[-1], 0.5 / _BANDS), 2 / sigma, 24 / len(x)))
    edges = np.array(steps) * 0.5 / steps[-1]
    edges = np.concatenate([-edges[:0:-1], edges]) if np.iscomplexobj(x) else edges
    bands = np.split(cells, frequencies.searchsorted(edges[1:-1]), 1)
    levels = [np.quantile(band, share) / -math.log(1 - share) for band in bands]
    logs = np.log(np.maximum(levels, QUIETEST * power))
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
