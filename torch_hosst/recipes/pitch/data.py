"""The tracker's examples: generated voices, and pieces of recordings, shifted and put in noise."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_hosst import _checks
from torch_hosst.io import ReadOptions, read_recording
from torch_hosst.io.formats.text.layout import find_delimiter
from torch_hosst.io.formats.text.rows import decode_lines, split_rows
from torch_hosst.io.mono import mono
from torch_hosst.io.read import SUFFIXES
from torch_hosst.io.resampling import model_input
from torch_hosst.pitch.rows import FRAME_RATE, LONG_FRAME
from torch_hosst.recipes.pitch.curves import POINTS, RATE, STEP, RandomSource, at_samples, blurred
from torch_hosst.recipes.pitch.degradations import recorded, without_voice
from torch_hosst.recipes.pitch.voices import Voice, generated_voice
from torch_hosst.vocoder.stretch import pitch_shift, time_stretch

_FRAMES, _HOP = 112, RATE // FRAME_RATE
_MARGIN = round(LONG_FRAME / 2 * FRAME_RATE)  # frames at each end that only the windows reach
_LENGTH = (_FRAMES + 2 * _MARGIN) * _HOP


def _wave(path: Path) -> Tensor:
    try:
        return mono(model_input(read_recording(path), RATE))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def on_points(wave: Tensor, times: np.ndarray, hertz: np.ndarray, voiced: np.ndarray) -> Voice:
    """Labels at any times, brought to a curve's points. Where `hertz` is 0 it is not known."""
    points, known = np.arange(len(wave) // STEP + 1) / POINTS, hertz > 0
    log = np.interp(points, times[known], np.log(hertz[known])) if known.any() else 0 * points + 5
    return Voice(wave, np.exp(log), np.interp(points, times, voiced, right=0))


def _labelled(path: Path) -> Voice:
    table = path.with_suffix(".csv")
    if not table.exists():
        raise ValueError(f"{path} has no labels; put its seconds and Hz in {table.name}")
    try:
        lines = decode_lines(table.read_bytes(), None)
        delimiter = find_delimiter(lines, ReadOptions(decimal="."))
        rows = [row.cells for row in split_rows(lines, delimiter) if any(row.cells)]
        names = rows.pop(0) if rows[0][0][:1].isalpha() else []
        columns = np.array(rows, float).T
        times, hertz = columns[0], np.nan_to_num(columns[1])
        voiced = columns[names.index("voiced")] > 0 if "voiced" in names else hertz > 0
    except (ValueError, IndexError):
        raise ValueError(f"{table} must have two columns of numbers: seconds and Hz") from None
    wave = _wave(path)
    if not (np.diff(times) > 0).all() or times[-1] > 1.1 * len(wave) / RATE + 1:
        raise ValueError(f"the times in {table} must rise, and be seconds within the recording")
    return on_points(wave, times, hertz * voiced, voiced & (hertz > 0))


def _piece(rng: RandomSource, voices: Sequence[Voice], semitones: tuple[float, float]) -> Voice:
    sizes = np.array([len(voice.wave) for voice in voices])
    voice = voices[rng.random.choice(len(voices), p=sizes / sizes.sum())]
    rate, shift = rng.log_uniform(0.6, 1.3), rng.uniform(*semitones) * rng.chance(0.85)
    rate = rate if rng.chance(0.4) else 1.0
    count = round(rng.points * rate) + 1
    first = rng.index(max(len(voice.hertz) - count, 0) + 1)
    x = voice.wave[first * STEP :][: count * STEP]
    x = torch.nn.functional.pad(x, (0, count * STEP - len(x)))
    options: dict[str, Any] = {"sample_rate": RATE, "sigma": 0.018}
    x = pitch_shift(x, shift, keep_formants=rng.chance(0.6), **options)
    x = time_stretch(x, rate, **options)[0][: rng.length]
    places, points = first + rate * np.arange(rng.points), np.arange(len(voice.hertz))
    hertz = np.interp(places, points, voice.hertz)
    voiced = np.interp(places, points, voice.voiced, 0, 0)
    return Voice(x, hertz * 2 ** (shift / 12), voiced)


def _kept(rng: RandomSource, most: float) -> np.ndarray:
    """All points but up to that share of them at one end."""
    is_kept = np.arange(rng.points) > rng.uniform(0, most) * rng.points
    return is_kept if rng.chance(0.6) else is_kept[::-1]


class _Examples(Dataset[tuple[Tensor, ...]]):
    """A waveform; each frame's pitch and voicing; and whether that pitch is exact."""

    def __init__(
        self,
        seed: list[int],
        count: int,
        noises: list[Tensor],
        draw: Callable[[RandomSource], Voice | None],
    ) -> None:
        self.seed, self.count, self.noises, self.draw = seed, count, noises, draw

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        rng = RandomSource([*self.seed, index], _LENGTH)
        real = self.draw(rng)
        wave, hertz, voiced, headroom = real or generated_voice(rng)
        if rng.chance(0.15) or not wave.any():
            x, voiced = without_voice(rng, self.noises), 0 * voiced
        else:
            if rng.chance(0.15):  # a long pause
                is_kept = blurred(_kept(rng, 0.7), 0.01)
                wave, voiced = wave * at_samples(is_kept), voiced * (is_kept > 0.3)
            x = recorded(rng, wave, float(np.median(hertz)), self.noises, headroom)
        if rng.chance(0.2):  # The recording starts or ends here.
            is_kept = _kept(rng, 0.3)
            x, voiced = x * at_samples(is_kept), voiced * is_kept
        times = (_MARGIN + np.arange(_FRAMES)) / FRAME_RATE
        labels = (np.interp(times, rng.times, each) for each in (hertz, voiced))
        x = x[: (_FRAMES - 1 + 2 * _MARGIN) * _HOP]
        return x, *(torch.tensor(each).float() for each in labels), torch.tensor(real is None)


class PitchExamples(lightning.LightningDataModule):
    """New examples for each epoch, which depend only on the seed and the epoch's number.

    Args:
        root: the folder in which `noises` and `unlabelled` lie; `TORCH_HOSST_DATA` by default.
            With neither, all sound is generated.
        noises: patterns of files with no voice in them.
        unlabelled: patterns of clean files with one voice. The model labels them itself before each
            epoch, and learns to find that pitch again after a known shift and in noise.
        unlabelled_from: the first epoch that uses those.
        labelled: a folder of your own recordings. Beside each is a .csv of the same name, with
            seconds and Hz, and 0 Hz where it is unvoiced.
        real_share: the share of examples that are cut from recordings.
        semitones: the range by which those are shifted.
        steps: batches in an epoch.
        batch_size, num_workers: for the loaders.
        seed: of the examples.

    Example:
        >>> import lightning
        >>> from torch_hosst.training import PitchModel
        >>> data, model = PitchExamples(labelled="my_recordings"), PitchModel(start="shipped")
        >>> lightning.Trainer(max_epochs=2).fit(model, data)  # doctest: +SKIP
    """

    def __init__(
        self,
        *,
        root: Path | None = None,
        noises: Sequence[str] = (),
        unlabelled: Sequence[str] = (),
        unlabelled_from: int = 2,
        labelled: Path | None = None,
        real_share: float = 0.25,
        semitones: tuple[float, float] = (-14.0, 7.0),
        steps: int = 150,
        batch_size: int = 8,
        num_workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.root = root or os.environ.get("TORCH_HOSST_DATA")
        self.patterns, self.folder = (noises, unlabelled), labelled
        self.unlabelled_from, self.semitones, self.seed = unlabelled_from, semitones, seed
        self.real_share = _checks.between("real_share", real_share, 0, 1)
        self.steps = _checks.whole_number("steps", steps, 1)
        self.batch_size, self.num_workers = batch_size, num_workers

    def _found(self, patterns: Sequence[str]) -> list[Tensor]:
        if not self.root:
            return []
        paths = {pattern: sorted(Path(self.root).glob(pattern)) for pattern in patterns}
        if missing := [pattern for pattern, found in paths.items() if not found]:
            raise ValueError(f"no file in {self.root} matches {missing[0]}")
        return [_wave(path) for found in paths.values() for path in found]

    def setup(self, stage: str) -> None:
        if self.trainer is not None:  # Otherwise it would keep the first epoch's loader.
            self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]
        if not self.root and any(self.patterns):
            _checks.warn("neither data.root nor TORCH_HOSST_DATA is set, so noise is all generated")
        self.noises, self.unlabelled = map(self._found, self.patterns)
        self.labelled: list[Voice] = []
        if self.folder is not None:
            paths = sorted(
                p for p in self.folder.rglob("*") if p.suffix.lower() in SUFFIXES - {".csv", ".txt"}
            )
            if not paths:
                raise ValueError(f"there is no recording in {self.folder}")
            self.labelled = [_labelled(path) for path in paths]

    def _loader(self, seed: list[int], steps: int, voices: list[Voice]) -> DataLoader[Any]:
        draw = functools.partial(_perhaps_piece, voices, self.real_share, self.semitones)
        examples = _Examples(seed, steps * self.batch_size, self.noises, draw)
        return DataLoader(examples, self.batch_size, num_workers=self.num_workers)

    def train_dataloader(self) -> DataLoader[Any]:
        assert self.trainer is not None
        epoch, voices = self.trainer.current_epoch, self.labelled
        if not voices and epoch >= self.unlabelled_from:
            model: Any = self.trainer.lightning_module
            voices = [on_points(wave, *model.labels(wave)) for wave in self.unlabelled]
        return self._loader([self.seed, 1, epoch], self.steps, voices)

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader([0, 2, 0], max(self.steps // 25, 1), [])

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader([0, 3, 0], self.steps, [])


def _perhaps_piece(
    voices: list[Voice], share: float, semitones: tuple[float, float], rng: RandomSource
) -> Voice | None:
    return _piece(rng, voices, semitones) if voices and rng.chance(share) else None
