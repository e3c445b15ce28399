"""Which modes may be pieces of one, and a rough track for a mode that is to be fitted afresh."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.modes.fit.constants import CLOSE, CROWD, KNOTS, LONGEST_GAP
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.splines import middles


class Track(NamedTuple):
    """For each interval from `first` on: a frequency, the power, and the power of others there."""

    first: int
    frequency: np.ndarray
    power: np.ndarray
    others: np.ndarray

    @property
    def stop(self) -> int:
        return self.first + len(self.power)

    @property
    def clear(self) -> np.ndarray:
        """Near 0 where another mode would mislead a fit of this one alone, and 1 elsewhere."""
        own = np.maximum(self.power, 1e-2 * self.power.max() + 1e-30)
        return (1 / (1 + (CROWD * self.others / own) ** 2)).clip(1e-4)


def track_of(mode: Mode) -> Track:
    power = middles(mode.amplitude) ** 2
    return Track(mode.first, mode.frequency, power, np.zeros_like(power))


def _line(track: Track, places: np.ndarray, at_end: bool) -> np.ndarray:
    """The frequency continued in a straight line from the last, or first, sound stretch."""
    sound = np.flatnonzero(track.power >= 0.1 * np.median(track.power))
    sound = sound[-3 * KNOTS :] if at_end else sound[: 3 * KNOTS]
    t, weights = track.first + sound, track.power[sound] + 1e-30
    centre, mean = (np.average(v, weights=weights) for v in (t, track.frequency[sound]))
    slope = (
        (weights * (t - centre)) @ track.frequency[sound] / (weights @ (t - centre) ** 2 + 1e-30)
    )
    return mean + slope * (places - centre)


def _distance(a: Track, b: Track) -> float:
    """How far apart in frequency they are where they meet; `a` does not start later."""
    places = np.arange(b.first, min(a.stop, b.stop))
    if len(places) > 2 * KNOTS:
        weights = np.minimum(a.power[places - a.first], b.power[places - b.first]) + 1e-30
        apart = a.frequency[places - a.first] - b.frequency[places - b.first]
        return float(np.average(np.abs(apart), weights=weights))
    places = np.array([a.stop, (a.stop + b.first) / 2, b.first])
    return float(np.abs(_line(a, places, True) - _line(b, places, False)).mean())


def candidates(modes: Sequence[Mode], sigma: int) -> Iterator[tuple[Mode, Mode]]:
    """Pairs that continue each other or lie on each other, nearest first."""
    ordered = sorted(modes, key=lambda mode: mode.first)
    tracks, found = [track_of(mode) for mode in ordered], []
    ranges = [(track.frequency.min(), track.frequency.max()) for track in tracks]
    for i, a in enumerate(tracks):
        for j in range(i + 1, len(tracks)):
            gap = tracks[j].first - a.stop
            if gap > LONGEST_GAP * KNOTS:
                break
            apart = max(ranges[i][0] - ranges[j][1], ranges[j][0] - ranges[i][1]) * sigma
            if (
                apart < CLOSE + max(gap, 0)
                and (distance := _distance(a, tracks[j]) * sigma) < CLOSE * 2
            ):
                found.append((distance + max(gap, 0) / (LONGEST_GAP * KNOTS), i, j))
    return ((ordered[i], ordered[j]) for _, i, j in sorted(found))


def joined(*modes: Mode) -> Track:
    """Their frequencies averaged by power, and interpolated where none has any."""
    tracks = [track_of(mode) for mode in modes]
    first = min(track.first for track in tracks)
    power, moment = np.zeros((2, max(track.stop for track in tracks) - first))
    for track in tracks:
        power[track.first - first : track.stop - first] += track.power
        moment[track.first - first : track.stop - first] += track.power * track.frequency
    known = np.flatnonzero(power > 1e-4 * power.max())
    frequency = np.interp(np.arange(len(power)), known, moment[known] / power[known])
    return Track(first, frequency, power, np.zeros_like(power))


def crowding(track: Track, other: Track, sigma: int) -> np.ndarray:
    """The power of `other` that a window on `track` takes in."""
    seen = np.zeros_like(track.power)
    start, stop = max(track.first, other.first), min(track.stop, other.stop)
    if start < stop:
        mine, theirs = (slice(start - c.first, stop - c.first) for c in (track, other))
        apart = (track.frequency[mine] - other.frequency[theirs]) * sigma
        power = np.maximum(other.power[theirs], 0.3 * np.median(other.power))
        seen[mine] = power * np.exp(-2 * np.pi * apart**2)
    return seen
