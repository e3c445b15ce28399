"""EDF and BDF, the formats of EEG and sleep studies, through edfio."""

import datetime
import functools
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions, UnwritableError
from torch_hosst.io.source import Source, reading_as, spans
from torch_hosst.io.tracks import Stretch, Track, line_up

SUFFIXES = (".edf", ".bdf")
_FIELD = 8  # characters for a number in the header
_BLOCK = 256  # bytes of the header's fixed part, and of each signal's
_DURATION, _SIGNALS = slice(244, 252), slice(252, 256)
_RANGES, _COUNTS = (104, 136), 216  # where these fields lie, in bytes for each signal


def _origin(file: Any) -> Origin:
    """Since 1970; since midnight if the date is withheld or garbled; or else 0."""
    for date in (lambda: file.startdate, lambda: datetime.date(1970, 1, 1)):
        try:
            return Origin.of(datetime.datetime.combine(date(), file.starttime))
        except ValueError:
            continue
    return Origin()


def _record_duration(length: int, rate: float) -> float:
    """A file is a whole number of records, whose duration must be exact in the header."""
    sizes = (size for size in range(min(length, 30_000), 0, -1) if length % size == 0)
    for size in sorted(sizes, key=lambda size: abs(size - rate)):
        seconds = round(size / rate, _FIELD - 2)
        if len(f"{seconds:.15g}") <= _FIELD and abs(seconds * rate / size - 1) < 1e-12:
            return seconds
    raise UnwritableError(f"{length:,} samples at {rate:g} Hz make no whole number of EDF records")


def _header(path: Path) -> tuple[bytes, bytes]:
    """As it is, and with points for any decimal commas, which edfio would take for no scale."""
    with path.open("rb") as file:
        header = file.read(_BLOCK)
        count = int(header[_SIGNALS])
        header += file.read(_BLOCK * count)
    mended = bytearray(header)
    for numbers in (_DURATION, slice(*(_BLOCK + count * at for at in _RANGES))):
        mended[numbers] = header[numbers].replace(b",", b".")
    return header, bytes(mended)


def _onsets(path: Path, header: bytes, records: int) -> np.ndarray:
    """Of each record of a file with gaps, in seconds. They open its first signal of annotations."""
    count, width = int(header[_SIGNALS]), 3 if header[0] == 0xFF else 2
    sizes = [
        width * int(header[_BLOCK + _COUNTS * count + _FIELD * k :][:_FIELD]) for k in range(count)
    ]
    which = [header[_BLOCK + 16 * k :][3:15] for k in range(count)].index(b" Annotations")
    table = np.memmap(path, np.uint8, "r", len(header), (records, sum(sizes)))
    texts = (each.tobytes() for each in table[:, sum(sizes[:which]) :][:, : sizes[which]])
    return np.array([float(re.split(b"[\x14\x15]", each)[0].replace(b",", b".")) for each in texts])


def read_edf(path: Path, options: ReadOptions) -> Source:
    edfio = require("edfio", "edf", "reading EDF and BDF")
    with reading_as("EDF or BDF"):
        header, mended = _header(path)
        is_bdf, starts = header[0] == 0xFF, np.zeros(1)
        given = (
            path.absolute()
            if header == mended
            else io.BytesIO(mended + path.read_bytes()[len(header) :])
        )
        file = (edfio.read_bdf if is_bdf else edfio.read_edf)(
            given, header_encoding=options.encoding or "latin-1"
        )
        edges, origin = np.array([0, file.num_data_records]), _origin(file)
        if file.reserved[3:5] == "+D" and file.num_data_records:
            onsets = _onsets(path, header, file.num_data_records)
            is_new = np.r_[True, np.abs(np.diff(onsets) - file.data_record_duration) > 1e-6]
            edges, starts = np.r_[np.flatnonzero(is_new), len(onsets)], onsets[is_new] - onsets[0]
    if not file.signals:
        raise ValueError("the file holds annotations and no signal")

    def stretches(signal: Any) -> list[Stretch]:
        with reading_as("EDF or BDF"):  # edfio would give the raw counts.
            if (
                signal.physical_min == signal.physical_max
                or signal.digital_min == signal.digital_max
            ):
                notes.append(f"{signal.label} has no scale, so its values are the raw counts")
        return [*map(Stretch, starts, (np.diff(edges) * signal.samples_per_data_record).tolist())]

    def read(signal: Any, rows: slice, _: list[int]) -> Iterator[np.ndarray]:
        rate = signal.sampling_frequency
        for first, last in spans(rows):
            with reading_as("EDF or BDF"):
                yield signal.get_data_slice(first / rate, last / rate)[None]

    notes: list[str] = []
    tracks = [
        Track(
            [[s.label]],
            s.sampling_frequency,
            functools.partial(stretches, s),
            functools.partial(read, s),
        )
        for s in file.signals
    ]
    clock, pieces, chosen, names = line_up(tracks, options, origin)
    signals = [file.signals[track] for track, _ in chosen]

    def write(target: Path, values: np.ndarray) -> None:
        whole, one = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
        duration = _record_duration(values.shape[1], clock.rate)
        start = datetime.datetime.fromtimestamp(clock.start.seconds, datetime.UTC)
        try:
            channels = [
                one(
                    row,
                    clock.rate,
                    label=_ascii(s.label),
                    physical_dimension=_ascii(s.physical_dimension),
                )
                for row, s in zip(values, signals, strict=True)
            ]
            whole(
                channels,
                recording=edfio.Recording(startdate=start.date() if origin.date else None),
                starttime=start.time(),
                data_record_duration=duration,
                annotations=() if start.microsecond else None,
            ).write(target)
        except ValueError as error:
            raise UnwritableError(f"EDF cannot hold these samples ({error})") from error

    return Source(clock, pieces, write, notes=notes, names=names)


def _ascii(text: str) -> str:
    return text.replace("\u00b5", "u").encode("ascii", "replace").decode()
