"""Generated speech, singing and instruments, whose pitch and voicing are known exactly.

A score is a row of events. Each has a pitch, a level, a spectral envelope and a share of breath,
and they are joined smoothly. The sound is then a sum of harmonics and shaped noise.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torch_hosst.recipes.pitch.curves import (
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
_STEADY_NOTES = (
    (14, 22),
    (29, 36),
    (29, 36),
    (29, 60),
    *[(40, 130), (65, 250)] * 3,
    *[(250, 1100), (700, 1100)],
)
_TIMBRES = 0.17, 0.3, 0.63  # cumulative shares: pure, odd harmonics only, and no fundamental


class Voice(NamedTuple):
    """`hertz` and `voiced` have a point for each `STEP`. `voiced` is a probability.

    Noise is kept `headroom` dB lower than usual, where it would bury a part that counts as voiced.
    """

    wave: Tensor
    hertz: np.ndarray
    voiced: np.ndarray
    headroom: float = 0.0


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


def _string(rng: RandomSource) -> Voice:
    """Struck or plucked notes, whose partials are stretched, beat, and die at their own rates."""
    event = _events(rng, rng.uniform(0.5, 1.5, 99) * rng.log_uniform(0.4, 6))
    root = rng.log_uniform(*((55, 450) if rng.chance(0.6) else (30, 2000)))
    since = _since(rng, np.diff(event, prepend=event[0]) > 0)
    since = since - (event == event[0]) * since[0] * rng.chance(0.5)
    glide = rng.uniform(0, 0.01) * rng.chance(0.3) * np.exp(-since / 0.15)
    hertz = np.clip(root * np.exp(_tune(rng, event) + glide), 29, 2100)
    numbers = _numbers(hertz)
    comb = np.abs(np.sin(math.pi * numbers * rng.uniform(0.07, 0.3))) + rng.log_uniform(0.02, 1)
    decibels = 20 * np.log10(comb) - rng.uniform(3, 13) * np.log2(numbers)
    decibels += rng.normal(0, rng.uniform(1, 6), numbers.shape)
    # A soundboard radiates little of the lowest partials.
    decibels -= 10 * np.log10(1 + (rng.log_uniform(30, 220) / (numbers * root)) ** 6)
    # A quick decay gives way to a slow one.
    quick, slow = rng.uniform(0, 28), rng.log_uniform(1.5, 20)
    loss = quick * (1 - np.exp(-since / rng.log_uniform(0.1, 0.8))) + slow * since
    rates = 1 + rng.uniform(0, 1.2) * numbers * root / 1000 * np.exp(
        rng.normal(0, 0.4, numbers.shape)
    )
    angles = math.tau * (
        rng.log_uniform(0.05, 0.7) * numbers * since + rng.uniform(size=numbers.shape)
    )
    beats = np.abs(1 + rng.uniform(0, 0.9) * rng.chance(0.6) * np.exp(1j * angles))
    gate = blurred((rng.uniform(size=99) < 0.93)[event], 0.003) * (1 - np.exp(-since / 0.003))
    sizes = amplitude(decibels - np.minimum(loss, 50) * rates) * beats * gate
    stiffness = rng.log_uniform(1e-5, 4e-4 * max(1, root / 250) ** 1.5) * rng.chance(0.8)
    wave = _harmonics(rng, hertz, sizes, stiffness=stiffness)
    level = np.sqrt(np.square(sizes).sum(0))
    thump = amplitude(rng.uniform(-40, -8) - 8.7 * since / rng.log_uniform(0.01, 0.1)) * level
    wave += unit(rng.coloured(rng.noise(), 6, -5)) * at_samples(thump)
    heard = level[gate > 0.9] if (gate > 0.9).any() else np.ones(1)
    fall = 10 * math.log10(np.mean(heard**2) / np.quantile(heard, 0.1) ** 2)
    return Voice(wave, hertz, np.clip(4 * gate - 1, 0, 1), max(fall, 0))


def _held_vowel(rng: RandomSource) -> Voice:
    """One vowel on one pitch, from clear to very breathy."""
    log = rng.log_uniform(0.0005, 0.02) * rng.wander(rng.log_uniform(1, 12))
    log += _vibrato(rng, rng.uniform(0, 0.04) * rng.chance(0.25))
    hertz, still = rng.log_uniform(60, 330) * np.exp(log), np.zeros(rng.points, int)
    tract, numbers = _tract(rng, still, still > 0)[:, :1], _numbers(hertz)
    decibels = np.interp(numbers * hertz, _BAND[:, 0], tract[:, 0]) + rng.uniform(
        0, 2
    ) * rng.wander(6)
    jitter = rng.log_uniform(0.0005, 0.012) * rng.wander(120)
    wave = unit(_harmonics(rng, hertz * np.exp(jitter), amplitude(decibels)))
    tilt = rng.uniform(0, 7) * np.log2(1 + (_BAND / 300) ** 2) / 2
    breath = _shaped_noise(rng, amplitude(tract + tilt + still))
    pulses = 1 + rng.uniform() * torch.cos(at_samples(hertz).cumsum(0) * (math.tau / RATE))
    ratio = rng.uniform(-1, 20)
    return Voice(wave + unit(breath * pulses) * 10 ** (-ratio / 20), hertz, 1.0 + still, 6)


def _plain_tone(rng: RandomSource) -> Voice:
    """A very steady note, or a whistle; either may lie outside any range that is asked for."""
    still, kind = np.zeros(rng.points), rng.uniform()
    if kind < 0.8:
        low, high = _STEADY_NOTES[rng.index(len(_STEADY_NOTES))]
        hertz = rng.log_uniform(low, high) + still
        is_pure, is_hollow, has_no_root = np.arange(3) == np.searchsorted(_TIMBRES, rng.uniform())
        numbers = _numbers(hertz)[: 1 if is_pure else round(rng.log_uniform(5, 40))]
        is_missing = (is_hollow & (numbers % 2 == 0)) | (has_no_root & (numbers == 1))
        decibels = -rng.uniform(2, 9) * np.log2(numbers) - 100 * is_missing
    else:
        log = rng.log_uniform(0.005, 0.2) * rng.chance(0.7) * rng.wander(rng.uniform(0.5, 4))
        hertz = np.minimum(rng.log_uniform(700, 3700) * np.exp(log), 3800)
        numbers = _numbers(hertz)[: 1 + rng.index(4)]
        decibels = -rng.uniform(3, 40) * np.log2(numbers)
    decibels = decibels + rng.normal(0, rng.uniform(0, 3), numbers.shape) + still
    headroom = 16 if hertz[0] < 65 else 10 * (hertz[0] < 250)  # A fainter one may be the mains.
    return Voice(_harmonics(rng, hertz, amplitude(decibels)), hertz, 1 + still, headroom)


_SOURCES = (
    (0.36, functools.partial(_mouth, sings=False)),
    (0.22, functools.partial(_mouth, sings=True)),
    (0.18, _instrument),
    (0.08, _string),
    (0.05, _held_vowel),
    (0.11, _plain_tone),
)


def generated_voice(rng: RandomSource) -> Voice:
    shares, sources = zip(*_SOURCES, strict=True)
    return sources[rng.random.choice(len(sources), p=shares)](rng)
