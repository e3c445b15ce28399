"""I/Q recordings: bare samples, and SigMF through its own library."""

import datetime
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import settle
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, chosen_channels, reading_as, spans
from torch_hosst.io.tracks import Stretch, Track, line_up

# The type of I and of Q. Universal Radio Hacker's names count the bits of the pair.
RAW_TYPES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".complex"), "<f4"),
    **dict.fromkeys((".cu8", ".complex16u"), "u1"),
    **dict.fromkeys((".cs8", ".ci8", ".sc8", ".complex16s"), "i1"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16", ".complex32s"), "<i2"),
    **dict.fromkeys((".cu16", ".complex32u"), "<u2"),
}
SIGMF_SUFFIXES = (".sigmf", ".sigmf-meta", ".sigmf-data")
_COMPLEX = np.dtype("<c8")
_SQUEEZED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ")


def read_raw(path: Path, options: ReadOptions) -> Source:
    part = np.dtype(RAW_TYPES[path.suffix.lower()])
    length, rest = divmod(path.stat().st_size, 2 * part.itemsize)
    clock, chosen = settle(options, length), chosen_channels(1, options)
    scale = 1 if part.kind == "f" else 2 ** (8 * part.itemsize - 1)
    middle = scale - 0.5 if part.kind == "u" else 0

    def pieces() -> Iterator[np.ndarray]:
        for first, last in spans(clock.rows):
            parts = np.fromfile(path, part, 2 * (last - first), offset=2 * first * part.itemsize)
            yield ((parts.astype(np.float32) - middle) / scale).view(np.complex64)[None][chosen]

    def write(target: Path, values: np.ndarray) -> None:
        values.astype(_COMPLEX).tofile(target)

    notes = [f"its last {rest} bytes are not a whole sample"] if rest else []
    if scale > 1:
        notes.append(f"read as pairs of {part.name}, with full scale at 1")
    return Source(clock, pieces, write, suffix=".cf32" if scale > 1 else None, notes=notes)


def _captures(
    captures: list[dict[str, Any]], length: int, rate: float
) -> tuple[Origin, list[Stretch]]:
    """Each begins at its own date, or its own count of samples, or where the last one ended."""
    rows, found = [c.get("core:sample_start", 0) for c in captures], list[Stretch]()
    rows, origin, due = np.clip([0, *rows[1:], length], 0, length).tolist(), None, 0.0
    for k, capture in enumerate(captures):
        start, before, remark = due, captures[max(k - 1, 0)], ""
        if stamp := capture.get("core:datetime"):
            date = Origin.of(datetime.datetime.fromisoformat(stamp))
            origin = origin or date.later(-due)
            fraction = re.search(r"\.(\d{1,6})", stamp)
            is_late = abs(date.seconds - origin.seconds - due) >= 0.999 * 10.0 ** -len(
                fraction[1] if fraction else ""
            )
            start = date.seconds - origin.seconds if is_late else due
        if k and start == due and "core:global_index" in capture.keys() & before.keys():
            start = (
                found[-1].start
                + (capture["core:global_index"] - before["core:global_index"]) / rate
            )
        tunings: list[Any] = [each.get("core:frequency") for each in (before, capture)]
        if None not in tunings and tunings[0] != tunings[1]:
            remark = "the tuning jumps from {:.12g} to {:.12g} Hz".format(*tunings)
        found.append(Stretch(start, rows[k + 1] - rows[k], remark))
        due = start + found[-1].length / rate
    return origin or Origin(), found


def read_sigmf(path: Path, options: ReadOptions) -> Source:
    sigmf = require("sigmf", "sigmf", "reading SigMF")
    with reading_as("SigMF"):
        with path.open("rb") as raw:
            if path.suffix.lower() == ".sigmf" and raw.read(5).startswith(_SQUEEZED):
                raise ValueError("the archive is compressed; unpack it first")
        file = sigmf.fromfile(path, skip_checksum=True)
        captures = file.get_captures() or [{}]
        rate = float(file.get_global_field("core:sample_rate") or 0)
        if any(capture.get("core:header_bytes") for capture in captures[1:]):
            raise ValueError("there are headers between its captures")
        origin, stretches = _captures(captures, file.sample_count, rate or options.sample_rate or 1)

    def read(rows: slice, channels: list[int]) -> Iterator[np.ndarray]:
        for first, last in spans(rows):
            with reading_as("SigMF"):
                yield file.read_samples(first, last - first).reshape(last - first, -1).T[channels]

    track = Track([[""]] * file.num_channels, rate, lambda: stretches, read)
    clock, pieces, *_ = line_up([track], options, origin)
    begun = [c for c in captures if c.get("core:sample_start", 0) <= clock.rows.start] or [{}]
    centre = next((c["core:frequency"] for c in begun[::-1] if "core:frequency" in c), None)
    notes = [f"frequencies count from the centre frequency, {centre:.12g} Hz"] if centre else []

    def write(target: Path, values: np.ndarray) -> None:
        kind, stored = ("cf32_le", _COMPLEX) if np.iscomplexobj(values) else ("rf32_le", "<f4")
        fields = {"datatype": kind, "sample_rate": clock.rate, "num_channels": len(values)}
        out = sigmf.SigMFFile(global_info={f"core:{k}": value for k, value in fields.items()})
        out.set_data_file(data_buffer=io.BytesIO(values.T.astype(stored).tobytes()))
        capture: dict[str, Any] = {} if centre is None else {"core:frequency": centre}
        if date := clock.start.date:
            capture["core:datetime"] = f"{date.astimezone(datetime.UTC):%Y-%m-%dT%H:%M:%S.%f}Z"
        out.add_capture(0, capture)
        with target.open("wb") as archive:
            out.archive(target.stem, archive)

    return Source(clock, pieces, write, suffix=".sigmf", notes=notes)
