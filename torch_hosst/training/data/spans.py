"""From a table's rows to the samples that they label."""

import datetime
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hosst import _checks
from torch_hosst.io import Recording
from torch_hosst.io.formats.text import cells
from torch_hosst.io.resampling import model_rate
from torch_hosst.training.data.labels import Label, Samples
from torch_hosst.training.data.store import Stored

_OVERRUN = 1.0  # seconds by which an end may lie beyond its file, up to half of that


class LabelledSpan(NamedTuple):
    """Samples `start` to `stop` of a recording, and their target."""

    stored: Stored
    start: int
    stop: int
    target: Any


class PlacedSpan(NamedTuple):
    """A span with its split, and its place in the table."""

    span: LabelledSpan
    split: str
    where: str


class Timeline:
    """The targets of one recording's spans, sample by sample. `fill` is for those between them."""

    def __init__(self, spans: Sequence[LabelledSpan], fill: float, adds_up: bool) -> None:
        self.starts, self.stops = np.array([(span.start, span.stop) for span in spans]).T
        self.targets, self.fill, self.adds_up = np.stack([s.target for s in spans]), fill, adds_up

    def between(self, start: int, stop: int) -> np.ndarray:
        """`([outputs,] stop - start)`."""
        out = np.full((*self.targets.shape[1:], stop - start), self.fill, self.targets.dtype)
        for k in np.flatnonzero((self.starts < stop) & (self.stops > start)):
            part = out[..., max(self.starts[k] - start, 0) : self.stops[k] - start]
            target = self.targets[k, ..., None]
            part[...] = np.maximum(part, target) if self.adds_up else target
        return out


def _seconds_into(recording: Recording, time: float | str, date_order: str | None) -> float:
    """A date that names no zone is in the recording's."""
    if not isinstance(time, str):
        return time / recording.sample_rate if isinstance(time, Samples) else time
    if recording.date is None:
        raise ValueError(f"{time} is a date, and the file has none; give seconds")
    whole, rest = cells.parse_stamps([time], date_order, lambda _: "its time")
    if not re.search(r"(?i)(z|utc|gmt|:.*[-+]\d\d(:?\d\d)?)$", time):
        whole -= (recording.date.utcoffset() or datetime.timedelta()).total_seconds()
    return round(whole - recording.start + float(rest[0]), 6)


def span_of(
    label: Label, recording: Recording, stored: Stored, rate: float, date_order: str | None
) -> LabelledSpan:
    rate = model_rate(recording, rate)
    lasts = stored.length / rate
    start, end = (
        edge if time is None else _seconds_into(recording, time, date_order)
        for time, edge in ((label.start, 0.0), (label.end, lasts))
    )
    if label.duration is not None:
        end = start + _seconds_into(recording, label.duration, None)
    if not 0 <= start < lasts or end > lasts + min(_OVERRUN, lasts / 2) + 1 / rate:
        raise ValueError(
            f"{start:g} to {end:g} s lies outside {label.path.name}, which lasts {lasts:g} s; "
            "times count seconds from a file's first sample, unless their column names a unit"
        )
    first, stop = round(start * rate), round(max(min(end, lasts), 0) * rate)
    if stop <= first:
        raise ValueError(f"its end, {end:g} s, must lie after its start, {start:g} s")
    return LabelledSpan(stored, first, stop, label.target)


def _conflicts(rows: Sequence[PlacedSpan]) -> Iterator[tuple[PlacedSpan, PlacedSpan]]:
    """Rows of one file that overlap and have other targets, the earlier one first."""
    latest, *rest = sorted(rows, key=lambda row: (row.span.start, -row.span.stop))
    for row in rest:
        if row.span.start + 1 < latest.span.stop and np.any(row.span.target != latest.span.target):
            yield latest, row
        latest = max(latest, row, key=lambda each: each.span.stop)


def warn_of_nesting(files: Iterable[Sequence[PlacedSpan]]) -> None:
    """Sliding windows overlap, but a row inside another suggests that its times were not read."""
    for outer, inner in itertools.chain.from_iterable(map(_conflicts, files)):
        if inner.span.stop <= outer.span.stop:
            return _checks.warn(
                f"{outer.where} covers all of {inner.where}, with another target; give each row's "
                "part of its file in columns named start and end, and all its labels in that row"
            )


def stretches(
    rows: Sequence[PlacedSpan], fill: float, adds_up: bool
) -> list[tuple[str, LabelledSpan]]:
    """One file's runs of rows in one split, each with the file's `Timeline` as its target.

    Two runs part midway between rows.
    """
    for first, second in () if adds_up else _conflicts(rows):
        raise ValueError(
            f"{first.where} and {second.where} overlap, and differ; a frame has several labels "
            "only with task='multilabel'"
        )
    rows, stored = sorted(rows, key=lambda row: row.span.start), rows[0].span.stored
    timeline = Timeline([row.span for row in rows], fill, adds_up)
    runs = [(k, [row.span for row in run]) for k, run in itertools.groupby(rows, lambda r: r.split)]
    edges = [0]
    for (_, before), (_, after) in itertools.pairwise(runs):
        edges.append((min(max(s.stop for s in before), after[0].start) + after[0].start) // 2)
    pairs = zip(runs, itertools.pairwise([*edges, stored.length]), strict=True)
    return [(split, LabelledSpan(stored, a, b, timeline)) for (split, _), (a, b) in pairs if a < b]


def refuse_shared_samples(rows: Sequence[PlacedSpan]) -> None:
    """Of one recording, no sample may lie in two splits."""
    latest: dict[str, PlacedSpan] = {}  # for each split, the row that ends last so far
    for row in sorted(rows, key=lambda row: row.span.start):
        for other in latest.values():
            if other.split != row.split and other.span.stop > row.span.start:
                raise ValueError(
                    f"{other.where} and {row.where} share samples, but are in the splits "
                    f"{other.split} and {row.split}, which would flatter the scores"
                )
        latest[row.split] = max(row, latest.get(row.split, row), key=lambda row: row.span.stop)
