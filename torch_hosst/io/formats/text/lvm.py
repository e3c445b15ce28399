"""LabVIEW's text format: a header, then segments that each have a header and a table."""

import contextlib
import datetime
import decimal
import functools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hosst.io.clock import StatedRate, settle
from torch_hosst.io.formats.text import cells
from torch_hosst.io.formats.text.layout import table_writer
from torch_hosst.io.formats.text.rows import decode_lines, without_cut_number
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, reading_as
from torch_hosst.io.table import Column, choose_columns
from torch_hosst.io.tracks import Stretch, Track, line_up
from torch_hosst.io.units import rate_of_step, simplest

MARK, _END, _X = "LabVIEW Measurement", "***End_of_Header***", "X_Value"
_EPOCH_1904, _ABSOLUTE = -2_082_844_800, 1e9  # seconds; a larger x counts from the first


class _Segment(NamedTuple):
    """`tags` and `rows` have a cell for each of `names`, counted alike."""

    tags: dict[str, list[str]]
    names: list[str]
    rows: list[tuple[int, list[str]]]

    def tag(self, name: str, column: int) -> str:
        return (self.tags.get(name, [])[column : column + 1] or [""])[0]

    def where(self, row: int) -> str:
        return f"line {self.rows[row][0]}"

    def texts(self, column: int) -> list[str]:
        """Down to its last value, since channels may differ in length."""
        found = [row[column] if column < len(row) else "" for _, row in self.rows]
        while found and not found[-1]:
            found.pop()
        return found


def _parse(lines: list[str]) -> tuple[dict[str, list[str]], list[_Segment]]:
    separator = "," if any(re.match("Separator.Comma", line) for line in lines[:20]) else "\t"
    header, tags, segments, is_special = None, dict[str, list[str]](), list[_Segment](), False
    for number, line in enumerate(lines, 1):
        row = [cell.strip() for cell in line.split(separator)]
        if is_special or row[0] == "***Start_Special***":
            is_special = row[0] != "***End_Special***"
        elif row[0] == _END and header is None:
            header, tags = tags, {}
        elif row[0] == _X:
            segments.append(_Segment(tags, row, []))
            tags = {}
        elif row[0] and not cells.is_number(row[0]) and row[0].lower() not in cells.MISSING:
            tags[row[0]] = row
        elif any(row) and segments and not tags:
            segments[-1].rows.append((number, row))
        elif any(row) and segments:
            raise ValueError(f"line {number} holds values, after a header that names no columns")
    if header is None or not segments:
        raise ValueError("it has no header or no table")
    return header, segments


def _date(segment: _Segment, column: int) -> float:
    """Seconds since 1970, or 0."""
    with contextlib.suppress(ValueError):
        text = f"{segment.tag('Date', column)} {segment.tag('Time', column)}".replace("/", "-")
        return Origin.of(datetime.datetime.fromisoformat(text)).seconds
    return 0.0


