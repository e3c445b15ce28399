"""Recordings of any kind, with their labels in a table."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst import _checks
from torch_hosst._splits import Splits
from torch_hosst.io import ReadOptions, Recording
from torch_hosst.training.data.holdout import splits_of
from torch_hosst.training.data.inputs import Inputs, check_channels, open_recording
from torch_hosst.training.data.labels import Label, read_labels
from torch_hosst.training.data.spans import (
    LabelledSpan,
    PlacedSpan,
    refuse_shared_samples,
    span_of,
    stretches,
    warn_of_nesting,
)
from torch_hosst.training.data.store import Store
from torch_hosst.training.data.windows import SpanWindows
from torch_hosst.training.tasks import IGNORED, TASKS, TaskName

_SHOWN = 5  # bad rows in one error


def _listed(name: str, value: Any) -> list[str]:
    values = [value] if isinstance(value, str | int) else list(value)
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} must be a name or a list of different names, got {value!r}")
    return list(map(str, values))


class Recordings(Splits):
    """Files of any kind that `load` reads, with their labels in a table of text or a workbook.

    The table has a column `file`, with paths relative to itself, and the targets. With `start` and
    `end`, in seconds into the file, a row labels that part alone. A column `split` says train, val
    or test. Without it, a tenth of the values of the column `group`, or else of the files, is held
    out for validation and another for testing, the same in every run.

    `setup` reads every file once, names any bad rows, and keeps the samples in a temporary file.
    Batches are `(x, lengths, y)`, where `x` is `(batch, channels, time)`, or `(batch, time)` for
    one channel.

    Args:
        table: the file of labels.
        target: the column to learn, or a list of them. For "multilabel" that is columns of 0 and 1,
            or one column with names between semicolons.
        task: "classification", "regression" or "multilabel".
        sample_rate: files are resampled to this. By default it is the model's, or the first file's.
        seconds: cut what a row names into windows of this length: at random in training, and one
            after another otherwise. None keeps it whole.
        channels: those to take, by name or by number from 1. None takes all.
        per_frame: cut windows from whole files, and give a target for each sample, from the rows
            that cover it. By default this follows the model.
        background: with `per_frame`, the class of what no row covers. By default that is left out
            of the loss; in a "multilabel" task it has no label.
        reading: the options of `load`, such as `{"iq": True}`. `encoding` and `decimal` hold for
            the table too.
        cache_dir: where the temporary file goes, which takes 4 bytes for each real sample.
        batch_size, num_workers: for the loaders.

    Attributes:
        classes: after `setup`, the name of each of the model's outputs.

    Example:
        >>> import pathlib, tempfile, numpy
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> for k in range(4):
        ...     numpy.savez(folder / f"{k}.npz", x=numpy.random.randn(3, 4000), sample_rate=500)
        >>> rows = "file,state\\n0.npz,good\\n1.npz,good\\n2.npz,worn\\n3.npz,worn"
        >>> _ = (folder / "labels.csv").write_text(rows)
        >>> data = Recordings(folder / "labels.csv", target="state", seconds=4)
        >>> data.setup("fit")
        >>> data.classes, next(iter(data.val_dataloader()))[0].shape
        (['good', 'worn'], torch.Size([2, 3, 2000]))
    """

    def __init__(
        self,
        table: str | os.PathLike,
        *,
        target: str | Sequence[str] = "label",
        task: TaskName = "classification",
        sample_rate: float | None = None,
        seconds: float | None = None,
        channels: Sequence[str | int] | str | None = None,
        per_frame: bool | None = None,
        background: str | None = None,
        reading: Mapping[str, Any] | None = None,
        cache_dir: str | None = None,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers)
        self.table, self.targets = Path(table), _listed("target", target)
        self.task, self.per_frame = _checks.one_of("task", task, TASKS), per_frame
        if task == "classification" and len(self.targets) > 1:
            raise ValueError("classification has one target; for several take task='multilabel'")
        if background is not None and task != "classification":
            raise ValueError(f"background is a class, so is not for task={task!r}")
        self.sample_rate = (
            None if sample_rate is None else _checks.positive("sample_rate", sample_rate)
        )
        self.background, self.cache_dir = background, cache_dir
        reading = dict(reading or {})
        known = {each.name for each in dataclasses.fields(ReadOptions)} - {
            "column",
            "start",
            "duration",
        }
        for name in reading:
            _checks.one_of("each key of reading", name, sorted(known))
        for name in {"time_column", "key"} & set(reading):
            reading[name] = str(reading[name])
        self.inputs = Inputs(
            channels=1,
            names=() if channels is None else tuple(_listed("channels", channels)),
            is_chosen=channels is not None,
            seconds=None if seconds is None else _checks.positive("seconds", seconds),
            reading=tuple(reading.items()),
        )
        self.classes: list[str] = []
        self.spread: tuple[np.ndarray, np.ndarray] | None = None
        self._store: Store | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_store": None}  # A copy of this object makes its own temporary file.

    def setup(self, stage: str | None = None) -> None:
        if self._store is not None:
            return
        model = self.trainer and self.trainer.lightning_module
        if getattr(model, "has_rate", True):
            self.sample_rate = self.sample_rate or getattr(model, "sample_rate", None)
        if self.per_frame is None and model is not None:
            self.per_frame = getattr(model, "per_frame", False)
        if self.background is not None and not self.per_frame:
            raise ValueError("background is the class between a file's rows, so needs per_frame")
        options, store = self.inputs.options(ReadOptions()), Store(self.cache_dir)
        extra = [] if self.background is None else [self.background]
        try:
            self.classes, labels = read_labels(self.table, self.targets, self.task, options, extra)
            spans = self._spans(labels, options, store)
            self._splits = self._by_split(labels, spans)
        except ValueError as error:
            raise ValueError(f"{self.table}: {error}") from None
        self._store = store

    def _spans(self, labels: list[Label], options: ReadOptions, store: Store) -> list[LabelledSpan]:
        """Read each file once. Every row is looked at before any is refused."""
        rows: dict[Path, list[int]] = {}
        for k, label in enumerate(labels):
            rows.setdefault(label.path, []).append(k)
        spans, faults, notes, first = {}, {}, dict[str, list[Path]](), None
        for path, file_rows in rows.items():
            try:
                recording = open_recording(path, options, self.inputs, self.sample_rate)
                first = first or self._take_after(recording, path)
                if (recording.dtype.kind == "c") != first[1]:
                    raise ValueError(f"of this and {first[0]}, only one is complex")
                recording = check_channels(recording, self.inputs, first[0])
                stored = store.add(recording, rate := self.sample_rate or 0)
            except ValueError as error:
                faults[file_rows[0]] = f"{labels[file_rows[0]].where}: {path.name}: {error}"
                continue
            for note in recording.notes:
                if not note.startswith("took the sample rate from"):
                    notes.setdefault(note, []).append(path)
            for k in file_rows:
                try:
                    spans[k] = span_of(labels[k], recording, stored, rate, options)
                except ValueError as error:
                    faults[k] = f"{labels[k].where}: {error}"
        if faults:
            shown = [faults[k] for k in sorted(faults)[:_SHOWN]]
            if len(faults) > _SHOWN:
                shown.append(f"and {len(faults) - _SHOWN} more")
            if any("--" in each for each in shown):
                shown.append(
                    "Give a flag of the reader in `reading`, as in reading={'interpolate': True}."
                )
            raise ValueError("\n".join(shown))
        for note, paths in notes.items():
            others = f" and {len(paths) - 1} more" if len(paths) > 1 else ""
            _checks.warn(f"{paths[0]}{others}: {note}")
        return [spans[k] for k in range(len(labels))]

    def _take_after(self, recording: Recording, path: Path) -> tuple[str, bool]:
        """The first file settles the channels. Returns its name, and whether it is complex."""
        if leaked := {n.casefold() for n in recording.names} & {t.casefold() for t in self.targets}:
            raise ValueError(f"its column {min(leaked)!r} is the target; leave it out of channels")
        self.sample_rate = self.sample_rate or recording.sample_rate
        names = self.inputs.names if self.inputs.is_chosen else recording.names
        self.inputs = dataclasses.replace(self.inputs, channels=recording.channels, names=names)
        return path.name, recording.dtype.kind == "c"

    def _by_split(
        self, labels: list[Label], spans: list[LabelledSpan]
    ) -> dict[str, list[LabelledSpan]]:
        splits = splits_of(labels)
        trained = [s.target for s, split in zip(spans, splits, strict=True) if split == "train"]
        if self.task == "regression" and trained:
            self.spread = np.mean(trained, 0, float), np.std(trained, 0, float)
        elif self.task == "classification":
            seen = {int(target) for target in trained}
            for k, name in enumerate(self.classes):
                if k not in seen and name != self.background:
                    _checks.warn(f"no row for training has the label {name!r}")
        found: dict[str, list[LabelledSpan]] = {"train": [], "val": [], "test": []}
        files: dict[Path, list[PlacedSpan]] = {}
        for label, span, split in zip(labels, spans, splits, strict=True):
            files.setdefault(label.path, []).append(PlacedSpan(span, split, label.where))
            found[split] += [] if self.per_frame else [span]
        for rows in files.values():
            refuse_shared_samples(rows)
        if not self.per_frame:
            warn_of_nesting(files.values())
            return found
        for rows in files.values():
            for split, span in stretches(rows, self._fill(), self.task == "multilabel"):
                found[split].append(span)
        return found

    def _fill(self) -> float:
        """The target of a sample that no row covers."""
        if self.background is not None:
            return self.classes.index(self.background)
        return {"regression": math.nan, "multilabel": 0}.get(self.task, IGNORED)

    def examples(self, split: str) -> SpanWindows:
        self.setup()
        assert self._store is not None and self.sample_rate is not None
        if not self._splits[split]:
            raise ValueError(
                f"no row of {self.table} falls in the {split} split; add groups or files, or say "
                "which in a column `split`"
            )
        size = self.inputs.seconds and max(1, round(self.inputs.seconds * self.sample_rate))
        return SpanWindows(self._store, self._splits[split], int(size or 0), split == "train")
