"""Recordings at a model's rate in a temporary file, from which any window is quickly read."""

import contextlib
import os
import tempfile
import weakref
from typing import NamedTuple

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


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked worker
        with contextlib.suppress(OSError):
            os.remove(path)


class Store:
    """The file goes with this object. A copy in a worker only reads it."""

    def __init__(self, folder: str | None) -> None:
        handle, self.path = tempfile.mkstemp(".samples", "torch_hosst_", folder)
        os.close(handle)
        weakref.finalize(self, _remove, self.path, os.getpid())

    def add(self, recording: Recording, sample_rate: float) -> Stored:
        offset, length = os.path.getsize(self.path), 0
        with open(self.path, "ab") as file:
            for piece in model_pieces(recording, sample_rate, _PIECE):
                file.write(piece.numpy().tobytes("F"))
                length += piece.shape[1]
        return Stored(offset, length, len(piece), piece.numpy().dtype)

    def read(self, stored: Stored, start: int, stop: int) -> Tensor:
        """`(channels, stop - start)`."""
        offset = stored.offset + start * stored.channels * stored.dtype.itemsize
        values = np.fromfile(self.path, stored.dtype, (stop - start) * stored.channels, "", offset)
        return torch.from_numpy(values).view(-1, stored.channels).T
