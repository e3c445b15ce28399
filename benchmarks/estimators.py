"""The pooled estimator beside the pointwise one: errors in noise, and real recordings.

    python benchmarks/estimators.py [errors] [sharpness] [picture]

The last two read vocadito/, bengalese_finch/ and mandarin_tones/ under TORCH_HOSST_DATA.
"""

import math
import sys
from typing import Any

import numpy as np
import soundfile
import torch
from tasks import data_path
from torch import Tensor

from torch_hosst import FSSTN, STFTBank
from torch_hosst.metrics import renyi_entropy
from torch_hosst.plot import new_figure, plot_plane
from torch_hosst.signals import add_noise, paper_signal

SNRS = (80, 40, 20, 10, 0)
FRAMES = {"n_fft": 256, "hop_length": 16, "sample_rate": 1024, "sigma": 0.05, "onesided": False}
METHODS: dict[str, dict[str, Any]] = {
    **{f"pointwise {k}": {"order": k} for k in (1, 2, 3, 4)},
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


def errors() -> None:
    truth = paper_signal()
    t, k = truth.times, torch.arange(1.0, 6.0).double()[:, None]
    stack = k * (80 * t + 3 / (10 * math.pi) * torch.sin(10 * math.pi * t))
    pair = torch.tensor([[200.0], [240.0]]).double()
    others = (
        (torch.exp(2j * math.pi * stack) / k, k * (80 + 3 * torch.cos(10 * math.pi * t)), 40),
        (torch.exp(2j * math.pi * pair * t), pair.expand(2, 1024), 20),
    )
    for title in ("f1 / f2", "five harmonics with vibrato / two tones 2 / sigma apart"):
        print(f"| {title} | {' | '.join(f'{snr} dB' for snr in SNRS)} |")
        for name, settings in METHODS.items():
            if title == "f1 / f2":
                cells = mean_errors(truth.signal, truth.frequency, [40, 120], settings)
            else:
                each = [mean_errors(m.sum(0), f, [r] * len(f), settings) for m, f, r in others]
                cells = torch.stack([error.mean(1) for error in each], 1)
            print(f"| {name} | {' | '.join(f'{a:.2f} / {b:.2f}' for a, b in cells)} |")


def recordings() -> dict[str, tuple[list[Tensor], dict[str, Any]]]:
    """Clips, and a window of about the least STFT entropy for them."""

    def clips(name: str) -> list[Tensor]:
        file = np.load(data_path(f"{name}/{name}.npz"))
        audio, ends = torch.from_numpy(file["audio"]) / 2**15, file["offsets"]
        return [audio[ends[k] : ends[k + 1]] for k in range(0, len(ends) - 1, len(ends) // 100)]

    song = torch.from_numpy(
        soundfile.read(data_path("vocadito/vocadito_1.wav"), dtype="float32")[0]
    )
    return {
        name: (found, {"sample_rate": rate, "sigma": sigma, "n_fft": n_fft, "hop_length": hop})
        for name, found, rate, sigma, n_fft, hop in (
            ("singing", list(song.split(3 * 44100)[:-1]), 44100, 0.04, 16384, 256),
            ("finch", clips("bengalese_finch"), 32000, 0.005, 1024, 16),
            ("Mandarin tones", clips("mandarin_tones"), 8000, 0.025, 2048, 32),
        )
    }


def sharpness() -> None:
    sets = recordings()
    print(f"| Renyi entropy, bits | {' | '.join(sets)} |")
    for name, settings in METHODS.items():
        layers = [(FSSTN(**settings, **frames), clips) for clips, frames in sets.values()]
        means = [np.mean([renyi_entropy(fsst(x)) for x in clips]) for fsst, clips in layers]
        print(f"| {name} | {' | '.join(f'{mean:.2f}' for mean in means)} |", flush=True)


def picture() -> None:
    figure, axes = new_figure(12, 6, 2, 3)
    sets = recordings()
    for row, (name, index, top) in zip(
        axes, (("singing", 1, 1500), ("finch", 71, 10000)), strict=True
    ):
        x, frames = sets[name][0][index], sets[name][1] | {"pad_mode": "predict"}
        bank = STFTBank(1, **frames)
        planes = {"STFT": bank(x).moments[0]}
        planes |= {key: FSSTN(**METHODS[key], **frames)(x) for key in ("pointwise 4", "pooled 4")}
        shown = bank.frequencies <= top
        for ax, (title, plane) in zip(row, planes.items(), strict=True):
            axis, times = bank.frequencies[shown], bank.times(len(x))
            plot_plane(plane[shown], axis, times, ax=ax, dynamic_range=48, title=f"{name}: {title}")
    figure.savefig("recordings.png")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["errors", "sharpness"]:
        {"errors": errors, "sharpness": sharpness, "picture": picture}[part]()
