"""The pooled estimator beside the pointwise one: errors in noise, and real recordings.

    python -m benchmarks.estimators [errors] [sharpness] [picture]

The last two read vocadito/, bengalese_finch/ and mandarin_tones/ under TORCH_HOSST_DATA.
"""

import math
import sys
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor

from benchmarks.tasks import data_path
from tests.support.estimators import METHODS, SNRS, mean_errors
from torch_hosst import FSSTN, STFTBank
from torch_hosst.metrics import renyi_entropy
from torch_hosst.plot import new_figure, plot_plane
from torch_hosst.signals import paper_signal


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
        planes = {"STFT": bank(x).stft}
        planes |= {key: FSSTN(**METHODS[key], **frames)(x) for key in ("pointwise 4", "pooled 4")}
        shown = bank.frequencies <= top
        for ax, (title, plane) in zip(row, planes.items(), strict=True):
            axis, times = bank.frequencies[shown], bank.times(len(x))
            plot_plane(plane[shown], axis, times, ax=ax, dynamic_range=48, title=f"{name}: {title}")
    figure.savefig("recordings.png")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["errors", "sharpness"]:
        {"errors": errors, "sharpness": sharpness, "picture": picture}[part]()
