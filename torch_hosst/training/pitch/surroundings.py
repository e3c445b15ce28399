"""What happens to a voice on its way into a recording: a room, a microphone and noise."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_hosst.training.pitch.curves import RATE, Dice, amplitude, at_samples, filtered, unit

_MAINS = (50, 60, 100, 120)
_HERTZ_AT_ZERO = 1e-3  # Keeps a filter's response finite.


def _room(dice: Dice, x: Tensor) -> Tensor:
    steps = torch.arange(len(x))
    tail = (
        dice.noise() * torch.exp(steps * (-6.9 / RATE / dice.log_uniform(0.08, 0.9))) * (steps > 16)
    )
    response = tail / tail.norm() * 10 ** (dice.uniform(-24, -3) / 20)
    response[0] = 1
    spectra = torch.fft.rfft(torch.stack([x, response]), 2 * len(x))
    return torch.fft.irfft(spectra[0] * spectra[1])[: len(x)]


def _microphone(dice: Dice, x: Tensor, lowest_pitch: float) -> Tensor:
    hertz = np.fft.rfftfreq(len(x), 1 / RATE) + _HERTZ_AT_ZERO
    low = dice.log_uniform(40, 400) if dice.chance(0.3) else 5
    high = max(dice.log_uniform(1200, 4000), 2 * lowest_pitch) if dice.chance(0.15) else 9000
    response = ((1 + (low / hertz) ** 4) * (1 + (hertz / high) ** 12)) ** -0.5
    return filtered(dice.coloured(x, dice.uniform(0, 4)), response)


def _engine(dice: Dice) -> Tensor:
    """Rough and uneven harmonics of a low, wandering speed."""
    drift = dice.log_uniform(0.002, 0.2) * dice.wander(dice.uniform(0.5, 3))
    hertz = dice.log_uniform(12, 220) * np.exp(
        drift + dice.log_uniform(0.002, 0.04) * dice.wander(80)
    )
    cycles = at_samples(hertz).cumsum(0) / RATE
    pulses = torch.exp(dice.log_uniform(10, 300) * (torch.cos(math.tau * cycles) - 1))
    return unit(pulses - pulses.mean()) + unit(pulses * dice.noise()) * dice.uniform(0.7, 2)


def _made_noise(dice: Dice) -> Tensor:
    kind, x = dice.uniform(), dice.noise()
    if kind < 0.15:
        return x
    if kind < 0.3:
        x = _engine(dice)
    elif kind < 0.45:  # crackle
        x = x * torch.exp(dice.uniform(1, 3) * at_samples(dice.wander(dice.log_uniform(20, 200))))
    elif kind < 0.7:  # gusts
        x = x * at_samples(amplitude(dice.uniform(2, 10) * dice.wander(dice.log_uniform(1, 20))))
    return dice.coloured(x, dice.uniform(0, 9), dice.uniform(-9, 2))


def _recorded_noise(dice: Dice, noises: Sequence[Tensor]) -> Tensor:
    """A piece at another speed, perhaps backwards, so that a few recordings go a long way."""
    x, size = noises[dice.index(len(noises))], round(dice.log_uniform(12, 32)) * dice.length // 20
    piece = x[(dice.index(len(x)) + torch.arange(size)) % len(x)]
    piece = torch.fft.irfft(torch.fft.rfft(piece), dice.length)
    piece = dice.coloured(piece, dice.uniform(0, 6), dice.normal(0, 1.5))
    return piece.flip(0) if dice.chance(0.3) else piece


def _background(dice: Dice, noises: Sequence[Tensor]) -> Tensor:
    def one() -> Tensor:
        return unit(
            _recorded_noise(dice, noises) if noises and dice.chance(0.6) else _made_noise(dice)
        )

    return unit(one() + dice.uniform() * one()) if dice.chance(0.3) else one()


def _hum(dice: Dice, hertz: float) -> Tensor:
    numbers = torch.arange(1, min(1 + dice.index(8), int(RATE / 2 / hertz)) + 1)[:, None]
    sizes, phases = torch.from_numpy(dice.uniform(size=(2, len(numbers), 1))).float()
    cycles = numbers * torch.arange(dice.length) * (hertz / RATE) + phases
    return unit((sizes**3 * torch.cos(math.tau * cycles)).sum(0))


def without_voice(dice: Dice, noises: Sequence[Tensor]) -> Tensor:
    """A plain hiss; or a background, perhaps with the mains, a faint whine or an offset in it."""
    if dice.chance(0.55):  # Were it rare, a hiss alone would suggest a voice buried in it.
        return dice.coloured(
            dice.noise(),
            dice.uniform(0, 6) * dice.chance(0.5),
            -abs(dice.normal(0, 2)) * dice.chance(0.5),
        )
    x = _background(dice, noises) + dice.chance(0.2) * dice.log_uniform(0.1, 1000)
    x = x + _hum(dice, _MAINS[dice.index(2)]) * dice.chance(0.3) * dice.log_uniform(0.3, 4)
    return x + _hum(dice, dice.log_uniform(90, 2000)) * dice.chance(0.3) * dice.log_uniform(
        0.1, 0.4
    )


def recorded(dice: Dice, voice: Tensor, pitch: float, noises: Sequence[Tensor]) -> Tensor:
    """`voice`, whose usual pitch is given, as it might be recorded: from very clean to -8 dB."""
    x = _room(dice, voice) if dice.chance(0.35) else voice
    x = unit(_microphone(dice, x, pitch) if dice.chance(0.7) else x)
    kind = dice.uniform()
    snr = dice.uniform(*((-8, 6) if kind < 0.38 else (6, 30) if kind < 0.63 else (30, 70)))
    if kind < 0.96:
        x = x + _background(dice, noises) * 10 ** (-snr / 20)
    if dice.chance(0.15):
        x = (
            x
            + _hum(dice, (*_MAINS, dice.log_uniform(40, 2000))[dice.index(5)])
            * 10 ** (-max(snr, 15) / 20)
            * dice.uniform()
        )
    if dice.chance(0.15):
        x = x + dice.log_uniform(0.01, 3)
    return x.clamp(*dice.uniform(1, 3, 2) * [-1, 1] + float(x.mean())) if dice.chance(0.04) else x
