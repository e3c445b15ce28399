"""From a signal to its modes: track, fit together, drop what does not pay, and look again."""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np

from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit import joins
from torch_hosst.modes.fit.band import quietened
from torch_hosst.modes.fit.constants import KNOTS, QUIETEST, TRIES
from torch_hosst.modes.fit.joins import Track
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.noise import Noise, estimate_excess, estimate_noise
from torch_hosst.modes.fit.splines import SECOND, fit, middles
from torch_hosst.modes.fit.tracking import RATES, find_tracks


def _phase_along(frequency: np.ndarray, trust: np.ndarray, step: int) -> np.ndarray:
    """Integrate a frequency for each interval, bridging where there is no trust in it."""
    bands = np.zeros((len(frequency) + 2, 4))
    bands[1:-1, 0] = trust + 1e-7
    bridged = fit(bands, 0 * bands[:, 0], np.pad(frequency, 1, "edge"), SECOND, tuned.BRIDGE, 0)
    return 2 * np.pi * step * np.concatenate([[0], bridged.coefficients.cumsum()])


class Search:
    """The modes of `x` under a window of `sigma` samples, which is a multiple of `KNOTS`.

    They are sought in `band`, and for a real signal above `lowest`, in cycles a sample. A slow mode
    that never stops looks like a hump in the noise; with `flat_noise`, every hump is modes.
    """

    def __init__(
        self,
        x: np.ndarray,
        sigma: int,
        band: tuple[float, float],
        lowest: float = 0.0,
        flat_noise: bool = False,
    ) -> None:
        x = quietened(x, sigma, band)
        self.x, self.sigma, self.band, self.judged = x, sigma, band, band
        if np.isrealobj(x):  # Nearer to an edge than this, a mode is mixed with its mirror image.
            low = max(band[0], lowest, 0.4 / sigma, 6 / len(x))
            self.band = low, min(band[1], 0.5 - 0.25 / sigma)
        self.residual, self.modes = x.copy(), list[Mode]()
        self.power = float(np.mean(np.abs(x) ** 2))
        self.long = max(sigma, min(len(x) // 16, 4 * sigma))  # a window that resolves the noise
        first, second = (estimate_noise(x, width, self.power, 0.2) for width in (self.long, sigma))
        self.noise = self.ceiling = first.lowest(second._replace(levels=2 * second.levels))
        usual = float(np.median(self.noise.at(np.linspace(*band, 65))))
        self.has_humps = bool(self.noise.at(np.linspace(*band, 513)).max() > tuned.HUMP * usual)
        if flat_noise:
            self.noise = self.ceiling = Noise(
                self.noise.frequencies, self.noise.levels.clip(0, usual)
            )
        self.excess = estimate_excess(x, sigma, self.noise, 0.15, 0.25)
        self.entry = tuned.PER_MODE + 2 * math.log(len(x))

    def weights(self, mode: Mode) -> np.ndarray:
        return mode.weights(self.noise, self.excess, np.isrealobj(self.x))

    def price(self, modes: Sequence[Mode]) -> float:
        return sum(tuned.PER_PARAMETER * mode.freedom + self.entry for mode in modes)

    def pays(self, mode: Mode) -> bool:
        if np.max(mode.amplitude**2) < QUIETEST * self.power:  # a pattern in the input's rounding
            return False
        return mode.gain(self.residual, self.weights(mode)) > self.price([mode])

    def cost(self) -> float:
        """Of the modes, and of the residual as coloured noise. It compares different windows.

        A strong mode's parameters need more digits, or a short window would win by brute force.
        """
        power = np.fft.fftshift(np.abs(np.fft.fft(self.residual)) ** 2) / len(self.x)
        first, last = (round((edge + 0.5) * len(power)) for edge in self.judged)
        inside = power[min(first, len(power) - 1) : max(last, first + 1)]
        # Sixteen equal bands, cut again at each half octave from 0 Hz.
        near = np.round(12 * np.sqrt(2) ** np.arange(40))
        cuts = np.r_[
            np.linspace(0, len(inside), 17).round(), len(power) // 2 - first + np.r_[-near, near]
        ]
        kept = [0]
        for cut in np.sort(cuts[cuts <= len(inside) - 12]):
            kept += [int(cut)] * int(cut >= kept[-1] + 12)
        bands = np.split(inside, kept[1:])
        total = sum(2 * len(band) * math.log(band.mean() + QUIETEST * self.power) for band in bands)
        for mode in self.modes:
            strength = mode.gain(self.residual, self.weights(mode)) / max(mode.freedom, 1)
            total += self.entry + mode.freedom * max(
                tuned.PER_PARAMETER, math.log(max(strength, 1))
            )
        return total

    def glance(self, most: int) -> "Search":
        """A rough fit of the strongest tracks, enough to judge the window by."""
        self.grow(most)
        for mode in self.modes:
            mode.slack = 0.0
        self.sweep(self.modes, False, 2)
        return self

    def run(self, progress: Callable[[float], object] = lambda _: None) -> "Search":
        for done in range(TRIES):
            if not self.grow():
                break
            steps = (self.settle, self.join, self.trim, self.polish, self.trim, self.polish)
            for k, step in enumerate(steps, 1):
                step()
                progress((done + k / len(steps)) / TRIES)
        if any(
            mode.slack * np.mean(mode.amplitude**2 * self.weights(mode).mean()) > 0.2
            for mode in self.modes
        ):
            for mode in self.modes:
                mode.slack = 0.0
            self.polish()
        return self

    def grow(self, most: int | None = None) -> bool:
        """Add the tracks in the residual that pay. Returns whether there were any."""
        before, model = len(self.modes), self.x - self.residual
        for track in find_tracks(
            self.residual, model, self.sigma, self.noise, self.excess, self.band, most
        ):
            if self.pays(mode := self.start(track)):
                self.modes.append(mode)
            else:
                mode.withdraw(self.residual)
        return len(self.modes) > before

    def start(self, track: Track) -> Mode:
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
        weights = self.weights(mode) * clear
        mode.penalties = tuple(p * np.mean(weights / before) for p in mode.penalties)
        for _ in range(2):
            mode.refine(self.residual, weights, False)
        return mode

    def sweep(self, modes: Sequence[Mode], local: bool, count: int = TRIES) -> None:
        for _ in range(count):
            for mode in modes:
                mode.refine(self.residual, self.weights(mode), local)

    def settle(self) -> None:
        self.polish(False)
        self.noise = estimate_noise(self.residual, self.long, self.power, 0.5).filled(self.ceiling)
        self.excess = estimate_excess(self.residual, self.sigma, self.noise, 0.5, 0.7)
        self.polish()

    def polish(self, local: bool = True) -> None:
        self.sweep(self.modes, local)
        for mode in self.modes[::-1]:
            if not self.pays(mode):
                mode.withdraw(self.residual)
                self.modes.remove(mode)

    def join(self) -> None:
        """Try pieces as one mode, fitting afresh those that cross it. The work is bounded."""
        budget = 3 * sum(mode.length for mode in self.modes) + 2**15
        heirs: dict[Mode, Mode] = {}
        for pair in joins.candidates(self.modes, self.sigma):
            a, b = pair
            while a in heirs or b in heirs:
                a, b = heirs.get(a, a), heirs.get(b, b)
            if a is b or budget < 0:
                continue
            track, crossing = joins.joined(a, b), []
            seam = sorted([a.first, a.stop, b.first, b.stop])[1:3]
            near = slice(max(0, seam[0] - track.first - KNOTS), seam[1] - track.first + KNOTS)
            for mode in self.modes:
                if mode not in (a, b) and mode.first <= seam[1] and mode.stop >= seam[0]:
                    seen = joins.crowding(track, other := joins.track_of(mode), self.sigma)
                    if seen[near].max() > 0.1 * np.median(track.power):
                        track = track._replace(others=track.others + seen)
                        others = joins.crowding(other, track, self.sigma)
                        crossing.append((mode, other._replace(others=others)))
            if max(a.first, b.first) - min(a.stop, b.stop) > KNOTS and not crossing:
                continue
            old = [a, b, *(mode for mode, _ in crossing)]
            budget -= sum(mode.length for mode in old)
            if new := self.replace(old, [track, *(other for _, other in crossing)]):
                heirs |= zip(old, [new[0], *new], strict=True)

    def replace(self, old: list[Mode], tracks: list[Track]) -> list[Mode]:
        """The modes along `tracks` if they do better than `old`, which then go; otherwise none."""
        span = slice(min(mode.span.start for mode in old), max(mode.span.stop for mode in old))
        saved = self.residual[span].copy()
        for mode in old:
            copy.copy(mode).withdraw(self.residual)
        new = [self.start(track) for track in tracks]
        for local in (False, True):
            self.sweep(new, local)
        loss = np.sum(np.abs(self.residual[span]) ** 2 - np.abs(saved) ** 2)
        loss *= np.median(self.weights(new[0])) * (1 + np.isrealobj(self.x))
        if loss + self.price(new) < self.price(old):
            self.modes = [mode for mode in self.modes if mode not in old] + new
            return new
        self.residual[span] = saved
        return []

    def trim(self) -> None:
        """Cut each mode to where it lives, which may be in pieces, with room to grow."""
        pieces = []
        for mode in self.modes:
            mode.withdraw(self.residual)
            mode.slack *= tuned.TIGHTENING
            size, reach = np.abs(middles(mode.amplitude)), 4 * KNOTS
            near = np.lib.stride_tricks.sliding_window_view(np.pad(size, reach), 2 * reach + 1).max(
                1
            )
            alive = (size > tuned.SURE * middles(mode.doubt)) & (size > tuned.FAINT * near)
            alive &= (mode.frequency > self.band[0]) & (mode.frequency < self.band[1])
            # A sweep twice as fast as any that is sought is a fit that has come loose.
            steps = np.abs(np.diff(mode.frequency, prepend=mode.frequency[0]))
            alive &= steps * KNOTS * self.sigma < 2 * RATES[-1]
            edges = np.flatnonzero(np.diff(alive, prepend=False, append=False))
            lives = edges.reshape(-1, 2)
            for group in np.split(lives, 1 + np.flatnonzero(lives[1:, 0] - lives[:-1, 1] >= 2)):
                if group.size == 0:
                    continue
                start, stop = group[0, 0], group[-1, 1]
                pieces.append(mode.part(int(start) - tuned.ROOM, int(stop) + tuned.ROOM))
                pieces[-1].settle(self.residual)
        self.modes = pieces
