"""Generated speech, singing and instruments, whose pitch and voicing are known exactly.

A score is a row of events. Each has a pitch, a level, a spectral envelope and a share of breath,
and they are joined smoothly. The sound is then a sum of harmonics and shaped noise.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torch_hosst.training.pitch.curves import RATE, STEP, Dice, amplitude, at_samples, blurred, unit

_BAND = np.linspace(0, RATE / 2, 81)[:, None]  # Hz, at which an envelope is given
_MOST_HARMONICS = 48
_REGISTERS = (28, 40), (28, 40), (30, 70), (30, 2100), (30, 2100), (100, 700), (100, 700)  # Hz


class Voice(NamedTuple):
    """`hertz` and `voiced` have a point for each `STEP`. `voiced` is a probability."""

    wave: Tensor
    hertz: np.ndarray
    voiced: np.ndarray


def _events(dice: Dice, lengths: np.ndarray) -> np.ndarray:
    """The event at each point. The sound starts somewhere in the first."""
    return np.searchsorted(np.cumsum(lengths) - dice.uniform() * lengths[0], dice.times)


def _since(dice: Dice, starts: np.ndarray) -> np.ndarray:
    """Seconds since `starts` last held."""
    return dice.times - np.maximum.accumulate(np.where(starts, dice.times, -dice.uniform()))


def _harmonics(
    dice: Dice,
    hertz: np.ndarray,
    sizes: np.ndarray,
    lags: np.ndarray | None = None,
    stiffness: float = 0,
) -> Tensor:
    numbers = np.arange(1, len(sizes) + 1)[:, None]
    sizes = sizes * np.clip((0.49 * RATE - numbers * hertz) / 100, 0, 1)
    cycles = at_samples(hertz).double().cumsum(0) / RATE
    # From pulses, whose harmonics are in step, to no order at all.
    phases = np.cumsum(dice.normal(0, dice.log_uniform(0.02, 1), numbers.shape), 0)
    multiples = numbers * np.sqrt(1 + stiffness * (numbers**2 - 1))
    start, speed = (torch.as_tensor(each).float() * math.tau for each in (phases, multiples))
    angles = start.addcmul(speed, cycles.float())
    angles = angles if lags is None else angles.sub_(at_samples(lags))
    return (at_samples(sizes) * angles.cos_()).sum(0)


def _numbers(hertz: np.ndarray) -> np.ndarray:
    return np.arange(1, min(int(RATE / 2 / hertz.min()), _MOST_HARMONICS) + 1)[:, None]


def _shaped_noise(dice: Dice, envelope: np.ndarray) -> Tensor:
    """`envelope` is an amplitude over `_BAND` and the points."""
    size = 2 * len(_BAND) - 2
    parts = dice.random.standard_normal((*envelope.shape, 2), np.float32) * envelope[..., None]
    stft = torch.view_as_complex(torch.from_numpy(parts).float())
    return torch.istft(stft, size, STEP, window=torch.hann_window(size), length=dice.length) * 12


def _tract(dice: Dice, event: np.ndarray, is_closed: np.ndarray) -> np.ndarray:
    """A vocal tract's envelope in dB. Nasals and voiced stops keep little but their lowest band."""
    count, size, pace = event[-1] + 1, dice.uniform(0.85, 1.25), dice.uniform(0.008, 0.03)
    decibels = -dice.uniform(2, 11) * np.log2(1 + (_BAND / dice.uniform(100, 400)) ** 2) / 2
    for low, high, width in (
        (270, 850, 70),
        (800, 2300, 100),
        (2200, 3000, 160),
        (3300, 3900, 220),
    ):
        centre = blurred(size * dice.uniform(low, high, count)[event], pace)
        ratio, damping = _BAND / centre, width * dice.uniform(0.7, 2) / centre
        decibels = decibels - 10 * np.log10((1 - ratio**2) ** 2 + (ratio * damping) ** 2)
    closed = blurred(is_closed * dice.uniform(10, 35, count)[event], 0.006)
    decibels = decibels - closed * np.clip((_BAND - 250) / 500, 0, 1)
    return decibels - 10 * np.log10(np.square(amplitude(decibels)).mean(0))


def _lags(decibels: np.ndarray) -> np.ndarray:
    """A causal filter's, in radians. As they change, harmonics stray from their multiples."""
    cepstrum = np.fft.irfft(decibels * (math.log(10) / 10), axis=0)
    return -np.fft.rfft(cepstrum[: len(_BAND) - 1], len(cepstrum), axis=0).imag


