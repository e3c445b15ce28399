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

from torch_hosst.training.pitch.curves import (
    RATE,
    STEP,
    RandomSource,
    amplitude,
    at_samples,
    blurred,
    unit,
)

_BAND = np.linspace(0, RATE / 2, 81)[:, None]  # Hz, at which an envelope is given
_MOST_HARMONICS = 48
_REGISTERS = (28, 40), (28, 40), (30, 70), (30, 2100), (30, 2100), (100, 700), (100, 700)  # Hz


class Voice(NamedTuple):
    """`hertz` and `voiced` have a point for each `STEP`. `voiced` is a probability."""

    wave: Tensor
    hertz: np.ndarray
    voiced: np.ndarray


def _events(rng: RandomSource, lengths: np.ndarray) -> np.ndarray:
    """The event at each point. The sound starts somewhere in the first."""
    return np.searchsorted(np.cumsum(lengths) - rng.uniform() * lengths[0], rng.times)


def _since(rng: RandomSource, starts: np.ndarray) -> np.ndarray:
    """Seconds since `starts` last held."""
    return rng.times - np.maximum.accumulate(np.where(starts, rng.times, -rng.uniform()))


def _harmonics(
    rng: RandomSource,
    hertz: np.ndarray,
    sizes: np.ndarray,
    lags: np.ndarray | None = None,
    stiffness: float = 0,
) -> Tensor:
    numbers = np.arange(1, len(sizes) + 1)[:, None]
    sizes = sizes * np.clip((0.49 * RATE - numbers * hertz) / 100, 0, 1)
    cycles = at_samples(hertz).double().cumsum(0) / RATE
    # From pulses, whose harmonics are in step, to no order at all.
    phases = np.cumsum(rng.normal(0, rng.log_uniform(0.02, 1), numbers.shape), 0)
    multiples = numbers * np.sqrt(1 + stiffness * (numbers**2 - 1))
    start, speed = (torch.as_tensor(each).float() * math.tau for each in (phases, multiples))
    angles = start.addcmul(speed, cycles.float())
    angles = angles if lags is None else angles.sub_(at_samples(lags))
    return (at_samples(sizes) * angles.cos_()).sum(0)


def _numbers(hertz: np.ndarray) -> np.ndarray:
    return np.arange(1, min(int(RATE / 2 / hertz.min()), _MOST_HARMONICS) + 1)[:, None]


def _shaped_noise(rng: RandomSource, envelope: np.ndarray) -> Tensor:
    """`envelope` is an amplitude over `_BAND` and the points."""
    size = 2 * len(_BAND) - 2
    parts = rng.random.standard_normal((*envelope.shape, 2), np.float32) * envelope[..., None]
    stft = torch.view_as_complex(torch.from_numpy(parts).float())
    return torch.istft(stft, size, STEP, window=torch.hann_window(size), length=rng.length) * 12


def _tract(rng: RandomSource, event: np.ndarray, is_closed: np.ndarray) -> np.ndarray:
    """A vocal tract's envelope in dB. Nasals and voiced stops keep little but their lowest band."""
    count, size, pace = event[-1] + 1, rng.uniform(0.85, 1.25), rng.uniform(0.008, 0.03)
    decibels = -rng.uniform(2, 11) * np.log2(1 + (_BAND / rng.uniform(100, 400)) ** 2) / 2
    for low, high, width in (
        (270, 850, 70),
        (800, 2300, 100),
        (2200, 3000, 160),
        (3300, 3900, 220),
    ):
        centre = blurred(size * rng.uniform(low, high, count)[event], pace)
        ratio, damping = _BAND / centre, width * rng.uniform(0.7, 2) / centre
        decibels = decibels - 10 * np.log10((1 - ratio**2) ** 2 + (ratio * damping) ** 2)
    closed = blurred(is_closed * rng.uniform(10, 35, count)[event], 0.006)
    decibels = decibels - closed * np.clip((_BAND - 250) / 500, 0, 1)
    return decibels - 10 * np.log10(np.square(amplitude(decibels)).mean(0))


def _lags(decibels: np.ndarray) -> np.ndarray:
    """A causal filter's, in radians. As they change, harmonics stray from their multiples."""
    cepstrum = np.fft.irfft(decibels * (math.log(10) / 10), axis=0)
    return -np.fft.rfft(cepstrum[: len(_BAND) - 1], len(cepstrum), axis=0).imag


