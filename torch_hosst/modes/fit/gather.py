"""From fitted pieces to modes."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit.constants import KNOTS
from torch_hosst.modes.fit.joins import LinearFit, track_of
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.notes import (
    Curve,
    duration,
    energy,
    fundamental,
    harmonic_links,
    mean_frequency,
    overlapping,
)


def _resumptions(pieces: Sequence[Mode], hole: slice, sigma: int) -> Iterator[tuple[Mode, Mode]]:
    """Pieces that end at a hole, each with the one that goes on from there most nearly in line."""

    def aim(piece: Mode, some: slice) -> float:
        middle = (hole.start + hole.stop) / 2 / piece.step
        return LinearFit.of(track_of(piece), some).at(
            np.clip(middle, piece.first - KNOTS, piece.stop + KNOTS)
        )

    start, stop, end = hole.start - sigma, hole.stop + sigma, 3 * KNOTS
    before = {
        p: aim(p, slice(-end, None)) for p in pieces if p.span.start < start < p.span.stop < stop
    }
    after = {p: aim(p, slice(end)) for p in pieces if start < p.span.start < stop < p.span.stop}
    pairs = sorted(itertools.product(before, after), key=lambda p: abs(before[p[0]] - after[p[1]]))
    for early, late in pairs:
        if (
            early in before
            and late in after
            and abs(before[early] - after[late]) < tuned.CLOSE / sigma
        ):
            del before[early], after[late]
            yield early, late


def _occlusions(pieces: Sequence[Mode], sigma: int) -> Iterator[tuple[list[Mode], slice]]:
    """Where a piece ends on another that goes on, it may only be hidden: who is there, and when."""
    curves = {piece: Curve.of(piece) for piece in pieces}
    for piece, others in overlapping(pieces, sigma):
        end, last_frequency = piece.span.stop, curves[piece].frequency[-2 * KNOTS :].mean()
        passing = (
            o for o in others if o.span.start < end - 4 * sigma < end + 4 * sigma < o.span.stop
        )
        if any(
            abs(np.interp(end - sigma, *curves[o][:2]) - last_frequency) * sigma < 2 * tuned.CLOSE
            for o in passing
        ):
            later = [other for other in others if other.span.start > end - 2 * sigma]
            yield [piece, *later], slice(end - sigma, end)


def _fragments(pieces: Sequence[Mode], sigma: int) -> Iterator[tuple[Mode, Mode]]:
    """Small pieces, each with a far larger one on which it lies, or whose echo it is."""
    curves = {piece: Curve.of(piece) for piece in pieces}
    sizes = {p: np.array([duration(p), curves[p].power.max(), energy([p])]) for p in pieces}
    for piece, others in overlapping(pieces, 2 * sigma):
        curve, hosts = curves[piece], {}
        for other in others:
            is_small = sizes[piece] < sizes[other] * tuned.SMALL
            is_inside = (
                other.span.start - sigma < piece.span.start < piece.span.stop < other.span.stop
            )
            if is_small.all() or (is_small[0] and is_inside):
                apart = np.abs(curves[other].at(curve.times).frequency - curve.frequency) * sigma
                hosts[other] = (
                    apart @ curve.power / curve.power.sum() * (1 if is_small.all() else 4)
                )
        if hosts and min(hosts.values()) < 2 * tuned.CLOSE:
            yield min(hosts, key=hosts.__getitem__), piece


def as_modes(pieces: Sequence[Mode], holes: Sequence[slice], sigma: int) -> list[list[Mode]]:
    """Pieces of the same overtone of one note are one mode, as are those that a hole parts,
    and a piece and its fragments."""
    homes = {piece: [piece] for piece in pieces}

    def unite(one: Mode, other: Mode) -> None:
        if (home := homes[one]) is not homes[other]:
            home += homes[other]
            homes.update(dict.fromkeys(home, home))

    for some, hole in (*((pieces, hole) for hole in holes), *_occlusions(pieces, sigma)):
        for pair in _resumptions(some, hole, sigma):
            unite(*pair)
    hosts = {piece: host for host, piece in _fragments(pieces, sigma)}
    for piece, host in hosts.items():
        unite(host, piece)
    firsts: dict[tuple[int, int], Mode] = {}
    for piece, links in harmonic_links([piece for piece in pieces if piece not in hosts]).items():
        if link := fundamental(links):
            unite(firsts.setdefault((id(homes[link.base]), link.number), piece), piece)
    return list({id(home): home for home in homes.values()}.values())


def strongest(modes: Sequence[list[Mode]], count: int | None, sigma: int) -> list[list[Mode]]:
    """That many, by frequency. Each other mode resumes one of them if it can, or is left out."""

    def leap(mode: list[Mode], kept: list[Mode]) -> float:
        gaps = [
            min(max(other.span.start - p.span.stop, p.span.start - other.span.stop) for p in mode)
            for other in kept
        ]
        nearest = mean_frequency([kept[int(np.argmin(gaps))]])
        apart = abs(mean_frequency(mode) - nearest)
        is_near = apart < max(tuned.NEAR / sigma, 0.4 * abs(nearest))
        return apart if is_near and min(gaps) >= -2 * sigma else np.inf

    ordered = sorted(modes, key=energy, reverse=True)
    for mode in ordered[count:] if count else ():
        leaps = [leap(mode, kept) for kept in ordered[:count]]
        if min(leaps) < np.inf:
            ordered[int(np.argmin(leaps))] += mode
    return sorted(ordered[:count], key=mean_frequency)
