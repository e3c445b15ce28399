"""The random numbers and curves from which sounds are made."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

RATE = 8000  # The tracker reads nothing above 3.8 kHz, so this rate serves for all.
STEP = 40  # samples between the points of a curve, which is 5 ms
POINTS = RATE // STEP  # in a second


class RandomSource:
    """A seeded source of draws for one sound of `length` samples, a multiple of `STEP`."""

    def __init__(self, seed: list[int], length: int) -> None:
        self.random = np.random.default_rng(seed)
        self.length = length
        self.points = length // STEP + 1
        self.times = np.arange(self.points) / POINTS
        self.uniform, self.normal = self.random.uniform, self.random.normal

    def chance(self, share: float) -> bool:
        return self.uniform() < share

    def log_uniform(self, low: float, high: float) -> float:
        return low * (high / low) ** self.uniform()

    def index(self, count: int) -> int:
        return int(self.random.integers(count))

    def smooth(self, count: int, knots: float, *rows: int) -> np.ndarray:
        """`(*rows, count)` of about unit size, which turns about `knots` times."""
        places = np.linspace(0, knots, count) + self.uniform()
        values, at = self.normal(size=(*rows, math.ceil(knots) + 5)), places.astype(int)
        t = places - at
        shares = ((1 - t) ** 3, 4 - 6 * t**2 + 3 * t**3, 1 + 3 * (t + t**2 - t**3), t**3)
        return np.sum([values[..., at + k] * share for k, share in enumerate(shares)], 0) / 4.2

    def wander(self, speed: float, *rows: int) -> np.ndarray:
        """A curve in time, with `speed` turns a second."""
        return self.smooth(self.points, speed * self.times[-1], *rows)

    def noise(self) -> Tensor:
        return torch.from_numpy(self.random.standard_normal(self.length, np.float32))

    def coloured(self, x: Tensor, decibels: float, tilt: float = 0.0) -> Tensor:
        """Through a random equaliser, and `tilt` dB for each octave."""
        octaves = np.log2(np.fft.rfftfreq(len(x), 1 / RATE) + 20)
        curve = np.interp(octaves, np.linspace(4, 12, 64), self.smooth(64, self.uniform(3, 14)))
        return filtered(x, amplitude(decibels * curve + tilt * (octaves - 9)))


def amplitude(decibels: np.ndarray) -> np.ndarray:
    return np.exp(decibels * (math.log(10) / 20))


def blurred(curve: np.ndarray, seconds: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(curve.astype(float), seconds * POINTS, mode="nearest")


def at_samples(curves: np.ndarray) -> Tensor:
    """`(..., points)` to `(..., samples)`, linearly."""
    values = torch.from_numpy(np.ascontiguousarray(curves, np.float32))[..., None]
    return torch.addcmul(
        values[..., :-1, :], values.diff(dim=-2), torch.arange(STEP) / STEP
    ).flatten(-2)


def filtered(x: Tensor, response: np.ndarray) -> Tensor:
    return torch.fft.irfft(
        torch.fft.rfft(x) * torch.from_numpy(response).to(torch.complex64), len(x)
    )


def unit(x: Tensor) -> Tensor:
    return x / (x.square().mean().sqrt() + 1e-12)