def _speech_melody(rng: RandomSource, is_voiced: np.ndarray) -> np.ndarray:
    starts = np.diff(is_voiced, prepend=is_voiced[0]) & is_voiced
    ends = np.diff(is_voiced, append=is_voiced[-1]) & is_voiced
    run, log = np.cumsum(starts), rng.uniform(0.03, 0.25) * rng.wander(rng.uniform(2, 7))
    log += rng.uniform(0, 0.04) * rng.wander(18) + rng.normal(0, 0.07, run[-1] + 1)[run]
    # Consonants bend the pitch where the voice starts and stops.
    for seconds, mean in ((_since(rng, starts), 0.04), (_since(rng, ends[::-1])[::-1], -0.03)):
        log += rng.normal(mean, 0.08, run[-1] + 1)[run] * np.exp(-seconds / rng.uniform(0.01, 0.04))
    return math.log(rng.log_uniform(70, 320)) + log


def _vibrato(rng: RandomSource, depth: float) -> np.ndarray:
    angle = math.tau * (rng.uniform(4, 8) * rng.times + rng.uniform()) + rng.wander(1.5) / 2
    return depth * np.sin(angle) * np.clip(0.8 + 0.4 * rng.wander(1.5), 0, 1.3)


def _tune(rng: RandomSource, event: np.ndarray) -> np.ndarray:
    steps = rng.normal(0, rng.uniform(1, 5), event[-1] + 1).round()
    return (np.cumsum(steps) - np.cumsum(steps).mean())[event] * math.log(2) / 12


def _song_melody(rng: RandomSource) -> np.ndarray:
    notes = _events(rng, rng.uniform(0.12, 1, 99) * rng.uniform(0.5, 1.5))
    log = blurred(_tune(rng, notes), rng.uniform(0.01, 0.05))
    log += _vibrato(rng, rng.uniform(0, 0.08) * rng.chance(0.6))
    log += rng.uniform(0, 0.03) * rng.wander(8) + 0.3 * rng.chance(0.2) * rng.wander(3)
    return math.log(rng.log_uniform(85, 750)) + log


def _mouth(rng: RandomSource, sings: bool) -> Voice:
    # A vowel, a voiced consonant, an unvoiced one or a pause; and the usual seconds of each.
    kinds = rng.random.choice(4, 99, p=[0.46, 0.2, 0.24, 0.1])
    usual = np.array([0.4, 0.08, 0.08, 0.25] if sings else [0.1, 0.06, 0.08, 0.2])
    event = _events(rng, usual[kinds] * np.exp(rng.normal(0, 0.45, 99)).clip(0.4))
    kind, edge = kinds[event], rng.uniform(0.004, 0.016)
    is_voiced = kind < 2
    log = _song_melody(rng) if sings else _speech_melody(rng, is_voiced)
    hertz = np.exp(log).clip(45, 1400)
    is_ideal = rng.chance(0.25 if sings else 0.1)
    rough = rng.log_uniform(0.001, 0.008 if sings else 0.025) * (not is_ideal)
    rough = rough * np.exp(0.6 * rng.wander(8))

    # The voice sets in and dies away with its higher harmonics weak.
    gate = blurred(is_voiced, edge)
    levels = rng.normal(0, 4, 99) - (kinds == 1) * rng.uniform(3, 20, 99)
    level = blurred(levels[event], 0.012) + rng.uniform(1, 5) * rng.wander(5)
    level -= rng.uniform(0, 25) * (1 - blurred(is_voiced, rng.uniform(0.015, 0.05)))
    tract = _tract(rng, event, kind == 1)
    envelope = tract + level - (1 - gate) * rng.uniform(0, 30) * np.clip(_BAND / 1000, 0, 1)
    numbers = _numbers(hertz)
    places = np.broadcast_arrays(numbers * hertz / _BAND[1], np.arange(rng.points))
    decibels, lags = (
        ndimage.map_coordinates(each, places, order=1, mode="nearest")
        for each in (envelope, _lags(envelope) * min(rng.uniform(0.2, 1.5), 1) * (not is_ideal))
    )
    decibels += rng.normal(0, rng.uniform(0, 3), numbers.shape) + (numbers == 1) * rng.normal(2, 5)
    sizes = amplitude(decibels + 50 * rough * rng.wander(90)) * gate**2 * np.sqrt(hertz / 1000)
    wave = _harmonics(rng, hertz * np.exp(rough * rng.wander(120)), sizes, lags)
    if rng.chance(0.15):  # Every other cycle is weaker.
        depth = at_samples(np.clip(0.25 * rng.wander(6), 0, 0.5))
        wave = wave * (1 + depth * torch.cos(at_samples(hertz).cumsum(0) * (math.pi / RATE)))

    breath = rng.uniform(-50, -14) + rng.uniform(0, 14) * np.clip(_BAND / 2500, 0, 1.3)
    hisses = (kind == 2) | ((kind == 1) & (rng.uniform(size=99) < 0.3)[event])
    hiss = 6 * rng.smooth(len(_BAND), 6, 99).T + rng.uniform(-3, 6, 99) * (_BAND / 1000 - 2)
    hiss = np.where(rng.uniform(size=99)[event] < 0.3, tract, hiss[:, event])  # or a whisper
    hiss = amplitude(hiss + rng.uniform(-40, -12, 99)[event] + 3 * rng.wander(50))
    wave += _shaped_noise(rng, amplitude(envelope + breath) * gate + hiss * blurred(hisses, 0.003))
    return Voice(wave, hertz, np.clip(3 * gate - 0.7, 0, 1))


