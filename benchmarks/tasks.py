"""The examples of `experiments.py`. No voice, day or patient is in both training and test.

A `fold` holds out others than the usual ones.
"""

import functools
import io
import os
import tarfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import torch
from scipy.signal import resample_poly
from torch import Tensor

from torch_hosst.training import GeneratedSignals, RadarWaveforms

SPLITS = ("train", "val", "test")


class Examples(NamedTuple):
    """Targets are labels, or numbers in about [-1, 1]."""

    waves: Tensor
    lengths: Tensor
    targets: Tensor

    def take(self, index: Tensor) -> "Examples":
        return Examples(*(field[index] for field in self))


def data_path(name: str) -> Path:
    """A file or folder among the public recordings."""
    folder = os.environ.get("TORCH_HOSST_DATA")
    if not folder or not Path(folder, name).exists():
        raise SystemExit(
            f"this needs {name} in the folder TORCH_HOSST_DATA; docs/data.md says where to get it"
        )
    return Path(folder, name)


def _clips(clips: list[np.ndarray], labels: np.ndarray, longest: int) -> Examples:
    waves = [torch.from_numpy(clip[:longest].astype(np.float32)) for clip in clips]
    padded = torch.zeros(len(waves), longest)
    for row, wave in zip(padded, waves, strict=True):
        row[: len(wave)] = wave / wave.abs().max()
    return Examples(padded, torch.tensor([len(w) for w in waves]), torch.as_tensor(labels).long())


def _by_split(examples: Examples, splits: list[str]) -> dict[str, Examples]:
    return {name: examples.take(torch.tensor([s == name for s in splits])) for name in SPLITS}


def digits(fold: int | None = None) -> dict[str, Examples]:
    with tarfile.open(data_path("fsdd/recordings.tar.gz")) as archive:
        files = {Path(m.name).stem: archive.extractfile(m).read() for m in archive if m.isfile()}
    clips = [soundfile.read(io.BytesIO(content))[0] for content in files.values()]
    held_out = {"nicolas": "val", "theo": "test", "yweweler": "test"}
    if fold is not None:
        speakers = sorted({name.split("_")[1] for name in files})
        held_out = {speakers[fold]: "test", speakers[fold - 1]: "val"}
    examples = _clips(clips, np.array([int(name[0]) for name in files]), 6400)
    return _by_split(examples, [held_out.get(name.split("_")[1], "train") for name in files])


def _stored(name: str, longest: int) -> tuple[Examples, np.ndarray]:
    with np.load(data_path(f"{name}/{name}.npz")) as file:
        clips = np.split(file["audio"], file["offsets"][1:-1])
        return _clips(clips, file["label"], longest), file["group"]


def tones(fold: int = 0) -> dict[str, Examples]:
    """There are two voices, so validation has other syllables of the training voice."""
    examples, voices = _stored("mandarin_tones", 8000)
    own = ["val" if k // 4 % 4 == 0 else "train" for k in range(len(voices))]
    return _by_split(examples, np.where((voices == "Yue Tan") != fold, "test", own).tolist())


def finch(fold: int = 0) -> dict[str, Examples]:
    """Each bird's first day trains, its second validates, and the rest test."""
    examples, days = _stored("bengalese_finch", 4096)
    names = sorted(set(days))
    rank = {day: sum(d < day and d[:6] == day[:6] for d in names) for day in names}
    return _by_split(examples, [SPLITS[(min(rank[day], 2) + fold) % 3] for day in days])


def _rates(kind: str, seconds: int, decimation: int, usual: float) -> dict[str, Examples]:
    """Windows of PPG, with their rate a minute over `usual`, less 1.

    A dozen patients have few different rates, so training windows are played at other speeds too.
    """
    file, generator = dict(np.load(data_path("bidmc/bidmc.npz"))), np.random.default_rng(0)
    patients, found = file["group"].tolist(), {name: ([], []) for name in SPLITS}
    for k, (ppg, patient) in enumerate(zip(file["ppg"], patients, strict=True)):
        turn = sorted(set(patients)).index(patient) % 4
        split = ("train", "test", "train", "val")[turn]
        breaths = file["breaths1"][slice(*file["breaths1_offsets"][k : k + 2])]
        for _ in range(160 if split == "train" else 80):
            speed = int(generator.integers(15, 27)) if split == "train" else 20
            span = seconds * speed / 20
            start = int(generator.integers(0, 480 - span))
            piece = ppg[125 * start : 125 * start + round(125 * span)].astype(float)
            inside = breaths[(breaths >= start) & (breaths < start + span)]
            if kind == "pulse":
                rate = file["heart_rate"][k, start : start + int(span) + 1].mean()
            else:
                rate = 60 / np.diff(inside).mean() if len(inside) > 2 else np.nan
            if np.isfinite(rate) and piece.std() > 0:
                wave = resample_poly(piece - piece.mean(), 20, speed * decimation)
                found[split][0].append(wave[: seconds * 125 // decimation] / np.abs(wave).max())
                found[split][1].append(rate * speed / 20 / usual - 1)
    return {
        name: Examples(
            torch.tensor(np.array(waves)).float(),
            torch.full((len(waves),), len(waves[0])),
            torch.tensor(targets).float()[:, None],
        )
        for name, (waves, targets) in found.items()
    }


def pulse() -> dict[str, Examples]:
    return _rates("pulse", 16, 5, 90.0)


def breathing() -> dict[str, Examples]:
    return _rates("breathing", 48, 20, 18.0)


def _generated(data: Any) -> dict[str, Examples]:
    found = {}
    for name in SPLITS:
        waves, targets = map(torch.stack, zip(*data.examples(name), strict=True))
        found[name] = Examples(waves, torch.full((len(waves),), waves.shape[1]), targets)
    return found


def vibrato() -> dict[str, Examples]:
    return _generated(GeneratedSignals(snr=200, train_size=8192))


def radar() -> dict[str, Examples]:
    return _generated(RadarWaveforms(snr=(200, 200)))


@functools.lru_cache(2)
def _clean(task: str, *fold: int) -> dict[str, Examples]:
    tasks = (digits, tones, finch, pulse, breathing, vibrato, radar)
    return {f.__name__: f for f in tasks}[task](*fold)


def examples(task: str, split: str, snr: Any, *fold: int) -> Examples:
    """With white noise at `snr` dB over each example's length: the same noise in every run.

    None adds no noise, and from a list each example draws one entry.
    """
    clean = _clean(task, *fold)[split]
    if snr is None:
        return clean
    generator = torch.Generator().manual_seed(100 + SPLITS.index(split))
    noise = torch.randn(clean.waves.shape, generator=generator, dtype=clean.waves.dtype)
    noise *= torch.arange(noise.shape[1]) < clean.lengths[:, None]
    size = clean.waves.norm(dim=1, keepdim=True) / noise.norm(dim=1, keepdim=True)
    if isinstance(snr, list):
        levels = torch.tensor([torch.inf if each is None else float(each) for each in snr])
        snr = levels[torch.randint(len(snr), size.shape, generator=generator)]
    return clean._replace(waves=clean.waves + noise * size * 10 ** (-snr / 20))


def few(train: Examples, count: int, seed: int) -> Tensor:
    """The indices of `count` examples of each label, or in all if there are no labels."""
    order = torch.randperm(len(train.targets), generator=torch.Generator().manual_seed(seed))
    if train.targets.is_floating_point():
        return order[:count]
    return torch.cat([order[train.targets[order] == k][:count] for k in train.targets.unique()])
