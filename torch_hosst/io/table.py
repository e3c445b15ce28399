"""From columns to a signal: which is time, which is wanted, and at what rate."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst import _checks
from torch_hosst.io.recording import ReadOptions

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "ns": "ns|nsec|nanoseconds?",
    "us": "[u\u00b5\u03bc]s|usec|micros|microseconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_TIME_WORDS = "t|times?|timestamps?|datetime|date|elapsed|epoch|gps|zeit|temps|tiempo|tempo|tijd"
_INDEX_WORDS = "|#|i|n|no|nr|id|idx|index|row|sample|sample ?(#|no|number|index)|unnamed: 0"
_MOST_GROWTH = 100  # --interpolate refuses to invent more samples than this for each real one.


class Column(NamedTuple):
    """One column of a file.

    Attributes:
        name: None if there is no header.
        load: returns its numbers, or raises for a cell that is none. NaN marks a missing value.
        origin: for timestamps, the time from which the loaded seconds count; otherwise None.
        is_label: the column holds words.
    """

    name: str | None
    load: Callable[[], np.ndarray]
    origin: Callable[[], float] | None = None
    is_label: bool = False


class Signal(NamedTuple):
    samples: np.ndarray
    sample_rate: float
    start: float


def _has_word(name: str | None, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in re.findall(r"[^\W\d_]+", (name or "").lower()))


def is_time_name(name: str | None) -> bool:
    """Whether the first word says so: "time (ms)" does, and "reaction time" does not."""
    first = re.findall(r"[^\W_]+", (name or "").lower())[:1]
    return bool(first and re.fullmatch(f"{_TIME_WORDS}|secs?|seconds|ms|millis", first[0]))


def _counts_rows(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_index(column: Column) -> bool:
    named = column.name is not None and re.fullmatch(_INDEX_WORDS, column.name.lower())
    return bool(named) and not column.is_label and bool((np.diff(column.load()) == 1).all())


def _find(columns: Sequence[Column], choice: str, flag: str) -> int:
    named = [k for k, c in enumerate(columns) if (c.name or "").casefold() == choice.casefold()]
    if len(named) == 1:
        return named[0]
    if choice.isdecimal() and 1 <= int(choice) <= len(columns):
        return int(choice) - 1
    raise ValueError(
        f"{flag} {choice} is not one of the columns {_listed(columns, range(len(columns)))}"
    )


def _listed(columns: Sequence[Column], indices: Sequence[int]) -> str:
    shown = [f"{k + 1}" + (f" ({columns[k].name})" if columns[k].name else "") for k in indices[:8]]
    return ", ".join(shown) + (", ..." if len(indices) > 8 else "")


def _time_column(columns: Sequence[Column], usable: list[int], options: ReadOptions) -> int | None:
    if options.time_column is not None:
        choice = options.time_column
        return None if choice == "none" else _find(columns, choice, "--time-column")
    if len(usable) < 2:
        return None
    found = [k for k in usable if columns[k].origin or is_time_name(columns[k].name)]
    if len(found) > 1:
        raise ValueError(
            f"columns {_listed(columns, found)} could each be the time; choose with --time-column"
        )
    if found:
        return found[0]
    first = columns[usable[0]].load()
    steps = np.diff(first.real)
    steady = max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.95 if len(steps) else False
    return usable[0] if steady and first[0] != first[-1] and np.isrealobj(first) else None


def select_signal(
    columns: Sequence[Column],
    options: ReadOptions,
    where: Callable[[int], str],
    stated_rate: float | None = None,
) -> Signal:
    """Choose the columns and check their sampling. `where` names a row for a message."""
    usable = [k for k, column in enumerate(columns) if not column.is_label]
    usable = [k for k in usable if not _is_index(columns[k])] or usable
    time = _time_column(columns, usable, options)
    wanted = [k for k in usable if k != time]
    if options.column not in (None, "all"):
        wanted = [_find(columns, options.column, "--column")]
    elif len(wanted) > 1 and options.column is None:
        raise ValueError(
            f"columns {_listed(columns, wanted)} could each be the signal; choose with --column"
        )
    if not wanted or wanted == [time] or any(columns[k].origin for k in wanted):
        raise ValueError("no column of values besides the times; see --column and --time-column")
    samples = np.stack([columns[k].load() for k in wanted])
    bad = np.flatnonzero(~np.isfinite(samples).all(0))
    if len(bad) and not options.interpolate:
        raise ValueError(
            f"{where(bad[0])} has a missing, NaN or infinite value ({len(bad)} in all); "
            "--interpolate fills them"
        )
    rate = options.sample_rate or stated_rate
    if stated_rate and rate and abs(rate / stated_rate - 1) > 1e-6:
        raise ValueError(f"the file's sample rate is {stated_rate:g} Hz; leave out --sample-rate")
    if time is not None and not options.ignore_times:
        timed = _timed(samples, columns[time], rate, options, where)
        if timed is not None:
            return timed
    if rate is None:
        raise ValueError("no sample rate and no times to take it from; give --sample-rate")
    return Signal(np.stack([filled(channel) for channel in samples]), rate, 0.0)


def filled(
    values: np.ndarray, times: np.ndarray | None = None, at: np.ndarray | None = None
) -> np.ndarray:
    """Interpolate linearly across missing values, from `times` to `at` if they are given."""
    good = np.isfinite(values)
    if times is None and good.all():
        return values
    if not good.any():
        raise ValueError("every value is missing")
    times = np.arange(len(values)) if times is None else times
    return np.interp(times if at is None else at, times[good], values[good]).astype(values.dtype)


def _time_unit(
    column: Column, times: np.ndarray, rate: float | None, chosen: str | None
) -> float | None:
    """Seconds in a unit of the column, or None if it only counts the rows."""
    if column.origin:
        return 1.0
    if chosen is not None:
        return TIME_UNITS[_checks.one_of("--time-unit", chosen, TIME_UNITS)]
    for unit, words in _UNIT_WORDS.items():
        if _has_word(column.name, words):
            return TIME_UNITS[unit]
    if _counts_rows(times) and rate is not None:
        return None
    if (times == times.round()).all():
        raise ValueError(
            "the times are whole numbers with no unit, so they could be seconds, milliseconds or "
            "row numbers; give --time-unit, or --ignore-times with --sample-rate"
        )
    if _has_word(column.name, "date|datetime|timestamps?") and 20_000 < times.min() < 80_000:
        raise ValueError(
            "the times could be seconds, or a spreadsheet's days; give --time-unit s or d"
        )
    return 1.0


def _timed(
    samples: np.ndarray,
    column: Column,
    rate: float | None,
    options: ReadOptions,
    where: Callable[[int], str],
) -> Signal | None:
    raw = column.load().real
    if not np.isfinite(raw).all():
        raise ValueError(
            f"{where(np.flatnonzero(~np.isfinite(raw))[0])} has no time; "
            "mend it, or give --ignore-times with --sample-rate"
        )
    unit = _time_unit(column, raw, rate, options.time_unit)
    if unit is None or (len(raw) < 2 and rate is not None):
        return None
    if raw.min() == raw.max():
        raise ValueError("the times do not advance; give --ignore-times with --sample-rate")
    start = float(raw.min()) * unit + (column.origin() if column.origin else 0.0)
    times = (raw - raw.min()) * unit
    step = times.max() / (len(times) - 1)
    # Times printed with few digits are off by their rounding. A lost row shifts by half a step.
    rounding = _resolution(raw) * unit
    error = np.abs(times - step * np.arange(len(times)))
    if error.max() <= max(0.02 * step, min(1.01 * rounding, 0.45 * step)):
        slope = np.polyfit(np.arange(len(times)), times, 1)[0]
        found = _simplest(1 / slope, 2 * error.max() / times.max() + 1e-12)
        if rate is not None and abs(rate / found - 1) > 1e-3 + rounding / times.max():
            raise ValueError(
                f"the times give {found:g} Hz, not {rate:g}; leave out --sample-rate, or add "
                "--time-unit or --ignore-times"
            )
        return Signal(np.stack([filled(channel) for channel in samples]), rate or found, start)
    if not options.interpolate:
        raise ValueError(
            f"{_unevenness(times, where)}; --interpolate resamples evenly, and --ignore-times with "
            "--sample-rate takes the rows as they are"
        )
    order = np.argsort(times, kind="stable")
    rate = rate or _simplest(1 / float(np.median(np.diff(np.unique(times)))), 1e-6)
    count = int(times.max() * rate + 1e-6) + 1
    if count > _MOST_GROWTH * len(times):
        raise ValueError(
            f"--interpolate would make {count:,} samples of {len(times):,}; "
            "cut the file at its gaps, or give a lower --sample-rate"
        )
    even = np.arange(count) / rate
    return Signal(
        np.stack([filled(channel[order], times[order], even) for channel in samples]), rate, start
    )


def _unevenness(times: np.ndarray, where: Callable[[int], str]) -> str:
    steps = np.diff(times)
    if steps.min() <= 0:
        row = int(np.flatnonzero(steps <= 0)[0])
        return f"the time {'goes back' if steps[row] < 0 else 'repeats'} at {where(row + 1)}"
    usual = float(np.median(steps))
    row = int(np.abs(steps - usual).argmax())
    kind = "there is a gap" if steps[row] > 1.6 * usual else "the times are uneven"
    return f"{kind} at {where(row + 1)}: a step of {steps[row]:.6g} s, where {usual:.6g} s is usual"


def _resolution(times: np.ndarray) -> float:
    """The last digit that was kept of the largest times, or the spacing of their floats."""
    largest = times[np.abs(times) >= np.quantile(np.abs(times), 0.9)]
    top = np.abs(largest).max()
    for digits in range(10):
        if (np.abs(largest - largest.round(digits)) <= 4 * np.spacing(top)).all():
            return 10.0**-digits
    single = (largest.astype(np.float32) == largest).all()
    return 2 * float(np.spacing(np.float32(top) if single else top))


def _simplest(value: float, tolerance: float) -> float:
    """The number with the fewest digits within a relative `tolerance`: 360, not 359.99998."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(number for number in rounded if abs(number / value - 1) <= tolerance)
