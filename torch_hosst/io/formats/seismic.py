"""miniSEED 2 and 3 through pymseed, and SAC through ObsPy."""

import functools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions, UnwritableError
from torch_hosst.io.source import Source, reading_as
from torch_hosst.io.tracks import Stretch, Track, line_up
from torch_hosst.io.units import rate_of_step, simplest

MINISEED_SUFFIXES = (".mseed", ".miniseed", ".ms", ".msd", ".seed", ".mseed3", ".ms3")
_MEASURED = 1e-4  # Rates this near to each other are measurements of one.


def is_miniseed(head: bytes) -> bool:
    """Archives name these files by station and day, with no suffix to go by."""
    return re.match(rb"(?s)MS\x03|[0-9 \0]{6}[DRQM][ \0].{12}(\x07.|.\x07)", head) is not None


def _nominal(rates: list[float]) -> float:
    middle = float(np.median(rates))
    return middle if len(set(rates)) == 1 else simplest(middle, _MEASURED)


class _Segment(NamedTuple):
    """Samples without a gap. For each of its records: the byte offset, the size and the samples."""

    source: str
    samprate: float
    starttime: int
    samplecnt: int
    records: list[tuple[int, int, int]]


def _segments(mseed: Any, held: np.ndarray, is_volume: bool) -> list[_Segment]:
    def located(record: Any) -> tuple[int, int, int]:
        offset = np.frombuffer(record.record_mv, np.uint8).ctypes.data - held.ctypes.data
        return offset, record.reclen, record.samplecnt

    traces = mseed.MS3TraceList.from_buffer(held, record_list=True, skip_not_data=is_volume)
    return [
        _Segment(
            t.sourceid,
            s.samprate,
            s.starttime,
            s.samplecnt,
            [located(p.record) for p in s.recordlist],
        )
        for t in traces
        for s in t
    ]


def read_miniseed(path: Path, options: ReadOptions) -> Source:
    mseed = require("pymseed", "seismic", "reading miniSEED")
    with reading_as("miniSEED"):
        # libmseed cannot open every path that Python can, such as one on Windows that is not ASCII.
        head = (held := np.memmap(path, np.uint8, "c"))[:8].tobytes()
        is_volume = head[6:7] == b"V"  # Full SEED has headers that are no records.
        every = _segments(mseed, held, is_volume)
    groups: list[tuple[str, list[_Segment]]] = []
    for segment in (each for each in every if each.samprate > 0 and each.samplecnt):
        alike = (group for name, group in groups if name == segment.source)
        near = (
            group for group in alike if abs(group[0].samprate / segment.samprate - 1) < _MEASURED
        )
        if (same := next(near, None)) is None:
            groups.append((segment.source, same := []))
        same.append(segment)
    if not groups:
        raise ValueError("the file holds no samples")
    first = min(segment.starttime for _, segments in groups for segment in segments)

    def read(segments: list[_Segment], rows: slice, _: list[int]) -> Iterator[np.ndarray]:
        """Only the records that hold those rows are decoded."""
        at = 0
        with reading_as("miniSEED"), path.open("rb") as file:
            for offset, size, count in (each for segment in segments for each in segment.records):
                start, at = at, at + count
                if start < rows.stop and at > rows.start:
                    file.seek(offset)
                    record = mseed.MS3Record.parse(file.read(size), unpack_data=True)
                    values = record.np_datasamples[
                        None, max(rows.start - start, 0) : rows.stop - start
                    ]
                    yield values.astype(np.float64)

    def described(source: str, segments: list[_Segment]) -> Track:
        codes = mseed.sourceid2nslc(source) if source.startswith("FDSN:") else [source]
        return Track(
            [[".".join(codes), codes[-1], source]],
            _nominal([each.samprate for each in segments]),
            lambda: [Stretch((each.starttime - first) / 1e9, each.samplecnt) for each in segments],
            functools.partial(read, segments),
        )

    tracks = [described(*group) for group in groups]
    clock, pieces, chosen, names = line_up(
        tracks, options, Origin.since_1970(first / 1e9), begins=0
    )
    rates = sorted({each.samprate for track, _ in chosen for each in groups[track][1]})
    measured = f"its measured rates, {rates[0]:.9g} to {rates[-1]:.9g} Hz, were taken as one"
    notes = [measured] if len(rates) > 1 else []
    used = max(offset + size for each in every for offset, size, _ in each.records)
    if (rest := path.stat().st_size - used) and not is_volume:
        notes.append(f"its last {rest} bytes are not a whole record")

    def write(target: Path, values: np.ndarray) -> None:
        out, start = mseed.MS3TraceList(), round(clock.start.seconds * 1e6) * 1000
        try:
            for row, (track, _) in zip(values, chosen, strict=True):
                out.add_data(
                    groups[track][0],
                    np.ascontiguousarray(row, np.float64),
                    "d",
                    clock.rate,
                    starttime=start,
                )
            version = 3 if head.startswith(b"MS\x03") else 2
            records = out.generate(encoding=mseed.DataEncoding.FLOAT64, format_version=version)
            with target.open("wb") as file:
                file.writelines(records)
        except mseed.PymseedError as error:
            raise UnwritableError(f"miniSEED cannot hold these samples ({error})") from error

    return Source(
        clock,
        pieces,
        write,
        notes=notes,
        names=names,
        where=lambda row: f"a gap or overlap at sample {row + 1}",
    )


def read_sac(path: Path, options: ReadOptions) -> Source:
    obspy = require("obspy", "seismic", "reading SAC")
    with reading_as("SAC"), path.open("rb") as file, warnings.catch_warnings():
        # Take the header's value, which ObsPy would round.
        warnings.filterwarnings("ignore", "Sample spacing")
        (trace,) = obspy.read(file, "SAC")
    stats = trace.stats
    if stats.sac.get("leven", 1) == 0 or stats.sac.get("iftype", 1) in (2, 3):
        raise ValueError("this SAC file holds a spectrum or uneven samples, which are not read")
    track = Track(
        [[trace.id, stats.channel]],
        rate_of_step(float(stats.sac.delta), float(np.finfo(np.float32).eps)),
        lambda: [Stretch(0, stats.npts)],
        lambda rows, _: [trace.data[None, rows].astype(np.float64)],
    )
    clock, pieces, *_ = line_up([track], options, Origin.since_1970(stats.starttime.timestamp))

    def write(target: Path, values: np.ndarray) -> None:
        header = {name: stats[name] for name in ("network", "station", "location", "channel")}
        header |= {"sampling_rate": clock.rate, "starttime": obspy.UTCDateTime(clock.start.seconds)}
        with target.open("wb") as file:
            obspy.Trace(np.ascontiguousarray(values[0]), header).write(file, "SAC")

    return Source(clock, pieces, write)