def _instrument(rng: RandomSource) -> Voice:
    lengths = rng.uniform(0.5, 1.5, 99) * rng.log_uniform(0.15, 3)
    event, (low, high) = _events(rng, lengths), _REGISTERS[rng.index(len(_REGISTERS))]
    # The lowest notes are barely resolved, and hardest to tell when they have few harmonics.
    root, sparse = rng.log_uniform(low, high), 1.7 if high < 100 else 1
    is_plain = rng.chance(0.25 * sparse)
    log = blurred(_tune(rng, event), rng.log_uniform(0.002, 0.02))
    log += _vibrato(rng, rng.log_uniform(0.003, 0.07) * rng.chance(0.5))
    log += 0.4 * rng.chance(0.15) * rng.wander(rng.uniform(0.5, 4))
    hertz = np.clip(root * np.exp(log + 0.004 * (not is_plain) * rng.wander(12)), 29, 2100)
    starts = np.diff(event, prepend=event[0]) > 0
    gate = blurred((rng.uniform(size=99) < 0.87)[event], rng.log_uniform(0.002, 0.02))

    numbers = _numbers(hertz)[: 1 + rng.index(6) if rng.chance(0.2 * sparse) else None]
    numbers = numbers[: 1 if high < 100 and rng.chance(0.12) else None]
    decibels = -rng.uniform(0, 12) * np.log2(numbers) + 0 * hertz
    decibels -= (numbers % 2 == 0) * (numbers < 8) * rng.uniform(8, 50) * rng.chance(0.2 * sparse)
    decibels -= (numbers == 1) * rng.log_uniform(5, 70) * rng.chance(0.3 * (len(numbers) > 2))
    if not is_plain:
        body = rng.uniform(2, 9) * rng.smooth(200, rng.uniform(5, 40))
        decibels += np.interp(np.log2(numbers * hertz), np.linspace(4, 12, 200), body)
        decibels += rng.normal(0, rng.uniform(0, 5), (len(numbers), 99))[:, event]
        decibels += rng.uniform(0, 2) * rng.wander(8, len(numbers)) + 2 * rng.wander(3)
        decibels -= rng.uniform(0, 20) * np.clip(blurred(starts, 0.015) * 7.5, 0, 1)
        decay = rng.log_uniform(3, 40) * rng.chance(0.3) * (1 + numbers / 6)
        decibels -= decay * np.minimum(_since(rng, starts), 25 / (decay[0] + 1e-9))
    stiffness = rng.log_uniform(1e-5, 3e-4) * rng.chance(0.12)
    sizes = amplitude(decibels) * gate
    wave = unit(_harmonics(rng, hertz, sizes, stiffness=stiffness))
    if not is_plain:
        scrape = amplitude(rng.uniform(-55, -20) + 60 * blurred(starts, 0.015)) * gate
        wave += unit(rng.coloured(rng.noise(), 6, -3)) * at_samples(scrape)
    return Voice(wave, hertz, np.clip(4 * gate - 1, 0, 1))


def generated_voice(rng: RandomSource) -> Voice:
    kind = rng.uniform()
    return _instrument(rng) if kind < 0.33 else _mouth(rng, sings=kind < 0.58)
