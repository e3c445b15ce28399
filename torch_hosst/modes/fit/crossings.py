"""Where modes meet, a path may have taken the wrong way out. These are the straight ways."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.modes.fit.constants import CLOSE, KNOTS
from torch_hosst.modes.fit.joins import LinearFit, ModeTrack, crowding, track_of
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.survey.pulses import runs

_CLEAR = 2 * KNOTS  # knots that a mode must have outside a meeting, to show its way


class Meeting(NamedTuple):
    """Roughly where modes meet, and their straight tracks. If `is_swap`, some plainly turn off."""

    place: tuple[int, int]
    modes: list[Mode]
    tracks: list[ModeTrack]
    is_swap: bool


class _Arm(NamedTuple):
    """The part of a mode on one side of a meeting."""

    mode: Mode | None
    track: ModeTrack
    line: LinearFit


def _meetings(tracks: Sequence[ModeTrack], sigma: int) -> Iterator[tuple[int, int, float, float]]:
    """The first and last knot, and the lowest and highest frequency, of each."""
    long = [track for track in tracks if len(track.power) > 2 * _CLEAR]
    boxes = np.array(
        [(t.first, t.stop, t.frequency.min(), t.frequency.max()) for t in long]
    ).reshape(-1, 4)
    first, stop, low, high = boxes.T
    touch = (first[:, None] < stop) & (low[:, None] < high + CLOSE / sigma)
    for a, b in ((long[i], long[j]) for i, j in np.argwhere(np.triu(touch & touch.T, 1))):
        start, end = max(a.first, b.first), min(a.stop, b.stop)
        one, other = (track.between(start, end).frequency for track in (a, b))
        apart = np.abs(one - other) * sigma
        for at, to in runs(apart < 2 * CLOSE).tolist():
            if apart[at:to].min() < 1.5 * CLOSE:
                near = np.r_[one[at:to], other[at:to]]
                yield start + at - KNOTS, start + to + KNOTS, near.min(), near.max()


def _linked(head: ModeTrack, tail: ModeTrack) -> ModeTrack:
    known = np.r_[head.first : head.stop, tail.first : tail.stop]
    frequency, power = (
        np.interp(np.arange(head.first, tail.stop), known, np.r_[head[k], tail[k]]) for k in (1, 2)
    )
    return ModeTrack(head.first, frequency, power, np.zeros_like(power))


def _carried(arm: _Arm, beside: _Arm) -> _Arm:
    """The missing side of a mode that stops at a meeting, as long as that of another."""
    places = np.arange(beside.track.first, beside.track.stop)
    frequency = arm.line.mean + arm.line.slope * (places - arm.line.centre)
    power = np.full(len(places), np.median(arm.track.power))
    return _Arm(None, beside.track._replace(frequency=frequency, power=power), arm.line)


def _straight_ways(
    heads: list[_Arm], tails: list[_Arm], start: int, stop: int, sigma: int
) -> tuple[list[ModeTrack], bool]:
    """Each head with the tail that lies most in line, and whether that plainly undoes a swap."""
    few, many = sorted([heads, tails], key=len)
    if not few or not 2 <= len(many) <= min(3, len(few) + 1):
        return [], False
    ways = [list(zip(few, order, strict=False)) for order in itertools.permutations(many)]
    misses = [[a.line.apart(b.line, start, stop) * sigma for a, b in way] for way in ways]
    way = ways[best := int(np.sum(misses, 1).argmin())]
    for arm in many:
        if all(arm is not b for _, b in way) and len(arm.track.power) >= 3 * _CLEAR:
            way.append((_carried(arm, few[0]), arm))
    if len(way) < len(many) or max(misses[best]) > 3 * CLOSE:
        return [], False
    now = [
        a.line.apart(b.line, start, stop) * sigma for a in heads for b in tails if a.mode is b.mode
    ]
    linked = [_linked(*sorted((a.track, b.track), key=lambda track: track.first)) for a, b in way]
    return linked, max(now, default=0) > 2 * max(misses[best]) + CLOSE / 2


def straightened(modes: Sequence[Mode], sigma: int) -> Iterator[Meeting]:
    """Each meeting at which some straight way can be made out."""
    tracks = {mode: track_of(mode) for mode in modes}
    for start, stop, low, high in _meetings(list(tracks.values()), sigma):
        met, heads, tails, reach = [], [], [], max(3 * KNOTS, stop - start)
        for mode, track in tracks.items():
            inside = track.between(start, stop).frequency
            if not ((inside >= low) & (inside <= high)).any():
                continue
            met.append(mode)
            if len((head := track.between(track.first, start)).power) >= _CLEAR:
                heads.append(_Arm(mode, head, LinearFit.of(head, slice(-reach, None))))
            if len((tail := track.between(stop, track.stop)).power) >= _CLEAR:
                tails.append(_Arm(mode, tail, LinearFit.of(tail, slice(reach))))
        new, is_plain = _straight_ways(heads, tails, start, stop, sigma)
        if not new:
            continue
        everyone = [*new, *(track for mode, track in tracks.items() if mode not in met)]
        seen = [np.sum([crowding(t, o, sigma) for o in everyone if o is not t], 0) for t in new]
        new = [track._replace(others=others) for track, others in zip(new, seen, strict=True)]
        place = (start + stop) // (16 * KNOTS), round((low + high) * sigma / 8)
        yield Meeting(place, met, new, is_plain)
