"""A stretch keeps a heart rate, and a change of speed moves every beat."""

import numpy as np
import pytest
import torch
from scipy.signal import find_peaks

from tests.support.helpers import clock
from torch_hosst import augment


def rate_of(x, sample_rate, near):
    """In Hz, within 30% of `near`: the rate whose first harmonics are strongest."""
    size, tried = 2**18, np.arange(0.7, 1.3, 0.002) * near
    spectrum = abs(np.fft.rfft(np.diff(x) * np.hanning(len(x) - 1), size))
    bins = (np.outer(np.arange(1, 7), tried) * size / sample_rate).round().astype(int)
    return tried[spectrum[bins].sum(0).argmax()]


@pytest.mark.parametrize(("sample_rate", "seconds"), [(125, 4), (125, 30), (1000, 10)])
def test_generated_beats(sample_rate, seconds):
    hertz = torch.tensor([[0.9], [1.3], [2.1]])
    since = (clock(sample_rate * seconds, sample_rate) + 0.3) % (1 / hertz)
    x = (-((since - 0.1) / 0.015).square()).exp() + 0.2 * (-((since - 0.3) / 0.05).square()).exp()
    x = (x + 0.005 * torch.randn(x.shape)).float()
    for module in (
        augment.TimeStretch(sample_rate, rate=(1.2, 1.2)),
        augment.Speed(speed=(1.2, 1.2)),
    ):
        draw = module.draw(x)
        for y, near, label in zip(
            module(x, draw=draw)[0], hertz, draw.frequencies(hertz), strict=True
        ):
            assert rate_of(y.numpy(), sample_rate, float(near)) == pytest.approx(
                float(label), rel=0.03
            )
    beats = find_peaks(y.numpy(), 0.6)[0] / sample_rate
    moved = draw.times((torch.arange(1, len(beats) + 1) / 2.1 - 0.2).expand(3, -1))[2]
    assert abs(beats - moved.numpy()).max() < 0.003 + 0.5 / sample_rate


@pytest.mark.recordings
def test_a_stretch_keeps_the_rate_of_real_hearts(data):
    file = np.load(data.require("bidmc")[0] / "bidmc.npz")
    x, hertz = file["ecg"][:, 12500:14500], np.nanmean(file["heart_rate"][:, 100:116], 1) / 60
    y = augment.TimeStretch(125, rate=(1.2, 1.2))(torch.tensor(x))[0].numpy()
    after, before, *halves = (
        np.array([rate_of(v, 125, f) for v, f in zip(each, hertz, strict=True)])
        for each in (y, x, *np.split(x, 2, 1))
    )
    is_regular = abs(halves[0] / halves[1] - 1) < 0.03  # Any other has no one rate to keep.
    assert is_regular.mean() > 0.5 and abs(after / before - 1)[is_regular].max() < 0.05
