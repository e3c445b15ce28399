"""Numbers and timestamps as people write them."""

import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

MISSING = frozenset(["", "-", "--", "?", "na", "n/a", "#n/a", "#nv", "nan", "null", "none", "nat"])

_MINUS = str.maketrans("\u2212\u2013dD", "--ee")
_GROUP_MARKS = "[ '\u2019\u00a0\u202f]"
_NUMBER = re.compile(
    rf"[-+\u2212\u2013]?(((\d{{1,3}}({_GROUP_MARKS}\d{{3}})+|\d[\d.,]*)([.,]\d*)?|[.,]\d+)"
    r"([ed][-+\u2212]?\d+)?|inf|infinity)",
    re.IGNORECASE,
)
_PREFIXES = {"": 1.0, "n": 1e-9, "m": 1e-3, "k": 1e3, "M": 1e6} | dict.fromkeys(
    "u\u00b5\u03bc", 1e-6
)
_WITH_UNIT = re.compile(
    rf"(.*?\d)\s*([{''.join(_PREFIXES)}]?(?:s|V|A|W|N|T|g|m|m/s\S*|Hz|Pa|bar|Ohm|\u03a9)"
    r"|sec|min|h|dB\w*|rpm|bpm|mmHg|hPa|cm|deg|rad|\u00b0[CF]?|%)"
)
_CLOCK = r"(\d+):(\d\d?)(?::(\d\d?))?([.,]\d+)?"
_NUMERIC_DATE = r"\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d\d)"
_DATE = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_NUMERIC_DATE}"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
)
_ZONE = r"( ?[ap]m)?( ?(z|utc|gmt|[-+]\d\d(:?\d\d)?))?"
_STAMP = re.compile(rf"({_DATE})([ t]+{_CLOCK}{_ZONE})?|{_CLOCK}{_ZONE}", re.IGNORECASE)


def is_stamp(cell: str) -> bool:
    return _STAMP.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return re.fullmatch(_DATE, cell, re.IGNORECASE) is not None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def split_unit(cell: str) -> tuple[str, str]:
    """A cell such as "12 mV" as its number and its unit; any other has no unit."""
    match = _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match and is_number(match[1]) else (cell, "")


def is_value(cell: str) -> bool:
    return is_number(split_unit(cell)[0]) or is_stamp(cell)


def unit_ratio(unit: str, wanted: str) -> float | None:
    """How many `wanted` make one `unit`, if they differ by a prefix alone."""
    for mine, theirs in itertools.product(_PREFIXES, repeat=2):
        base = unit.removeprefix(mine)
        if base and unit == mine + base and wanted == theirs + base:
            return _PREFIXES[mine] / _PREFIXES[theirs]
    return None


