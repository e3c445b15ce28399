"""A folder of labelled audio."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_hosst import _checks
from torch_hosst._migrations import keeps_arguments
from torch_hosst.io.formats import audio
from torch_hosst.training.data import old_splits
from torch_hosst.training.data.dataset import LabelledFiles, checked_folds
from torch_hosst.training.data.files import files_under
from torch_hosst.training.data.holdout import lot_of
from torch_hosst.training.data.inputs import Inputs
from torch_hosst.training.data.labels import Label
from torch_hosst.training.data.targets import Targets


class AudioFolder(LabelledFiles):
    """Audio files labelled by their folder or their name. Channels are mixed into one.

    It is split and cut into windows as `Recordings` is. `predict` gives one row for a whole file.

    Args:
        root: the folder.
        pattern: a regular expression, searched in each path below `root`, with a group `label`
            and perhaps a group `group` such as the speaker. By default the label is the
            first folder.
        val_groups, test_groups: the groups to hold out. If both are empty, about a tenth of the
            groups, or else of the files, is held out for each.
        folds, fold: the number of folds of a cross-validation, and the one to test, from 0.
        per_label: keep only this many training files of each label.
        sample_rate: files are resampled to this.
        max_seconds: longer files are cut into windows of this length.
        in_memory: keep clips of one window in memory, beside the temporary file that holds all.
        batch_size, num_workers: for the loaders.

    Example:
        >>> import pathlib, tempfile, numpy, soundfile
        >>> root = pathlib.Path(tempfile.mkdtemp())
        >>> for label in ("yes", "no"):
        ...     (root / label).mkdir()
        ...     for k in range(10):
        ...         soundfile.write(root / label / f"{k}.wav", numpy.random.rand(800) - 0.5, 16000)
        >>> data = AudioFolder(root)
        >>> data.setup("fit")  # doctest: +ELLIPSIS
        train: ...
        >>> data.classes
        ['no', 'yes']
    """

    @keeps_arguments
    def __init__(
        self,
        root: str,
        *,
        pattern: str = "^(?P<label>[^/]+)/",
        val_groups: Sequence[str] = (),
        test_groups: Sequence[str] = (),
        folds: int | None = None,
        fold: int = 0,
        per_label: int | None = None,
        sample_rate: int = 16000,
        max_seconds: float = 1.0,
        in_memory: bool = True,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        seconds, loading = _checks.positive("max_seconds", max_seconds), (batch_size, num_workers)
        inputs, folding = Inputs(channels=1, is_mixed=True), checked_folds(folds, fold)
        super().__init__(Path(root), inputs, sample_rate, seconds, folding, loading)
        self.root, self.pattern = self.source, re.compile(pattern)
        if both := set(val_groups) & set(test_groups):
            raise ValueError(f"the group {min(both)!r} is in both val_groups and test_groups")
        self.held_out = dict.fromkeys(val_groups, "val") | dict.fromkeys(test_groups, "test")
        needed = {"label", "group"} if self.held_out else {"label"}
        if missing := needed - set(self.pattern.groupindex):
            raise ValueError(f"pattern needs a group (?P<{min(missing)}>...), got {pattern!r}")
        self.per_label, self.in_memory = per_label, in_memory

    def _read_labels(self) -> tuple[Targets, list[Label]]:
        matches = {}
        for path in files_under(self.root, audio.SUFFIXES):
            name = path.relative_to(self.root).as_posix()
            if (match := self.pattern.search(name)) is None:
                raise ValueError(f"{name} has no label: it does not match {self.pattern.pattern!r}")
            matches[name] = match
        if not matches:
            raise ValueError("there is no audio in it; set data.root")
        groups = [match.groupdict().get("group") or "" for match in matches.values()]
        held_out = {group.casefold(): part for group, part in self.held_out.items()}
        if unknown := set(held_out) - set(map(str.casefold, groups)):
            raise ValueError(f"no file is in the group {min(unknown)!r}")
        classes, values = np.unique([m["label"] for m in matches.values()], return_inverse=True)
        splits = [held_out.get(group.casefold(), "train") if held_out else "" for group in groups]
        rows = zip(matches, values, groups, splits, strict=True)
        labels = [
            Label(name, (self.root / name).resolve(), name, target, group, split)
            for name, target, group, split in rows
        ]
        return Targets(classes.tolist(), values, True), labels

    def _old_splits(self) -> list[str]:
        return old_splits.of_folder(self._labels, self._targets.names)

    def _used(self, splits: Sequence[str]) -> list[int]:
        trained, used = Counter[int](), []
        for k in sorted(range(len(splits)), key=lambda k: lot_of(self._labels[k].name, "use")):
            trained[target := int(self._labels[k].target)] += splits[k] == "train"
            if splits[k] != "train" or self.per_label is None or trained[target] <= self.per_label:
                used.append(k)
        return sorted(used)
