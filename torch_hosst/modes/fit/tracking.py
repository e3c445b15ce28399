"""Paths through time, frequency and chirp rate on which there is more than noise.

Frames are sigma / 2 apart and bins 1 / (4 sigma), so each step of `RATES` is a bin a frame. Two
modes that cross differ in rate, which carries each path through.
"""

import numpy as np

from torch_hosst.modes.fit import beam
from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit.constants import KNOTS
from torch_hosst.modes.fit.joins import ModeTrack
from torch_hosst.modes.fit.noise import Noise, NoiseExcess
from torch_hosst.modes.fit.planes import (
    RATES,
    bin_frequencies,
    chirped,
    maximum_filter,
    spectrogram,
)

_COSTS = tuned.STRONG, tuned.LIKELY, tuned.BENDING, tuned.DECISIVE
_SMOOTH = 12  # bins on each side, in which even the fastest chirp falls away
_LINGERS = 32  # frames for which a loud source keeps its noise
_LEAST_SPENT = 0.25  # of a track through the whole signal, which is what the shortest costs
_SKIRT = len(beam.LEAKS) * (len(RATES) // 2)  # bins outside the band from which a ridge leaks in


def _floor(
    residual: np.ndarray,
    model: np.ndarray,
    sigma: int,
    noise: Noise,
    excess: NoiseExcess,
    rows: slice,
) -> np.ndarray:
    """`(frames, rows)`: the power above which a new mode must stand."""
    frequencies, hop = bin_frequencies(residual, sigma)[rows], sigma // 2
    floor = excess.plane(noise, len(residual), frequencies)
    plain = spectrogram(residual, sigma, hop)[:, rows]
    fitted = spectrogram(model, sigma, hop)[:, rows] if model.any() else None
    whole = plain if fitted is None else np.maximum(plain, fitted)
    # A loud source makes a noise of its own, whose spectrum has peaks.
    loudest = np.max(whole, 1, where=whole > 2 * tuned.STRONG * floor, initial=0, keepdims=True)
    floor *= np.sqrt(
        np.sqrt(
            np.maximum(maximum_filter(loudest, _LINGERS, 0) / np.float32(tuned.LOUD) / floor, 1)
        )
    )
    # What is smooth across a frame is a click, or the edge of a mode, and no mode of its own.
    floor += np.float32(tuned.SMOOTH) * maximum_filter(
        -maximum_filter(-plain, 0, _SMOOTH), 0, _SMOOTH
    )
    return (
        floor if fitted is None else floor + np.float32(tuned.MASKED) * maximum_filter(fitted, 1, 6)
    )


def find_tracks(
    residual: np.ndarray,
    model: np.ndarray,
    sigma: int,
    noise: Noise,
    excess: NoiseExcess,
    band: tuple[float, float],
    most: int | None,
) -> list[ModeTrack]:
    """Grow a path from each peak of `residual`, strongest first. `model` is fitted already.

    It stops when the paths would reach through the whole signal `most` times.
    """
    frequencies = bin_frequencies(residual, sigma)
    low, high = map(int, frequencies.searchsorted(band))
    if low >= high:
        return []
    rows = slice(max(0, low - _SKIRT), high + _SKIRT)
    inside, frequencies = (low - rows.start, high - rows.start), frequencies[rows]
    floor = _floor(residual, model, sigma, noise, excess, rows)
    codes, highest = chirped(residual, sigma, rows, floor)
    near = maximum_filter(highest, 0, 3)
    # A larger plane has more chances to look like a track.
    chances = max(0.0, np.log(len(codes) * (high - low) / 4096))
    is_peak = highest >= beam.POWERS.searchsorted(tuned.SEED + 0.8 * chances, "right").item()
    is_peak &= highest == maximum_filter(highest, 1, 2)
    is_peak[:, : inside[0]] = is_peak[:, inside[1] :] = False
    seeds = np.column_stack(np.divmod(np.flatnonzero(is_peak), len(frequencies)))
    seeds = seeds[np.argsort(~highest[*seeds.T], kind="stable")]
    taken, cover = np.zeros(floor.shape, bool), np.zeros(floor.shape, np.float32)
    scratch = np.zeros((len(codes) + 1, beam.BEAM * len(RATES)), np.int16)
    beside, found, spent = np.arange(-12, 13), [], 0.0

    def follow(seed: tuple[int, ...], direction: int) -> tuple[np.ndarray, float]:
        path, score = beam.follow(codes, near, taken, inside, seed, direction, _COSTS, scratch)
        return path, score + beam.worth(codes, near, *seed, tuned.STRONG) - tuned.LIKELY

    for frame, row in seeds.tolist():
        if taken[frame, row] or not is_peak[frame, row]:
            continue
        best = np.flatnonzero(codes[frame, :, row] == highest[frame, row])
        seed = frame, row, int(best[len(best) // 2])
        if beam.worth(codes, near, *seed, tuned.STRONG) < tuned.SEED:
            continue
        # A crossing is the strongest place of all and tells nothing of the way, so the path is
        # made from one of its ends, back through the seed.
        ahead, _ = follow(seed, 1)
        last = frame + len(ahead) - 1
        path, score = follow((last, *ahead[-1].tolist()), -1)
        frames, (bins, slopes) = np.arange(last - len(path) + 1, last + 1), path[::-1].T
        if score < tuned.DECISIVE + 2.5 * chances:
            is_peak[frames, bins] = False
            continue
        peaks = beam.POWERS[highest[frames, bins]]
        cells = frames[:, None], (bins[:, None] + beside).clip(0, len(frequencies) - 1)
        width = np.hypot(1, RATES[slopes])[:, None]
        is_near = np.abs(beside) <= 1.5 + 1.5 * width
        power = np.where(taken[frames, bins], 0, peaks)
        taken[np.broadcast_to(cells[0], is_near.shape)[is_near], cells[1][is_near]] = True
        cover[cells] += peaks[:, None] * np.exp(-2 * np.pi * (beside / 4 / width) ** 2)
        found.append((frames, bins, peaks, power))
        spent += max(len(frames) / len(codes), _LEAST_SPENT)
        if most and spent >= most:
            break
    tracks, intervals = [], -(-len(residual) * KNOTS // sigma)
    for frames, bins, peaks, power in found:
        knots = frames * (KNOTS // 2)
        places = np.arange(
            max(0, knots[0] - tuned.MARGIN), min(intervals, knots[-1] + tuned.MARGIN)
        )
        others = (cover[frames, bins] - peaks).clip(0)
        frequency, others = (np.interp(places + 0.5, knots, v) for v in (frequencies[bins], others))
        power = np.interp(places + 0.5, knots, power, 0, 0)
        tracks.append(ModeTrack(int(places[0]), frequency, power, others))
    return tracks
