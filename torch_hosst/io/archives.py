"""The members of a .npz file, written without NumPy's `savez`, which needs them all at once."""

import functools
import io
import struct
import zipfile
import zlib
from collections.abc import Iterable

import numpy as np

_END = struct.Struct("<4s4H2IH")  # of a ZIP file


@functools.lru_cache(maxsize=256)
def _header(shape: tuple[int, ...], dtype: np.dtype, fortran_order: bool) -> bytes:
    fields = {"descr": dtype.str, "fortran_order": fortran_order, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), fields)
    return file.getvalue()


def npy_bytes(array: np.ndarray) -> bytes:
    return _header(array.shape, array.dtype, False) + array.tobytes()


def with_array(archive: bytes, name: str, array: np.ndarray) -> bytes:
    """A small .npz file with one more array, of under 2 GB.

    For a short clip's result `zipfile` takes longer than the transform, so this lays out the three
    records itself: the member's own header, its entry in the directory, and the directory's end.
    """
    *_, count, size, start, _ = _END.unpack(archive[-_END.size :])
    data, label = npy_bytes(array), f"{name}.npy".encode()
    entry = struct.pack(
        "<5H3I2H", 20, 0, 0, 0, 33, zlib.crc32(data), len(data), len(data), len(label), 0
    )
    member = b"PK\3\4" + entry + label
    directory = archive[start : start + size] + b"PK\1\2\x14\0" + entry
    directory += struct.pack("<3H2I", 0, 0, 0, 0, start) + label
    place = start + len(member) + len(data)
    end = _END.pack(b"PK\5\6", 0, 0, count + 1, count + 1, len(directory), place, 0)
    return b"".join([archive[:start], member, data, directory, end])


def write_frames(
    archive: zipfile.ZipFile, name: str, pieces: Iterable[np.ndarray], frames: int
) -> None:
    """Write pieces `(..., frames)` as they come, so that the whole is never in memory."""
    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        written = 0
        for index, piece in enumerate(pieces):
            if index == 0:
                # In Fortran order the last axis is the slowest, so frames can be appended.
                file.write(_header((*piece.shape[:-1], frames), piece.dtype, True))
            file.write(piece.tobytes("F"))
            written += piece.shape[-1]
    if written != frames:
        raise ValueError("the recording changed while it was being read")
