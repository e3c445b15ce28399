"""The generated radar pulses are the codes that they are called."""

import numpy as np
import pytest
import torch

from torch_hosst.recipes import radar
from torch_hosst.training import RadarWaveforms


def test_radar_codes_have_their_defining_properties():
    def correlation(name, size, periodic):
        code = np.exp(2j * np.pi * radar.phase_code(name, size).numpy())
        return abs(np.fft.ifft(abs(np.fft.fft(code, len(code) * (2 - periodic))) ** 2))

    for size in (6, 7, 8):
        assert correlation("Barker", size, False)[1:].max() == pytest.approx(1)
    for name in ("Frank", "P1", "P3", "P4"):
        assert correlation(name, 8, True)[1:].max() < 1e-9
    code = radar.costas_code(7, 3, 2)
    assert all(len((code[k:] - code[:-k]).unique()) == 6 - k for k in range(1, 6))
    labels = torch.stack([label for _, label in RadarWaveforms(val_size=24).examples("val")])
    assert labels.bincount().tolist() == [2] * 12
