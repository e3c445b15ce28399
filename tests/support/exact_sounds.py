"""Sounds whose stretched and shifted versions are known exactly, and how near a result comes."""

import math

import numpy as np
import torch
from torch import Tensor

KINDS = ("steady", "vibrato", "glides", "low notes", "chords")
SECONDS = 2.0
_FADE = 0.05  # seconds
_CHORDS = ((0, 4, 7), (0, 3, 7), (0, 4, 7, 11), (0, 3, 7, 10), (0, 7, 16), (0, 5, 7, 12))


def _notes(kind: str, draw: np.random.Generator, t: np.ndarray) -> list[np.ndarray]:
    """Each note's fundamental in Hz at the times `t`."""

    def swing(low: float, high: float) -> np.ndarray:
        return np.sin(2 * np.pi * (draw.uniform(low, high) * t + draw.uniform()))

    low, high = {"low notes": (35, 80), "chords": (100, 330)}.get(kind, (100, 350))
    root = low * (high / low) ** draw.uniform() + 0 * t
    if kind == "chords":
        return [root * 2 ** (step / 12) for step in _CHORDS[draw.integers(len(_CHORDS))]]
    if kind == "vibrato":
        return [root * 2 ** (draw.uniform(0.3, 1) / 12 * swing(4.5, 7))]
    if kind == "glides":
        return [1.2 * root * 2 ** (draw.uniform(3, 6) / 12 * swing(0.5, 1.5))]
    return [root]


def sound(
    kind: str, seed: int, sample_rate: int = 16000, *, rate: float = 1, semitones: float = 0
) -> Tensor:
    """The sound of this seed, as it would be if played at `rate` and `semitones` higher."""
    draw, factor = np.random.default_rng([KINDS.index(kind), seed]), 2 ** (semitones / 12)
    t = np.arange(round(SECONDS * sample_rate / rate)) * rate / sample_rate
    total = np.zeros_like(t)
    for note in _notes(kind, draw, t):
        cycles = factor * (np.cumsum(note) - (note + note[0]) / 2) / sample_rate
        tilt = draw.uniform(0.8, 1.5)
        for k, phase in enumerate(draw.uniform(size=6 if kind == "chords" else 20), 1):
            # Harmonics fade out on their way up, so that a shift by a fifth loses none.
            size = k**-tilt * np.clip(6 - 21 * k * note / sample_rate, 0, 1)
            total += size * np.cos(2 * np.pi * (k * cycles + phase))
    fade = np.sin(np.pi / 2 * np.clip(np.minimum(t, SECONDS - t) / _FADE, 0, 1)) ** 2
    return torch.from_numpy(0.1 * total * fade).float()


def pitch_of(kind: str, seed: int, times: np.ndarray) -> np.ndarray:
    """The first note's fundamental in Hz."""
    return _notes(kind, np.random.default_rng([KINDS.index(kind), seed]), times)[0]


def spectral_snr(y: Tensor, exact: Tensor, n_fft: int = 1024) -> float:
    """Decibels between the magnitudes of two spectrograms, without a tenth at each end."""
    y = torch.nn.functional.pad(y, (0, exact.shape[-1] - y.shape[-1]))
    window = torch.hann_window(n_fft, dtype=y.dtype)
    a, b = (torch.stft(v, n_fft, window=window, return_complex=True).abs() for v in (y, exact))
    inner = slice(edge := a.shape[-1] // 10, a.shape[-1] - edge)
    return 20 * math.log10(b[..., inner].norm() / (a - b)[..., inner].norm())


def clicks(seed: int, sample_rate: int = 16000, tone: float = 0) -> tuple[Tensor, Tensor]:
    """Five clicks over faint noise and a low tone of the given amplitude, and their samples."""
    draw = np.random.default_rng(seed)
    places = np.round((np.arange(1, 6) / 3 + draw.uniform(-0.05, 0.05, 5)) * sample_rate)
    t = np.arange(round(SECONDS * sample_rate)) / sample_rate
    x = 1e-5 * draw.standard_normal(len(t)) + tone * np.sin(2 * np.pi * 220 * t)
    x[places.astype(int)] += 0.5
    return torch.from_numpy(x).float(), torch.from_numpy(places)


def share_near(y: Tensor, places: Tensor, reach: float) -> float:
    """Of the energy of the second difference, which drops a low tone; `reach` is in samples."""
    energy = y.diff(2).square()
    distance = (torch.arange(len(energy))[:, None] + 1 - places).abs().amin(1)
    return float(energy[distance <= reach].sum() / energy.sum())
