"""Batch inference: plan the files, read them, run the model, and write a .npz for each.

It is safe to stop, and to run again.
"""

import dataclasses
import datetime
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch.utils.data import DataLoader

from torch_hosst import _checks
from torch_hosst.io import ReadOptions
from torch_hosst.io.outputs import printable
from torch_hosst.training.model import Model
from torch_hosst.training.predict import results
from torch_hosst.training.predict.batches import Batch, Batches, Reader
from torch_hosst.training.predict.fingerprint import fingerprint_of
from torch_hosst.training.predict.jobs import SUMMARY, plan, share_of
from torch_hosst.training.predict.pipeline import Outcome, Outcomes, Pipeline
from torch_hosst.training.predict.results import Result
from torch_hosst.training.predict.running import Runner
from torch_hosst.training.predict.summary import write_summary
from torch_hosst.training.predict.writing import Writer

_BUDGET, _GPU_BUDGET = 2**18, 2**22  # samples in a batch, by default
_PATIENCE = datetime.timedelta(days=365)  # for the slowest process
_WORTH_A_WORKER = 200  # files
_COUNTS = ("written", "already done", "unreadable")


def _reader(
    model: Model, output: str, options: ReadOptions, window: float | None, step: float | None
) -> Reader:
    seconds = (
        model.inputs.seconds if window is None else _checks.positive("--window-seconds", window)
    )
    inputs = dataclasses.replace(model.inputs, seconds=seconds if output == "predictions" else None)
    if step is not None and _checks.positive("--step-seconds", step) > (inputs.seconds or 0):
        raise ValueError(
            "--step-seconds needs predictions for windows of at least that length, so that no "
            "second is left out; see --window-seconds"
        )
    return Reader(inputs.options(options), inputs, model.sample_rate, step)


class Predictor(lightning.LightningModule):
    """Runs `model` over files and folders, and writes `<name>.<output>.npz` for each file.

    Args:
        model: the trained model.
        inputs: files, and folders whose layout `out` repeats.
        out: the folder to write to.
        output: "predictions", or "features" for the front end's output.
        options: for reading the files.
        num_workers: processes that read ahead, and on a CPU under Linux do all the work. None
            takes one for each core, if there are files enough.
        batch_seconds: of sound in a batch, over all its channels and padding.
        window_seconds: predict for windows of this length, in place of those of the training.
        step_seconds: from one window to the next; by default its length.
    """

    def __init__(
        self,
        model: Model,
        inputs: list[Path],
        out: Path,
        output: str,
        options: ReadOptions,
        num_workers: int | None,
        batch_seconds: float | None = None,
        window_seconds: float | None = None,
        step_seconds: float | None = None,
    ) -> None:
        super().__init__()
        model.check_sample_rate()
        self.model, self.out, self.output, self.num_workers = model, out, output, num_workers
        self.budget = None
        if batch_seconds is not None:
            seconds = _checks.positive("--batch-seconds", batch_seconds)
            self.budget = max(1, round(seconds * model.sample_rate))
        self.jobs = plan(inputs, out, output)
        self.reader = _reader(model, output, options, window_seconds, step_seconds)
        self.runner = Runner(model, output, self.reader, out)
        self.fingerprint = fingerprint_of(model, output, self.reader)
        shared = {"fingerprint": self.fingerprint, **results.shared_members(model, output)}
        self.writer = Writer(output, shared)
        self.counts = dict.fromkeys(_COUNTS, 0)
        self.targets: dict[str, str] = {}  # of each source that has a result
        self.rows: dict[str, Result] = {}  # for the summary, by target

    def predict_dataloader(self) -> DataLoader[Any]:
        """Short files are mostly Python's work, so on a CPU many are shared among processes."""
        trainer, device = self.trainer, self.trainer.strategy.root_device.type
        jobs = share_of(self.jobs, trainer.global_rank, trainer.world_size)
        budget = self.budget or (_GPU_BUDGET if device == "cuda" else _BUDGET)
        self.pipeline = Pipeline(self.runner, self.writer, budget, self.budget is not None)
        batches, workers = Batches(jobs, self.reader, self.fingerprint, budget), self.num_workers
        can_fork = sys.platform == "linux"
        if workers is None:
            most = min(torch.get_num_threads(), len(jobs) // _WORTH_A_WORKER)
            workers = most if can_fork and most > 1 else 0
        if device != "cpu" or not workers or not can_fork:
            return DataLoader(batches, None, num_workers=workers)
        outcomes = Outcomes(batches, self.pipeline, trainer.precision_plugin.predict_step_context)
        return DataLoader(outcomes, None, num_workers=workers, multiprocessing_context="fork")

    def on_predict_start(self) -> None:
        self.group: Any = None
        if self.trainer.world_size > 1:  # The usual group stops waiting after half an hour.
            self.group = torch.distributed.new_group(timeout=_PATIENCE, backend="gloo")

    def predict_step(self, batch: Batch | Outcome) -> int:
        outcome = batch if isinstance(batch, Outcome) else self.pipeline(batch)
        for job, reason in outcome.failed:
            print(printable(f"torch-hosst: {job.source}: {reason}"), file=sys.stderr)
        sizes = len(outcome.written), len(outcome.done), len(outcome.failed)
        for name, size in zip(_COUNTS, sizes, strict=True):
            self.counts[name] += size
        self.targets |= {job.source: job.target for job in outcome.done}
        self.targets |= {job.source: job.target for job, _ in outcome.written}
        self.rows |= {job.target: result for job, result in outcome.written if result}
        return len(outcome.written)  # Lightning would warn if this returned None.

    def on_predict_end(self) -> None:
        shares = [(self.counts, self.targets)] * self.trainer.world_size
        if self.group is not None:
            torch.distributed.all_gather_object(shares, shares[0], self.group)
        self.counts = {name: sum(counts[name] for counts, _ in shares) for name in self.counts}
        self.targets = {source: target for _, some in shares for source, target in some.items()}
        # Only metrics come back from spawned processes.
        self.trainer.callback_metrics["unreadable"] = torch.tensor(self.counts["unreadable"])
        if self.trainer.is_global_zero:
            if self.output == "predictions":
                sources = [job.source for job in self.jobs if job.source in self.targets]
                has_windows, found = self.runner.has_windows, self._results(sources)
                write_summary(self.out / SUMMARY, self.model, has_windows, sources, found)
            print(", ".join(f"{count} {name}" for name, count in self.counts.items()))

    def _results(self, sources: list[str]) -> Iterator[Result]:
        """Whichever process or run made them."""
        for target in map(self.targets.__getitem__, sources):
            if target in self.rows:
                yield self.rows[target]
            else:
                with np.load(target, allow_pickle=False) as saved:
                    yield dict(saved)
