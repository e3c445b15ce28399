"""I/Q recordings: bare .cf32, and SigMF through its own library."""

import datetime
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import Stated, settle
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, chosen_channels, reading_as, spans

RAW_SUFFIXES = (".cf32", ".fc32", ".cfile")
SIGMF_SUFFIXES = (".sigmf", ".sigmf-meta", ".sigmf-data")
_RAW = np.dtype("<c8")


def read_raw(path: Path, options: ReadOptions) -> Source:
    length, rest = divmod(path.stat().st_size, _RAW.itemsize)
    clock, chosen = settle(options, length), chosen_channels(1, options)

    def pieces() -> Iterator[np.ndarray]:
        for first, last in spans(clock.rows):
            yield np.fromfile(path, _RAW, last - first, offset=first * _RAW.itemsize)[None][chosen]

    notes = [f"its last {rest} bytes are not a whole sample"] if rest else []
    return Source(clock, pieces, lambda target, z: z.astype(_RAW).tofile(target), notes=notes)


def read_sigmf(path: Path, options: ReadOptions) -> Source:
    sigmf = require("sigmf", "sigmf", "reading SigMF")
    with reading_as("SigMF"):
        file = sigmf.fromfile(path, skip_checksum=True)
        captures = file.get_captures() or [{}]
        stamp = captures[0].get("core:datetime")
        origin = datetime.datetime.fromisoformat(stamp).timestamp() if stamp else 0.0
        rate = float(file.get_global_field("core:sample_rate") or 0)
        if any(capture.get("core:header_bytes") for capture in captures[1:]):
            raise ValueError("there are headers between its captures")
    clock = settle(options, file.sample_count, [Stated(rate)], origin=origin)
    chosen = chosen_channels(file.num_channels, options)
    begun = [c for c in captures if c.get("core:sample_start", 0) <= clock.rows.start] or [{}]
    centre, notes = begun[-1].get("core:frequency"), []
    if centre:
        notes.append(f"frequencies count from the centre frequency, {centre:.12g} Hz")
    if len(captures) > 1:
        notes.append(f"its {len(captures)} captures are taken as one unbroken recording")

    def pieces() -> Iterator[np.ndarray]:
        for first, last in spans(clock.rows):
            with reading_as("SigMF"):
                yield file.read_samples(first, last - first).reshape(last - first, -1).T[chosen]

    def write(target: Path, values: np.ndarray) -> None:
        kind, stored = ("cf32_le", _RAW) if np.iscomplexobj(values) else ("rf32_le", "<f4")
        fields = {"datatype": kind, "sample_rate": clock.rate, "num_channels": len(values)}
        out = sigmf.SigMFFile(global_info={f"core:{k}": value for k, value in fields.items()})
        out.set_data_file(data_buffer=io.BytesIO(values.T.astype(stored).tobytes()))
        capture = {} if centre is None else {"core:frequency": centre}
        if stamp:
            start = datetime.datetime.fromtimestamp(clock.start, datetime.UTC)
            capture["core:datetime"] = f"{start:%Y-%m-%dT%H:%M:%S.%f}Z"
        out.add_capture(0, capture)
        with target.open("wb") as archive:
            out.archive(path.stem, archive)

    return Source(clock, pieces, write, suffix=".sigmf", notes=notes)
