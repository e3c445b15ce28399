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


def _is_json(header: Path) -> bool:
    return header.read_bytes().lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"{")


def _named(header: Path) -> tuple[list[str], bool]:
    """The files or the segments that it names, and whether they are segments."""
    if _is_json(header):
        with reading_as("WFDB"):
            found = require("wfdb", "wfdb", "reading WFDB").read_header(str(header))
        if hasattr(found, "segments"):
            return [each.name for each in found.segments], True
        return [each.file_name for each in found.signals], False
    record, *others = _lines(header)
    return [fields[0] for fields in others], "/" in record[0]


def record_files(path: Path) -> list[Path]:
    """The header, and all that it names."""
    names, are_segments = _named(header := path.with_suffix(".hea"))
    if not are_segments:
        return [header, *(path.parent / name for name in names if name != "~")]
    segments = [path.parent / f"{name}.hea" for name in names if name != "~"]
    return [header, *segments, *(path.parent / name for s in segments for name in _named(s)[0])]


def _names_and_units(header: Path, parsed: Any) -> list[tuple[str, str]]:
    """Of each signal. wfdb drops what is not ASCII, and reads a field only as far as it can."""
    if _is_json(header):
        return [(each.name or "", each.units or "mV") for each in getattr(parsed, "signals", ())]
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

    def values(name: str, **part: Any) -> tuple[np.ndarray, ...]:
        return wfdb.read_record(
            str(folder / f"{name}.hea"), layout="expanded", **part
        ).signals.values

    whole = functools.lru_cache(maxsize=1)(values)

    def header_of(name: str) -> Any:
        if not _is_json(file := folder / f"{name}.hea"):
            _names_and_units(file, None)  # Its errors say more than wfdb's.
        return wfdb.read_header(str(file))

    with reading_as("WFDB"):
        if isinstance(header := header_of(path.stem), wfdb.MultiSegmentHeader):
            parts = [
                (s.name, s.name != "~" and header_of(s.name), s.n_frames) for s in header.segments
            ]
        else:
            first = header.signals[0].samples_per_frame or 1
            parts = [(path.stem, header, header.n_frames or len(whole(path.stem)[0]) // first)]

    # A long record is in segments, each of which has some of the signals or is a gap.
    signals: dict[tuple[str, int, int], list[tuple[str, int, int, int, str]]] = {}
    frame, indivisible = 0, set()
    for name, segment, frames in parts:
        stated = _names_and_units(folder / f"{name}.hea", segment) if segment and frames else []
        labels = [label for label, _ in stated]
        # Format 8 stores differences, and wfdb reads part of a record only if it has a length.
        if stated and (not segment.n_frames or any(s.format == "8" for s in segment.signals)):
            indivisible.add(name)
        for k, (label, unit) in enumerate(stated):
            key = label, labels[:k].count(label), segment.signals[k].samples_per_frame or 1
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
                        yield whole(name)[k][None, first:last]
                        continue
                    stop = None if last > (frames - 1) * each else -(-last // each)
                    (some,) = values(name, start=first // each, stop=stop, channels=[k])
                yield some[None, first % each :][:, : last - first]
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
