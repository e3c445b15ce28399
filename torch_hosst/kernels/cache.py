"""Files of compiled code. Damaged code would crash every later run, so each has a checksum."""

import hashlib
from pathlib import Path

from torch_hosst.io.outputs import write_whole

_CHECKSUM = 32  # bytes at the start of a file


def read_checked(path: Path) -> bytes:
    held = path.read_bytes()
    if hashlib.sha256(held[_CHECKSUM:]).digest() != held[:_CHECKSUM]:
        raise OSError(f"{path} is damaged")
    return held[_CHECKSUM:]


def write_checked(path: Path, contents: bytes) -> None:
    write_whole(path, hashlib.sha256(contents).digest() + contents)
