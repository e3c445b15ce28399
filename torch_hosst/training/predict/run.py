"""Batch inference: one .npz for each recording, safe to stop and to run again."""

import collections
import dataclasses
import datetime
import io
import sys
import zipfile
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torch_hosst import _checks
from torch_hosst.augment.compose import bare_layer
from torch_hosst.io import ReadOptions, Recording
from torch_hosst.io.archives import write_frames
from torch_hosst.io.outputs import atomic_files, printable, write_whole
from torch_hosst.io.resampling import model_pieces
from torch_hosst.training.model import Model
from torch_hosst.training.predict import pieces, results
from torch_hosst.training.predict.batches import Batch, Batches, Reader
from torch_hosst.training.predict.jobs import (
    SUMMARY,
    FileJob,
    fingerprint_of,
    is_done,
    plan,
    share_of,
    with_digest,
)
from torch_hosst.training.predict.results import FileWindows, Result
from torch_hosst.training.tasks import TASKS

_BUDGET, _GPU_BUDGET = 2**18, 2**22  # samples in a batch, by default
_SMALLEST = 2**10  # samples; running out of memory on so few is no matter of size
_PATIENCE = datetime.timedelta(days=365)  # for the slowest process
_WAITING = 2  # batches that may wait to be written


def _npz(members: dict[str, Any]) -> bytes:
    np.savez(content := io.BytesIO(), **members)
    return content.getvalue()


def _finite(result: np.ndarray) -> np.ndarray:
    if not np.isfinite(result).all():
        raise ValueError("the model gives NaN or infinity for it; its samples may be too large")
    return result


