"""Generated scenes whose modes are known. Times are in samples, and frequencies in cycles a sample.

They are made for widths of about 16 to 1,000 samples, and reach beyond what those resolve.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LENGTH = 4096
_T = np.arange(LENGTH)
_BAND = 0.004, 0.49


class Mode(NamedTuple):
    """Each is `(LENGTH,)`. The analytic signal is zero where the mode is silent."""

    analytic: np.ndarray
    frequency: np.ndarray


class Scene(NamedTuple):
    """`clean` is the modes' real parts and any clicks. `noise` has a deviation of 1."""

    clean: np.ndarray
    noise: np.ndarray
    modes: list[Mode]

    def at(self, snr: float) -> np.ndarray:
        return self.clean + self.noise * self.clean.std() * 10 ** (-snr / 20)


class _Composer:
    """Each kind of group is a method, which places its modes from the frequency `low` up."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)

    def log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def often(self, probability: float) -> bool:
        return self.random.random() < probability

    def wander(self, period: float) -> np.ndarray:
        """Smooth noise of deviation about 1, with little that is quicker than `period`."""
        gains = np.exp(-((np.fft.rfftfreq(2 * LENGTH) * period) ** 4))
        spectrum = np.fft.rfft(self.random.standard_normal(2 * LENGTH)) * gains
        return np.fft.irfft(spectrum)[:LENGTH] / np.mean(gains**2) ** 0.5

    def swing(self, period: float) -> np.ndarray:
        unsteadiness = self.log_uniform(0.003, 0.15) * self.wander(4 * period) * self.often(0.7)
        return np.sin(2 * np.pi * (_T / period + self.random.random() + unsteadiness))

    def mode(
        self, frequency: np.ndarray, size: np.ndarray | float = 1, phase: float | None = None
    ) -> Mode:
        cycles = (
            np.cumsum(frequency)
            - frequency / 2
            + (self.random.random() if phase is None else phase)
        )
        return Mode(size * np.exp(2j * np.pi * cycles), frequency)

    def note(self, start: float, stop: float) -> np.ndarray:
        """An envelope that is held or dies away."""
        attack, release = self.log_uniform(1, 60), self.log_uniform(2, 100)
        gate = (1 + np.tanh((_T - start) / attack)) * (1 + np.tanh((stop - _T) / release)) / 4
        decay = self.log_uniform(0.3, 3) * (stop - start) if self.often(0.5) else math.inf
        return gate * np.exp(-np.maximum(_T - start, 0) / decay)

    def tones(self, low: float) -> list[Mode]:
        gap, spread = self.log_uniform(0.005, 0.05), self.log_uniform(1.1, 10)
        drift = self.log_uniform(1e-5, 3e-3)
        common = drift * self.wander(2000) * self.often(0.5)
        places = low + gap * np.cumsum(self.random.uniform(0.8, 1.3, self.random.integers(1, 6)))
        return [
            self.mode(
                f + common + min(drift, gap / 6) * self.wander(2000),
                self.log_uniform(1 / spread, 1),
            )
            for f in places
        ]

    def vibrato(self, low: float) -> list[Mode]:
        depth = self.log_uniform(0.004, 0.11)
        return [self.mode(low + depth * (1 + self.swing(self.log_uniform(90, 1200))))]

    def wanderer(self, low: float) -> list[Mode]:
        depth = self.log_uniform(0.002, 0.04)
        return [self.mode(low + depth * (2.5 + self.wander(self.log_uniform(90, 1200))))]

    def tremolo(self, low: float) -> list[Mode]:
        size = 1 + self.random.uniform(0.2, 0.6) * self.swing(self.log_uniform(200, 1000))
        return [self.mode(low + 0.01 + 1e-3 * self.wander(1000), size / 1.5)]

    def sweep(self, low: float) -> list[Mode]:
        course = (_T / LENGTH) ** self.log_uniform(0.7, 7)
        course = course if self.often(0.5) else 1 - course
        height, gap = self.log_uniform(0.02, 0.35), self.log_uniform(0.008, 0.04)
        course = course if self.often(0.5) else course[::-1]
        return [self.mode(low + height * course + k * gap) for k in range(1 + self.often(0.3))]

    def crossing(self, low: float) -> list[Mode]:
        height = self.log_uniform(0.03, 0.3)
        rising = (
            _T / LENGTH if self.often(0.5) else (1 + self.swing(self.log_uniform(500, 4000))) / 2
        )
        other = 1 - rising if self.often(0.5) else np.full(LENGTH, self.random.uniform(0.2, 0.8))
        return [
            self.mode(low + height * each, self.log_uniform(0.3, 1)) for each in (rising, other)
        ]

    def _pitch(self) -> np.ndarray:
        period = self.log_uniform(150, 2500)
        course = self.swing(period) if self.often(0.4) else self.wander(period)
        return np.exp(self.log_uniform(0.001, 0.12) * course)

    def harmonics(self, low: float) -> list[Mode]:
        fundamental, slope = (
            self.log_uniform(0.006, 0.08) * self._pitch(),
            self.random.uniform(0, 2),
        )
        first = int(low / fundamental.min()) + 1
        numbers = first + np.arange(self.random.integers(2, 14))
        return [
            self.mode(k * fundamental, self.log_uniform(0.3, 1) * (k / first) ** -slope)
            for k in numbers
        ]

    def pulses(self, low: float) -> list[Mode]:
        """Harmonics in phase, as in a heartbeat or a low voice."""
        rate = np.exp(self.log_uniform(0.001, 0.04) * self.wander(1500)) / self.log_uniform(30, 170)
        first, count = int(low / rate.min()) + 1, int(self.random.integers(4, 25))
        sizes = np.exp(-2 * (np.arange(count) / count - self.random.uniform(0, 0.5)) ** 2)
        return [self.mode((first + k) * rate, size, 0) for k, size in enumerate(sizes)]

    def melody(self, low: float) -> list[Mode]:
        """Notes with their overtones, which may ring on under the next."""
        modes, length = [], self.log_uniform(250, 2000)
        count, base = self.random.integers(1, 6), max(low, self.log_uniform(0.007, 0.08))
        for start in np.arange(-self.random.random() * length, LENGTH, length):
            envelope = self.note(start, start + length * self.log_uniform(0.5, 1.8))
            pitch = base * 2 ** self.random.uniform(0, 0.7) * np.exp(1e-3 * self.wander(800))
            modes += [
                self.mode(k * pitch, envelope * self.log_uniform(0.4, 1) / k)
                for k in range(1, count + 1)
            ]
        return modes

    def calls(self, low: float) -> list[Mode]:
        """Short, steep chirps."""
        modes, length, height = [], self.log_uniform(100, 700), self.log_uniform(0.02, 0.2)
        for start in np.arange(0, LENGTH, length * self.random.uniform(1.3, 4)):
            course = np.sin(
                (_T - start) / length * self.random.uniform(1, 6) + self.random.uniform(0, 7)
            )
            modes.append(
                self.mode(low + height * (1 + course) / 2, self.note(start, start + length))
            )
        return modes

    def layer(self) -> list[Mode]:
        """Groups side by side, up the band."""
        kinds: list[Callable[[float], list[Mode]]] = [self.tones, self.vibrato, self.harmonics] * 2
        kinds += [
            self.wanderer,
            self.tremolo,
            self.sweep,
            self.crossing,
            self.pulses,
            self.melody,
            self.calls,
        ]
        modes, low, spread = [], self.log_uniform(_BAND[0], 0.06), self.log_uniform(1.5, 20)
        while low < 0.42:
            group = kinds[self.random.integers(len(kinds))](low)
            group = [
                m for m in group if _BAND[0] < m.frequency.min() and m.frequency.max() < _BAND[1]
            ]
            size = self.log_uniform(1 / spread, 1) * np.exp(
                self.random.uniform(0, 0.3) * self.wander(1000)
            )
            modes += [Mode(m.analytic * size, m.frequency) for m in group]
            low = max([low] + [m.frequency.max() for m in group]) + self.log_uniform(0.015, 0.3)
        return modes

    def colour(self) -> np.ndarray:
        """A gain for each frequency of a real FFT: falling, and with a resonance."""
        f = np.fft.rfftfreq(LENGTH)
        bump = np.exp(-(((f - self.random.uniform(0, 0.4)) / self.log_uniform(0.02, 0.2)) ** 2))
        return (f + 0.01) ** -self.random.uniform(0, 1.5) * (1 + self.log_uniform(0.1, 10) * bump)

    def clicks(self) -> np.ndarray:
        """Impulses or short bursts of noise, with a peak of 1."""
        train = np.zeros(LENGTH)
        for start in np.arange(self.random.integers(300), LENGTH, self.log_uniform(250, 3000)):
            since = _T - int(start)
            burst = np.exp(-np.abs(since) / self.log_uniform(0.3, 30)) * (since >= 0)
            train += burst * self.random.standard_normal(LENGTH)
        train = np.fft.irfft(np.fft.rfft(train) * self.colour() ** 0.5)
        return train / np.abs(train).max()


def scene(seed: int) -> Scene:
    composer = _Composer(seed)
    modes: list[Mode] = []
    while not modes:
        modes = composer.layer()
        if composer.often(0.35):  # One layer gives way to another.
            cut = composer.random.uniform(0.25, 0.75) * LENGTH
            pause, fade = composer.random.uniform(0, 150), composer.log_uniform(2, 60)
            before, after = (
                (1 + np.tanh((side * (_T - cut) - pause) / fade)) / 2 for side in (-1, 1)
            )
            modes = [Mode(m.analytic * before, m.frequency) for m in modes]
            modes += [Mode(m.analytic * after, m.frequency) for m in composer.layer()]
        elif composer.often(0.2):  # They lie over each other, as in music.
            size = composer.log_uniform(0.1, 1)
            modes += [Mode(m.analytic * size, m.frequency) for m in composer.layer()]
        modes = [m for m in modes if np.abs(m.analytic[256:-256]).max() > 1e-3]
    slope = composer.random.uniform(0, 1.5) * composer.often(0.35)
    modes = [Mode(m.analytic * (m.frequency + 0.02) ** -slope, m.frequency) for m in modes]
    clean = np.sum([m.analytic.real for m in modes], 0)
    if composer.often(0.25):
        clean = clean + composer.clicks() * clean.std() * composer.log_uniform(0.5, 8)
    noise = composer.random.standard_normal(LENGTH)
    if slope or composer.often(0.3):
        gains = (np.fft.rfftfreq(LENGTH) + 0.02) ** -slope if slope else composer.colour()
        noise = np.fft.irfft(np.fft.rfft(noise) * gains)
    return Scene(clean, noise / noise.std(), modes)