def read_lvm(path: Path, options: ReadOptions) -> Source:
    lines, notes = without_cut_number(decode_lines(path.read_bytes(), options.encoding))
    with reading_as("LVM"):
        header, segments = _parse(lines)
    first = segments[0]
    if any(each.names != first.names for each in segments):
        raise ValueError("its segments hold different channels; save each as a file of its own")
    stated = [*header.get("Decimal_Separator", []), "", ""][1]
    mark = (
        options.decimal
        or stated
        or cells.decimal_mark([c for _, row in first.rows[:99] for c in row])
        or "."
    )
    columns = [k for k, name in enumerate(first.names) if name and name != "Comment"]
    channels = [k for k in columns if first.names[k] != _X]

    @functools.cache
    def values(column: int) -> list[np.ndarray]:
        return [cells.parse_numbers(each.texts(column), mark, each.where) for each in segments]

    def load(column: int, rows: slice) -> np.ndarray:
        return np.concatenate(values(column))[rows]

    def number(segment: _Segment, tag: str, column: int) -> float:
        return cells.number(segment.tag(tag, column) or "0", mark) or 0.0

    def rate(column: int) -> float:
        steps = {number(each, "Delta_X", column) for each in segments}
        is_time = first.tag("X_Dimension", column) in ("", "Time")
        return rate_of_step(min(steps)) if len(steps) == 1 and is_time else 0.0

    def rounding(column: int) -> float:
        """Of the step as it is printed, in seconds."""
        digits = decimal.Decimal(first.tag("Delta_X", column).replace(",", ".") or 0).as_tuple()
        return 0.5 * 10.0 ** int(digits.exponent)

    def zero(x: float) -> float:
        """What to take from times that begin at `x`, so that they count from the origin."""
        return x if x > _ABSOLUTE else 0.0

    def origin_at(x: float) -> Origin:
        date = _date(first, channels[0]) if channels else 0.0
        return Origin.since_1970(date or (zero(x) and x + _EPOCH_1904))

    def true_step(column: int, implied: np.ndarray) -> float:
        """The segments' starts may tell the step better than its printed digits do."""
        step, slack = 1 / (rate(column) or 1), rounding(column)
        is_exact = slack < 1e-3 * step and simplest(1 / step, slack / step) == rate(column)
        near = implied[np.abs(implied - step) <= slack]
        if is_exact or not len(near):
            return step
        usual = float(np.sort(near)[(len(near) - 1) // 2])
        if abs(usual - step) * len(first.rows) > step:
            notes.append(
                f"by its segments' starts the rate is {1 / usual:.6g} Hz, or it has short gaps"
            )
        return usual

    def stretches(column: int) -> list[Stretch]:
        starts = np.array([number(each, "X0", column) for each in segments])
        starts -= zero(starts[0])
        if not np.ptp(starts):
            starts += [_date(each, column) - _date(first, column) for each in segments]
        lengths = np.array([len(each) for each in values(column)])
        step = true_step(column, np.diff(starts) / lengths[:-1].clip(1))
        late = np.diff(starts) - lengths[:-1] * step
        late *= (np.abs(late) > step / 2) * bool(np.ptp(starts))
        due = np.r_[starts[0], lengths[:-1] / (rate(column) or 1) + late].cumsum()
        return list(map(Stretch, due.tolist(), lengths.tolist()))

    def described(column: int) -> Track:
        return Track(
            [[first.names[column]]],
            rate(column),
            lambda: stretches(column),
            lambda rows, _: [load(column, rows)[None]],
        )

    promised = number(segments[-1], "Samples", channels[0]) if channels else 0
    if len(segments[-1].rows) < promised:
        notes.append(
            f"its last segment has only {len(segments[-1].rows):,} of {promised:,.0f} rows"
        )
    if not first.texts(0):  # There are no times, only their step.
        tracks = [described(k) for k in channels]
        origin = origin_at(number(first, "X0", channels[0]) if channels else 0)
        clock, pieces, chosen, names = line_up(tracks, options, origin, "Delta_X")
        doubt = rounding(channels[chosen[0][0]]) * clock.rate
        if doubt > 1e-3 and not options.sample_rate:
            notes.append(
                f"Delta_X is rounded, so the rate may be off by {doubt:.1%}; see --sample-rate"
            )
        return Source(clock, pieces, table_writer(clock), suffix=".csv", notes=notes, names=names)

    numbers = [line for each in segments for line, _ in each.rows]
    table = [
        Column(first.names[k], functools.partial(load, k), is_label=k > 0 and k not in channels)
        for k in columns
    ]
    table[0] = table[0]._replace(
        name="time" if first.tag("X_Dimension", 1) in ("", "Time") else _X, unit="s"
    )
    wanted, times = choose_columns(table, options, lambda row: f"line {numbers[row]}")
    picked = [columns[table.index(each)] for each in wanted]
    own = [
        load(max(x for x in columns if x < k and x not in channels), slice(None)) for k in picked
    ]
    lengths = {len(load(k, slice(None))) for k in picked}
    if len(lengths) > 1 or not all(np.array_equal(each, own[0]) for each in own):
        raise ValueError("its channels have different times; choose one with --column")
    length = lengths.pop()
    if times is not None:
        origin = origin_at(x := float(np.nanmin(own[0])))
        times = times._replace(
            values=own[0][:length] - zero(x), origin=origin if origin.zone else Origin()
        )
    # Listed times have more digits in them than the step has.
    claims = [StatedRate(rate(picked[0]), "Delta_X")] if times is None else []
    clock = settle(options, length, claims, times=times)
    samples = np.stack([each.load(clock.rows) for each in wanted])
    return Source(
        clock,
        lambda: [samples],
        table_writer(clock),
        suffix=".csv",
        notes=notes,
        names=[each.name for each in wanted],
        where=lambda row: f"line {numbers[row]}",
    )
