"""PhysioNet's WFDB records, through wfdb."""

import datetime
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.formats.arrays import npz_writer
from torch_hosst.io.formats.text.rows import decode_lines
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, reading_as, spans
from torch_hosst.io.tracks import Stretch, Track, line_up

SUFFIXES = (".hea",)
_BLOCK = 2**20  # samples; each read opens the header again
_RATE, _GAIN = r"\d*\.?\d*(/.*)?", r"-?\d*\.?\d*(e[+-]?\d+)?(\(-?\d+\))?"


def has_header(path: Path) -> bool:
    """Whether this is the samples of a record, which only its header can explain."""
    if path.suffix != ".dat" or not (header := path.with_suffix(".hea")).is_file():
        return False
    return path.name in header.read_text("latin-1")


def _lines(header: Path) -> list[list[str]]:
    """Its record line and its signal or segment lines, as fields. A signal's name is the ninth."""
    lines = (line.strip() for line in decode_lines(header.read_bytes(), None))
    return [line.split(None, 8) for line in lines if line and not line.startswith("#")]


def record_files(path: Path) -> list[Path]:
    """The header, and all that it names."""
    header = path.with_suffix(".hea")
    record, *others = _lines(header)
    named = [path.parent / fields[0] for fields in others if fields[0] != "~"]
    if "/" not in record[0]:
        return [header, *named]
    segments = [each.with_name(f"{each.name}.hea") for each in named]
    return [header, *segments, *(path.parent / f[0] for s in segments for f in _lines(s)[1:])]


def _names_and_units(header: Path) -> list[tuple[str, str]]:
    """Of each signal. wfdb drops what is not ASCII, and reads a field only as far as it can."""
    record, *signals = _lines(header)
    if len(record) > 2 and not re.fullmatch(_RATE, record[2]):
        raise ValueError(
            f"wfdb would misread the sample rate {record[2]!r} in {header.name}; write it there in "
            "plain digits, with a point for any fraction"
        )
    found = []
    for fields in signals * ("/" not in record[0]):
        _, kind, scale, _, zero, *_, name = [*fields, *[""] * 9][:9]
        gain, _, unit = scale.partition("/")
        needs_more = re.match(r"8\b|8x", kind) or ("(" not in gain and zero.strip("0"))
        hides_more = re.search(r"[^\w^?%/\x80-\U0010ffff-]", unit)
        if not re.fullmatch(_GAIN, gain) or (hides_more and needs_more):
            raise ValueError(
                f"wfdb would misread the gain and unit {scale!r} in {header.name}; write them "
                "there as in 200.5(0)/mV"
            )
        found.append((name, unit or "mV"))
    return found


def read_wfdb(path: Path, options: ReadOptions) -> Source:
    wfdb, folder = require("wfdb", "wfdb", "reading WFDB"), path.absolute().parent
    if "::" in str(folder / path.stem):  # wfdb would take what follows for an address.
        raise ValueError("wfdb cannot open a path with :: in it; rename it")

    @functools.lru_cache(maxsize=1)
    def whole(name: str) -> Any:
        return wfdb.rdrecord(str(folder / name), smooth_frames=False)

    with reading_as("WFDB"):
        _names_and_units(path.with_suffix(".hea"))
        header = wfdb.rdheader(str(folder / path.stem), rd_segments=True)
        parts = [(path.stem, header, header.sig_len or whole(path.stem).sig_len)]
    if isinstance(header, wfdb.MultiRecord):
        parts = list(zip(header.seg_name, header.segments, header.seg_len, strict=True))

    # A long record is in segments, each of which has some of the signals or is a gap.
    signals: dict[tuple[str, int, int], list[tuple[str, int, int, int, str]]] = {}
    frame, indivisible = 0, set()
    for name, segment, frames in parts:
        stated = _names_and_units(folder / f"{name}.hea") if segment and frames else []
        labels = [label for label, _ in stated]
        # Format 8 stores differences, and wfdb reads part of a record only if it has a length.
        if stated and (not segment.sig_len or "8" in segment.fmt):
            indivisible.add(name)
        for k, (label, unit) in enumerate(stated):
            key = label, labels[:k].count(label), segment.samps_per_frame[k] or 1
            signals.setdefault(key, []).append((name, k, frame, frames, unit))
        frame += frames

    def read(places: list[Any], each: int, rows: slice, _: list[int]) -> Iterator[np.ndarray]:
        at = 0
        for name, k, _start, frames, _unit in places:
            for first, last in spans(
                slice(max(rows.start - at, 0), min(rows.stop - at, frames * each)), _BLOCK
            ):
                with reading_as("WFDB"):
                    if name in indivisible:
                        yield whole(name).e_p_signal[k][None, first:last]
                        continue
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
                start / header.fs,
                frames * each,
                f"the unit changes to {unit}" if unit != before else "",
            )
            for (_, _, start, frames, unit), before in zip(places, units[:1] + units, strict=False)
        ]
        return Track(
            [[label]], header.fs * each, lambda: stretches, functools.partial(read, places, each)
        )

    date, time = header.base_date or datetime.date(1970, 1, 1), header.base_time or datetime.time()
    tracks = [described(label, each, places) for (label, _, each), places in signals.items()]
    clock, pieces, chosen, names = line_up(
        tracks, options, Origin.of(datetime.datetime.combine(date, time)), begins=0
    )
    units = dict.fromkeys(list(signals.values())[track][0][-1] for track, _ in chosen)
    return Source(
        clock,
        pieces,
        npz_writer(clock),
        suffix=".npz",
        names=names,
        notes=[f"its values are in {', '.join(units)}"],
    )
