"""A folder of labelled audio."""

import os
import random
import re
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torch_hosst._splits import Example, Splits
from torch_hosst.io import ReadOptions
from torch_hosst.io.formats import audio
from torch_hosst.io.resampling import model_input
from torch_hosst.training.data.inputs import Inputs, open_recording

_MIXED = Inputs(channels=1, is_mixed=True)


def files_under(folder: Path, suffixes: Sequence[str] | frozenset[str]) -> list[Path]:
    """The files at any depth, in order, leaving out hidden ones."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        shown = (name for name in names if not name.startswith("."))
        found += [Path(parent, n) for n in shown if os.path.splitext(n)[1].lower() in suffixes]
    return sorted(found, key=lambda path: path.parts)


class _Clips(Dataset[Example]):
    def __init__(
        self, items: list[tuple[Path, int]], sample_rate: int, length: int, keep: bool
    ) -> None:
        self.items, self.sample_rate, self.length, self.keep = items, sample_rate, length, keep
        self.kept: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Example:
        path, label = self.items[index]
        wave = self.kept.get(index)
        if wave is None:
            try:
                recording = open_recording(path, ReadOptions(), _MIXED, self.sample_rate)
                wave = model_input(recording, self.sample_rate)[0, : self.length].clone()
            except ValueError as error:
                raise ValueError(f"{path}: {error}") from None
            if self.keep:
                self.kept[index] = wave
        return wave, torch.tensor(label)


class AudioFolder(Splits):
    """Audio files labelled by their folder or their name. Channels are mixed into one.

    Args:
        root: the folder.
        pattern: a regular expression, searched in each path below `root`, with a group `label`
            and perhaps a group `group` such as the speaker. By default the label is the
            first folder.
        val_groups, test_groups: the groups to hold out. If both are empty, a tenth of each
            label's files is held out for each, the same in every run.
        per_label: keep only this many training files of each label.
        sample_rate: files are resampled to this.
        max_seconds: longer files are cut.
        in_memory: keep clips once they have been read.
        batch_size, num_workers: for the loaders.

    Example:
        >>> import pathlib, tempfile, numpy, soundfile
        >>> root = pathlib.Path(tempfile.mkdtemp())
        >>> for label in ("yes", "no"):
        ...     (root / label).mkdir()
        ...     for k in range(10):
        ...         soundfile.write(root / label / f"{k}.wav", numpy.random.rand(800) - 0.5, 16000)
        >>> data = AudioFolder(root)
        >>> data.setup("fit")
        >>> data.classes
        ['no', 'yes']
    """

    def __init__(
        self,
        root: str,
        *,
        pattern: str = "^(?P<label>[^/]+)/",
        val_groups: Sequence[str] = (),
        test_groups: Sequence[str] = (),
        per_label: int | None = None,
        sample_rate: int = 16000,
        max_seconds: float = 1.0,
        in_memory: bool = True,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers)
        self.root, self.pattern = Path(root), re.compile(pattern)
        self.held_out = dict.fromkeys(val_groups, "val") | dict.fromkeys(test_groups, "test")
        needed = {"label", "group"} if self.held_out else {"label"}
        if missing := needed - set(self.pattern.groupindex):
            raise ValueError(f"pattern needs a group (?P<{min(missing)}>...), got {pattern!r}")
        self.per_label, self.sample_rate, self.in_memory = per_label, sample_rate, in_memory
        self.length = round(max_seconds * sample_rate)
        self.classes: list[str] = []
        self.inputs = _MIXED
        self._items: dict[str, list[tuple[Path, int]]] = {}

    def setup(self, stage: str) -> None:
        by_label: dict[str, list[tuple[Path, str | None]]] = {}
        for path in files_under(self.root, audio.SUFFIXES):
            match = self.pattern.search(path.relative_to(self.root).as_posix())
            if match is None:
                raise ValueError(f"{path} has no label: it does not match {self.pattern.pattern!r}")
            by_label.setdefault(match["label"], []).append((path, match.groupdict().get("group")))
        if not by_label:
            raise ValueError(f"there is no audio under {self.root}; set data.root")
        groups = {group for files in by_label.values() for _, group in files}
        if unknown := set(self.held_out) - groups:
            raise ValueError(f"no file under {self.root} is in the group {min(unknown)!r}")
        self.classes = sorted(by_label)
        self._items = {"train": [], "val": [], "test": []}
        for label, name in enumerate(self.classes):
            files, trained = by_label[name], 0
            random.Random(name).shuffle(files)
            for index, (path, group) in enumerate(files):
                by_place = {1: "val", 2: "test"}.get(index % 10, "train")
                split = self.held_out.get(group or "", "train") if self.held_out else by_place
                trained += split == "train"
                if split != "train" or self.per_label is None or trained <= self.per_label:
                    self._items[split].append((path, label))

    def examples(self, split: str) -> _Clips:
        if not self._items[split]:
            raise ValueError(f"no file under {self.root} falls in the {split} split")
        return _Clips(self._items[split], self.sample_rate, self.length, self.in_memory)
