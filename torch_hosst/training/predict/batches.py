"""Reading recordings into batches of similar length, under a budget."""

import dataclasses
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from torch_hosst.io import ReadOptions, Recording
from torch_hosst.io.outputs import printable
from torch_hosst.io.resampling import model_input, model_length, model_pieces, model_rate
from torch_hosst.training.data.inputs import Inputs, open_recording, window_starts, with_channels
from torch_hosst.training.predict.jobs import FileJob, settled
from torch_hosst.training.predict.results import FileWindows

_AHEAD = 4  # budgets of sound that are held at a time, and sorted by length

_Read = tuple[FileJob, FileWindows, Tensor]


@dataclasses.dataclass(frozen=True)
class Reader:
    """Opens files and cuts them into items, as a model's `inputs` say. `step` is in seconds."""

    options: ReadOptions
    inputs: Inputs
    sample_rate: float
    step: float | None

    def open(self, job: FileJob) -> tuple[Recording, FileWindows]:
        recording = open_recording(job.source, self.options, self.inputs, self.sample_rate)
        by_name = self.options.column in (None, "all")  # Otherwise the user has matched them.
        wanted = self.inputs if by_name else dataclasses.replace(self.inputs, titles=())
        recording, rate = (
            with_channels(recording, wanted, "the model"),
            model_rate(recording, self.sample_rate),
        )
        length = size = model_length(recording, self.sample_rate)
        if self.inputs.seconds:
            size = min(length, max(1, round(self.inputs.seconds * self.sample_rate)))
        return recording, FileWindows(
            recording.names or [str(k + 1) for k in range(recording.channels)],
            1 if self.inputs.channels else recording.channels,
            window_starts(
                length, size, max(1, round(self.step * self.sample_rate)) if self.step else 0, True
            ),
            size,
            self.options.start if isinstance(self.options.start, int | float) else 0.0,
            rate,
        )

    def items(self, recording: Recording, cut: FileWindows) -> Tensor:
        """All of them, as `(items, channels, time)`."""
        return _as_items(model_input(recording, self.sample_rate), cut.starts, cut)

    def some_items(self, recording: Recording, cut: FileWindows, budget: int) -> Iterator[Tensor]:
        """The same, a few windows at a time."""
        count = max(1, budget // (recording.channels * cut.length))
        pieces = model_pieces(recording, self.sample_rate, count * cut.length)
        held, origin = next(pieces), 0
        for at in range(0, len(cut.starts), count):
            starts = cut.starts[at : at + count]
            while origin + held.shape[1] < starts[-1] + cut.length:
                held = torch.cat([held, next(pieces)], 1)
            yield _as_items(held, [start - origin for start in starts], cut)
            held, origin = held[:, starts[-1] - origin :], starts[-1]


def _as_items(wave: Tensor, starts: Sequence[int], cut: FileWindows) -> Tensor:
    windows = [wave[:, start : start + cut.length] for start in starts]
    joined = windows[0] if len(windows) == 1 else torch.cat(windows)
    return torch.unflatten(joined, 0, (len(starts) * cut.groups, -1))


class Batch:
    """Files that were read, with their items as `waves`; and what became of others.

    Attributes:
        files: each one's job, and how it was cut.
        done: jobs whose result is there already.
        long: jobs that are over the budget, and so not read.
        failed: jobs that cannot be read, and why.
    """

    def __init__(self) -> None:
        self.files: list[tuple[FileJob, FileWindows]] = []
        self.waves = torch.empty(0, 0, 0, device="cpu")
        self.done: list[FileJob] = []
        self.long: list[FileJob] = []
        self.failed: list[tuple[FileJob, str]] = []


class Batches(IterableDataset[Batch]):
    """No batch holds more than `budget` samples, padding included.

    Jobs are shared out before finished ones are skipped, so that all processes agree on the shares.
    """

    def __init__(self, jobs: list[FileJob], reader: Reader, fingerprint: str, budget: int) -> None:
        self.jobs, self.reader, self.fingerprint, self.budget = jobs, reader, fingerprint, budget

    def __iter__(self) -> Iterator[Batch]:
        worker: Any = get_worker_info()
        others, held, size = Batch(), list[_Read](), 0
        jobs = self.jobs if worker is None else self.jobs[worker.id :: worker.num_workers]
        for job, is_done in (settled(each, self.fingerprint) for each in jobs):
            if is_done:
                others.done.append(job)
            elif (read := self._read(job, others)) is not None:
                held.append(read)
                size += read[2].numel()
            if size >= _AHEAD * self.budget or others.long or others.failed:
                yield others
                others = Batch()
            if size >= _AHEAD * self.budget:
                yield from self._sorted(held)
                held, size = [], 0
        yield others
        yield from self._sorted(held)

    def _read(self, job: FileJob, others: Batch) -> _Read | None:
        try:
            recording, cut = self.reader.open(job)
            for note in recording.notes:
                print(printable(f"torch-hosst: {job.source}: note: {note}"), file=sys.stderr)
            if recording.channels * len(cut.starts) * cut.length <= self.budget:
                return job, cut, self.reader.items(recording, cut)
            others.long.append(job)
        except (ValueError, OSError, ImportError, MemoryError) as error:
            others.failed.append((job, str(error)))
        return None

    def _sorted(self, held: list[_Read]) -> Iterator[Batch]:
        held.sort(key=lambda read: (read[2].is_complex(), read[1].length))
        while held:
            batch, waves, first, rows = Batch(), list[np.ndarray](), held[-1][2], 0
            while held and held[-1][2].dtype == first.dtype:
                (job, cut, wave), longest = held[-1], first.shape[-1]
                rows += wave.shape[:2].numel()
                # A much shorter file would be mostly padding.
                if waves and (rows * longest > self.budget or 2 * cut.length < longest):
                    break
                batch.files.append((job, cut))
                waves.append(held.pop()[2].numpy())
            padded, row = np.zeros((sum(map(len, waves)), *waves[0].shape[1:]), waves[0].dtype), 0
            for each in waves:
                padded[row : (row := row + len(each)), :, : each.shape[-1]] = each
            batch.waves = torch.from_numpy(padded)
            yield batch
