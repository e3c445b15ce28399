"""Which modes may be pieces of one, and a rough track for a mode that is to be fitted afresh."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.modes.fit.constants import CLOSE, CROWD, KNOTS, LONGEST_GAP, NEAR
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.splines import middles


class ModeTrack(NamedTuple):
    """For each interval from `first` on: a frequency, the power, and the power of others there."""

    first: int
    frequency: np.ndarray
    power: np.ndarray
    others: np.ndarray

    @property
    def stop(self) -> int:
        return self.first + len(self.power)

    def between(self, start: int, stop: int) -> "ModeTrack":
        at = slice(max(start - self.first, 0), max(stop - self.first, 0))
        return ModeTrack(self.first + at.start, self.frequency[at], self.power[at], self.others[at])

    @property
    def clear(self) -> np.ndarray:
        """Near 0 where another mode would mislead a fit of this one alone, and 1 elsewhere."""
        own = np.maximum(self.power, 1e-2 * self.power.max() + 1e-30)
        return (1 / (1 + (CROWD * self.others / own) ** 2)).clip(1e-4)


def track_of(mode: Mode) -> ModeTrack:
    power = middles(mode.amplitude) ** 2
    return ModeTrack(mode.first, mode.frequency, power, np.zeros_like(power))


class LinearFit(NamedTuple):
    """A frequency that goes on straight. `centre` is in knots."""

    centre: float
    mean: float
    slope: float

    @staticmethod
    def of(track: ModeTrack, some: slice) -> "LinearFit":
        """Through `some` of the intervals in which the track is sound."""
        sound = np.flatnonzero(track.power >= 0.1 * np.sort(track.power)[len(track.power) // 2])[
            some
        ]
        shares = track.power[sound] + 1e-30
        shares /= shares.sum()
        centre, mean = shares @ sound, shares @ track.frequency[sound]
        levers = shares * (sound - centre)
        slope = levers @ track.frequency[sound] / (levers @ (sound - centre) + 1e-30)
        return LinearFit(float(track.first + centre), float(mean), float(slope))

    def at(self, place: float) -> float:
        return self.mean + self.slope * (place - self.centre)

    def apart(self, other: "LinearFit", start: int, stop: int) -> float:
        return sum(abs(self.at(t) - other.at(t)) for t in (start, (start + stop) / 2, stop)) / 3


def _overlap(a: ModeTrack, b: ModeTrack) -> float:
    """How far apart in frequency they are while both live."""
    a, b = a.between(b.first, b.stop), b.between(a.first, a.stop)
    weights = np.minimum(a.power, b.power) + 1e-30
    return float(np.abs(a.frequency - b.frequency) @ weights / weights.sum())


def candidates(modes: Sequence[Mode], sigma: int) -> Iterator[tuple[Mode, Mode]]:
    """Pairs that continue each other or lie on each other, nearest first."""
    ordered = sorted(modes, key=lambda mode: mode.first)
    tracks, found = [track_of(mode) for mode in ordered], []
    ranges = [(float(track.frequency.min()), float(track.frequency.max())) for track in tracks]
    heads, tails = (
        [LinearFit.of(t, end) for t in tracks]
        for end in (slice(3 * KNOTS), slice(-3 * KNOTS, None))
    )
    for i, a in enumerate(tracks):
        for j, b in enumerate(tracks[i + 1 :], i + 1):
            if (gap := b.first - a.stop) > LONGEST_GAP * KNOTS:
                break
            apart = max(ranges[i][0] - ranges[j][1], ranges[j][0] - ranges[i][1]) * sigma
            if apart >= CLOSE + max(gap, 0):
                continue
            is_beside = min(a.stop, b.stop) - b.first > 2 * KNOTS
            distance = _overlap(a, b) if is_beside else tails[i].apart(heads[j], a.stop, b.first)
            if distance * sigma < CLOSE * 2:
                found.append((distance * sigma + max(gap, 0) / (LONGEST_GAP * KNOTS), i, j))
    return ((ordered[i], ordered[j]) for _, i, j in sorted(found))


def joined(*modes: Mode) -> ModeTrack:
    """Their frequencies averaged by power, and interpolated where none has any."""
    tracks = [track_of(mode) for mode in modes]
    first = min(track.first for track in tracks)
    power, moment = np.zeros((2, max(track.stop for track in tracks) - first))
    for track in tracks:
        power[track.first - first : track.stop - first] += track.power
        moment[track.first - first : track.stop - first] += track.power * track.frequency
    known = np.flatnonzero(power > 1e-4 * power.max())
    frequency = np.interp(np.arange(len(power)), known, moment[known] / power[known])
    return ModeTrack(first, frequency, power, np.zeros_like(power))


def crowding(track: ModeTrack, other: ModeTrack, sigma: int) -> np.ndarray:
    """The power of `other` that a window on `track` takes in."""
    seen = np.zeros_like(track.power)
    start, stop = max(track.first, other.first), min(track.stop, other.stop)
    if start < stop:
        mine, theirs = (slice(start - c.first, stop - c.first) for c in (track, other))
        apart = (track.frequency[mine] - other.frequency[theirs]) * sigma
        if np.abs(apart).min() < NEAR:
            power = np.maximum(other.power[theirs], 0.3 * np.median(other.power))
            seen[mine] = power * np.exp(-2 * np.pi * apart**2)
    return seen
