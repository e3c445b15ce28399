"""From a table's rows to the samples that they label."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hosst.io import ReadOptions, Recording
from torch_hosst.io.text import cells
from torch_hosst.training.labels import Label
from torch_hosst.training.store import Stored

_OVERRUN = 0.01  # of a recording's length, up to a second, by which a rounded end may lie beyond it


class LabelledSpan(NamedTuple):
    """Samples `start` to `stop` of a recording, and their target."""

    stored: Stored
    start: int
    stop: int
    target: Any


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
            own = self.targets[k, ..., None]
            part[...] = np.maximum(part, own) if self.adds_up else own
        return out


def _seconds_into(recording: Recording, time: float | str, options: ReadOptions) -> float:
    """A date that names no zone is in the recording's."""
    if not isinstance(time, str):
        return time
    if recording.date is None:
        raise ValueError(f"{time} is a date, and the file has none; give seconds")
    whole, rest = cells.parse_stamps([time], options.date_order, lambda _: "its time")
    if not re.search(r"(?i)(z|utc|gmt|:.*[-+]\d\d(:?\d\d)?)$", time):
        whole -= (recording.date.utcoffset() or datetime.timedelta()).total_seconds()
    return round(whole - recording.start + float(rest[0]), 6)


def span_of(
    label: Label, recording: Recording, stored: Stored, rate: float, options: ReadOptions
) -> LabelledSpan:
    lasts = stored.length / rate
    start, end = (
        edge if time is None else _seconds_into(recording, time, options)
        for time, edge in ((label.start, 0.0), (label.end, lasts))
    )
    if not 0 <= start < lasts or end > lasts + min(1, _OVERRUN * lasts) + 1 / rate:
        raise ValueError(
            f"{start:g} to {end:g} s lies outside {label.path.name}, which lasts {lasts:g} s; "
            "times count from a file's first sample"
        )
    first, stop = round(start * rate), round(max(min(end, lasts), 0) * rate)
    if stop <= first:
        raise ValueError(f"its end, {end:g} s, must lie after its start, {start:g} s")
    return LabelledSpan(stored, first, stop, label.target)


def stretches(
    rows: Sequence[tuple[LabelledSpan, str, str]], fill: float, adds_up: bool
) -> list[tuple[str, LabelledSpan]]:
    """One file's runs of rows in one split, each with the file's `Timeline` as its target.

    A row is its span, its split and its place in the table. Two runs part midway between rows.
    """
    rows = sorted(rows, key=lambda row: row[0].start)
    latest, stored = rows[0], rows[0][0].stored
    for row in () if adds_up else rows[1:]:
        if row[0].start + 1 < latest[0].stop and np.any(row[0].target != latest[0].target):
            raise ValueError(
                f"{latest[2]} and {row[2]} overlap, and differ; a frame has several labels only "
                "with task='multilabel'"
            )
        latest = max(latest, row, key=lambda each: each[0].stop)
    timeline = Timeline([row[0] for row in rows], fill, adds_up)
    runs = [(k, [row[0] for row in run]) for k, run in itertools.groupby(rows, lambda r: r[1])]
    edges = [0]
    for (_, before), (_, after) in itertools.pairwise(runs):
        edges.append((min(max(s.stop for s in before), after[0].start) + after[0].start) // 2)
    pairs = zip(runs, itertools.pairwise([*edges, stored.length]), strict=True)
    return [(split, LabelledSpan(stored, a, b, timeline)) for (split, _), (a, b) in pairs if a < b]
