"""Seeded recordings of the kinds that people bring, with their true modes, and a judge of answers.

Time is in samples and frequency in cycles a sample.
"""

from typing import NamedTuple

import numpy as np

from tests.support.mixtures import decibels

SOURCES = ("steady", "struck", "bowed", "swept", "keyed")
FAULTS = ("offset", "knock", "dropout", "clipping")
_SLOPES = {"white": 0.0, "pink": 0.5, "brown": 1.0}
_PLAIN = 300.0  # A mode's energy over the noise's density, above which it must be found.
_RIGHT = 7.0  # dB: a match this good holds four fifths of a mode


class Recording(NamedTuple):
    """`modes` must be found if `needed`, and may be otherwise. `judged` leaves out the faults."""

    x: np.ndarray
    modes: np.ndarray
    needed: np.ndarray
    judged: np.ndarray
    distortion: np.ndarray
    traits: tuple[str, ...]


class _Maker:
    def __init__(self, generator: np.random.Generator, longest: int) -> None:
        self.draw, self.generator = generator.uniform, generator
        self.length = round(self.between(600, longest))
        self.t = np.arange(self.length)
        self.overtones = int(generator.integers(2, 7)) * (self.draw() < 0.5)
        self.modes: list[np.ndarray] = []
        self.pitches: list[float] = []

    def between(self, low: float, high: float) -> float:
        return low * (high / low) ** self.draw()

    def wander(self, turns: float) -> np.ndarray:
        speeds, phases = self.draw(0.3, 1, (3, 1)) * turns / self.length, self.draw(0, 1, (3, 1))
        return np.sin(2 * np.pi * (speeds * self.t + phases)).mean(0)

    def pitch(self, fewest_cycles: float, room: float = 1.0) -> float:
        """With space above for the overtones, and for `room` times itself."""
        highest = 0.42 / (1 + self.overtones) / room
        return self.between(min(max(fewest_cycles / self.length, 2e-3), 0.9 * highest), highest)

    def gate(self, start: float, stop: float, ramp: float) -> np.ndarray:
        return (np.minimum(self.t - start, stop - self.t) / ramp + 0.5).clip(0, 1)

    def note(self, pitch: np.ndarray | float, size: np.ndarray | float, ring: float = 0.0) -> None:
        """A mode and its overtones, which die sooner by `ring`."""
        cycles, fall = np.cumsum(pitch + 0 * self.t), self.draw(0.5, 1.5)
        for k in range(1, self.overtones + 2):
            own = self.draw(0.6, 1) / k**fall * size ** (1 + ring * (k - 1))
            self.modes.append(own * np.cos(2 * np.pi * (k * cycles + self.draw())))
            self.pitches.append(k * np.average(pitch + 0 * self.t, weights=size**2 + 0 * self.t))

    def starts(self, count: int) -> np.ndarray:
        """The edges of `count` uneven turns."""
        edges = np.r_[0, self.draw(0.6, 1.4, count).cumsum()]
        return edges / edges[-1] * self.length

    def steady(self) -> None:
        pitch = self.between(4, 12) / self.length if self.draw() < 0.25 else self.pitch(12, 1.1)
        for _ in range(1 if self.overtones else self.generator.integers(1, 4)):
            depth = self.between(0.002, 0.05) * (self.draw() < 0.6)
            turns = min(pitch * self.length / 20, 8)
            size = self.draw(0.3, 1) * (1 + self.draw(0, 0.4) * self.wander(turns))
            if pitch < 0.42:
                self.note(pitch * (1 + depth * self.wander(turns)), size)
            pitch *= self.between(1.6, 12)

    def struck(self) -> None:
        pitch = self.pitch(40)
        count = int(min(self.generator.integers(1, 6), max(pitch * self.length / 40, 1)))
        edges = self.starts(count) * 0.9 + self.draw(0, 0.1) * self.length
        decay = np.diff(edges).min() / self.draw(3, 6)
        for start in edges[:-1]:
            size = np.exp(-(self.t - start).clip(0) / decay) * (self.t >= start)
            self.note(pitch, size, self.draw(0, 0.3))

    def bowed(self) -> None:
        pitch = self.pitch(80, 1.8)
        count = int(min(self.generator.integers(1, 5), max(pitch * self.length / 80, 1)))
        edges, semitones = self.starts(count), self.generator.permutation([0, 2, 4, 7, 9])
        period, pause = self.between(30, 90) / pitch, self.draw(0.05, 0.2) * (self.draw() < 0.5)
        for start, stop, step in zip(edges, edges[1:], semitones, strict=False):
            vibrato = self.draw(0, 0.012) * np.sin(2 * np.pi * (self.t / period + self.draw()))
            size = self.gate(start, stop - pause * (stop - start), self.draw(2, 10) / pitch)
            size *= 1 + 0.4 * self.wander(4 * count)
            self.note(pitch * 2 ** (step / 12) * (1 + vibrato), size)

    def swept(self) -> None:
        ratio = self.draw(1.5, 5)
        low = self.pitch(40, ratio)
        share = self.t / self.length
        pitch = low * (ratio**share if self.draw() < 0.5 else 1 + (ratio - 1) * share)
        self.note(pitch[::-1] if self.draw() < 0.3 else pitch, 1 + 0.5 * self.wander(3))
        if self.draw() < 0.4:  # a hum, which the sweep crosses
            self.overtones = 0
            self.note(low * ratio ** self.draw(0.3, 0.7), self.draw(0.4, 1))

    def keyed(self) -> None:
        pitch, hops = self.pitch(100, 1.4), self.draw() < 0.4
        count = int(min(self.generator.integers(3, 12), max(pitch * self.length / 25, 2)))
        edges, shift = self.starts(count), self.draw(1.15, 1.4)
        for k in range(0, count, 1 if hops else 2):
            size = self.gate(edges[k], edges[k + 1], self.between(0.1, 2) / pitch)
            self.note(pitch * shift ** (k % 2), size)

    def noise(self, slope: float) -> tuple[np.ndarray, np.ndarray]:
        """Of unit power, and its density at each mode."""
        frequencies = np.fft.rfftfreq(self.length)
        gain = np.maximum(frequencies, 1 / self.length) ** -slope
        gain /= np.sqrt(np.mean(gain**2))
        x = np.fft.irfft(np.fft.rfft(self.generator.normal(size=self.length)) * gain, self.length)
        return x, np.interp(self.pitches, frequencies, gain**2)


