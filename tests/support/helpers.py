import contextlib
import dataclasses
import math
import os
from pathlib import Path

import numpy as np
import torch

from torch_hosst import FSSTN, TSSTN, WSSTN, FSSTFeatures, FSSTSpectrogram, MelFSST, WSSTFeatures
from torch_hosst.analysis.heads import Head
from torch_hosst.layers.transform import Transform

ROOT = Path(__file__).parents[2]
SEED = int(os.environ.get("TORCH_HOSST_SEED", 0))  # Every test must pass whatever this is.


def generator(index=0):
    return np.random.default_rng(1000 * SEED + index)


def on(device):
    return contextlib.nullcontext() if device == "cpu" else torch.device(device)


def clock(length, rate, dtype=torch.float64):
    return torch.arange(length, dtype=dtype) / rate


def wave(cycles):
    return torch.cos(2 * math.pi * cycles)


def noise(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


def close(actual, expected, tolerance):
    """Every entry is within `tolerance` of the expected one, relative to the largest of those."""
    assert actual.shape == expected.shape
    peak = expected.detach().abs().max()
    assert peak > 0
    error = float(((actual - expected).detach() / peak).abs().max())
    assert error <= tolerance


def summed_error(actual, expected):
    """Relative to the expected sum. In float32, the largest error only tells of the worst pole."""
    assert actual.shape == expected.shape
    actual, expected = (each.detach().cpu() * 1.0 for each in (actual, expected))
    return float((actual - expected).abs().sum() / expected.abs().sum())


def output_and_gradients(layer, x):
    """The output, and the gradients of a fixed random projection of it."""
    x = x.detach().requires_grad_()
    out = layer(x)
    fixed = torch.Generator("cpu").manual_seed(1)
    weights = torch.randn(out.shape, dtype=out.dtype, generator=fixed, device="cpu")
    return out, *torch.autograd.grad(out, [x, *layer.parameters()], weights.to(out.device))


def agree_with_plain_torch(case, backend, length):
    make, settings = case
    dtype = torch.float64 if settings.get("onesided", True) else torch.complex128
    x = noise(2, length, dtype=dtype)
    results = [
        output_and_gradients(make(**settings, backend=name).double(), x)
        for name in (backend, "torch")
    ]
    for actual, expected in zip(*results, strict=True):
        close(actual, expected, 1e-6)


POOLED, PAPERS = {"estimator": "pooled"}, {"estimator": "pointwise", "gradient": "exact"}
EVERY_CHANNEL = ["spectrogram", "squeezed1", "squeezed3", "offset", "chirp"]
FEW_ROWS = {"f_min": 0.09, "voices": 6, "hop_length": 6, "learn_cycles": True}
KERNEL_CASES = {
    "wavelets": (WSSTN, {"order": 2, "f_min": 0.1, "voices": 7, "hop_length": 1}),
    "wavelets, low, hard": (
        WSSTN,
        {
            "order": 1,
            "f_min": 0.005,
            "f_max": 0.02,
            "voices": 8,
            "hop_length": 8,
            "binning": "hard",
        },
    ),
    "wavelets, complex, stable": (
        WSSTN,
        {"order": 3, "onesided": False, "gradient": "stable", **FEW_ROWS},
    ),
    "wavelets, morse": (
        WSSTN,
        {"order": 2, "wavelet": "morse", "gradient": "stable", **FEW_ROWS, "learn_cycles": False},
    ),
    "wavelets, pooled channels": (WSSTFeatures, {"order": 3, **POOLED, **FEW_ROWS}),
    **{f"order {k}": (FSSTN, {"order": k, "n_fft": 32, "learn_sigma": True}) for k in range(1, 9)},
    **{
        f"stable {k}": (FSSTN, {"order": k, "n_fft": 30, "gradient": "stable", "learn_sigma": True})
        for k in (1, 2, 4)
    },
    "complex, odd": (FSSTN, {"order": 3, "n_fft": 33, "onesided": False, "learn_sigma": True}),
    "along time": (TSSTN, {"order": 2, "n_fft": 12, "hop_length": 2, "f_max": 0.2}),
    "along time, pooled": (
        TSSTN,
        {"order": 2, "n_fft": 20, "hop_length": 1, "f_max": 0.1, **POOLED},
    ),
    "adaptive": (FSSTN, {"order": 2, "n_fft": 32, "sigma": (3, 6), **POOLED}),
    "sevens": (FSSTN, {"order": 2, "n_fft": 28}),
    "hann": (FSSTN, {"order": 2, "n_fft": 31, "window": "hann", "learn_sigma": True}),
    "kaiser, stable": (FSSTN, {"order": 3, "n_fft": 32, "window": "kaiser", "gradient": "stable"}),
    "hard crop": (FSSTN, {"order": 2, "n_fft": 32, "binning": "hard", "f_min": 0.1, "f_max": 0.3}),
    "threshold": (FSSTN, {"order": 2, "n_fft": 32, "threshold": 0.1, "hop_length": 41}),
    "grid": (FSSTN, {"order": 2, "n_fft": 32, "grid": [0.011, 0.02, 0.13, 0.17, 0.3, 0.41]}),
    "magnitude": (FSSTSpectrogram, {"order": 2, "n_fft": 32, "power": 1}),
    "mel": (MelFSST, {"order": 2, "n_fft": 32, "n_mels": 7, "squeeze": "complex", "log": True}),
    **{
        f"pooled {k}": (FSSTN, {"order": k, "n_fft": 32, "learn_sigma": True, **POOLED})
        for k in (1, 2, 4, 6)
    },
    "pooled, stable": (FSSTN, {"n_fft": 32, "learn_sigma": True, "gradient": "stable", **POOLED}),
    "pooled, odd, hann": (
        FSSTN,
        {"order": 3, "n_fft": 31, "window": "hann", "learn_sigma": True, **POOLED},
    ),
    "pooled, complex, strided": (
        FSSTN,
        {"order": 2, "n_fft": 41, "sigma": 3, "onesided": False, "learn_sigma": True, **POOLED},
    ),
    "pooled channels": (
        FSSTFeatures,
        {"channels": [*EVERY_CHANNEL, "coherence"], "n_fft": 32, "n_mels": 7, "learn_sigma": True}
        | {"sample_rate": 2}
        | POOLED,
    ),
    **{
        f"channels, {gradient}": (
            FSSTFeatures,
            {"channels": EVERY_CHANNEL, "n_fft": 32, "learn_sigma": True, "gradient": gradient},
        )
        for gradient in ("exact", "stable")
    },
}
# A case that names no estimator is of the paper's, with the exact gradient unless it names another.
KERNEL_CASES = {
    name: (make, settings if "estimator" in settings else PAPERS | settings)
    for name, (make, settings) in KERNEL_CASES.items()
}


def with_planes(layer, *planes):
    """A transform with the bank of `layer`, whose output is these planes as they are."""
    layer.bank.spec = dataclasses.replace(layer.spec, planes=planes)
    return Transform(layer.bank, Head())