class Predictor(lightning.LightningModule):
    """Runs `model` over files and folders, and writes `<name>.<output>.npz` for each file.

    Args:
        model: the trained model.
        inputs: files, and folders whose layout `out` repeats.
        out: the folder to write to.
        output: "predictions", or "features" for the front end's output.
        options: for reading the files.
        num_workers: processes that read ahead.
        batch_seconds: of sound in a batch, over all its channels and padding.
        window_seconds: predict for windows of this length, in place of those of the training.
    """

    def __init__(
        self,
        model: Model,
        inputs: list[Path],
        out: Path,
        output: str,
        options: ReadOptions,
        num_workers: int,
        batch_seconds: float | None = None,
        window_seconds: float | None = None,
    ) -> None:
        super().__init__()
        model.check_sample_rate()
        self.model, self.out, self.output = model, out, output
        self.num_workers, seconds = num_workers, model.inputs.seconds
        if window_seconds is not None:
            seconds = _checks.positive("--window-seconds", window_seconds)
        inputs_used = dataclasses.replace(
            model.inputs, seconds=seconds if output == "predictions" else None
        )
        options, self.has_windows = inputs_used.options(options), bool(inputs_used.seconds)
        self.reader = Reader(options, inputs_used, model.sample_rate, model.per_frame)
        self.budget, self.is_strict = _BUDGET, batch_seconds is not None
        if batch_seconds is not None:
            seconds = _checks.positive("--batch-seconds", batch_seconds)
            self.budget = max(1, round(seconds * model.sample_rate))
        # Any other front end might let the items of a batch, or their padding, affect each other.
        self.can_batch = hasattr(bare_layer(model.front_end), "frame_lengths")
        self.jobs = plan(inputs, out, output)
        self.fingerprint = fingerprint_of(model, output, (options, inputs_used))
        self.counts = {"written": 0, "already done": 0, "unreadable": 0}
        self.rows: dict[str, Result] = {}  # for the summary, by target
        self.shared = {"fingerprint": self.fingerprint, **results.shared_members(model, output)}

    def predict_dataloader(self) -> DataLoader[Any]:
        if self.trainer.strategy.root_device.type == "cuda" and not self.is_strict:
            self.budget = _GPU_BUDGET
        jobs = share_of(self.jobs, self.trainer.global_rank, self.trainer.world_size)
        batches = Batches(jobs, self.reader, self.fingerprint, self.budget)
        return DataLoader(batches, None, num_workers=self.num_workers)

    def on_predict_start(self) -> None:
        self.group: Any = None
        if self.trainer.world_size > 1:  # The usual group stops waiting after half an hour.
            self.group = torch.distributed.new_group(timeout=_PATIENCE, backend="gloo")
        self.writer = ThreadPoolExecutor(1, "torch_hosst_writer")
        self.waiting = collections.deque[Future[list[tuple[FileJob, str | None]]]]()

    def predict_step(self, batch: Batch) -> int:
        self.counts["already done"] += len(batch.done)
        for job, reason in batch.failed:
            self._note(job, reason)
        for job in batch.long:
            self._do_long(job)
        if batch.files:
            self._do(batch.files, batch.waves)
        return len(batch.files)  # Lightning would warn if this returned None.

    def _note(self, job: FileJob, failure: str | None) -> None:
        if failure is not None:
            print(printable(f"torch-hosst: {job.source}: {failure}"), file=sys.stderr)
        self.counts["written" if failure is None else "unreadable"] += 1

    def _do(self, files: list[tuple[FileJob, FileWindows]], waves: Tensor) -> None:
        """A batch that is too large, or holds a file that the model refuses, is halved."""
        waves, failure = waves[..., : max(cut.length for _, cut in files)], None
        if len(files) == 1 or (self.can_batch and waves.numel() <= self.budget):
            try:
                return self._save(self._results(files, waves))
            except (ValueError, RuntimeError, MemoryError) as error:
                if _checks.is_out_of_memory(error):
                    self.budget = max(1, min(self.budget, waves.numel() // 2))
                elif isinstance(error, ValueError):
                    failure = str(error)
                else:
                    raise
        if len(files) > 1:
            half = len(files) // 2
            rows = sum(cut.items for _, cut in files[:half])
            self._do(files[:half], waves[:rows])
            self._do(files[half:], waves[rows:])
        elif failure is not None:
            self._note(files[0][0], failure)
        else:
            self._do_long(files[0][0], may_go_whole=False)

    def _run(self, waves: Tensor, lengths: Tensor | None) -> tuple[np.ndarray, list[Any]]:
        """The output for some items; and each one's frames, or None if all count."""
        features, frames = self.model.front(waves.to(self.device), lengths)
        if frames is not None and not frames.all():
            # The retry on one file reports the layer's own error.
            raise ValueError("a file is shorter than a frame")
        if self.output == "features":
            out = features.unflatten(1, (self.model.channels, -1))
        else:
            out = self._scores(self.model.head(features, frames))
        ends = [None] * len(out) if frames is None or out.ndim == 2 else frames.tolist()
        return out.float().cpu().numpy(), ends

    def _results(
        self, files: list[tuple[FileJob, FileWindows]], waves: Tensor
    ) -> list[tuple[FileJob, Result]]:
        each = [cut.length for _, cut in files for _ in range(cut.items)]
        lengths = torch.tensor(each, device="cpu") if min(each) < max(each) else None
        (array, ends), found, row = self._run(waves, lengths), [], 0
        for job, cut in files:
            found.append((job, self._result(cut, array[row : row + cut.items, ..., : ends[row]])))
            row += cut.items
        return found

    def _result(self, cut: FileWindows, out: np.ndarray) -> Result:
        if self.output == "predictions":
            return results.prediction_members(self.model, cut, out, self.has_windows)
        features = out.reshape(-1, *out.shape[2:])
        return {"features": features} | results.feature_members(self.model, cut, out.shape[-1])

    def _scores(self, out: Tensor) -> Tensor:
        return TASKS[self.model.task].scores(out.movedim(1, -1)).movedim(-1, 1)

    def _do_long(self, job: FileJob, may_go_whole: bool = True) -> None:
        reason = None if self.has_windows else pieces.why_not_in_pieces(self.model, self.output)
        if reason is not None and (self.is_strict or not may_go_whole):
            cause = "longer than --batch-seconds" if may_go_whole else "too long for the memory"
            return self._note(job, f"it is {cause}, and cannot be taken in pieces: {reason}")
        try:
            recording, cut = self.reader.open(job)
            if reason is None:
                return self._note(job, self._in_pieces(job, recording, cut))
            waves = self.reader.items(recording, cut)
        except (ValueError, MemoryError, FileNotFoundError) as error:
            return self._note(job, str(error))
        self._do([(job, cut)], waves)

    def _in_pieces(self, job: FileJob, recording: Recording, cut: FileWindows) -> str | None:
        """Returns why it failed, if it did."""
        while True:
            try:
                self._write(job, self._long_result(recording, cut))
                return None
            except (RuntimeError, MemoryError) as error:
                if not _checks.is_out_of_memory(error):
                    raise
                if self.budget <= _SMALLEST:
                    return f"out of memory, even in small pieces: {error}"
                self.budget //= 2

    def _long_result(self, recording: Recording, cut: FileWindows) -> Result:
        """Features are left as pieces, which are computed as they are written."""
        model = self.model
        if self.has_windows:
            batches = self.reader.some_items(recording, cut, self.budget)
            return self._result(cut, np.concatenate([self._run(x, None)[0] for x in batches]))

        def waves() -> Iterable[Tensor]:
            size = max(_SMALLEST, self.budget // recording.channels)
            for wave in model_pieces(recording, model.sample_rate, size):
                yield wave.to(self.device).unflatten(0, (cut.groups, -1))

        if not (frames := bare_layer(model.front_end).framing.frame_count(cut.length)):
            raise ValueError("it is shorter than a frame")
        features = pieces.feature_pieces(model, waves, self.out)
        if self.output == "features":
            arrays = (each.flatten(0, 1).float().cpu().numpy() for each in features)
            return {"features": arrays} | results.feature_members(model, cut, frames)
        out = pieces.pooled_in_pieces(model.network, (each.flatten(1, 2) for each in features))
        return self._result(cut, self._scores(model.scaling(out)).float().cpu().numpy())

    def _save(self, found: list[tuple[FileJob, Result]]) -> None:
        def write(job: FileJob, result: Result) -> tuple[FileJob, str | None]:
            try:
                self._write(job, result)
            except (ValueError, MemoryError) as error:
                return job, str(error)
            return job, None

        self.waiting.append(self.writer.submit(lambda: [write(*each) for each in found]))
        self._wait(_WAITING)

    def _wait(self, most: int) -> None:
        while len(self.waiting) > most:
            for outcome in self.waiting.popleft().result():
                self._note(*outcome)

    def _write(self, job: FileJob, result: Result) -> None:
        members: dict[str, Any] = {**self.shared, "source": job.digest, **result}
        values = members.pop(self.output)
        is_whole = isinstance(values, np.ndarray)
        if is_whole and (values.nbytes <= 2**30 or self.output == "predictions"):
            write_whole(Path(job.target), _npz(members | {self.output: _finite(values)}))
            self.rows |= {job.target: result} if self.output == "predictions" else {}
            return
        with atomic_files() as scratch:
            (target := scratch(Path(job.target))).write_bytes(_npz(members))
            with zipfile.ZipFile(target, "a") as archive:
                parts = map(_finite, [values] if is_whole else values)
                write_frames(archive, self.output, parts, len(result["times"]))

    def on_predict_end(self) -> None:
        self._wait(0)
        self.writer.shutdown()
        counts = torch.tensor(list(self.counts.values()), device="cpu")
        if self.group is not None:
            torch.distributed.all_reduce(counts, group=self.group)
        self.counts = dict(zip(self.counts, counts.tolist(), strict=True))
        # Only metrics come back from spawned processes.
        self.trainer.callback_metrics["unreadable"] = torch.tensor(self.counts["unreadable"])
        if self.trainer.is_global_zero:
            if self.output == "predictions":
                results.write_summary(self.out / SUMMARY, self.model, self.has_windows, self._all())
            print(", ".join(f"{count} {name}" for name, count in self.counts.items()))

    def _all(self) -> Iterable[tuple[str, Result]]:
        """Each file's predictions, whichever process or run made them."""
        for job in self.jobs:
            if job.target in self.rows:
                yield job.source, self.rows[job.target]
            elif is_done(with_digest(job), self.fingerprint):
                with np.load(job.target, allow_pickle=False) as saved:
                    yield job.source, dict(saved)
