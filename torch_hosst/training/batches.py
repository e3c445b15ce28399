"""Reading recordings into batches of similar length, under a budget."""

import os
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from torch_hosst.io import ReadOptions, read_recording
from torch_hosst.io.outputs import printable
from torch_hosst.training.jobs import FileJob, is_done, with_digest
from torch_hosst.training.resampling import model_input

_AHEAD = 4  # budgets of sound that are held at a time, and sorted by length


class Batch:
    """Files that were read, each with a row of `waves` for each channel; and what became of others.

    Attributes:
        files: each one's job, its channels and its length.
        done: jobs whose result is there already.
        long: jobs that are over the budget, and so not read.
        failed: jobs that cannot be read, and why.
    """

    def __init__(self) -> None:
        self.files: list[tuple[FileJob, int, int]] = []
        self.waves = torch.empty(0, 0, device="cpu")
        self.done: list[FileJob] = []
        self.long: list[FileJob] = []
        self.failed: list[tuple[FileJob, str]] = []


class Batches(IterableDataset[Batch]):
    """No batch holds more than `budget` samples, padding included.

    A process is given its share of all the jobs, and looks for a result only when it reaches one.
    Were finished ones left out, processes that start at different times would share them otherwise.
    """

    def __init__(
        self,
        jobs: list[FileJob],
        options: ReadOptions,
        sample_rate: float,
        fingerprint: str,
        budget: int,
    ) -> None:
        self.jobs, self.options = jobs, options
        self.sample_rate, self.fingerprint, self.budget = sample_rate, fingerprint, budget

    def __iter__(self) -> Iterator[Batch]:
        worker: Any = get_worker_info()
        others, held, size = Batch(), list[tuple[FileJob, Tensor]](), 0
        jobs = self.jobs if worker is None else self.jobs[worker.id :: worker.num_workers]
        for job in map(with_digest, jobs):
            if os.path.exists(job.target) and is_done(job, self.fingerprint):
                others.done.append(job)
            elif (wave := self._read(job, others)) is not None:
                held.append((job, wave))
                size += wave.numel()
            if size >= _AHEAD * self.budget or others.long or others.failed:
                yield others
                others = Batch()
            if size >= _AHEAD * self.budget:
                yield from self._sorted(held)
                held, size = [], 0
        yield others
        yield from self._sorted(held)

    def _read(self, job: FileJob, others: Batch) -> Tensor | None:
        try:
            recording = read_recording(job.source, self.options)
            for note in recording.notes:
                print(printable(f"torch-hosst: {job.source}: note: {note}"), file=sys.stderr)
            seconds = recording.channels * recording.length / recording.sample_rate
            if seconds * self.sample_rate <= self.budget:
                return model_input(recording, self.sample_rate)
            others.long.append(job)
        except (ValueError, OSError, ImportError, MemoryError) as error:
            others.failed.append((job, str(error)))
        return None

    def _sorted(self, held: list[tuple[FileJob, Tensor]]) -> Iterator[Batch]:
        held.sort(key=lambda pair: pair[1].shape[1])
        while held:
            batch, rows, longest = Batch(), list[Tensor](), held[-1][1].shape[1]
            while held and (not rows or (len(rows) + len(held[-1][1])) * longest <= self.budget):
                if 2 * held[-1][1].shape[1] < longest:  # It would be mostly padding.
                    break
                job, wave = held.pop()
                batch.files.append((job, *wave.shape))  # type: ignore[arg-type]
                rows += wave.unbind()
            batch.waves = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
            yield batch
