"""Labelled parts of recordings, read once, split, and cut into windows."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst import _checks
from torch_hosst._splits import Splits
from torch_hosst.io import ReadOptions, Recording
from torch_hosst.io.outputs import printable
from torch_hosst.training.data import holdout
from torch_hosst.training.data.holdout import Folds, Split
from torch_hosst.training.data.inputs import Inputs, channel_order, open_recording
from torch_hosst.training.data.labels import Label
from torch_hosst.training.data.reading import read_spans
from torch_hosst.training.data.spans import (
    LabelledSpan,
    PlacedSpan,
    refuse_shared_samples,
    stretches,
    warn_of_nesting,
)
from torch_hosst.training.data.store import Store
from torch_hosst.training.data.targets import Targets, renamed
from torch_hosst.training.data.windows import SpanWindows
from torch_hosst.training.tasks import IGNORED


@dataclasses.dataclass(frozen=True)
class DataMemory:
    """What a model keeps of the data that it was trained on.

    Attributes:
        classes: the names of its outputs.
        inputs: how its recordings are read.
        split: where each group and file went; None if its checkpoint is too old to tell.
    """

    classes: Sequence[str] = ()
    inputs: Inputs = dataclasses.field(default_factory=Inputs)
    split: Split | None = dataclasses.field(default_factory=dict)


def checked_folds(folds: int | None, fold: int) -> Folds | None:
    if folds is None and fold:
        raise ValueError(f"fold={fold} needs folds, the number of them")
    size = None if folds is None else _checks.whole_number("folds", folds, 2)
    return Folds(size, _checks.whole_number("fold", fold, 0, size - 1)) if size else None


class LabelledFiles(Splits):
    """A subclass says where the labels come from, and sets what differs from these defaults.

    Attributes:
        classes: after `setup`, the name of each of the model's outputs.
        memory: what a model that trains on this should keep.
    """

    task, per_frame, in_memory = "classification", None, False
    background: str | None = None
    cache_dir: str | None = None

    def __init__(
        self,
        source: Path,
        inputs: Inputs,
        sample_rate: float | None,
        seconds: float | None,
        folds: Folds | None,
        loading: tuple[int, int],
    ) -> None:
        super().__init__(*loading)
        self.source, self.inputs, self.folds = source, inputs, folds
        self.sample_rate, self.seconds = sample_rate, seconds
        self.classes: list[str] = []
        self.spread: tuple[np.ndarray, np.ndarray] | None = None
        self._store: Store | None = None
        self._followed: tuple[DataMemory, bool] | None = None
        self._reported: list[str] = []

    def _read_labels(self) -> tuple[Targets, list[Label]]:
        raise NotImplementedError

    def _old_splits(self) -> list[str]:
        raise NotImplementedError

    def _used(self, splits: Sequence[str]) -> Sequence[int]:
        return range(len(splits))

    def __getstate__(self) -> dict[str, Any]:
        # A copy of this object makes its own temporary file.
        return vars(self) | {"_store": None, "_followed": None}

    @property
    def _model(self) -> Any:
        return self.trainer and self.trainer.lightning_module

    def _open(self, path: Path) -> Recording:
        options = self.inputs.options(ReadOptions())
        return open_recording(path, options, self.inputs, self.sample_rate, may_lack_rate=True)

    def setup(self, stage: str | None = None) -> None:
        if self._store is not None:
            return
        if getattr(self._model, "has_rate", True):
            self.sample_rate = self.sample_rate or getattr(self._model, "sample_rate", None)
        if self.per_frame is None and self._model is not None:
            self.per_frame = getattr(self._model, "per_frame", False)
        if self.background is not None and not self.per_frame:
            raise ValueError("background is the class between a file's rows, so needs per_frame")
        with _checks.naming(self.source):
            self._targets, self._labels = self._read_labels()
            self.sample_rate = self.sample_rate or self._first_rate()
            self._spans, self.inputs = read_spans(
                self._labels,
                self._open,
                self.inputs,
                self.sample_rate,
                store := Store(self.cache_dir),
            )
        self.classes, self._store = self._targets.names, store
        # Lightning loads a checkpoint after this, so a model's own memory has to wait.
        if not hasattr(self._model, "memory"):
            self.follow(DataMemory(), is_binding=False)

    def _first_rate(self) -> float:
        with _checks.naming(f"{self._labels[0].where}: {self._labels[0].path.name}"):
            return self._open(self._labels[0].path).sample_rate

    def follow(self, memory: DataMemory, is_binding: bool) -> None:
        """Match the classes, the channels and the split with a model's, by their names.

        Classes or channels that do not match are an error if that `is_binding`.
        """
        if (memory, is_binding) == self._followed:
            return
        with _checks.naming(self.source):
            targets = renamed(self._targets, memory.classes)
            if targets is None and memory.classes and is_binding:
                raise ValueError(
                    f"the data's labels are {self._targets.names}, and the model was trained on "
                    f"{list(memory.classes)}"
                )
            try:
                self._order = channel_order(self.inputs, memory.inputs, "the model")
            except ValueError:
                if is_binding:
                    raise
                self._order = None
            known = memory.split
            if known is None:
                known = holdout.joined({}, self._labels, self._old_splits())
            splits = holdout.splits_of(self._labels, known, self.folds)
            self._place(targets or self._targets, splits)
        self._report(splits, known)
        inputs = self.inputs.in_order(self._order)
        self.memory = DataMemory(self.classes, inputs, holdout.joined(known, self._labels, splits))
        self._followed = memory, is_binding

    def _report(self, splits: list[str], known: Split) -> None:
        if splits == self._reported or (self.trainer and not self.trainer.is_global_zero):
            return
        self._reported = splits
        print("\n".join(map(printable, holdout.report(self._labels, splits).splitlines())))
        names = [holdout.names_of(label)[0] for label in self._labels]
        here = holdout.joined({}, self._labels, splits)
        if met := [name for name in names if (here[name], known.get(name)) == ("test", "train")]:
            _checks.warn(f"the {met[0]} is tested, and the model has trained on one of that name")

    def _place(self, targets: Targets, splits: Sequence[str]) -> None:
        self.classes, used = targets.names, self._used(splits)
        trained = targets.values[[k for k in used if splits[k] == "train"]]
        if self.task == "regression" and len(trained):
            self.spread = trained.mean(0, float), trained.std(0, float)
        elif self.task == "classification" and len(trained):
            for k in sorted(set(targets.values.tolist()) - set(trained.tolist())):
                _checks.warn(f"no row for training has the label {self.classes[k]!r}")
        found: dict[str, list[LabelledSpan]] = {part: [] for part in holdout.PARTS}
        files: dict[Path, list[PlacedSpan]] = {}
        for k in used:
            label, span = self._labels[k], self._spans[k]._replace(target=targets.values[k])
            files.setdefault(label.path, []).append(PlacedSpan(span, splits[k], label.where))
            found[splits[k]] += [] if self.per_frame else [span]
        for rows in files.values():
            refuse_shared_samples(rows)
            whole = (
                stretches(rows, self._fill(), self.task == "multilabel") if self.per_frame else []
            )
            for part, span in whole:
                found[part].append(span)
        if not self.per_frame:
            warn_of_nesting(files.values())
        self._parts = found

    def _fill(self) -> float:
        """The target of a sample that no row covers."""
        if self.background is not None:
            background = renamed(Targets([self.background], np.zeros(1, int), True), self.classes)
            assert background is not None
            return background.values[0]
        return {"regression": math.nan, "multilabel": 0}.get(self.task, IGNORED)

    def examples(self, split: str) -> SpanWindows:
        self.setup()
        if hasattr(self._model, "memory"):
            self.follow(self._model.memory, self._model.is_bound_to_memory)
        assert self._store is not None and self.sample_rate is not None
        if not self._parts[split]:
            raise ValueError(
                f"nothing in {self.source} falls in the {split} split, since every class needs a "
                "group or a file to train on, and what has trained is not tested; add some"
            )
        size = self.seconds and max(1, round(self.seconds * self.sample_rate))
        return SpanWindows(
            self._store,
            self._parts[split],
            int(size or 0),
            split == "train",
            self._order,
            self.in_memory,
        )
