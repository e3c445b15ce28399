"""The rows of a table of labels, as the parts of recordings that they name."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hosst.io.formats.text import cells
from torch_hosst.io.formats.text.records import Records
from torch_hosst.io.units import has_word, seconds_in
from torch_hosst.training.data.columns import Roles, split_named
from torch_hosst.training.data.files import Finder
from torch_hosst.training.data.targets import word_of


class Samples(float):
    """A time that counts samples, at its file's own rate."""


Time = float | str | None  # seconds or `Samples` into a file, a date and time, or the file's edge


class Label(NamedTuple):
    """One row. `name` is its file's, from the root. A `duration` stands in place of the `end`."""

    where: str
    path: Path
    name: str
    target: np.ndarray
    group: str = ""
    split: str = ""
    start: Time = None
    end: Time = None
    duration: Time = None


def clock_seconds(cell: str) -> float | None:
    """Of 1:30, which is a minute and a half, or of 0:01:30.5."""
    if not re.fullmatch(r"(\d+:){1,2}\d\d?([.,]\d+)?", cell):
        return None
    parts = reversed(cell.replace(",", ".").split(":"))
    return sum(float(part) * 60**k for k, part in enumerate(parts))


def _times(table: Records, place: int | None) -> list[Time]:
    if place is None:
        return [None] * len(table.rows)
    column, title = table.column(place), table.title(place)
    if has_word(title, "frames?"):
        raise ValueError(
            f"the column {title!r} must count seconds, another unit of time, or samples"
        )
    parts = [("", "") if cells.is_stamp(cell) else cells.split_unit(cell) for cell in column]
    numbers, found = table.numbers(place, [text for text, _ in parts]).tolist(), list[Time]()
    kind = Samples if has_word(title, "samples?|index|idx") else float
    for row, (cell, (_, unit), value) in enumerate(zip(column, parts, numbers, strict=True)):
        if unit and not seconds_in(unit):
            raise ValueError(f"{table.where(row)}: {cell!r} is not a time")
        if cells.is_stamp(cell):
            found.append(cell if (seconds := clock_seconds(cell)) is None else seconds)
        else:
            found.append(
                None if math.isnan(value) else kind(value * (seconds_in(unit or title) or 1))
            )
    return found


def _spans(columns: Roles) -> list[tuple[Time, Time, Time]]:
    table, places = columns.table, columns.places
    starts, ends, durations = (_times(table, places.get(k)) for k in ("start", "end", "duration"))
    if "duration" in places:
        table.refuse(
            [isinstance(each, str) for each in durations], places["duration"], "a duration"
        )
    elif columns.first is not None and "end" in places:
        lasts = table.numbers(places["end"]) - table.numbers(columns.first)
        ends, durations = durations, lasts.tolist()
    return list(zip(starts, ends, durations, strict=True))


def read_labels(columns: Roles, targets: np.ndarray, finder: Finder) -> list[Label]:
    table, spans = columns.table, _spans(columns)
    groups = [word_of(cell) for cell in columns.cells("group")]
    if any(groups):
        table.refuse([not cell for cell in groups], columns.places["group"], "given")
    splits = [split_named(cell) or "" for cell in columns.cells("split")]
    if any(columns.cells("split")):
        table.refuse([not each for each in splits], columns.places["split"], "train, val or test")
    files, names, labels = dict[str, Path](), dict[Path, str](), []
    spellings: dict[str, str] = {}  # "Pump 1" and "pump 1" are one group.
    for row, cell in enumerate(columns.cells("file")):
        if cell not in files:
            files[cell] = (found := finder.find(cell, table.where(row))).resolve()
            names.setdefault(files[cell], finder.name_of(found))
        path, group = files[cell], spellings.setdefault(groups[row].casefold(), groups[row])
        labels.append(
            Label(
                table.where(row), path, names[path], targets[row], group, splits[row], *spans[row]
            )
        )
    return labels
