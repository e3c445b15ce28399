"""The loops of the search through time, frequency and chirp rate."""

import math

import numpy as np

from torch_hosst.kernels.jit import loop

BEAM = 41  # bins that a search holds in each frame: room for the fastest rate either way
LEAKS = (1.0, 0.7, 0.03, 1e-4)  # of a ridge into a window whose line cuts it so many frames away

# A power over the noise is kept in a byte, as the exponent and top three bits of its float32.
_SHIFT, _EIGHTH = 20, (127 - 3) * 8
POWERS = (np.arange(_EIGHTH, _EIGHTH + 256, dtype=np.int32) << _SHIFT).view(np.float32)


@loop(fast=True)
def store(
    spectra: np.ndarray, scale: np.ndarray, first: int, codes: np.ndarray, peaks: np.ndarray
) -> None:
    """From FFTs, `(frames, rates, 2 * size)`, to `(frames, rates, bins)` codes and their peaks.

    `first` is the first bin, counted from -1/2. A real signal's spectra have no falling rates,
    since those are the rising ones at minus the frequency.
    """
    (frames, rates, bins), size = codes.shape, spectra.shape[2] // 2
    power, row = np.empty(size + 1, np.float32), np.empty(bins, np.float32)
    bits, lacking, half = row.view(np.int32), rates - spectra.shape[1], size // 2
    for frame in range(frames):
        factor, peak = scale[frame], peaks[frame]
        for given in range(spectra.shape[1]):
            for side in range(2):
                parts, to = spectra[frame, given, side * size :], power[(1 - side) * half :]
                for b in range(half):
                    to[b] = parts[2 * b] * parts[2 * b] + parts[2 * b + 1] * parts[2 * b + 1]
            power[size] = power[0]
            for mirrored in range(2 if lacking and given else 1):
                if mirrored:
                    last = np.uint64(size - first)
                    for b in range(bins):
                        row[b] = power[last - np.uint64(b)] * factor[b]
                else:
                    inside = power[first:]
                    for b in range(bins):
                        row[b] = inside[b] * factor[b]
                out = codes[frame, lacking + (-given if mirrored else given)]
                for b in range(bins):
                    code = np.int32((bits[b] + np.int32(1 << _SHIFT - 1) >> _SHIFT) - _EIGHTH)
                    out[b] = np.uint8(min(max(code, np.int32(0)), np.int32(255)))
                for b in range(bins):
                    peak[b] = max(peak[b], out[b])


@loop()
def worth(
    codes: np.ndarray, near: np.ndarray, frame: int, row: int, rate: int, strong: float
) -> float:
    """A cell's power, on a scale where the strongest ridge that may leak into it is `strong`.

    A window of the wrong rate sees a little of every ridge that its own line cuts.
    """
    rival, slope = strong, rate - codes.shape[1] // 2
    for step in range(1 - len(LEAKS), len(LEAKS)):
        if 0 <= frame + step < near.shape[0] and 0 <= row + step * slope < near.shape[1]:
            rival = max(rival, LEAKS[abs(step)] * POWERS[near[frame + step, row + step * slope]])
    return float(POWERS[codes[frame, rate, row]] * strong / rival)


@loop()
def follow(
    codes: np.ndarray,
    near: np.ndarray,
    taken: np.ndarray,
    band: tuple[int, int],
    seed: tuple[int, int, int],
    direction: int,
    costs: tuple[float, float, float, float],
    came_from: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The best path of bins and rates from `seed`, by beam search, and its score.

    Rate r moves a path r - rates // 2 bins a frame.
    `came_from` is scratch, `(frames, BEAM * rates)`.
    """
    (frames, rates, _), (frame, row, rate) = codes.shape, seed
    strong, likely, bending, patience = costs
    scores, following = np.full((BEAM, rates), -np.inf), np.full((BEAM, rates), -np.inf)
    lows = [row - BEAM // 2]
    scores[BEAM // 2, rate] = top = best = 0.0
    end, step = (0, BEAM // 2 * rates + rate), 0
    while 0 <= frame + direction < frames and top > best - patience:
        frame, step = frame + direction, step + 1
        low = row + direction * (rate - rates // 2) - BEAM // 2
        least = top - patience - strong  # No gain could lift a lower score back into the beam.
        for b in range(BEAM):
            for r in range(rates):
                before, scores[b, r] = scores[b, r], -np.inf
                if before < top - patience:
                    continue
                for turned in range(max(0, r - 4), min(rates, r + 5)):
                    score = before - bending * (turned - r) ** 2
                    if score < least:
                        continue
                    aim = lows[-1] + b - low + direction * ((r + turned) / 2 - rates // 2)
                    for to in range(max(0, math.ceil(aim - 1.5)), min(BEAM, math.floor(aim + 2.5))):
                        if score - bending * (to - aim) ** 2 > following[to, turned]:
                            following[to, turned] = score - bending * (to - aim) ** 2
                            came_from[step, to * rates + turned] = b * rates + r
        top, scores, following = -np.inf, following, scores
        lows.append(low)
        for b in range(BEAM):
            for r in range(rates):
                if scores[b, r] < least or not band[0] <= low + b < band[1]:
                    scores[b, r] = -np.inf
                    continue
                if taken[frame, low + b]:
                    scores[b, r] -= 1
                else:
                    scores[b, r] += worth(codes, near, frame, low + b, r, strong) - likely
                if scores[b, r] > top:
                    top, row, rate = scores[b, r], low + b, r
        if top > best:
            best, end = top, (step, (row - low) * rates + rate)
    path, state = np.empty((end[0] + 1, 2), np.int64), end[1]
    for step in range(end[0], -1, -1):
        path[step, 0], path[step, 1] = lows[step] + state // rates, state % rates
        state = came_from[step, state]
    return path, best
