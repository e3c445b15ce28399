"""From a signal to its modes: track, fit together, prune by cost, and look again."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np

from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit import crossings, cuts, joins, notes
from torch_hosst.modes.fit.band import attenuate
from torch_hosst.modes.fit.constants import KNOTS, QUIETEST, TRIES
from torch_hosst.modes.fit.joins import ModeTrack
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.noise import estimate_excess, estimate_noise, least_noise
from torch_hosst.modes.fit.splines import SECOND, fit
from torch_hosst.modes.fit.tracking import find_tracks


def _phase_along(frequency: np.ndarray, trust: np.ndarray, step: int) -> np.ndarray:
    """Integrate a frequency for each interval, bridging where there is no trust in it."""
    bands = np.zeros((len(frequency) + 2, 4))
    bands[1:-1, 0] = trust + 1e-7
    bridged = fit(bands, 0 * bands[:, 0], np.pad(frequency, 1, "edge"), SECOND, tuned.BRIDGE, 0)
    return 2 * np.pi * step * np.concatenate([[0], bridged.coefficients.cumsum()])


class Search:
    """The modes of `x` under a window of `sigma` samples, which is a multiple of `KNOTS`.

    They are sought in `band`, and for a real signal above `lowest`, in cycles a sample. A slow mode
    that never stops looks like a hump in the noise; with `smooth_noise_floor`, every hump is
    taken for modes. `known` holds modes that have been taken out of `x` already.
    """

    def __init__(
        self,
        x: np.ndarray,
        sigma: int,
        band: tuple[float, float],
        lowest: float = 0.0,
        smooth_noise_floor: bool = False,
        known: np.ndarray | None = None,
    ) -> None:
        x = attenuate(x, sigma, band)
        self.x, self.sigma, self.band = x, sigma, band
        self.smooth_noise_floor, self.known = smooth_noise_floor, known
        if np.isrealobj(x):  # Nearer to an edge than this, a mode is mixed with its mirror image.
            low = max(band[0], lowest, 0.4 / sigma, 2 / len(x))
            self.band = low, min(band[1], 0.5 - 0.25 / sigma)
        self.residual, self.modes = x.copy(), list[Mode]()
        whole = x if known is None else x + known
        self.power, self.least = float(np.mean(np.abs(whole) ** 2)), least_noise(whole)
        self.long = max(sigma, min(len(x) // 16, 4 * sigma))  # a window that resolves the noise
        first, second = (estimate_noise(x, width, self.least, 0.2) for width in (self.long, sigma))
        self.noise = self.ceiling = first.lowest(second._replace(levels=2 * second.levels))
        smoothed, inside = self.noise.smoothed(), np.linspace(*band, 513)
        self.has_humps = bool((self.noise.at(inside) / smoothed.at(inside)).max() > tuned.HUMP)
        if smooth_noise_floor:
            self.noise = self.ceiling = smoothed
        self.excess = estimate_excess(x, sigma, self.noise, 0.15)
        self.entry = tuned.PER_MODE + 2 * math.log(len(x))

    def weights(self, mode: Mode) -> np.ndarray:
        return mode.weights(self.noise, self.excess, np.isrealobj(self.x))

    def price(self, modes: Sequence[Mode]) -> float:
        return sum(tuned.PER_PARAMETER * mode.freedom + self.entry for mode in modes)

    def lowers_cost(self, mode: Mode) -> bool:
        if np.max(mode.amplitude**2) < QUIETEST * self.power:  # a pattern in the input's rounding
            return False
        return mode.gain(self.residual, self.weights(mode)) > self.price([mode])

    @property
    def model(self) -> np.ndarray:
        return self.x - self.residual

    def coarse_fit(self) -> "Search":
        """A rough fit of the strongest tracks, enough to judge the window by."""
        self.grow(tuned.COARSE_TRACKS)
        self.noise = self.noise._replace(levels=self.noise.levels + tuned.FINE_ENOUGH * self.power)
        for mode in self.modes:
            mode.slack = 0.0
        self.sweep(self.modes, False, 2)
        return self

    def run(self, progress: Callable[[float], object] = lambda _: None) -> "Search":
        for done in range(TRIES):
            known = set(self.modes)
            if self.grow():
                self.tidy()
            if known.issuperset(self.modes):
                break
            steps = (
                self.settle,
                self.straighten,
                self.join,
                self.trim,
                self.polish,
                self.trim,
                self.polish,
            )
            for k, step in enumerate(steps, 1):
                step()
                progress((done + k / len(steps)) / TRIES)
        before = len(self.modes)
        self.tidy()
        if before > len(self.modes) or any(
            mode.slack * np.mean(mode.amplitude**2 * self.weights(mode).mean()) > 0.2
            for mode in self.modes
        ):
            for mode in self.modes:
                mode.slack = 0.0
            self.polish()
        return self

    def grow(self, most: int | None = None) -> bool:
        """Add the tracks in the residual that lower the cost. Returns whether there were any."""
        before = len(self.modes)
        model = self.model if self.known is None else self.model + self.known
        for track in find_tracks(
            self.residual, model, self.sigma, self.noise, self.excess, self.band, most
        ):
            if self.lowers_cost(mode := self.start(track)):
                self.modes.append(mode)
            else:
                mode.withdraw(self.residual)
        return len(self.modes) > before

    def start(self, track: ModeTrack) -> Mode:
        """Fit a mode along `track`, as far as that is clear of others, and take it out."""
        step, clear = self.sigma // KNOTS, track.clear
        trust = clear * (track.power / (0.3 * np.quantile(track.power, 0.7) + 1e-30)).clip(1e-3, 1)
        phase = _phase_along(track.frequency, trust, step)
        mode = Mode(track.first, step, len(self.x), np.ones(len(phase)), phase)
        before = self.weights(mode) * clear
        for stiffness in tuned.LOCKS:
            mode.phase = _phase_along(mode.frequency, trust, step)
            mode.lock(self.residual, before, stiffness)
        mode.slack = tuned.SLACK
        mode.settle(self.residual)
        weights = self.weights(mode) * clear
        mode.penalties = tuple(p * np.mean(weights / before) for p in mode.penalties)
        for _ in range(2):
            mode.refine(self.residual, weights, False)
        return mode

    def sweep(self, modes: Sequence[Mode], local: bool, count: int = TRIES) -> None:
        weighed = [(mode, self.weights(mode)) for mode in modes]
        for mode, weights in count * weighed:
            mode.refine(self.residual, weights, local)

    def settle(self) -> None:
        self.polish(False)
        self.noise = estimate_noise(self.residual, self.long, self.least, 0.5).filled(self.ceiling)
        self.excess = estimate_excess(self.residual, self.sigma, self.noise, 0.5)
        self.polish()

    def polish(self, local: bool = True) -> None:
        self.sweep(self.modes, local)
        for mode in self.modes[::-1]:
            if not self.lowers_cost(mode):
                mode.withdraw(self.residual)
                self.modes.remove(mode)

    def straighten(self) -> None:
        """Take each mode straight through its crossings, where that does better."""
        tried = set[tuple[int, int]]()
        for _ in range(tuned.MEETINGS):
            meetings = crossings.straightened(self.modes, self.sigma)
            if (met := next((each for each in meetings if each.place not in tried), None)) is None:
                return
            tried.add(met.place)
            self.replace(met.modes, met.tracks, met.is_swap)

    def join(self) -> None:
        """Try pieces as one mode, fitting afresh those that cross it. The work is bounded."""
        budget = 3 * sum(mode.length for mode in self.modes) + 2**15
        successors, tracks = dict[Mode, Mode](), dict[Mode, ModeTrack]()
        for pair in joins.candidates(self.modes, self.sigma):
            a, b = pair
            while a in successors or b in successors:
                a, b = successors.get(a, a), successors.get(b, b)
            if a is b or budget < 0:
                continue
            track, crossing = joins.joined(a, b), []
            seam = sorted([a.first, a.stop, b.first, b.stop])[1:3]
            near = slice(max(0, seam[0] - track.first - KNOTS), seam[1] - track.first + KNOTS)
            usual = np.median(track.power)
            for mode in self.modes:
                if mode not in (a, b) and mode.first <= seam[1] and mode.stop >= seam[0]:
                    if mode not in tracks:
                        tracks[mode] = joins.track_of(mode)
                    seen = joins.crowding(track, other := tracks[mode], self.sigma)
                    if seen[near].max() > 0.1 * usual:
                        track = track._replace(others=track.others + seen)
                        others = joins.crowding(other, track, self.sigma)
                        crossing.append((mode, other._replace(others=others)))
            if max(a.first, b.first) - min(a.stop, b.stop) > KNOTS and not crossing:
                continue
            old = [a, b, *(mode for mode, _ in crossing)]
            budget -= sum(mode.length for mode in old)
            if new := self.replace(old, [track, *(other for _, other in crossing)]):
                successors |= zip(old, [new[0], *new], strict=True)

    def replace(
        self, old: list[Mode], tracks: list[ModeTrack], is_sure: bool = False
    ) -> list[Mode]:
        """The modes along `tracks` if they do better than `old`, which then go; otherwise none.

        If the tracks are sure, it is enough that they leave less than twice as much.
        """
        span = slice(min(mode.span.start for mode in old), max(mode.span.stop for mode in old))
        saved = self.residual[span].copy()
        for mode in old:
            copy.copy(mode).withdraw(self.residual)
        new = [self.start(track) for track in tracks]
        for local in (False, True):
            self.sweep(new, local)
        loss = np.sum(np.abs(self.residual[span]) ** 2 - np.abs(saved) ** 2)
        loss -= is_sure * np.sum(np.abs(saved) ** 2)
        loss *= np.median(self.weights(new[0])) * (1 + np.isrealobj(self.x))
        if loss + self.price(new) < self.price(old) or (is_sure and loss < 0):
            self.modes = [mode for mode in self.modes if mode not in old] + new
            return new
        self.residual[span] = saved
        return []

    def trim(self, room: int = tuned.ROOM) -> None:
        """Cut each mode to where it lives, which may be in pieces, with `room` knots to grow."""
        pieces, harmonic_links = [], notes.harmonic_links(self.modes)
        for mode in self.modes:
            mode.withdraw(self.residual)
            mode.slack *= tuned.TIGHTENING
            for start, stop in cuts.active_intervals(
                mode, self.sigma, self.band, notes.handovers(harmonic_links[mode])
            ):
                pieces.append(mode.part(start, stop, room))
                pieces[-1].settle(self.residual)
        self.modes = pieces

    def tidy(self) -> None:
        """Give back to the residual all bumps, and the clutter that is no overtone."""
        harmonic_links = notes.harmonic_links(self.modes)
        unwanted = {
            m
            for m in notes.clutter(self.modes, self.sigma)
            if not notes.fundamental(harmonic_links[m])
        }
        for mode in self.modes[::-1]:
            if mode in unwanted or (
                np.isrealobj(self.x) and notes.cycles(mode) < tuned.FEWEST_CYCLES
            ):
                mode.withdraw(self.residual)
                self.modes.remove(mode)
