"""Recordings at a model's rate in a temporary file, from which any window is quickly read."""

import functools
import mmap
import os
import tempfile
from multiprocessing import reduction
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.io import Recording
from torch_hosst.io.resampling import model_pieces

_PIECE = 2**18  # samples


class Stored(NamedTuple):
    """Where a recording lies. Its channels are interleaved."""

    offset: int
    length: int
    channels: int
    dtype: np.dtype


class Store:
    """The system removes the file when the last process lets go of it, however that one ends."""

    def __init__(self, folder: str | None) -> None:
        self.file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115

    def __getstate__(self) -> Any:
        """For a spawned worker. The file has a name only on Windows."""
        return self.file.name if os.name == "nt" else reduction.DupFd(self.file.fileno())

    def __setstate__(self, state: Any) -> None:
        if os.name == "nt":
            self.file = os.fdopen(os.open(state, vars(os)["O_TEMPORARY"]), "rb", 0)
        else:
            self.file = os.fdopen(state.detach(), "rb", 0)

    def __del__(self) -> None:
        if "file" in vars(self):
            self.file.close()

    def add(self, recording: Recording, sample_rate: float) -> Stored:
        offset, length = self.file.tell(), 0
        for piece in model_pieces(recording, sample_rate, _PIECE):
            piece.T.contiguous().numpy().tofile(self.file)
            length += piece.shape[1]
        return Stored(offset, length, len(piece), piece.numpy().dtype)

    @functools.cached_property
    def _contents(self) -> mmap.mmap:
        return mmap.mmap(self.file.fileno(), 0, access=mmap.ACCESS_READ)

    def read(self, stored: Stored, start: int, stop: int) -> Tensor:
        """`(channels, stop - start)`, once all recordings are added."""
        offset = stored.offset + start * stored.channels * stored.dtype.itemsize
        values = np.frombuffer(
            self._contents, stored.dtype, (stop - start) * stored.channels, offset
        )
        return torch.from_numpy(values.copy()).view(-1, stored.channels).T
