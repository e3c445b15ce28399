"""A member of a .npz file that is too large for NumPy's `savez`, which needs it whole."""

import zipfile
from collections.abc import Iterable

import numpy as np


def write_frames(
    archive: zipfile.ZipFile, name: str, pieces: Iterable[np.ndarray], frames: int
) -> None:
    """Write pieces `(..., frames)` as they come, so that the whole is never in memory."""
    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        written = 0
        for index, piece in enumerate(pieces):
            if index == 0:
                # In Fortran order the last axis is the slowest, so frames can be appended.
                shape = *piece.shape[:-1], frames
                header = {"descr": piece.dtype.str, "fortran_order": True, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(piece.tobytes("F"))
            written += piece.shape[-1]
    if written != frames:
        raise ValueError("the recording changed while it was being read")