def _grouped(mark: str) -> re.Pattern[str]:
    return re.compile(rf"[-+\u2212]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+")


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The mark that some cell proves to be decimal: 0,5 and 1.234,5 do, and 1,234 does not."""
    grouped = {mark: _grouped(mark) for mark in ".,"}
    for cell in cells:
        mark = cell[max(cell.rfind("."), cell.rfind(",")) :][:1]
        if mark in grouped and _NUMBER.fullmatch(cell) and not is_stamp(cell):
            if cell.count(mark) > 1:
                return "." if mark == "," else ","
            if not grouped[mark].fullmatch(cell):
                return mark
    return None


def column_mark(
    column: Sequence[str],
    others: Iterable[Sequence[str]],
    delimiter: str,
    where: Callable[[int], str],
) -> str | None:
    """A column's decimal mark, by its own cells or else by those of the table's other columns."""
    mark = decimal_mark(column)
    doubtful = next((k for k, cell in enumerate(column) if "," in cell or "." in cell), None)
    if mark is None and doubtful is not None:
        mark = next(filter(None, map(decimal_mark, others)), None)
        if mark is None and ("," in column[doubtful] or delimiter == ";"):
            raise ValueError(
                f"{where(doubtful)}: the mark in {column[doubtful]!r} could be decimal or "
                "for thousands; give --decimal , or --decimal ."
            )
    return mark


def parse_in_unit(
    column: Sequence[str], unit: str, decimal: str, where: Callable[[int], str]
) -> np.ndarray:
    """Numbers that may carry `unit`, or the same with another prefix."""
    if not unit:
        return parse_numbers(column, decimal, where)
    parts = [split_unit(cell) for cell in column]
    known = {suffix: unit_ratio(suffix, unit) for suffix in {suffix for _, suffix in parts}}
    texts = [text if known[suffix] else text + suffix for text, suffix in parts]
    return parse_numbers(texts, decimal, where) * [known[suffix] or 1.0 for _, suffix in parts]


def parse_numbers(cells: Sequence[str], decimal: str, where: Callable[[int], str]) -> np.ndarray:
    group = "," if decimal == "." else "."
    if decimal == "." and not any("_" in cell for cell in cells):  # float() takes 1_0 for 10.
        try:
            return np.array(cells, np.float64)
        except ValueError:
            pass
    grouped, values = _grouped(group), np.empty(len(cells))
    for row, cell in enumerate(cells):
        if cell.lower() in MISSING:
            values[row] = np.nan
            continue
        whole, mark, fraction = re.sub(_GROUP_MARKS, "", cell).partition(decimal)
        if grouped.fullmatch(whole):
            whole = whole.replace(group, "")
        if not _NUMBER.fullmatch(cell) or group in whole + fraction or decimal in fraction:
            raise ValueError(
                f"{where(row)}: {cell[:40]!r} is not a number with the decimal mark {decimal!r}; "
                "mend the cell, start the line with #, or see --decimal"
            )
        values[row] = float((whole + "." * len(mark) + fraction).translate(_MINUS))
    return values


def number(cell: str, decimal: str | None) -> float | None:
    """A lone number; None if it is none, or if its mark could be read in two ways."""
    mark = decimal_mark([cell]) or decimal or ("." if "," not in cell else None)
    try:
        return float(parse_numbers([cell], mark, str)[0]) if mark else None
    except ValueError:
        return None


def parse_stamps(
    cells: Sequence[str], date_order: str | None, where: Callable[[int], str]
) -> tuple[float, np.ndarray]:
    """The first whole second since 1970 (or since midnight), and each cell's seconds after it."""
    for row, cell in enumerate(cells):
        if not is_stamp(cell):
            raise ValueError(f"{where(row)}: {cell[:40]!r} is not a time like those above it")
    # Fractions are kept apart: beside the seconds since 1970, float64 would round them.
    fractions, wholes = np.zeros(len(cells)), []
    for row, cell in enumerate(cells):
        match = re.search(r"(?<=:\d\d)[.,](\d+)", cell)
        fractions[row] = float("0." + match[1]) if match else 0.0
        wholes.append(
            cell.replace(match[0], "") if match and ":" not in cell[match.end() :][:1] else cell
        )
    distinct = list(dict.fromkeys(wholes))
    if re.fullmatch(_CLOCK, distinct[0]):
        if distinct[0].count(":") == 1 and not fractions.any():
            raise ValueError(
                f"{where(0)}: {cells[0]!r} could be hours or minutes; write it as h:mm:ss, or give "
                "--ignore-times with --sample-rate"
            )
        known = {text: _clock_seconds(text) for text in distinct}
    else:
        day_first = _is_day_first(distinct, date_order)
        known = {text: _date_seconds(text, day_first) for text in distinct}
    seconds = np.array([known[text] for text in wholes])
    if not is_date(re.split(r"[ tT]+\d+:", distinct[0])[0]):  # A clock starts again at midnight.
        seconds[1:] += 86400 * np.cumsum(np.diff(seconds) < -43200, dtype=np.int64)
    return float(seconds[0]), seconds - seconds[0] + fractions


def zone_of(stamp: str) -> datetime.tzinfo:
    match = re.search(
        r":\d\d(?:[.,]\d+)?(?: ?[ap]m)? ?([-+])(\d\d):?(\d\d)?$", stamp, re.IGNORECASE
    )
    minutes = (60 * int(match[2]) + int(match[3] or 0)) * int(f"{match[1]}1") if match else 0
    return datetime.timezone(datetime.timedelta(minutes=minutes))


def _clock_seconds(text: str) -> float:
    return float(sum(int(part) * 60**k for k, part in enumerate(reversed(text.split(":")))))


def _is_day_first(cells: Sequence[str], date_order: str | None) -> bool:
    dates = {match[0] for cell in cells if (match := re.match(_NUMERIC_DATE + r"\b", cell))}
    if not dates:
        return False
    if date_order is not None:
        if date_order not in ("dmy", "mdy"):
            raise ValueError(f"--date-order must be dmy or mdy, got {date_order!r}")
        return date_order == "dmy"
    pairs = np.array([re.split("[-/.]", date)[:2] for date in dates], np.int64)
    if pairs.max() <= 12 and (pairs[:, 0] != pairs[:, 1]).any():
        raise ValueError(f"{min(dates)} could be day or month first; give --date-order dmy or mdy")
    return bool(pairs[:, 0].max() > 12)


def _date_seconds(text: str, day_first: bool) -> float:
    from dateutil import parser

    try:
        stamp = parser.parse(text, default=datetime.datetime(1970, 1, 1), dayfirst=day_first)
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r} is not a valid date or time") from None
    return (stamp if stamp.tzinfo else stamp.replace(tzinfo=datetime.UTC)).timestamp()
