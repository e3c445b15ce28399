"""One mode A(t) cos(phi(t)) as two splines, and its fit to what the other modes leave."""

import dataclasses
from typing import Any

import numpy as np

from torch_hosst.modes.fit import waves
from torch_hosst.modes.fit.constants import UNEVEN
from torch_hosst.modes.fit.noise import Noise, NoiseExcess
from torch_hosst.modes.fit.splines import SECOND, THIRD, evaluate, fit, middles, normal_bands

_PINNED = 1e6  # times the data's weight, on an amplitude that must be zero


@dataclasses.dataclass(eq=False)
class Mode:
    """Its knots are `step` samples apart, from knot `first` of a signal of `total` samples.

    Attributes:
        amplitude, phase: B-spline coefficients, three more than there are intervals.
        penalties: on the second differences of the one and the third of the other.
        freedom: the effective number of parameters.
        doubt: the standard deviation of each amplitude coefficient.
        wave: the samples that have been taken from the residual.
        slack: further noise to allow for, relative to its own power. Without any, modes that cross
            in a clean signal could share the crossing out in any way.
    """

    first: int
    step: int
    total: int
    amplitude: np.ndarray
    phase: np.ndarray
    penalties: tuple[Any, Any] = (None, None)
    freedom: float = 0.0
    deviation: Any = None
    wave: Any = None
    slack: float = 0.0

    @property
    def stop(self) -> int:
        return self.first + len(self.phase) - 3

    @property
    def span(self) -> slice:
        return slice(self.first * self.step, min(self.stop * self.step, self.total))

    @property
    def length(self) -> int:
        return self.span.stop - self.span.start

    @property
    def frequency(self) -> np.ndarray:
        """Cycles a sample, in each interval."""
        return (self.phase[2:-1] - self.phase[1:-2]) / (2 * np.pi * self.step)

    def samples(self, coefficients: np.ndarray, slope: bool = False) -> np.ndarray:
        return evaluate(coefficients, self.step, self.length, slope)

    def sampled_frequency(self, band: tuple[float, float]) -> np.ndarray:
        """Cycles a sample, at each sample. Where the mode fades at an edge, it is held there."""
        return (self.samples(self.phase, True) / (2 * np.pi)).clip(*band)

    def weights(self, noise: Noise, excess: NoiseExcess, is_real: bool) -> np.ndarray:
        """For each interval, 1 over the variance of either part of a demodulated sample."""
        times, frequency = (np.arange(self.first, self.stop) + 0.5) * self.step, self.frequency
        variance = excess.at(noise, times, np.abs(frequency) if is_real else frequency)
        variance *= 2 if is_real else 0.5
        # Or a clean tail would outweigh the onset, where the mode's own misfit looks like noise.
        power = middles(self.amplitude) ** 2 + 1e-100
        variance = np.maximum(variance, variance @ power / power.sum() / UNEVEN)
        return 1 / (variance + self.slack * (self.amplitude @ self.amplitude) / len(self.amplitude))

    def project(self, signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The pulls of `signal` on the amplitude and on the phase."""
        out = np.zeros((2, len(self.phase)))
        waves.project(signal, self.amplitude, self.phase, self.step, weights, out)
        return out * (1 + np.isrealobj(signal))

    def bands(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal matrices of the amplitude and the phase, which are all but uncoupled."""
        by_amplitude = normal_bands(weights, self.step, self.length)
        pin = _PINNED * by_amplitude[:, 0].max()
        by_amplitude[:2, 0] += pin * (self.first > 0)
        by_amplitude[-2:, 0] += pin * (self.span.stop < self.total)
        squares = middles(self.amplitude**2)
        return by_amplitude, normal_bands(
            weights * (squares + 1e-4 * squares.max()), self.step, self.length
        )

    def withdraw(self, residual: np.ndarray) -> None:
        if self.wave is not None:
            residual[self.span] += self.wave
        self.wave = None

    def settle(self, residual: np.ndarray) -> None:
        """Take the mode as it now is out of `residual`."""
        quadrature = np.float32(0) if np.isrealobj(residual) else np.complex64(1j)
        if self.wave is None:
            self.wave = np.zeros(self.length, quadrature.dtype)
        waves.renew(
            residual[self.span], self.wave, self.amplitude, self.phase, self.step, quadrature
        )

    def lock(self, residual: np.ndarray, weights: np.ndarray, stiffness: float) -> None:
        """From a rough frequency to a phase that is right to within a part of a cycle."""
        bands, zeros = normal_bands(weights, self.step, self.length), np.zeros(len(self.phase))
        self.amplitude, penalty = zeros + 1, stiffness * bands[:, 0].max()
        real, imag = (
            fit(bands, pull, zeros, SECOND, penalty, 0).coefficients
            for pull in self.project(residual[self.span], weights)
        )
        self.amplitude = np.hypot(real, imag)
        bands, turn = self.bands(weights)[1], np.unwrap(np.arctan2(imag, real))
        found = fit(bands, zeros, self.phase + turn, THIRD, 10 * np.mean(bands[:, 0]), 6)
        self.phase, self.penalties = found.coefficients, (penalty, found.penalty)
        self.amplitude[:2] *= self.first == 0
        self.amplitude[-2:] *= self.span.stop == self.total

    def refine(self, residual: np.ndarray, weights: np.ndarray, local: bool) -> None:
        """A step of Gauss and Newton, with new penalties; the amplitude's may be `local`."""
        pulls, bands = self.project(residual[self.span], weights), self.bands(weights)
        amplitude = fit(bands[0], pulls[0], self.amplitude, SECOND, self.penalties[0], 2, local)
        phase = fit(bands[1], pulls[1], self.phase, THIRD, self.penalties[1], 2)
        self.amplitude, self.deviation = amplitude.coefficients, np.sqrt(np.abs(amplitude.variance))
        self.phase, self.penalties = phase.coefficients, (amplitude.penalty, phase.penalty)
        self.freedom = amplitude.freedom + phase.freedom
        self.settle(residual)

    def gain(self, residual: np.ndarray, weights: np.ndarray) -> float:
        """By how much the mode lowers the weighted sum of squares."""
        drop = waves.gain(residual[self.span], self.wave, self.step, weights)
        return float(drop) * (1 + np.isrealobj(residual))

    def part(self, start: int, stop: int, room: int) -> "Mode":
        """The intervals from `start` to `stop`, and `room` more on each side in which it fades."""
        low = max(start - room, -self.first)
        high = min(stop + room, -(-self.total // self.step) - self.first)

        def taken(values: np.ndarray, extra: int) -> np.ndarray:
            return values.take(np.arange(low, high + extra), mode="clip")

        steps = np.diff(self.phase)[np.arange(low, high + 2).clip(start, stop + 1)]
        phase = np.concatenate([[0], steps.cumsum()])
        phase += self.phase[start] - phase[start - low]
        amplitude = taken(self.amplitude, 3)
        penalties = (taken(self.penalties[0], 1), taken(self.penalties[1], 0))
        amplitude[: start - low + 1] *= 0.5 ** np.arange(start - low, -1, -1)
        amplitude[stop - low + 2 :] *= 0.5 ** np.arange(high - stop + 1)
        part = Mode(
            self.first + low, self.step, self.total, amplitude, phase, penalties, slack=self.slack
        )
        amplitude[:2] *= part.first == 0
        amplitude[-2:] *= part.span.stop == part.total
        return part
