"""A recording as a model's input: `(channels, time)` in single precision, at the model's rate."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from torch_hosst._extras import require
from torch_hosst.io.recording import Recording
from torch_hosst.io.source import with_neighbours

_REACH = 10  # samples of the lower rate that SciPy's filter reads on each side


def _ratio(recording: Recording, sample_rate: float) -> tuple[int, int]:
    if recording.sample_rate == sample_rate:
        return 1, 1
    ratio = Fraction(sample_rate / recording.sample_rate).limit_denominator(10_000)
    if not 1 / 1000 <= ratio <= 1000:
        raise ValueError(
            f"{recording.sample_rate:g} Hz is too far from the model's {sample_rate} Hz"
        )
    return ratio.numerator, ratio.denominator


def _offsets(recording: Recording, first: np.ndarray) -> np.ndarray | None:
    """A sensor's offset would ripple through the filter, and make a step at each end."""
    return None if recording.is_sound else first[:, :1].copy()


def _resampled(
    samples: np.ndarray, up: int, down: int, offsets: np.ndarray | None, is_whole: bool = False
) -> Tensor:
    if up != down:
        resample = require("scipy.signal", "train", "resampling").resample_poly
        if offsets is None:
            samples = resample(samples, up, down, axis=-1)
        else:
            samples = resample(samples - offsets, up, down, axis=-1, padtype="edge") + offsets
    wave, peak = torch.from_numpy(samples), float(np.abs(samples).max(initial=0))
    wave = wave.to(torch.complex64 if wave.is_complex() else torch.float32)
    if peak > torch.finfo(wave.dtype).max or (is_whole and peak and not wave.any()):
        raise ValueError(f"its samples reach {peak:.3g}, which float32 cannot hold; scale them")
    return wave


def model_rate(recording: Recording, sample_rate: float) -> float:
    """The rate that the samples truly have, which times must follow.

    Resampling takes a simple ratio, so this may differ from the model's by 1 part in 10,000.
    """
    up, down = _ratio(recording, sample_rate)
    found = recording.sample_rate * up / down
    return sample_rate if math.isclose(found, sample_rate, rel_tol=1e-12) else found


def model_length(recording: Recording, sample_rate: float) -> int:
    up, down = _ratio(recording, sample_rate)
    return -(-recording.length * up // down)


def model_input(recording: Recording, sample_rate: float) -> Tensor:
    samples, ratio = recording.samples(), _ratio(recording, sample_rate)
    return _resampled(samples, *ratio, _offsets(recording, samples), is_whole=True)


def model_pieces(recording: Recording, sample_rate: float, length: int) -> Iterator[Tensor]:
    """`model_input`, about `length` samples at a time."""
    up, down = _ratio(recording, sample_rate)
    margin = down * (_REACH // min(up, down) + 1)
    blocks, offsets = recording.blocks(max(margin, length // up * down)), None
    for wide, start, size in with_neighbours(blocks, margin):
        if start == 0:
            offsets = _offsets(recording, wide)
        resampled = _resampled(wide, up, down, offsets)
        yield resampled[:, start * up // down :][:, : -(-size * up // down)]
