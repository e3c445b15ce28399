"""What every reader takes and returns."""

import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np


def _flag(meaning: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What settles an ambiguous file. Each field is the command's flag of that name.

    Example:
        >>> from torch_hosst.io import read_recording
        >>> import pathlib, tempfile, numpy
        >>> path = pathlib.Path(tempfile.mkdtemp(), "sensor.npz")
        >>> numpy.savez(path, x=numpy.zeros(2500), sample_rate=500)
        >>> read_recording(path, ReadOptions(start=1.0, duration=2)).length
        1000
    """

    sample_rate: float | None = _flag("in Hz; it overrules what the file says")
    column: str | None = _flag("those to take: names or numbers from 1 between commas, or all")
    time_column: str | None = _flag("a name, a number from 1, or none")
    time_unit: str | None = _flag("of a column of numbers: ns, us, ms, s, min, h or d")
    ignore_times: bool = _flag("take the rows as evenly spaced", False)
    interpolate: bool = _flag("fill missing values and resample uneven times", False)
    key: str | None = _flag("the array, sheet, group or sound track to take; * stands for any text")
    encoding: str | None = _flag("of a text file (default: detected)")
    decimal: str | None = _flag("the decimal mark of a text file: . or ,")
    date_order: str | None = _flag("dmy or mdy, for dates such as 01/02/2024")
    start: float | str | datetime.datetime | None = field(
        default=None,
        metadata={"help": "seconds into the file at which to begin, or a date and time"},
    )
    duration: float | None = _flag("seconds to read (default: all the rest)")
    iq: bool = _flag("take two channels as I and Q of a complex signal", False)

    @staticmethod
    def from_flags(parsed: Any) -> "ReadOptions":
        return ReadOptions(**{f.name: getattr(parsed, f.name) for f in fields(ReadOptions)})


def seconds_or_date(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_reading_flags(parser: Any) -> None:
    kinds: dict[Any, Any] = {bool: {"action": "store_true"}, float | None: {"type": float}}
    for each in fields(ReadOptions):
        flags = [f"--{each.name.replace('_', '-')}"] + (
            ["--channel"] if each.name == "column" else []
        )
        kind = {"type": seconds_or_date} if each.name == "start" else kinds.get(each.type, {})
        parser.add_argument(*flags, **each.metadata, **kind)


class UnwritableError(OverflowError):
    """These samples cannot be stored in the recording's own format."""


@dataclass(frozen=True, kw_only=True)
class Recording:
    """An evenly sampled, finite signal.

    Attributes:
        sample_rate: in Hz.
        start: the time of sample 0 in seconds; since 1970 if the file has dates.
        channels, length: the signal's shape.
        dtype: of its samples.
        blocks: yields the signal in pieces `(channels, time)` of at most the given length. Audio
            is read from disk as it is needed.
        write: stores other samples `(channels, time)` in the recording's own format, or raises
            OverflowError if that cannot hold them.
        suffix: of what `write` makes, if it is not the file's own.
        is_sound: it came from an audio file.
        notes: what was assumed, overruled or filled in on the way, for the user to read.
        date: of sample 0, if the file has dates. One that names no zone is called UTC.
        names: of the channels; empty unless the file names them all.

    Example:
        >>> from torch_hosst.io import read_recording
        >>> import pathlib, tempfile, numpy
        >>> path = pathlib.Path(tempfile.mkdtemp(), "sensor.npz")
        >>> numpy.savez(path, x=numpy.zeros(2500), sample_rate=500)
        >>> recording = read_recording(path)
        >>> recording.sample_rate, recording.samples().shape
        (500.0, (1, 2500))
    """

    sample_rate: float
    start: float
    channels: int
    length: int
    dtype: np.dtype
    blocks: Callable[[int], Iterator[np.ndarray]]
    write: Callable[[Path, np.ndarray], None]
    suffix: str | None = None
    is_sound: bool = False
    notes: tuple[str, ...] = ()
    date: datetime.datetime | None = None
    names: tuple[str, ...] = ()

    @staticmethod
    def in_memory(
        samples: np.ndarray,
        sample_rate: float,
        start: float,
        write: Callable[[Path, np.ndarray], None],
    ) -> "Recording":
        channels, length = samples.shape
        return Recording(
            sample_rate=sample_rate,
            start=start,
            channels=channels,
            length=length,
            dtype=samples.dtype,
            blocks=lambda size: (samples[:, at : at + size] for at in range(0, length, size)),
            write=write,
        )

    def samples(self) -> np.ndarray:
        """The whole signal, `(channels, length)`."""
        return next(self.blocks(self.length))
