"""The limit on what a compressed file may unpack to, checked before it is unpacked."""

import struct
import zipfile
import zlib
from pathlib import Path

import torch

from torch_hosst import _checks

ALWAYS_ALLOWED = 500_000_000  # bytes
_MOST_RATIO = 100  # Beyond that size. Recordings and tables shrink by a factor of 20 at most.
_COMPRESSED = 15  # the type of such a variable in a .mat file


def check_unpacked(size: int, path: Path) -> None:
    if size > (limit := max(ALWAYS_ALLOWED, _MOST_RATIO * path.stat().st_size)):
        raise ValueError(
            f"it would unpack to {_checks.format_bytes(size)}, and the limit for a file of "
            f"its size is {_checks.format_bytes(limit)}"
        )
    _checks.fits_in_memory(size, torch.device("cpu"), "unpacking it", "save a shorter part")


def check_zip(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_unpacked(sum(member.file_size for member in archive.infolist()), path)


def check_matlab(path: Path) -> None:
    """Versions 5 to 7, in which each variable begins with its size."""
    with path.open("rb") as file:
        order, total = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:]), 0
        while order and len(tag := file.read(8)) == 8:
            (kind, size), at = struct.unpack(f"{order}II", tag), file.tell()
            head = (
                zlib.decompressobj().decompress(file.read(4096), 8) if kind == _COMPRESSED else tag
            )
            total += struct.unpack(f"{order}II", head)[1]
            file.seek(at + size)
    check_unpacked(total, path)
