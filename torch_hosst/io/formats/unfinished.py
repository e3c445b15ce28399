"""Sound that goes on past the length in its header, as when a recorder stops before mending it."""

import io
from pathlib import Path
from typing import Any

WIDTHS = {"PCM_S8": 1, "PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3}  # bytes
WIDTHS |= {"PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
BYTE_ORDERS = dict.fromkeys(("WAV", "WAVEX", "RF64", "W64"), "LITTLE")
BYTE_ORDERS |= dict.fromkeys(("AIFF", "AU", "CAF"), "BIG")
_PADDING = 8  # bytes that may stand before a chunk


def has_sound_from(path: Path, end: int) -> bool:
    """Whether what follows that byte is neither a chunk, nor a tag, nor all zeros."""
    size = path.stat().st_size - end
    with path.open("rb") as file:
        file.seek(end)
        head = file.read(_PADDING + 8)
        chunk = head[min(len(head) - len(head.lstrip(b"\0")), _PADDING) :]
        is_named = len(chunk) >= 8 and all(32 <= each < 127 for each in chunk[:4])
        fits = min(int.from_bytes(chunk[4:8], "little"), int.from_bytes(chunk[4:8], "big")) <= size
        is_wave64 = chunk[4:6] in (b"\xf3\xac", b"\x2f\x91", b"\x56\x62")
        if (
            size <= _PADDING
            or (is_named and (fits or is_wave64))
            or chunk.startswith((b"ID3", b"TAG", b"APETAG"))
        ):
            return False
        return any(head) or any(block.strip(b"\0") for block in iter(lambda: file.read(2**20), b""))


class Headless(io.FileIO):
    """A file that seems to begin at byte `start`."""

    def __init__(self, path: Path, start: int) -> None:
        super().__init__(path)
        self.start = start
        self.seek(0)

    def seek(self, offset: int, whence: Any = io.SEEK_SET) -> int:
        return super().seek(offset + self.start * (whence == io.SEEK_SET), whence) - self.start

    def tell(self) -> int:
        return super().tell() - self.start
