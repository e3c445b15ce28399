"""PhysioNet's WFDB records, through wfdb."""

import datetime
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.arrays import npz_writer
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, reading_as, spans
from torch_hosst.io.tracks import Stretch, Track, line_up

SUFFIXES = (".hea",)
_BLOCK = 2**20  # samples; each read opens the header again


def has_header(path: Path) -> bool:
    """Whether this is the samples of a record, which only its header can explain."""
    header = path.with_suffix(".hea")
    return path.suffix == ".dat" and header.is_file() and path.name in header.read_text("latin-1")


def read_wfdb(path: Path, options: ReadOptions) -> Source:
    wfdb, folder = require("wfdb", "wfdb", "reading WFDB"), path.absolute().parent
    if "::" in str(folder / path.stem):  # wfdb would take what follows for an address.
        raise ValueError("wfdb cannot open a path with :: in it; rename it")
    with reading_as("WFDB"):
        header = wfdb.rdheader(str(folder / path.stem), rd_segments=True)
        if header.sig_len is None:
            header.sig_len = wfdb.rdrecord(str(folder / path.stem), channels=[0]).sig_len
    parts = [(path.stem, header, header.sig_len)]
    if isinstance(header, wfdb.MultiRecord):
        parts = list(zip(header.seg_name, header.segments, header.seg_len, strict=True))

    # A long record is in segments, each of which has some of the signals or is a gap.
    signals: dict[tuple[str, int, int], list[tuple[str, int, int, int, str]]] = {}
    frame = 0
    for name, segment, frames in parts:
        labels = [label or "" for label in (segment.sig_name or [] if segment and frames else [])]
        for k, label in enumerate(labels):
            key = label, labels[:k].count(label), segment.samps_per_frame[k] or 1
            signals.setdefault(key, []).append((name, k, frame, frames, segment.units[k]))
        frame += frames

    def read(places: list[Any], each: int, rows: slice, _: list[int]) -> Iterator[np.ndarray]:
        at = 0
        for name, k, _start, frames, _unit in places:
            for first, last in spans(
                slice(max(rows.start - at, 0), min(rows.stop - at, frames * each)), _BLOCK
            ):
                with reading_as("WFDB"):
                    stop = None if last > (frames - 1) * each else -(-last // each)
                    record = wfdb.rdrecord(
                        str(folder / name), first // each, stop, [k], smooth_frames=False
                    )
                yield record.e_p_signal[0][None, first % each :][:, : last - first]
            at += frames * each

    def described(label: str, each: int, places: list[Any]) -> Track:
        units = [place[-1] for place in places]
        stretches = [
            Stretch(
                start / header.fs, frames * each, f"the unit changes to {unit}" * (unit != before)
            )
            for (_, _, start, frames, unit), before in zip(places, units[:1] + units, strict=False)
        ]
        return Track(
            [[label]], header.fs * each, lambda: stretches, functools.partial(read, places, each)
        )

    date, time = header.base_date or datetime.date(1970, 1, 1), header.base_time or datetime.time()
    tracks = [described(label, each, places) for (label, _, each), places in signals.items()]
    clock, pieces, chosen = line_up(
        tracks, options, Origin.of(datetime.datetime.combine(date, time))
    )
    units = dict.fromkeys(list(signals.values())[track][0][-1] for track, _ in chosen)
    return Source(
        clock,
        pieces,
        npz_writer(clock),
        suffix=".npz",
        notes=[f"its values are in {', '.join(units)}"],
    )
