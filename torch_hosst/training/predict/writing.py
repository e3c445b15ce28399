"""Each file's result as a .npz, which appears whole or not at all."""

import io
import zipfile
from pathlib import Path

import numpy as np

from torch_hosst.io.archives import write_frames
from torch_hosst.io.outputs import atomic_files, write_whole
from torch_hosst.training.predict.jobs import FileJob
from torch_hosst.training.predict.results import Result

_LARGEST = 2**30  # bytes of features that are copied into memory


def _add(archive: zipfile.ZipFile, members: Result) -> None:
    for name, value in members.items():
        np.lib.format.write_array(content := io.BytesIO(), np.asarray(value), allow_pickle=False)
        archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content.getvalue())


def _finite(result: np.ndarray) -> np.ndarray:
    if not np.isfinite(result).all():
        raise ValueError("the model gives NaN or infinity for it; its samples may be too large")
    return result


class Writer:
    """`output` names the main member. The `shared` ones, which every file has, are encoded once."""

    def __init__(self, output: str, shared: Result) -> None:
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            _add(archive, shared)
            self.output, self.start, self.entries = output, content.getvalue(), archive.infolist()

    def _archive(self, members: Result) -> bytes:
        (content := io.BytesIO()).write(self.start)
        with zipfile.ZipFile(content, "w") as archive:
            archive.filelist += self.entries
            _add(archive, members)
        return content.getvalue()

    def write(self, job: FileJob, result: Result) -> None:
        """The main member may come as pieces along its last axis."""
        members: Result = {"source": job.digest, "file": job.origin, **result}
        values = members.pop(self.output)
        is_whole = isinstance(values, np.ndarray)
        if is_whole and (values.nbytes <= _LARGEST or self.output == "predictions"):
            write_whole(Path(job.target), self._archive(members | {self.output: _finite(values)}))
            return
        with atomic_files() as scratch:
            (target := scratch(Path(job.target))).write_bytes(self._archive(members))
            with zipfile.ZipFile(target, "a") as archive:
                parts = map(_finite, [values] if is_whole else values)
                write_frames(archive, self.output, parts, len(result["times"]))
