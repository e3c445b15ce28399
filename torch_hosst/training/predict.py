"""Batch inference: one .npz for each recording, safe to stop and to run again."""

import csv
import hashlib
import sys
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_hosst.io import ReadOptions, read_recording
from torch_hosst.io.outputs import atomic_files, csv_text, printable
from torch_hosst.io.read import SUFFIXES
from torch_hosst.layers.analysis import Analysis
from torch_hosst.layers.constant import Constant
from torch_hosst.training.folder import files_under, model_input
from torch_hosst.training.model import Model

FORMAT_VERSION = 1


class _Job(NamedTuple):
    source: str
    target: str


def _fingerprint(model: Model, output: str, options: ReadOptions) -> str:
    """Changes whenever the same file would give another result."""
    part = model.front_end if output == "features" else model
    specs = [module.spec.key for module in part.modules() if isinstance(module, Analysis)]
    settings = (model.front_end, specs, model.sample_rate, model.normalize, options)
    digest = hashlib.sha256(repr(settings).encode())
    constants = [module.original for module in part.modules() if isinstance(module, Constant)]
    for tensor in (*part.parameters(), *part.buffers(), *constants):
        digest.update(tensor.detach().cpu().float().numpy().tobytes())
    return digest.hexdigest()


def _is_done(job: _Job, fingerprint: str) -> bool:
    try:
        with np.load(job.target, allow_pickle=False) as saved:
            same = str(saved["fingerprint"]) == fingerprint
        return same and Path(job.target).stat().st_mtime >= Path(job.source).stat().st_mtime
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return False


class _Recordings(Dataset[tuple[_Job, Tensor | str | None]]):
    """Gives each job its waveform, or why it cannot be read, or None if it is done already.

    Every process lists all the jobs and looks for a result only when it reaches one. Were finished
    ones left out, processes that start at different times would share the list out differently.
    """

    def __init__(
        self, jobs: list[_Job], options: ReadOptions, sample_rate: int, fingerprint: str
    ) -> None:
        self.jobs, self.options, self.sample_rate = jobs, options, sample_rate
        self.fingerprint = fingerprint

    def __len__(self) -> int:
        return len(self.jobs)

    def __getitem__(self, index: int) -> tuple[_Job, Tensor | str | None]:
        job = self.jobs[index]
        if _is_done(job, self.fingerprint):
            return job, None
        try:
            recording = read_recording(job.source, self.options)
            for note in recording.notes:
                print(printable(f"torch-hosst: {job.source}: note: {note}"), file=sys.stderr)
            return job, model_input(recording, self.sample_rate)
        except (ValueError, OSError, ImportError, MemoryError) as error:
            return job, str(error)


def _only(items: list[Any]) -> Any:
    return items[0]


