"""The time axis of a recording's picture: dates where it has them, and otherwise seconds."""

import datetime
from typing import Any, NamedTuple

import numpy as np

_SHORTEST = 2.0  # seconds; in less, the ticks of a date would differ only in their fractions
_DAY = 86400


class TimeAxis(NamedTuple):
    """The first sample is drawn at `zero`, and each second adds `unit`."""

    zero: float
    unit: float
    title: str
    zone: datetime.tzinfo | None = None

    @staticmethod
    def of(start: float, date: datetime.datetime | None, seconds: float) -> "TimeAxis":
        from matplotlib import dates

        if date and seconds >= _SHORTEST:
            title = f"time ({date.tzname()})" if date.utcoffset() else "time"
            return TimeAxis(float(dates.date2num(date)), 1 / _DAY, title, date.tzinfo)
        if date:
            return TimeAxis(0, 1, f"time (s) after {date.isoformat(' ').removesuffix('+00:00')}")
        if abs(start) > 1000 * (seconds + 1):  # A clock far from zero, such as GPS time.
            return TimeAxis(0, 1, f"time (s) after {start:.15g}")
        return TimeAxis(start, 1, "time (s)")

    def at(self, seconds: np.ndarray) -> np.ndarray:
        return self.zero + seconds.astype(np.float64) * self.unit

    def label(self, ax: Any) -> None:
        from matplotlib import dates

        ax.set_xlabel(self.title)
        if self.zone:
            locator = dates.AutoDateLocator(self.zone)
            days = ["%Y", "%Y-%m", "%m-%d", "%H:%M", "%H:%M", "%H:%M:%S.%f"]
            heads = ["", "", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d"]
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(
                    locator, self.zone, days, heads, [days[2]] * 4 + days[4:]
                )
            )
