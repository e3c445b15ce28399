"""Which files `predict` has to do, where their results go, and whether those are there."""

import contextlib
import hashlib
import os
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hosst.analysis.analyser import FilterBank
from torch_hosst.analysis.constant import Constant
from torch_hosst.io.formats.physionet import has_header
from torch_hosst.io.read import SUFFIXES, source_files
from torch_hosst.training.data.folder import files_under
from torch_hosst.training.model import Model

SUMMARY = "predictions.csv"
_PASSING = ("training", "is_double", "rates")  # attributes that leave a result as it is


class FileJob(NamedTuple):
    """`digest` stands for the source's contents, once they have been looked at."""

    source: str
    target: str
    digest: str = ""


def _files(job: FileJob) -> list[Path]:
    try:
        return source_files(Path(job.source))
    except (OSError, ValueError):  # The error is reported later, when the file is read.
        return [Path(job.source)]


def size_of(job: FileJob) -> int:
    return sum(os.path.getsize(path) for path in _files(job) if os.path.isfile(path))


def with_digest(job: FileJob) -> FileJob:
    """Names, sizes and dates can all be alike for two recordings."""
    total = hashlib.sha256()
    for path in filter(os.path.isfile, _files(job)):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return job._replace(digest=total.hexdigest())


def share_of(jobs: list[FileJob], rank: int, count: int) -> list[FileJob]:
    """From the largest down, each job goes to the process that has least so far."""
    loads, assigned = [0] * count, []
    for size, job in sorted(((size_of(job), job) for job in jobs), reverse=True):
        least = loads.index(min(loads))
        loads[least] += size + 1
        if least == rank:
            assigned.append(job)
    return assigned[::-1]


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return isinstance(value, bool | int | float | str)


def fingerprint_of(model: Model, output: str, reading: object) -> str:
    """Changes whenever the same file would give another result."""
    part = model.front_end if output == "features" else model
    specs = [module.spec.key for module in part.modules() if isinstance(module, FilterBank)]
    plain = [
        (name, value)
        for module in part.modules()
        for name, value in sorted(vars(module).items())
        if name[0] != "_" and name not in _PASSING and _is_plain(value)
    ]
    settings = (model.front_end, specs, plain, model.sample_rate, model.normalize, reading)
    digest = hashlib.sha256(repr(settings).encode())
    constants = [module.original for module in part.modules() if isinstance(module, Constant)]
    for tensor in (*part.parameters(), *part.buffers(), *constants):
        digest.update(tensor.detach().cpu().float().numpy().tobytes())
    return digest.hexdigest()


def is_done(job: FileJob, fingerprint: str) -> bool:
    try:
        with np.load(job.target, allow_pickle=False) as saved:
            return (str(saved["fingerprint"]), str(saved["source"])) == (fingerprint, job.digest)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return False


def plan(inputs: list[Path], out: Path, output: str) -> list[FileJob]:
    """Pair each file with its result. The names do not depend on which other files there are."""
    jobs: dict[str, str] = {}
    for given in inputs:
        if not given.exists():
            raise ValueError(f"{given} does not exist")
        if given.is_dir() and given.resolve() == out.resolve():
            raise ValueError(f"--out must not be the input folder {given} itself")
        if given.resolve() == (out / SUMMARY).resolve():
            raise ValueError(f"{given} would be overwritten; choose another --out")
        if given.is_dir():
            files = [path for path in files_under(given, SUFFIXES) if not has_header(path)]
            if out.resolve().is_relative_to(given.resolve()):
                files = [file for file in files if not _real(file).is_relative_to(out.resolve())]
            base, depth = out / given.resolve().name if len(inputs) > 1 else out, len(given.parts)
            places = {str(file): os.path.join(base, *file.parts[depth:]) for file in files}
        else:
            places = {str(given): str(out / given.name)}
        for file, place in places.items():
            first = jobs.setdefault(f"{place}.{output}.npz", file)
            if first != file and _real(first) != _real(file):
                raise ValueError(
                    f"{first} and {file} would share a result; give their common folder"
                )
    if not jobs:
        raise ValueError("there are no recordings among the inputs")
    present = {_real(target) for target in jobs if os.path.lexists(target)}
    if present and (clash := present & set(map(_real, jobs.values()))):
        raise ValueError(f"{min(clash)} would be overwritten; choose another --out")
    return [FileJob(source, target) for target, source in jobs.items()]


def _real(path: str | Path) -> Path:
    return Path(os.path.realpath(path))
