"""Where `--start` lies in a recording, given in seconds or as a date."""

import contextlib
import datetime
import math
from typing import NamedTuple

from torch_hosst.io.recording import ReadOptions

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_UNDATED = 1e7  # seconds: an origin this near to 1970 counts from midnight, or stands for none


class Origin(NamedTuple):
    """The time of a file's first sample. If it has a `zone`, it counts from 1970."""

    seconds: float = 0.0
    zone: datetime.tzinfo | None = None

    @staticmethod
    def since_1970(seconds: float, zone: datetime.tzinfo = datetime.UTC) -> "Origin":
        return Origin(seconds, zone if abs(seconds) > _UNDATED else None)

    @staticmethod
    def of(date: datetime.datetime) -> "Origin":
        """A date with no zone is kept as it is written, by calling it UTC."""
        zone = date.tzinfo or datetime.UTC
        return Origin.since_1970((date.replace(tzinfo=zone) - _EPOCH).total_seconds(), zone)

    def later(self, seconds: float) -> "Origin":
        return self._replace(seconds=self.seconds + float(seconds))

    @property
    def date(self) -> datetime.datetime | None:
        with contextlib.suppress(OverflowError):
            if self.zone:
                return (_EPOCH + datetime.timedelta(seconds=self.seconds)).astimezone(self.zone)
        return None

    def name(self, seconds: float) -> str:
        """For a message, that long after."""
        date = self.later(seconds).date
        return f"{seconds:.9g} s" + (f" ({date.replace(tzinfo=None).isoformat()})" if date else "")


def _on_the_clock(start: str | datetime.datetime, origin: Origin) -> float:
    """A time of day is the first such from the origin on."""
    zone = origin.zone or datetime.UTC
    first = origin._replace(zone=origin.zone or datetime.UTC).date
    if isinstance(start, str):
        try:
            if ":" in start[:3] and first:
                time = datetime.time.fromisoformat(start.zfill(len(start) + (start[1] == ":")))
                start = datetime.datetime.combine(first.date(), time, time.tzinfo or zone)
                start += datetime.timedelta(days=start < first.replace(microsecond=0))
            else:
                start = datetime.datetime.fromisoformat(start)
        except ValueError:
            raise ValueError(
                f"--start must be seconds, a date and time such as 2024-03-05T10:01:00, or a time "
                f"of day; got {start!r}"
            ) from None
    return (start.replace(tzinfo=start.tzinfo or zone) - _EPOCH).total_seconds()


def offset(options: ReadOptions, origin: Origin, span: float, notes: list[str]) -> float:
    """Seconds from the first sample to `--start`, in a recording that lasts `span`."""
    start, lasts = options.start or 0.0, f"lasts {span:g} s"
    if isinstance(start, str | datetime.datetime):
        seconds = round(_on_the_clock(start, origin) - origin.seconds, 6)
        if -1 < seconds < span:  # A date that is typed has no fraction of a second.
            if origin.zone is None and origin.seconds > _UNDATED:
                notes.append("took the recording's times as seconds since 1970")
            return max(seconds, 0.0)
        if (date := origin.date) is None:
            raise ValueError(
                f"--start {start} is a date or time, and the file has none that fits; give seconds"
            )
        raise ValueError(
            f"--start {start} lies outside the recording, "
            f"which begins at {date.isoformat()} and {lasts}"
        )
    if 0 <= start < span:
        return start
    if 0 <= start - origin.seconds < span:
        notes.append(f"took --start {start:.15g} as a time on the recording's clock")
        return start - origin.seconds
    extent = f", which {lasts}" if math.isfinite(span) else ""
    raise ValueError(f"--start {start:.15g} lies outside the recording{extent}")