def recording(seed: int, longest: int = 200_000) -> Recording:
    """The source takes each of `SOURCES` in turn as the seed counts up."""
    maker, source = _Maker(np.random.default_rng(seed), longest), SOURCES[seed % len(SOURCES)]
    traits = [source, "harmonics" if maker.overtones else "no harmonics"]
    getattr(maker, source)()
    modes, draw, t = np.array(maker.modes), maker.draw, maker.t
    x, judged = modes.sum(0), np.ones(maker.length, bool)
    size, colour = x.std(), str(maker.generator.choice(list(_SLOPES)))
    snr = np.inf if draw() < 0.15 else draw(0, 40)
    traits += (
        ["no noise"] if snr == np.inf else [colour, "0 to 10 dB" if snr < 10 else "10 to 40 dB"]
    )
    noise, density = maker.noise(_SLOPES[colour])
    x = x + noise * size * 10 ** (-snr / 20)
    needed = (modes**2).sum(1) > _PLAIN * density * size**2 * 10 ** (-snr / 10)

    faults = [each for each in FAULTS if draw() < (0.3 if each == "offset" else 0.15)]
    limit = draw(0.7, 0.95) * np.abs(x).max() if "clipping" in faults else np.inf
    distortion = x.clip(-limit, limit) - x
    x = x + distortion + ("offset" in faults) * maker.between(0.3, 300) * size
    if "knock" in faults:
        at, width = draw(0.05, 0.95) * len(x), maker.between(0.5, max(len(x) / 500, 1))
        x = x + maker.between(10, 1000) * size * np.exp(-(((t - at) / width) ** 2))
        judged &= np.abs(t - at) > 4 * width
    if "dropout" in faults:
        is_lost = np.abs(t - draw(0.1, 0.9) * len(x)) < max(draw(0.002, 0.02) * len(x), 10)
        x, judged = x * ~is_lost, judged & ~is_lost
    needed &= (modes[:, judged] ** 2).sum(1) > 0.5 * (modes**2).sum(1)
    return Recording(x, modes, needed, judged, distortion, (*traits, *faults))


class Verdict(NamedTuple):
    """How many needed modes were not found whole, how many more were, and the mean dB of those."""

    missed: int
    extra: int
    decibels: float

    @property
    def is_right(self) -> bool:
        return not self.missed and not self.extra


def judge(made: Recording, found: np.ndarray) -> Verdict:
    """One found mode may stand for each true one. What clipping adds may be found too."""
    truth, found = made.modes[:, made.judged], found[:, made.judged]
    scores = np.array([decibels(mode, found) for mode in truth]).reshape(len(truth), len(found))
    best = scores.max(1, initial=0)
    enough = np.where(made.needed, _RIGHT, 1.0)
    matched = {
        int(row.argmax())
        for row, least in zip(scores, enough, strict=True)
        if row.size and row.max() > least
    }
    others = np.delete(found, sorted(matched), 0)
    is_clipping = others @ made.distortion[made.judged] > 0.5 * (others**2).sum(1)
    mean = best[made.needed].clip(max=30).mean() if made.needed.any() else 0.0
    return Verdict(int((best[made.needed] < _RIGHT).sum()), int((~is_clipping).sum()), float(mean))
