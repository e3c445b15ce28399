"""What a fitted piece is to the others: an overtone, a fundamental, or clutter."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit.constants import KNOTS
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.splines import middles


class Curve(NamedTuple):
    """A piece in each of its intervals. Times are in samples."""

    times: np.ndarray
    frequency: np.ndarray
    power: np.ndarray

    @staticmethod
    def of(piece: Mode) -> "Curve":
        times = (np.arange(piece.first, piece.stop) + 0.5) * piece.step
        return Curve(times, piece.frequency, middles(piece.amplitude) ** 2 + 1e-100)

    def at(self, times: np.ndarray) -> "Curve":
        power = np.interp(times, self.times, self.power, 0, 0)
        return Curve(times, np.interp(times, self.times, self.frequency), power)


def energy(pieces: Sequence[Mode]) -> float:
    return sum(piece.step * float(np.sum(middles(piece.amplitude) ** 2)) for piece in pieces)


def mean_frequency(pieces: Sequence[Mode]) -> float:
    """In cycles a sample, weighted by power."""
    moments = [piece.step * middles(piece.amplitude) ** 2 @ piece.frequency for piece in pieces]
    return float(sum(moments) / (energy(pieces) + 1e-300))


def duration(piece: Mode) -> float:
    """In samples, of a steady piece that is as concentrated in time."""
    power = middles(piece.amplitude) ** 2 + 1e-100
    return float(power.sum() ** 2 / (power @ power)) * piece.step


def cycles(piece: Mode) -> float:
    return duration(piece) * abs(mean_frequency([piece]))


def is_within(piece: Mode, holes: Sequence[slice]) -> bool:
    """With most of its energy."""
    times, _, power = Curve.of(piece)
    return sum(power[(times > h.start) & (times < h.stop)].sum() for h in holes) > power.sum() / 2


class HarmonicLink(NamedTuple):
    """A piece runs at `number` times the frequency of `base`, for this `share` of its energy."""

    base: Mode
    number: int
    share: float
    intervals: np.ndarray


def overlapping(pieces: Sequence[Mode], reach: int = 0) -> Iterator[tuple[Mode, list[Mode]]]:
    starts, stops = (np.array([getattr(p.span, end) for p in pieces]) for end in ("start", "stop"))
    for piece in pieces:
        near = (starts < piece.span.stop + reach) & (stops > piece.span.start - reach)
        yield piece, [pieces[k] for k in np.flatnonzero(near).tolist() if pieces[k] is not piece]


def _link(curve: Curve, base: Mode, other: Curve) -> HarmonicLink | None:
    seen = other.at(curve.times)
    both = curve.power * (seen.power > tuned.FAINT**2 * other.power.max())
    if not both.any():
        return None
    ratio = curve.frequency / np.where(seen.frequency == 0, 1, seen.frequency)
    order = ratio.argsort()
    usual = ratio[order[both[order].cumsum().searchsorted(both.sum() / 2)]]
    number = round(usual)
    tolerance = min(tuned.IN_TUNE * (number + 8), 0.15)
    follows = (np.abs(ratio - number) < 2 * tolerance) & (both > 0)
    if number < 2 or abs(usual - number) > tolerance or both[follows].sum() < 0.6 * both.sum():
        return None
    return HarmonicLink(
        base, number, both[follows].sum() / curve.power.sum(), np.flatnonzero(follows)
    )


def harmonic_links(pieces: Sequence[Mode]) -> dict[Mode, list[HarmonicLink]]:
    """For each piece, the fundamentals that it follows. It is none itself if it mostly does so."""
    curves, found = {piece: Curve.of(piece) for piece in pieces}, dict[Mode, list[HarmonicLink]]()
    highest: dict[Mode, int] = {}  # of each fundamental's overtones so far
    for piece, others in overlapping(sorted(pieces, key=lambda p: abs(mean_frequency([p])))):
        tried = (_link(curves[piece], base, curves[base]) for base in others if base in highest)
        # Some multiple of a low note is near to anything, so a stack must be built from below.
        found[piece] = [t for t in tried if t and t.number <= 2 * highest[t.base] + tuned.MISSING]
        for link in found[piece]:
            highest[link.base] = max(highest[link.base], link.number)
        if sum(link.share for link in found[piece]) < 0.5:
            highest[piece] = 1
    return found


def handovers(links: Sequence[HarmonicLink]) -> list[int]:
    """The intervals at which a piece passes from one note's overtone into another's."""
    long = sorted((t for t in links if len(t.intervals) > 4 * KNOTS), key=lambda t: t.intervals[0])
    return [
        int(late.intervals[0])
        for early, late in itertools.pairwise(long)
        if early.number != late.number
        and early.intervals[-1] < np.median(late.intervals)
        and np.median(early.intervals) < late.intervals[0]
    ]


def fundamental(links: Sequence[HarmonicLink]) -> HarmonicLink | None:
    is_overtone = sum(link.share for link in links) >= 0.5
    return max(links, key=lambda link: link.share**4 * energy([link.base])) if is_overtone else None


def clutter(pieces: Sequence[Mode], sigma: int) -> list[Mode]:
    """Brief pieces that are no more than what a stronger one throws off when it changes."""
    curves, found = {piece: Curve.of(piece) for piece in pieces}, []
    loudest = max((curve.power.max() for curve in curves.values()), default=0.0)
    for piece, others in overlapping(pieces, 2 * sigma):
        own = curves[piece]
        brevity = min(tuned.BRIEF * sigma / duration(piece), 1) ** 1.5
        peak = int(own.power.argmax())
        times = own.times[peak] + sigma * np.linspace(-2, 2, 4 * KNOTS + 1)
        thrown = [tuned.NEGLIGIBLE * loudest]
        for seen in (curves[other].at(times) for other in others):
            apart = abs(seen.frequency[seen.power.argmax()] - own.frequency[peak]) * sigma
            thrown.append(max(tuned.SKIRT / max(apart, 0.5), tuned.FAINT) ** 2 * seen.power.max())
        if own.power[peak] < brevity**2 * max(thrown):
            found.append(piece)
    return found


def overtones(modes: Sequence[Sequence[Mode]]) -> dict[int, tuple[int, int]]:
    """For each mode that is an overtone: its fundamental's place in `modes`, and its number."""
    places = {piece: k for k, mode in enumerate(modes) for piece in mode}
    every = harmonic_links(list(places))
    found = (fundamental(every[max(mode, key=lambda p: energy([p]))]) for mode in modes)
    return {k: (places[link.base], link.number) for k, link in enumerate(found) if link}
