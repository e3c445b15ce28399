"""The estimators that are compared, and their error on modes with known laws."""

from typing import Any

import torch
from torch import Tensor

from torch_hosst import FSSTN, STFTBank
from torch_hosst.signals import add_noise

SNRS = (80, 40, 20, 10, 0)
FRAMES = {"n_fft": 256, "hop_length": 16, "sample_rate": 1024, "sigma": 0.05, "onesided": False}
FRAMES["pad_mode"] = "constant"
METHODS: dict[str, dict[str, Any]] = {
    **{f"pointwise {k}": {"order": k, "estimator": "pointwise"} for k in (1, 2, 3, 4)},
    **{f"pooled {k}": {"order": k, "estimator": "pooled"} for k in (2, 4, 6, 8)},
    "pooled 4, width 0.5": {"order": 4, "estimator": "pooled", "pool_width": 0.5},
}


def mean_errors(x: Tensor, laws: Tensor, reaches: list[float], settings: dict[str, Any]) -> Tensor:
    """`(snrs, modes)`: the error in Hz, weighted by energy, of the bins within reach of a mode."""
    generator, bank = torch.Generator().manual_seed(0), STFTBank(1, **FRAMES)
    noisy = torch.stack([add_noise(x.expand(8, -1), snr, generator=generator) for snr in SNRS])
    found = FSSTN(**settings, **FRAMES).instantaneous_frequency(noisy)[..., 8:56]
    energy, errors = bank(noisy).moments[..., 0, :, 8:56].abs().square(), []
    for law, reach in zip(laws[:, 128:896:16], reaches, strict=True):
        weights = energy * ((bank.frequencies[:, None] - law).abs() < reach)
        error = (found - law).abs().clamp(max=100)
        errors.append((error * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3)))
    return torch.stack(errors, 1)
