"""Paths through time, frequency and chirp rate on which there is more than noise.

Frames are sigma / 2 apart and bins 1 / (4 sigma), so each step of `RATES` is a bin a frame. Two
modes that cross differ in rate, which carries each path through.
"""

import numpy as np
import torch
from torch.nn.functional import max_pool2d

from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit import loops
from torch_hosst.modes.fit.constants import KNOTS
from torch_hosst.modes.fit.joins import Track
from torch_hosst.modes.fit.noise import Noise, NoiseExcess, bin_frequencies, spectra

RATES = np.arange(-8, 9) / 2  # cycles over sigma squared
LEAKS = (1.0, 0.7, 0.03, 1e-4)  # of a ridge into a window whose line cuts it so many frames away
_STEPS = 10.0  # to a unit of a logarithm or of a gain, so that each fits in a byte
_ONE = 19.5  # the stored logarithm of 1, which leaves room for cells below the noise
_COSTS = loops.PathCosts(1 / _STEPS, tuned.BENDING, crossing=1.0, patience=tuned.DECISIVE)


def _around(power: torch.Tensor, frames: int, bins: int) -> torch.Tensor:
    wide = max_pool2d(power[None], (1, 2 * bins + 1), 1, (0, bins))
    return max_pool2d(wide, (2 * frames + 1, 1), 1, (frames, 0))[0]


def _evidence(
    residual: np.ndarray,
    model: np.ndarray,
    sigma: int,
    noise: Noise,
    excess: NoiseExcess,
    rows: slice,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gains `(frames, bins, rates)`, and for each frame and bin the highest power and its rate."""
    hop, frequencies = sigma // 2, bin_frequencies(residual, sigma)[rows]
    factors = excess.at(np.arange(0, len(residual) + 1, hop, dtype=np.int64)[:, None], frequencies)
    floor = torch.from_numpy(factors * noise.at(frequencies).astype(np.float32))
    if model.any():
        fitted = torch.cat(list(spectra(model, sigma, hop, np.zeros(1))))[:, 0, rows]
        floor = floor + tuned.MASKED * _around(fitted, 1, 6)
    # Logarithms of the power, which fit in a byte.
    logs = torch.empty(len(floor), len(RATES), floor.shape[1], dtype=torch.uint8)
    at = 0
    for block in spectra(residual, sigma, hop, RATES):
        here = slice(at, at := at + len(block))
        logs[here] = (
            ((block[..., rows] / floor[here, None]).log() * _STEPS + _ONE).add(0.5).clamp(0, 255)
        )
    peaks, rates = logs.max(1)
    peaks = ((peaks - _ONE) / _STEPS).exp()
    # A window of the wrong rate sees a little of every ridge that its own line cuts.
    reach, side = len(LEAKS) - 1, (len(LEAKS) - 1) * (len(RATES) // 2)
    near = torch.nn.functional.pad(_around(peaks, 0, 3), (side, side, reach, reach))
    gains = torch.empty(*floor.shape, len(RATES), dtype=torch.int8)
    for r in range(len(RATES)):
        rival = torch.full_like(peaks, tuned.STRONG)
        for step in range(-reach, reach + 1):
            line = near[reach + step :, side + step * (r - len(RATES) // 2) :]
            rival = rival.maximum(LEAKS[abs(step)] * line[: len(peaks), : peaks.shape[1]])
        power = ((logs[:, r] - _ONE) / _STEPS).exp() * (tuned.STRONG / rival)
        gains[..., r] = ((power - tuned.LIKELY) / _COSTS.worth).round()
    return gains.numpy(), peaks.numpy(), rates.numpy()


def find_tracks(
    residual: np.ndarray,
    model: np.ndarray,
    sigma: int,
    noise: Noise,
    excess: NoiseExcess,
    band: tuple[float, float],
    most: int | None,
) -> list[Track]:
    """Grow a path from each peak of `residual`, strongest first. `model` is fitted already."""
    frequencies = bin_frequencies(residual, sigma)
    low, high = map(int, frequencies.searchsorted(band))
    if low >= high:
        return []
    skirt = len(LEAKS) * (len(RATES) // 2)  # A ridge this far outside the band can leak in.
    wider = slice(max(0, low - skirt), high + skirt)
    rows, frequencies = slice(low - wider.start, high - wider.start), frequencies[low:high]
    evidence = _evidence(residual, model, sigma, noise, excess, wider)
    gains, peaks, rates = (np.ascontiguousarray(array[:, rows]) for array in evidence)
    del evidence
    # A larger plane has more chances to look like a track.
    chances = max(0.0, np.log(peaks.size / 4096))
    is_peak = (peaks > tuned.SEED + 0.8 * chances) & (
        peaks == _around(torch.from_numpy(peaks), 1, 2).numpy()
    )
    seeds = np.argwhere(is_peak)[np.argsort(-peaks[is_peak], kind="stable")]
    taken, cover = np.zeros(peaks.shape, bool), np.zeros(peaks.shape, np.float32)
    scratch = np.zeros((len(peaks) + 1, loops.BEAM * len(RATES)), np.int16)
    beside, found = np.arange(-12, 13), []
    for frame, row in seeds.tolist():
        if (
            taken[frame, row]
            or gains[frame, row, rates[frame, row]] * _COSTS.worth < tuned.SEED - tuned.LIKELY
        ):
            continue
        # A crossing is the strongest place of all and tells nothing of the way, so the path is
        # made from one of its ends, back through the seed.
        ahead, _ = loops.follow(
            gains, taken, (frame, row, int(rates[frame, row])), 1, _COSTS, scratch
        )
        last = frame + len(ahead) - 1
        path, score = loops.follow(gains, taken, (last, *ahead[-1].tolist()), -1, _COSTS, scratch)
        frames, (bins, slopes) = np.arange(last - len(path) + 1, last + 1), path[::-1].T
        if (
            score + _COSTS.worth * gains[last, bins[-1], slopes[-1]]
            < tuned.DECISIVE + 2.5 * chances
        ):
            continue
        cells = frames[:, None], (bins[:, None] + beside).clip(0, len(frequencies) - 1)
        width = np.hypot(1, RATES[slopes])[:, None]
        is_near = np.abs(beside) <= 1.5 + 1.5 * width
        power = np.where(taken[frames, bins], 0, peaks[frames, bins])
        taken[np.broadcast_to(cells[0], is_near.shape)[is_near], cells[1][is_near]] = True
        cover[cells] += peaks[frames, bins][:, None] * np.exp(
            -2 * np.pi * (beside / 4 / width) ** 2
        )
        found.append((frames, bins, power))
        if len(found) == most:
            break
    tracks, intervals = [], -(-len(residual) * KNOTS // sigma)
    for frames, bins, power in found:
        knots = frames * (KNOTS // 2)
        places = np.arange(
            max(0, knots[0] - tuned.MARGIN), min(intervals, knots[-1] + tuned.MARGIN)
        )
        others = (cover[frames, bins] - peaks[frames, bins]).clip(0)
        frequency, others = (np.interp(places + 0.5, knots, v) for v in (frequencies[bins], others))
        power = np.interp(places + 0.5, knots, power, 0, 0)
        tracks.append(Track(int(places[0]), frequency, power, others))
    return tracks
