"""From a batch that was read to the results on disk, in this process or in a loader's worker."""

import gc
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from torch_hosst import _checks
from torch_hosst.augment.compose import bare_layer
from torch_hosst.io import Recording
from torch_hosst.training.predict import pieces
from torch_hosst.training.predict.batches import Batch, Batches
from torch_hosst.training.predict.jobs import FileJob
from torch_hosst.training.predict.results import FileWindows, Result
from torch_hosst.training.predict.running import SMALLEST, Runner
from torch_hosst.training.predict.writing import Writer


class Outcome:
    """What became of a batch's files.

    Attributes:
        done: their results were there already.
        failed: with the reason.
        written: with the result, if it is predictions.
    """

    def __init__(self, done: list[FileJob], failed: list[tuple[FileJob, str]]) -> None:
        self.done, self.failed = done, failed
        self.written: list[tuple[FileJob, Result | None]] = []


class Pipeline:
    """It halves the `budget` when memory runs out. If that `is_strict`, no file may exceed it."""

    def __init__(self, runner: Runner, writer: Writer, budget: int, is_strict: bool) -> None:
        self.runner, self.writer, self.budget, self.is_strict = runner, writer, budget, is_strict
        # Any other front end might let the items of a batch, or their padding, affect each other.
        self.can_batch = hasattr(bare_layer(runner.model.front_end), "frame_lengths")
        self.owner = os.getpid()

    def __call__(self, batch: Batch) -> Outcome:
        self.outcome = Outcome(batch.done, batch.failed)
        for job in batch.long:
            self._do_long(job)
        if batch.files:
            self._do(batch.files, batch.waves)
        return self.outcome

    def _fail(self, job: FileJob, reason: object) -> None:
        self.outcome.failed.append((job, str(reason)))

    def _write(self, job: FileJob, result: Result) -> None:
        if os.getpid() != self.owner != os.getppid():
            raise SystemExit  # This is a worker whose run was killed.
        try:
            self.writer.write(job, result)
        except ValueError as error:
            return self._fail(job, error)
        self.outcome.written.append((job, result if self.runner.output == "predictions" else None))

    def _do(self, files: list[tuple[FileJob, FileWindows]], waves: Tensor) -> None:
        """A batch that is too large, or holds a file that the model refuses, is halved."""
        (jobs, cuts), failure = zip(*files, strict=True), None
        waves = waves[..., : max(cut.length for cut in cuts)]
        if len(files) == 1 or (self.can_batch and waves.numel() <= self.budget):
            try:
                found = self.runner.of_batch(list(cuts), waves)
            except (ValueError, RuntimeError, MemoryError) as error:
                if _checks.is_out_of_memory(error):
                    self.budget = max(1, min(self.budget, waves.numel() // 2))
                elif isinstance(error, ValueError):
                    failure = str(error)
                else:
                    raise
            else:
                for job, result in zip(jobs, found, strict=True):
                    self._write(job, result)
                return
        if len(files) > 1:
            half = len(files) // 2
            rows = sum(cut.items for cut in cuts[:half])
            self._do(files[:half], waves[:rows])
            self._do(files[half:], waves[rows:])
        elif failure is not None:
            self._fail(jobs[0], failure)
        else:
            self._do_long(jobs[0], may_go_whole=False)

    def _do_long(self, job: FileJob, may_go_whole: bool = True) -> None:
        has_windows = self.runner.has_windows
        reason = (
            None if has_windows else pieces.why_not_in_pieces(self.runner.model, self.runner.output)
        )
        if reason is not None and (self.is_strict or not may_go_whole):
            cause = "longer than --batch-seconds" if may_go_whole else "too long for the memory"
            return self._fail(job, f"it is {cause}, and cannot be taken in pieces: {reason}")
        try:
            recording, cut = self.runner.reader.open(job)
            if reason is None:
                return self._in_pieces(job, recording, cut)
            waves = self.runner.reader.items(recording, cut)
        except (ValueError, MemoryError, FileNotFoundError) as error:
            return self._fail(job, error)
        self._do([(job, cut)], waves)

    def _in_pieces(self, job: FileJob, recording: Recording, cut: FileWindows) -> None:
        while True:
            try:
                return self._write(job, self.runner.in_pieces(recording, cut, self.budget))
            except (RuntimeError, MemoryError) as error:
                if not _checks.is_out_of_memory(error):
                    raise
                if self.budget <= SMALLEST:
                    return self._fail(job, f"out of memory, even in small pieces: {error}")
                self.budget //= 2


class Outcomes(IterableDataset[Outcome]):
    """The whole pipeline in a loader's workers. `precision` gives the trainer's autocast."""

    def __init__(self, batches: Batches, pipeline: Pipeline, precision: Callable[[], Any]) -> None:
        self.batches, self.pipeline, self.precision = batches, pipeline, precision

    def __iter__(self) -> Iterator[Outcome]:
        gc.freeze()  # A collection would copy every page that the parent's objects lie on.
        self.pipeline.runner.model.eval()
        with torch.inference_mode(), self.precision():
            yield from map(self.pipeline, self.batches)
