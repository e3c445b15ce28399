"""Batch inference: one .npz for each recording, safe to stop and to run again."""

import collections
import csv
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
from torch_hosst.io import ReadOptions, read_recording
from torch_hosst.io.archives import with_array, write_frames
from torch_hosst.io.outputs import atomic_files, csv_text, printable, write_whole
from torch_hosst.training import pieces
from torch_hosst.training.batches import Batch, Batches
from torch_hosst.training.jobs import (
    SUMMARY,
    FileJob,
    fingerprint_of,
    is_done,
    plan,
    share_of,
    with_digest,
)
from torch_hosst.training.model import Model
from torch_hosst.training.resampling import model_input, model_length, model_pieces

FORMAT_VERSION = 1
_BUDGET = 2**18  # samples in a batch, by default
_SMALLEST = 2**10  # samples; running out of memory on so few is no matter of size
_PATIENCE = datetime.timedelta(days=365)  # for the slowest process
_WAITING = 2  # batches that may wait to be written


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
    ) -> None:
        super().__init__()
        model.check_sample_rate()
        self.model, self.out, self.output = model, out, output
        self.options, self.num_workers = options, num_workers
        self.budget, self.is_strict = _BUDGET, batch_seconds is not None
        if batch_seconds is not None:
            seconds = _checks.positive("--batch-seconds", batch_seconds)
            self.budget = max(1, round(seconds * model.sample_rate))
        # Any other front end might let the items of a batch, or their padding, affect each other.
        self.can_batch = hasattr(pieces.bare_layer(model.front_end), "frame_lengths")
        self.jobs = plan(inputs, out, output)
        self.fingerprint = fingerprint_of(model, output, options)
        self.counts = {"written": 0, "already done": 0, "unreadable": 0}
        self.rows: dict[str, np.ndarray] = {}  # for the summary, by target
        labels = {"classes": model.classes} if output == "predictions" and model.classes else {}
        shared: Any = {"sample_rate": model.sample_rate, "format_version": FORMAT_VERSION, **labels}
        np.savez(content := io.BytesIO(), fingerprint=self.fingerprint, **shared)
        self.shared = content.getvalue()  # the members that every result has

    def predict_dataloader(self) -> DataLoader[Any]:
        jobs = share_of(self.jobs, self.trainer.global_rank, self.trainer.world_size)
        batches = Batches(jobs, self.options, self.model.sample_rate, self.fingerprint, self.budget)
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
        return len(batch.files)  # Lightning warns of None.

    def _note(self, job: FileJob, failure: str | None) -> None:
        if failure is not None:
            print(printable(f"torch-hosst: {job.source}: {failure}"), file=sys.stderr)
        self.counts["written" if failure is None else "unreadable"] += 1

    def _do(self, files: list[tuple[FileJob, int, int]], waves: Tensor) -> None:
        """A batch that is too large, or holds a file that the model refuses, is halved."""
        waves, failure = waves[:, : max(length for _, _, length in files)], None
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
            rows = sum(channels for _, channels, _ in files[:half])
            self._do(files[:half], waves[:rows])
            self._do(files[half:], waves[rows:])
        elif failure is not None:
            self._note(files[0][0], failure)
        else:
            self._do_long(files[0][0], may_go_whole=False)

    def _results(
        self, files: list[tuple[FileJob, int, int]], waves: Tensor
    ) -> list[tuple[FileJob, np.ndarray]]:
        x, lengths = waves.to(self.device), None
        if len(files) > 1:
            lengths = torch.tensor([n for _, rows, n in files for _ in range(rows)], device="cpu")
        features, frames = self.model.front(x, lengths)
        if frames is not None and not frames.all():
            raise ValueError("a file is shorter than a frame")  # Alone, it gets the layer's words.
        out = (
            features
            if self.output == "features"
            else self._scores(self.model.head(features, frames))
        )
        array, results, row = out.float().cpu().numpy(), [], 0
        ends = (
            [None] * len(array) if frames is None or self.output != "features" else frames.tolist()
        )
        for job, channels, _ in files:
            results.append((job, array[row : row + channels, ..., : ends[row]]))
            row += channels
        return results

    def _scores(self, out: Tensor) -> Tensor:
        return out.softmax(-1) if self.model.task == "classification" else out

    def _do_long(self, job: FileJob, may_go_whole: bool = True) -> None:
        reason, rate = pieces.why_not_in_pieces(self.model), self.model.sample_rate
        if reason is not None and (self.is_strict or not may_go_whole):
            cause = "longer than --batch-seconds" if may_go_whole else "too long for the memory"
            return self._note(
                job, f"it is {cause}, and this front end cannot take it in pieces: {reason}"
            )
        try:
            recording = read_recording(job.source, self.options)
            if reason is None:
                return self._note(job, self._in_pieces(job, recording))
            wave = model_input(recording, rate)
        except (ValueError, MemoryError, FileNotFoundError) as error:
            return self._note(job, str(error))
        self._do([(job, len(wave), wave.shape[1])], wave)

    def _in_pieces(self, job: FileJob, recording: Any) -> str | None:
        """Returns why it failed, if it did."""
        model, rate = self.model, self.model.sample_rate

        def waves() -> Iterable[Tensor]:
            size = max(_SMALLEST, self.budget // recording.channels)
            return (wave.to(self.device) for wave in model_pieces(recording, rate, size))

        layer: Any = pieces.bare_layer(model.front_end)
        if not (frames := layer.framing.frame_count(model_length(recording, rate))):
            return "it is shorter than a frame"
        while True:
            try:
                features = pieces.feature_pieces(model, waves, self.out)
                if self.output == "features":
                    self._write(job, ((each.float().cpu().numpy() for each in features), frames))
                else:
                    out = self._scores(pieces.pooled_in_pieces(model.network, features))
                    self._write(job, out.float().cpu().numpy())
                return None
            except (RuntimeError, MemoryError) as error:
                if not _checks.is_out_of_memory(error):
                    raise
                if self.budget <= _SMALLEST:
                    return f"out of memory, even in small pieces: {error}"
                self.budget //= 2

    def _save(self, results: list[tuple[FileJob, np.ndarray]]) -> None:
        def write(job: FileJob, result: np.ndarray) -> tuple[FileJob, str | None]:
            try:
                self._write(job, result)
            except (ValueError, MemoryError) as error:
                return job, str(error)
            return job, None

        self.waiting.append(self.writer.submit(lambda: [write(*each) for each in results]))
        self._wait(_WAITING)

    def _wait(self, most: int) -> None:
        while len(self.waiting) > most:
            for outcome in self.waiting.popleft().result():
                self._note(*outcome)

    def _write(self, job: FileJob, result: np.ndarray | tuple[Iterable[np.ndarray], int]) -> None:
        """The result is whole, or pieces and the frames that they come to."""
        shared = with_array(self.shared, "source", np.array(job.digest))
        result = (
            (map(_finite, result[0]), result[1]) if isinstance(result, tuple) else _finite(result)
        )
        if not isinstance(result, tuple) and result.nbytes > 2**30:
            result = [result], result.shape[-1]
        if isinstance(result, tuple):
            with atomic_files() as scratch:
                (target := scratch(Path(job.target))).write_bytes(shared)
                with zipfile.ZipFile(target, "a") as archive:
                    write_frames(archive, self.output, *result)
            return
        write_whole(Path(job.target), with_array(shared, self.output, result))
        if self.output == "predictions":
            self.rows[job.target] = result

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
                self._summarise()
            print(", ".join(f"{count} {name}" for name, count in self.counts.items()))

    def _summarise(self) -> None:
        names = self.model.classes
        columns = names or [f"output_{k + 1}" for k in range(self.model.outputs)]
        with (
            atomic_files() as scratch,
            scratch(self.out / SUMMARY).open("w", newline="", encoding="utf-8") as file,
        ):
            table = csv.writer(file)
            table.writerow(["file", "channel", *["label"] * bool(names), *map(csv_text, columns)])
            for job in self.jobs:
                if job.target not in self.rows and is_done(with_digest(job), self.fingerprint):
                    with np.load(job.target, allow_pickle=False) as saved:
                        self.rows[job.target] = saved["predictions"]
                for channel, row in enumerate(self.rows.get(job.target, ()), 1):
                    label = [csv_text(names[row[: len(columns)].argmax()])] if names else []
                    table.writerow([csv_text(job.source), channel, *label, *row[: len(columns)]])