def _speech_melody(dice: Dice, is_voiced: np.ndarray) -> np.ndarray:
    starts = np.diff(is_voiced, prepend=is_voiced[0]) & is_voiced
    ends = np.diff(is_voiced, append=is_voiced[-1]) & is_voiced
    run, log = np.cumsum(starts), dice.uniform(0.03, 0.25) * dice.wander(dice.uniform(2, 7))
    log += dice.uniform(0, 0.04) * dice.wander(18) + dice.normal(0, 0.07, run[-1] + 1)[run]
    # Consonants bend the pitch where the voice starts and stops.
    for seconds, mean in ((_since(dice, starts), 0.04), (_since(dice, ends[::-1])[::-1], -0.03)):
        log += dice.normal(mean, 0.08, run[-1] + 1)[run] * np.exp(
            -seconds / dice.uniform(0.01, 0.04)
        )
    return math.log(dice.log_uniform(70, 320)) + log


def _vibrato(dice: Dice, depth: float) -> np.ndarray:
    angle = math.tau * (dice.uniform(4, 8) * dice.times + dice.uniform()) + dice.wander(1.5) / 2
    return depth * np.sin(angle) * np.clip(0.8 + 0.4 * dice.wander(1.5), 0, 1.3)


def _tune(dice: Dice, event: np.ndarray) -> np.ndarray:
    steps = dice.normal(0, dice.uniform(1, 5), event[-1] + 1).round()
    return (np.cumsum(steps) - np.cumsum(steps).mean())[event] * math.log(2) / 12


def _song_melody(dice: Dice) -> np.ndarray:
    notes = _events(dice, dice.uniform(0.12, 1, 99) * dice.uniform(0.5, 1.5))
    log = blurred(_tune(dice, notes), dice.uniform(0.01, 0.05))
    log += _vibrato(dice, dice.uniform(0, 0.08) * dice.chance(0.6))
    log += dice.uniform(0, 0.03) * dice.wander(8) + 0.3 * dice.chance(0.2) * dice.wander(3)
    return math.log(dice.log_uniform(85, 750)) + log


def _mouth(dice: Dice, sings: bool) -> Voice:
    # A vowel, a voiced consonant, an unvoiced one or a pause; and the usual seconds of each.
    kinds = dice.random.choice(4, 99, p=[0.46, 0.2, 0.24, 0.1])
    usual = np.array([0.4, 0.08, 0.08, 0.25] if sings else [0.1, 0.06, 0.08, 0.2])
    event = _events(dice, usual[kinds] * np.exp(dice.normal(0, 0.45, 99)).clip(0.4))
    kind, edge = kinds[event], dice.uniform(0.004, 0.016)
    is_voiced = kind < 2
    log = _song_melody(dice) if sings else _speech_melody(dice, is_voiced)
    hertz = np.exp(log).clip(45, 1400)
    is_ideal = dice.chance(0.25 if sings else 0.1)
    rough = dice.log_uniform(0.001, 0.008 if sings else 0.025) * (not is_ideal)
    rough = rough * np.exp(0.6 * dice.wander(8))

    # The voice sets in and dies away with its higher harmonics weak.
    gate = blurred(is_voiced, edge)
    levels = dice.normal(0, 4, 99) - (kinds == 1) * dice.uniform(3, 20, 99)
    level = blurred(levels[event], 0.012) + dice.uniform(1, 5) * dice.wander(5)
    level -= dice.uniform(0, 25) * (1 - blurred(is_voiced, dice.uniform(0.015, 0.05)))
    tract = _tract(dice, event, kind == 1)
    envelope = tract + level - (1 - gate) * dice.uniform(0, 30) * np.clip(_BAND / 1000, 0, 1)
    numbers = _numbers(hertz)
    places = np.broadcast_arrays(numbers * hertz / _BAND[1], np.arange(dice.points))
    decibels, lags = (
        ndimage.map_coordinates(each, places, order=1, mode="nearest")
        for each in (envelope, _lags(envelope) * min(dice.uniform(0.2, 1.5), 1) * (not is_ideal))
    )
    decibels += dice.normal(0, dice.uniform(0, 3), numbers.shape) + (numbers == 1) * dice.normal(
        2, 5
    )
    sizes = amplitude(decibels + 50 * rough * dice.wander(90)) * gate**2 * np.sqrt(hertz / 1000)
    wave = _harmonics(dice, hertz * np.exp(rough * dice.wander(120)), sizes, lags)
    if dice.chance(0.15):  # Every other cycle is weaker.
        depth = at_samples(np.clip(0.25 * dice.wander(6), 0, 0.5))
        wave = wave * (1 + depth * torch.cos(at_samples(hertz).cumsum(0) * (math.pi / RATE)))

    breath = dice.uniform(-50, -14) + dice.uniform(0, 14) * np.clip(_BAND / 2500, 0, 1.3)
    hisses = (kind == 2) | ((kind == 1) & (dice.uniform(size=99) < 0.3)[event])
    hiss = 6 * dice.smooth(len(_BAND), 6, 99).T + dice.uniform(-3, 6, 99) * (_BAND / 1000 - 2)
    hiss = np.where(dice.uniform(size=99)[event] < 0.3, tract, hiss[:, event])  # or a whisper
    hiss = amplitude(hiss + dice.uniform(-40, -12, 99)[event] + 3 * dice.wander(50))
    wave += _shaped_noise(dice, amplitude(envelope + breath) * gate + hiss * blurred(hisses, 0.003))
    return Voice(wave, hertz, np.clip(3 * gate - 0.7, 0, 1))


