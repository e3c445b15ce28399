"""EDF and BDF, the formats of EEG and sleep studies, through edfio."""

import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import Stated, settle
from torch_hosst.io.recording import ReadOptions, UnwritableError
from torch_hosst.io.source import Source, reading_as, spans
from torch_hosst.io.table import choose_named, common_rate

SUFFIXES = (".edf", ".bdf")
_FIELD = 8  # characters for a number in the header
_DAY = 86400


def _origin(file: Any) -> float:
    """Since 1970; since midnight if the date is withheld or garbled; or else 0."""
    for date in (lambda: file.startdate, lambda: datetime.date(1970, 1, 1)):
        try:
            return datetime.datetime.combine(date(), file.starttime, datetime.UTC).timestamp()
        except ValueError:
            continue
    return 0.0


def _record_duration(length: int, rate: float) -> float:
    """A file is a whole number of records, whose duration must be exact in the header."""
    sizes = (size for size in range(min(length, 30_000), 0, -1) if length % size == 0)
    for size in sorted(sizes, key=lambda size: abs(size - rate)):
        seconds = round(size / rate, _FIELD - 2)
        if len(f"{seconds:.15g}") <= _FIELD and abs(seconds * rate / size - 1) < 1e-12:
            return seconds
    raise UnwritableError(f"{length:,} samples at {rate:g} Hz make no whole number of EDF records")


def read_edf(path: Path, options: ReadOptions) -> Source:
    edfio = require("edfio", "edf", "reading EDF and BDF")
    with path.open("rb") as raw:
        is_bdf = raw.read(1) == b"\xff"
    with reading_as("BDF" if is_bdf else "EDF"):
        read = edfio.read_bdf if is_bdf else edfio.read_edf
        file = read(path.absolute(), header_encoding=options.encoding or "latin-1")
        has_gaps, origin = file.reserved[3:5] == "+D" and not file.is_continuous, _origin(file)
    if has_gaps and not options.ignore_times:
        raise ValueError("it has gaps between its records; --ignore-times joins them as they are")
    if not file.signals:
        raise ValueError("the file holds annotations and no signal")
    signals = [file.signals[k] for k in choose_named([[name] for name in file.labels], options)]
    rate = common_rate([(signal.label, signal.sampling_frequency) for signal in signals])
    length = file.num_data_records * signals[0].samples_per_data_record
    clock = settle(options, length, [Stated(rate)], origin=origin)

    def pieces() -> Iterator[np.ndarray]:
        for first, last in spans(clock.rows):
            with reading_as("EDF"):
                yield np.stack([s.get_data_slice(first / rate, last / rate) for s in signals])

    def write(target: Path, values: np.ndarray) -> None:
        whole, one = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
        duration = _record_duration(values.shape[1], clock.rate)
        start = datetime.datetime.fromtimestamp(clock.start, datetime.UTC)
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
                recording=edfio.Recording(startdate=start.date() if origin > _DAY else None),
                starttime=start.time(),
                data_record_duration=duration,
                annotations=() if start.microsecond else None,
            ).write(target)
        except ValueError as error:
            raise UnwritableError(f"EDF cannot hold these samples ({error})") from error

    return Source(clock, pieces, write)


def _ascii(text: str) -> str:
    return text.replace("\u00b5", "u").encode("ascii", "replace").decode()
