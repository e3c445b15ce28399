"""Which files `predict` has to do, where their results go, and whether those are there."""

import contextlib
import hashlib
import itertools
import os
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hosst.io.read import source_files
from torch_hosst.training.data.files import recordings_under

SUMMARY = "predictions.csv"


class FileJob(NamedTuple):
    """`origin` is the source's full path. `digest` stands for its contents, once they are read."""

    source: str
    target: str
    origin: str = ""
    digest: str = ""


def _files(job: FileJob) -> list[Path]:
    path = Path(job.source)
    try:
        return source_files(path)
    except (OSError, ValueError):  # The error is reported later, when the file is read.
        return [path]


def size_of(job: FileJob) -> int:
    return sum(os.path.getsize(path) for path in _files(job) if os.path.isfile(path))


def _digest(job: FileJob) -> str:
    """Names, sizes and dates can all be alike for two recordings."""
    total = hashlib.sha256()
    for path in filter(os.path.isfile, _files(job)):
        part = hashlib.sha256()
        with contextlib.suppress(OSError), open(path, "rb", 0) as file:
            while block := file.read(2**16):
                part.update(block)
        total.update(part.digest())
    return total.hexdigest()


def _stored(target: str) -> dict[str, str]:
    """What a result says of its origin; nothing if it is damaged."""
    try:
        with np.load(target, allow_pickle=False) as saved:
            return {k: str(saved[k]) for k in ("fingerprint", "source", "file") if k in saved}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return {}


def settled(job: FileJob, fingerprint: str) -> tuple[FileJob, bool]:
    """With its digest, and a target that holds no other file's result; and whether it is done."""
    job, (stem, *ending) = job._replace(digest=_digest(job)), job.target.rsplit(".", 2)
    for number in itertools.count(2):
        stored = _stored(job.target) if os.path.exists(job.target) else {}
        is_same = stored.get("source") == job.digest
        if is_same or stored.get("file", job.origin) == job.origin:
            break
        job = job._replace(target=".".join([f"{stem}-{number}", *ending]))
    return job, is_same and stored.get("fingerprint") == fingerprint


def share_of(jobs: list[FileJob], rank: int, count: int) -> list[FileJob]:
    """From the largest down, each job goes to the process that has least so far."""
    if count == 1:
        return jobs
    loads, assigned = [0] * count, []
    for size, job in sorted(((size_of(job), job) for job in jobs), reverse=True):
        least = loads.index(min(loads))
        loads[least] += size + 1
        if least == rank:
            assigned.append(job)
    return assigned[::-1]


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
            files = recordings_under(given)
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
    return [FileJob(source, target, os.path.abspath(source)) for target, source in jobs.items()]


def _real(path: str | Path) -> Path:
    return Path(os.path.realpath(path))