class Predictor(lightning.LightningModule):
    """Runs `model` over files and folders, and writes `<name>.<output>.npz` for each file.

    Args:
        model: the trained model.
        inputs: files, and folders whose layout `out` repeats.
        out: the folder to write to.
        output: "predictions", or "features" for the front end's output.
        options: for reading the files.
        num_workers: processes that read ahead.
    """

    def __init__(
        self,
        model: Model,
        inputs: list[Path],
        out: Path,
        output: str,
        options: ReadOptions,
        num_workers: int,
    ) -> None:
        super().__init__()
        self.model, self.out, self.output = model, out, output
        self.options, self.num_workers = options, num_workers
        self.jobs = _plan(inputs, out, output)
        self.fingerprint = _fingerprint(model, output, options)
        self.counts = {"written": 0, "already done": 0, "unreadable": 0}

    def predict_dataloader(self) -> DataLoader[Any]:
        recordings = _Recordings(self.jobs, self.options, self.model.sample_rate, self.fingerprint)
        return DataLoader(recordings, num_workers=self.num_workers, collate_fn=_only)

    def predict_step(self, batch: tuple[_Job, Tensor | str | None]) -> None:
        job, wave = batch
        if isinstance(wave, Tensor):
            try:
                self._write(job, wave)
            except (ValueError, MemoryError) as error:
                wave = str(error)
        if isinstance(wave, str):
            print(printable(f"torch-hosst: {job.source}: {wave}"), file=sys.stderr)
        outcome = (
            "already done" if wave is None else "unreadable" if isinstance(wave, str) else "written"
        )
        self.counts[outcome] += 1

    def _write(self, job: _Job, wave: Tensor) -> None:
        model = self.model
        result = model.features(wave, None) if self.output == "features" else model(wave)
        if self.output == "predictions" and model.task == "classification":
            result = result.softmax(-1)
        arrays: dict[str, Any] = {
            self.output: result.float().cpu().numpy(),
            "fingerprint": self.fingerprint,
        }
        if self.output == "predictions" and model.classes:
            arrays["classes"] = np.array(model.classes)
        with atomic_files() as scratch, scratch(Path(job.target)).open("wb") as file:
            np.savez(file, **arrays, sample_rate=model.sample_rate, format_version=FORMAT_VERSION)

    def on_predict_end(self) -> None:
        counts = torch.tensor(list(self.counts.values()), device=self.device)
        totals = self.trainer.strategy.reduce(counts, reduce_op="sum")  # Also waits for the others.
        self.counts = dict(zip(self.counts, totals.tolist(), strict=True))
        if self.trainer.is_global_zero:
            if self.output == "predictions":
                self._summarise()
            print(", ".join(f"{count} {name}" for name, count in self.counts.items()))

    def _summarise(self) -> None:
        names = self.model.classes
        columns = names or [f"output_{k + 1}" for k in range(self.model.outputs)]
        with (
            atomic_files() as scratch,
            scratch(self.out / _SUMMARY).open("w", newline="", encoding="utf-8") as file,
        ):
            table = csv.writer(file)
            table.writerow(["file", "channel", *["label"] * bool(names), *map(csv_text, columns)])
            for job in self.jobs:
                if not _is_done(job, self.fingerprint):
                    continue
                with np.load(job.target, allow_pickle=False) as saved:
                    for channel, row in enumerate(saved["predictions"][:, : len(columns)], 1):
                        label = [csv_text(names[row.argmax()])] if names else []
                        table.writerow([csv_text(job.source), channel, *label, *row])


_SUMMARY = "predictions.csv"


def _plan(inputs: list[Path], out: Path, output: str) -> list[_Job]:
    """Pair each file with its result. The names do not depend on which other files there are."""
    jobs: dict[Path, Path] = {}
    for given in inputs:
        if not given.exists():
            raise ValueError(f"{given} does not exist")
        if given.is_dir() and given.resolve() == out.resolve():
            raise ValueError(f"--out must not be the input folder {given} itself")
        if given.resolve() == (out / _SUMMARY).resolve():
            raise ValueError(f"{given} would be overwritten; choose another --out")
        if given.is_dir():
            inner = out.resolve().is_relative_to(given.resolve())
            files = files_under(given, SUFFIXES)
            files = [f for f in files if not (inner and f.resolve().is_relative_to(out.resolve()))]
            base = out / given.resolve().name if len(inputs) > 1 else out
            places = {file: base / file.relative_to(given) for file in files}
        else:
            places = {given: out / given.name}
        for file, place in places.items():
            target = place.with_name(f"{place.name}.{output}.npz")
            if jobs.setdefault(target, file).resolve() != file.resolve():
                raise ValueError(
                    f"{jobs[target]} and {file} would share a result; give their common folder"
                )
    if not jobs:
        raise ValueError("there are no recordings among the inputs")
    if clash := {path.resolve() for path in jobs} & {path.resolve() for path in jobs.values()}:
        raise ValueError(f"{min(clash)} would be overwritten; choose another --out")
    return [_Job(str(source), str(target)) for target, source in jobs.items()]
