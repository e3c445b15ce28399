"""Among columns, which holds the times and which the signal."""

import fnmatch
import functools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.io.clock import Times
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.units import has_word, seconds_in

_TIME_WORDS = "t|times?|timestamps?|datetime|date|elapsed|epoch|gps|zeit|temps|tiempo|tempo|tijd"
_INDEX_WORDS = (
    "|#|i|n|no|nr|id|idx|index|row|counter|(x )?sequence|sample ?(|#|no|number|index)|unnamed: 0"
)
_PROBE = slice(0, 2**16)  # rows that tell what a column is


class Column(NamedTuple):
    """One column of a file.

    Attributes:
        name: None if there is no header.
        load: returns the numbers in some rows, or raises for a cell that is none. NaN marks a
            missing value.
        origin: for timestamps, the time from which the loaded values count; otherwise None.
        is_label: the column holds words.
        unit: if it is given apart from the name.
    """

    name: str | None
    load: Callable[[slice], np.ndarray]
    origin: Callable[[], Origin] | None = None
    is_label: bool = False
    unit: str = ""

    @property
    def title(self) -> str:
        return f"{self.name or ''} {self.unit}".strip()


def is_time_name(name: str | None) -> bool:
    """Whether the first word says so: "time (ms)" does, and "reaction time" does not."""
    first = re.findall(r"[^\W_]+", (name or "").lower())[:1]
    return bool(first and re.fullmatch(f"{_TIME_WORDS}|secs?|seconds|ms|millis", first[0]))


def _is_index(column: Column) -> bool:
    named = column.name is not None and re.fullmatch(_INDEX_WORDS, column.title.lower())
    is_plain = not (column.is_label or column.origin)
    return bool(named and is_plain and (np.diff(column.load(slice(None))) == 1).all())


def _find(titles: Sequence[Sequence[str]], choice: str, flag: str) -> int:
    named = [k for k, names in enumerate(titles) if choice.casefold() in map(str.casefold, names)]
    if len(named) == 1:
        return named[0]
    if choice.isdecimal() and 1 <= int(choice) <= len(titles):
        return int(choice) - 1
    raise ValueError(
        f"{flag} {choice} is not one of the columns {_listed(titles, range(len(titles)))}"
    )


def _listed(titles: Sequence[Sequence[str]], indices: Sequence[int]) -> str:
    shown = [f"{k + 1}" + (f" ({titles[k][0]})" if titles[k][0] else "") for k in indices[:8]]
    return ", ".join(shown) + (", ..." if len(indices) > 8 else "")


def choose_named(
    titles: Sequence[Sequence[str]], options: ReadOptions, among: Sequence[int] | None = None
) -> list[int]:
    """The columns that hold the signal. Each has a list of the names that it answers to."""
    if options.column not in (None, "all"):
        is_one = any(options.column.casefold() in map(str.casefold, each) for each in titles)
        choices = [options.column] if is_one else options.column.split(",")
        return [_find(titles, choice.strip(), "--column") for choice in choices]
    among = range(len(titles)) if among is None else among
    if len(among) > 1 and options.column is None and not options.iq:
        raise ValueError(
            f"columns {_listed(titles, among)} could each be the signal; choose with --column"
        )
    return list(among)


def _clocks(columns: Sequence[Column], usable: list[int]) -> list[int]:
    if len(usable) < 2:
        return []
    if found := [k for k in usable if columns[k].origin or is_time_name(columns[k].name)]:
        return found
    first = columns[usable[0]].load(_PROBE)
    steps = np.diff(first.real)
    steady = max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.95 if len(steps) else False
    return usable[:1] if steady and first[0] != first[-1] and np.isrealobj(first) else []


def choose_columns(
    columns: Sequence[Column], options: ReadOptions, where: Callable[[int], str]
) -> tuple[list[Column], Times | None]:
    """The signal's columns, and the rows' times if there are any to heed."""
    titles = [(column.name or "", column.title) for column in columns]
    usable = [k for k, column in enumerate(columns) if not column.is_label]
    usable = [k for k in usable if not _is_index(columns[k])] or usable
    if options.time_column is None:
        clocks = _clocks(columns, usable)
    else:
        choice = options.time_column
        clocks = [] if choice == "none" else [_find(titles, choice, "--time-column")]
    if len(clocks) > 1 and not options.ignore_times:
        raise ValueError(
            f"columns {_listed(titles, clocks)} could each be the time; choose with "
            "--time-column, or give --ignore-times"
        )
    wanted = choose_named(
        titles, options, [k for k in usable if k not in clocks and not columns[k].origin]
    )
    if not wanted or wanted == clocks or any(columns[k].origin for k in wanted):
        raise ValueError("no column of values besides the times; see --column and --time-column")
    if not clocks or options.ignore_times:
        return [columns[k] for k in wanted], None
    clock = columns[clocks[0]]
    times = Times(
        clock.load(slice(None)).real.astype(np.float64),
        seconds_in(clock.unit) or (1.0 if clock.origin else seconds_in(clock.title)),
        clock.origin() if clock.origin else Origin(),
        f"column {clock.name or clocks[0] + 1}",
        where,
        has_word(clock.title, "date|datetime|timestamps?"),
    )
    return [columns[k] for k in wanted], times


def choose_key(names: Sequence[str], key: str | None, kind: str) -> str:
    """The one of a file's sheets, groups or tracks that `--key` names, or numbers from 1."""
    listed = ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
    if key is None and len(names) > 1:
        raise ValueError(f"the {kind} {listed} could each hold the signal; choose with --key")
    found = [name for name in names if key is None or name == key]
    found += [name for name in names if key and name.casefold() == key.casefold()]
    found += [name for k, name in enumerate(names, 1) if key == str(k)]
    if key and not found and len(found := fnmatch.filter(names, key)) > 1:
        raise ValueError(f"--key {key} fits both {found[0]} and {found[1]}")
    if not found:
        raise ValueError(f"--key {key} is not one of the {kind}: {listed or 'none'}")
    return found[0]


def dates_column(name: str, load: Callable[[slice], np.ndarray]) -> Column:
    """Of NumPy's datetime64. They count from a whole second, so that float64 keeps their digits."""
    first = functools.cache(lambda: load(slice(0, 1)).astype("datetime64[s]")[0])

    def seconds(rows: slice) -> np.ndarray:
        return (load(rows) - first()) / np.timedelta64(1, "s")

    return Column(name, seconds, lambda: Origin.since_1970(float(first().astype(np.int64))))
