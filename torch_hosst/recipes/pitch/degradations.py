"""What happens to a voice on its way into a recording: a room, a microphone and noise."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_hosst.recipes.pitch.curves import (
    RATE,
    RandomSource,
    amplitude,
    at_samples,
    filtered,
    unit,
)

_MAINS = (50, 60, 100, 120)
_HERTZ_AT_ZERO = 1e-3  # Keeps a filter's response finite.


def _room(rng: RandomSource, x: Tensor) -> Tensor:
    steps = torch.arange(len(x))
    tail = (
        rng.noise() * torch.exp(steps * (-6.9 / RATE / rng.log_uniform(0.08, 0.9))) * (steps > 16)
    )
    response = tail / tail.norm() * 10 ** (rng.uniform(-24, -3) / 20)
    response[0] = 1
    spectra = torch.fft.rfft(torch.stack([x, response]), 2 * len(x))
    return torch.fft.irfft(spectra[0] * spectra[1])[: len(x)]


def _microphone(rng: RandomSource, x: Tensor, lowest_pitch: float) -> Tensor:
    hertz = np.fft.rfftfreq(len(x), 1 / RATE) + _HERTZ_AT_ZERO
    low = rng.log_uniform(40, 400) if rng.chance(0.3) else 5
    high = max(rng.log_uniform(1200, 4000), 2 * lowest_pitch) if rng.chance(0.15) else 9000
    response = ((1 + (low / hertz) ** 4) * (1 + (hertz / high) ** 12)) ** -0.5
    return filtered(rng.coloured(x, rng.uniform(0, 4)), response)


def _engine(rng: RandomSource) -> Tensor:
    """Rough and uneven harmonics of a low, wandering speed."""
    drift = rng.log_uniform(0.002, 0.2) * rng.wander(rng.uniform(0.5, 3))
    hertz = rng.log_uniform(12, 220) * np.exp(drift + rng.log_uniform(0.006, 0.05) * rng.wander(80))
    cycles = at_samples(hertz).cumsum(0) / RATE
    pulses = torch.exp(rng.log_uniform(10, 300) * (torch.cos(math.tau * cycles) - 1))
    return unit(pulses - pulses.mean()) + unit(pulses * rng.noise()) * rng.uniform(0.7, 2)


def _made_noise(rng: RandomSource) -> Tensor:
    kind, x = rng.uniform(), rng.noise()
    if kind < 0.15:
        return x
    if kind < 0.3:
        x = _engine(rng)
    elif kind < 0.45:  # crackle
        x = x * torch.exp(rng.uniform(1, 3) * at_samples(rng.wander(rng.log_uniform(20, 200))))
    elif kind < 0.7:  # gusts
        x = x * at_samples(amplitude(rng.uniform(2, 10) * rng.wander(rng.log_uniform(1, 20))))
    return rng.coloured(x, rng.uniform(0, 9), rng.uniform(-9, 2))


def _recorded_noise(rng: RandomSource, noises: Sequence[Tensor]) -> Tensor:
    """A piece at another speed, perhaps backwards, so that a few recordings go a long way."""
    x, size = noises[rng.index(len(noises))], round(rng.log_uniform(12, 32)) * rng.length // 20
    piece = x[(rng.index(len(x)) + torch.arange(size)) % len(x)]
    piece = torch.fft.irfft(torch.fft.rfft(piece), rng.length)
    piece = rng.coloured(piece, rng.uniform(0, 6), rng.normal(0, 1.5))
    return piece.flip(0) if rng.chance(0.3) else piece


def _background(rng: RandomSource, noises: Sequence[Tensor]) -> Tensor:
    def one() -> Tensor:
        return unit(
            _recorded_noise(rng, noises) if noises and rng.chance(0.6) else _made_noise(rng)
        )

    return unit(one() + rng.uniform() * one()) if rng.chance(0.3) else one()


def _hum(rng: RandomSource, hertz: float) -> Tensor:
    numbers = torch.arange(1, min(1 + rng.index(8), int(RATE / 2 / hertz)) + 1)[:, None]
    sizes, phases = torch.from_numpy(rng.uniform(size=(2, len(numbers), 1))).float()
    cycles = numbers * torch.arange(rng.length) * (hertz / RATE) + phases
    return unit((sizes**3 * torch.cos(math.tau * cycles)).sum(0))


def without_voice(rng: RandomSource, noises: Sequence[Tensor]) -> Tensor:
    """A plain hiss; or a background, perhaps with the mains, a faint whine or an offset in it."""
    # Keep this case common, or the network learns that a hiss means a buried voice.
    if rng.chance(0.55):
        return rng.coloured(
            rng.noise(),
            rng.uniform(0, 6) * rng.chance(0.5),
            -abs(rng.normal(0, 2)) * rng.chance(0.5),
        )
    x = _background(rng, noises) + rng.chance(0.2) * rng.log_uniform(0.1, 1000)
    x = x + _hum(rng, _MAINS[rng.index(2)]) * rng.chance(0.3) * rng.log_uniform(0.2, 1.5)
    return x + _hum(rng, rng.log_uniform(90, 2000)) * rng.chance(0.3) * rng.log_uniform(0.1, 0.4)


def recorded(
    rng: RandomSource, voice: Tensor, pitch: float, noises: Sequence[Tensor], headroom: float
) -> Tensor:
    """`voice`, whose usual pitch is given, as it might be recorded: from very clean to -8 dB."""
    x = _room(rng, voice) if rng.chance(0.35) else voice
    x = unit(_microphone(rng, x, pitch) if rng.chance(0.7) else x)
    kind = rng.uniform()
    snr = rng.uniform(*((-8, 6) if kind < 0.38 else (6, 30) if kind < 0.63 else (30, 70)))
    snr += headroom
    if kind < 0.96:
        x = x + _background(rng, noises) * 10 ** (-snr / 20)
    if rng.chance(0.15):
        x = (
            x
            + _hum(rng, (*_MAINS, rng.log_uniform(40, 2000))[rng.index(5)])
            * 10 ** (-max(snr, 15 + headroom) / 20)
            * rng.uniform()
        )
    if rng.chance(0.15):
        x = x + rng.log_uniform(0.01, 3)
    return x.clamp(*rng.uniform(1, 3, 2) * [-1, 1] + float(x.mean())) if rng.chance(0.04) else x
