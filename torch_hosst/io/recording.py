"""What every reader takes and returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What settles an ambiguous file. Each field is the flag of that name in `READ_FLAGS`."""

    sample_rate: float | None = None
    column: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    ignore_times: bool = False
    interpolate: bool = False
    key: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    start: float | None = None
    duration: float | None = None
    iq: bool = False

    @staticmethod
    def from_flags(parsed: Any) -> "ReadOptions":
        return ReadOptions(
            **{field.name: getattr(parsed, field.name) for field in fields(ReadOptions)}
        )


READ_FLAGS: dict[tuple[str, ...], dict[str, Any]] = {
    ("--sample-rate",): {"type": float, "help": "in Hz; it overrules what the file says"},
    ("--start",): {"type": float, "help": "seconds into the file at which to begin"},
    ("--duration",): {"type": float, "help": "seconds to read (default: all the rest)"},
    ("--iq",): {"action": "store_true", "help": "take two channels as I and Q of a complex signal"},
    ("--column", "--channel"): {"help": "the one to take: a name, a number from 1, or all"},
    ("--time-column",): {"help": "a name, a number from 1, or none"},
    ("--time-unit",): {"help": "of a column of numbers: ns, us, ms, s, min, h or d"},
    ("--ignore-times",): {"action": "store_true", "help": "take the rows as evenly spaced"},
    ("--interpolate",): {
        "action": "store_true",
        "help": "fill missing values and resample uneven times",
    },
    ("--key",): {"help": "the array to take from a .npz, .mat or HDF5 file"},
    ("--encoding",): {"help": "of a text file (default: detected)"},
    ("--decimal",): {"help": "the decimal mark of a text file: . or ,"},
    ("--date-order",): {"help": "dmy or mdy, for dates such as 01/02/2024"},
}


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
        write: stores other samples `(channels, length)` in the recording's own format, or raises
            OverflowError if that cannot hold them.
        suffix: of what `write` makes, if it is not the file's own.
        is_sound: it came from an audio file.
        notes: what was assumed, overruled or filled in on the way, for the user to read.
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
