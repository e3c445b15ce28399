"""Which files `predict` has to do, where their results go, and whether those are there."""

import hashlib
import os
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hosst.io import ReadOptions
from torch_hosst.io.physionet import has_header
from torch_hosst.io.read import SUFFIXES
from torch_hosst.layers.analysis import Analysis
from torch_hosst.layers.constant import Constant
from torch_hosst.training.folder import files_under
from torch_hosst.training.model import Model

SUMMARY = "predictions.csv"


class FileJob(NamedTuple):
    source: str
    target: str


def fingerprint_of(model: Model, output: str, options: ReadOptions) -> str:
    """Changes whenever the same file would give another result."""
    part = model.front_end if output == "features" else model
    specs = [module.spec.key for module in part.modules() if isinstance(module, Analysis)]
    settings = (model.front_end, specs, model.sample_rate, model.normalize, options)
    digest = hashlib.sha256(repr(settings).encode())
    constants = [module.original for module in part.modules() if isinstance(module, Constant)]
    for tensor in (*part.parameters(), *part.buffers(), *constants):
        digest.update(tensor.detach().cpu().float().numpy().tobytes())
    return digest.hexdigest()


def is_done(job: FileJob, fingerprint: str) -> bool:
    try:
        with np.load(job.target, allow_pickle=False) as saved:
            same = str(saved["fingerprint"]) == fingerprint
        return same and Path(job.target).stat().st_mtime >= Path(job.source).stat().st_mtime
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
