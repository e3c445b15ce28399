"""Recordings of any kind, with their labels in a table."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch_hosst import _checks
from torch_hosst._migrations import keeps_arguments
from torch_hosst.io import ReadOptions, Recording
from torch_hosst.training.data import old_splits
from torch_hosst.training.data.columns import ROLES, Roles, open_table
from torch_hosst.training.data.dataset import LabelledFiles, checked_folds
from torch_hosst.training.data.doubts import refuse_doubts
from torch_hosst.training.data.files import Finder
from torch_hosst.training.data.inputs import Inputs
from torch_hosst.training.data.labels import Label, read_labels
from torch_hosst.training.data.targets import Targets, read_targets
from torch_hosst.training.tasks import TASKS, TaskName

_OPTIONS = {each.name for each in dataclasses.fields(ReadOptions)} - {"column", "start", "duration"}


def _listed(name: str, value: Any) -> list[str]:
    values = [value] if isinstance(value, str | int) else list(value)
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} must be a name or a list of different names, got {value!r}")
    return list(map(str, values))


class Recordings(LabelledFiles):
    """Files of any kind that `load` reads, with their labels in a table of text or a workbook.

    Each row names a file and its targets. With a `start` and an `end`, in seconds into the file, it
    labels that part alone. A `split` says train, val or test. Without one, about a tenth of the
    groups, or else of the files, is held out for validation and another for testing. A group's name
    alone decides, and a checkpoint remembers.

    `setup` reads every file once, names any bad rows, and keeps the samples in a temporary file.
    Batches are `(x, lengths, y)`, where `x` is `(batch, channels, time)`, or `(batch, time)` for
    one channel.

    Args:
        table: the file of labels.
        target: the column to learn, or a list of them. For "multilabel" that is columns of 0 and 1,
            or one column with names between semicolons.
        task: "classification", "regression" or "multilabel".
        root: the folder that holds the files, at any depth. By default, paths start at the table.
        columns: the column of "file", "start", "end", "duration", "group" or "split", where its
            name is unusual; None says that there is none. Without a header, give numbers from 1.
        folds, fold: the number of folds of a cross-validation, and the one to test, from 0.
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
        train: 2 files: 1.npz, 3.npz
        val: 1 file: 0.npz
        test: 1 file: 2.npz
        >>> data.classes, next(iter(data.val_dataloader()))[0].shape
        (['good', 'worn'], torch.Size([2, 3, 2000]))
    """

    @keeps_arguments
    def __init__(
        self,
        table: str | os.PathLike,
        *,
        target: str | int | Sequence[str | int] = "label",
        task: TaskName = "classification",
        root: str | os.PathLike | None = None,
        columns: Mapping[str, str | int | None] | None = None,
        folds: int | None = None,
        fold: int = 0,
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
        reading = dict(reading or {})
        for name in reading:
            _checks.one_of("each key of reading", name, sorted(_OPTIONS))
        for name in {"time_column", "key"} & set(reading):
            reading[name] = str(reading[name])
        seconds = None if seconds is None else _checks.positive("seconds", seconds)
        rate = None if sample_rate is None else _checks.positive("sample_rate", sample_rate)
        chosen = () if channels is None else tuple(_listed("channels", channels))
        inputs = Inputs(1, chosen=chosen, seconds=seconds, reading=tuple(reading.items()))
        loading = batch_size, num_workers
        super().__init__(Path(table), inputs, rate, seconds, checked_folds(folds, fold), loading)
        self.table, self.targets, self.root = self.source, _listed("target", target), root
        self.task, self.per_frame = _checks.one_of("task", task, TASKS), per_frame
        if task == "classification" and len(self.targets) > 1:
            raise ValueError("classification has one target; for several take task='multilabel'")
        if background is not None and task != "classification":
            raise ValueError(f"background is a class, so is not for task={task!r}")
        self.background, self.cache_dir = background, cache_dir
        self.columns = {
            _checks.one_of("each key of columns", role, ROLES): None if name is None else str(name)
            for role, name in (columns or {}).items()
        }
        if self.columns.get("file", "") is None:
            raise ValueError("every row needs a file, so columns['file'] cannot be None")

    def _open(self, path: Path) -> Recording:
        recording = super()._open(path)
        if leaked := {n.casefold() for n in recording.names} & {t.casefold() for t in self.targets}:
            raise ValueError(f"its column {min(leaked)!r} is the target; leave it out of channels")
        return recording

    def _read_labels(self) -> tuple[Targets, list[Label]]:
        if self.root is not None and not os.path.isdir(self.root):
            raise ValueError(f"its root, {self.root}, is no folder")
        finder = Finder(Path(self.root or self.table.parent), self.root is not None, self.table)
        options = self.inputs.options(ReadOptions())
        table = open_table(self.table, self.targets, self.columns, finder, options)
        columns = Roles(table, self.targets, self.columns, finder)
        extra = [] if self.background is None else [self.background]
        targets = read_targets(table, columns.targets, self.targets, self.task, extra)
        labels = read_labels(columns, targets.values, finder)
        refuse_doubts(columns, labels, self._open)
        group = columns.places.get("group")
        self._had_groups = group is not None and table.header[group].casefold() == "group"
        return targets, labels

    def _old_splits(self) -> list[str]:
        return old_splits.of_table(self._labels, self._had_groups and bool(self._labels[0].group))