def _instrument(dice: Dice) -> Voice:
    lengths = dice.uniform(0.5, 1.5, 99) * dice.log_uniform(0.15, 3)
    event, (low, high) = _events(dice, lengths), _REGISTERS[dice.index(len(_REGISTERS))]
    # The lowest notes are barely resolved, and hardest to tell when they have few harmonics.
    root, sparse = dice.log_uniform(low, high), 1.7 if high < 100 else 1
    is_plain = dice.chance(0.25 * sparse)
    log = blurred(_tune(dice, event), dice.log_uniform(0.002, 0.02))
    log += _vibrato(dice, dice.log_uniform(0.003, 0.07) * dice.chance(0.5))
    log += 0.4 * dice.chance(0.15) * dice.wander(dice.uniform(0.5, 4))
    hertz = np.clip(root * np.exp(log + 0.004 * (not is_plain) * dice.wander(12)), 29, 2100)
    starts = np.diff(event, prepend=event[0]) > 0
    gate = blurred((dice.uniform(size=99) < 0.87)[event], dice.log_uniform(0.002, 0.02))

    numbers = _numbers(hertz)[: 1 + dice.index(6) if dice.chance(0.2 * sparse) else None]
    numbers = numbers[: 1 if high < 100 and dice.chance(0.12) else None]
    decibels = -dice.uniform(0, 12) * np.log2(numbers) + 0 * hertz
    decibels -= (numbers % 2 == 0) * (numbers < 8) * dice.uniform(8, 50) * dice.chance(0.2 * sparse)
    decibels -= (numbers == 1) * dice.log_uniform(5, 70) * dice.chance(0.3 * (len(numbers) > 2))
    if not is_plain:
        body = dice.uniform(2, 9) * dice.smooth(200, dice.uniform(5, 40))
        decibels += np.interp(np.log2(numbers * hertz), np.linspace(4, 12, 200), body)
        decibels += dice.normal(0, dice.uniform(0, 5), (len(numbers), 99))[:, event]
        decibels += dice.uniform(0, 2) * dice.wander(8, len(numbers)) + 2 * dice.wander(3)
        decibels -= dice.uniform(0, 20) * np.clip(blurred(starts, 0.015) * 7.5, 0, 1)
        decay = dice.log_uniform(3, 40) * dice.chance(0.3) * (1 + numbers / 6)
        decibels -= decay * np.minimum(_since(dice, starts), 25 / (decay[0] + 1e-9))
    stiffness = dice.log_uniform(1e-5, 3e-4) * dice.chance(0.12)
    sizes = amplitude(decibels) * gate
    wave = unit(_harmonics(dice, hertz, sizes, stiffness=stiffness))
    if not is_plain:
        scrape = amplitude(dice.uniform(-55, -20) + 60 * blurred(starts, 0.015)) * gate
        wave += unit(dice.coloured(dice.noise(), 6, -3)) * at_samples(scrape)
    return Voice(wave, hertz, np.clip(4 * gate - 1, 0, 1))


def generated_voice(dice: Dice) -> Voice:
    kind = dice.uniform()
    return _instrument(dice) if kind < 0.33 else _mouth(dice, sings=kind < 0.58)
