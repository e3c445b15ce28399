"""Which modes may be pieces of one, and a rough course for a mode that is to be fitted afresh."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.separation.mode import KNOTS, Mode
from torch_hosst.separation.splines import middles

_LONGEST_GAP = 12 * KNOTS  # intervals
_CLOSE = 0.8  # cycles in a sigma
_CROWD = 20.0  # A mode is disturbed by others of this many times less power.


class Course(NamedTuple):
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
        return (1 / (1 + (_CROWD * self.others / own) ** 2)).clip(1e-4)


def course_of(mode: Mode) -> Course:
    power = middles(mode.amplitude) ** 2
    return Course(mode.first, mode.frequency, power, np.zeros_like(power))


def _line(course: Course, places: np.ndarray, at_end: bool) -> np.ndarray:
    """The frequency continued in a straight line from the last, or first, sound stretch."""
    sound = np.flatnonzero(course.power >= 0.1 * np.median(course.power))
    sound = sound[-3 * KNOTS :] if at_end else sound[: 3 * KNOTS]
    t, weights = course.first + sound, course.power[sound] + 1e-30
    centre, mean = (np.average(v, weights=weights) for v in (t, course.frequency[sound]))
    slope = (
        (weights * (t - centre)) @ course.frequency[sound] / (weights @ (t - centre) ** 2 + 1e-30)
    )
    return mean + slope * (places - centre)


def _distance(a: Course, b: Course) -> float:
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
    courses, found = [course_of(mode) for mode in ordered], []
    ranges = [(course.frequency.min(), course.frequency.max()) for course in courses]
    for i, a in enumerate(courses):
        for j in range(i + 1, len(courses)):
            gap = courses[j].first - a.stop
            if gap > _LONGEST_GAP:
                break
            apart = max(ranges[i][0] - ranges[j][1], ranges[j][0] - ranges[i][1]) * sigma
            if (
                apart < _CLOSE + max(gap, 0)
                and (distance := _distance(a, courses[j]) * sigma) < _CLOSE * 2
            ):
                found.append((distance + max(gap, 0) / _LONGEST_GAP, i, j))
    return ((ordered[i], ordered[j]) for _, i, j in sorted(found))


def joined(*modes: Mode) -> Course:
    """Their frequencies averaged by power, and interpolated where none has any."""
    courses = [course_of(mode) for mode in modes]
    first = min(course.first for course in courses)
    power, moment = np.zeros((2, max(course.stop for course in courses) - first))
    for course in courses:
        power[course.first - first : course.stop - first] += course.power
        moment[course.first - first : course.stop - first] += course.power * course.frequency
    known = np.flatnonzero(power > 1e-4 * power.max())
    frequency = np.interp(np.arange(len(power)), known, moment[known] / power[known])
    return Course(first, frequency, power, np.zeros_like(power))


def crowding(course: Course, other: Course, sigma: int) -> np.ndarray:
    """The power of `other` that a window on `course` takes in."""
    seen, start, stop = (
        np.zeros_like(course.power),
        max(course.first, other.first),
        min(course.stop, other.stop),
    )
    if start < stop:
        mine, theirs = (slice(start - c.first, stop - c.first) for c in (course, other))
        apart = (course.frequency[mine] - other.frequency[theirs]) * sigma
        power = np.maximum(other.power[theirs], 0.3 * np.median(other.power))
        seen[mine] = power * np.exp(-2 * np.pi * apart**2)
    return seen
