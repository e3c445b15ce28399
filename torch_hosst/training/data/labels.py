"""A table of labels, as the spans of recordings that it names and their targets."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_hosst import _checks
from torch_hosst.io import ReadOptions
from torch_hosst.io.formats.text import cells
from torch_hosst.io.formats.text.records import Records
from torch_hosst.io.units import has_word, seconds_in

_FILE = ("file", "filename", "file name", "path", "file path", "filepath")
_EDGES = {
    "start": ("start", "onset", "begin"),
    "end": ("end", "stop", "finish"),
    "offset": ("offset",),
}
_FORMS = ("{}", "{} time", "{}time", "time {}", "t {}", "t{}")
_SUBJECTS = ("subject", "patient", "participant", "speaker", "person", "user", "animal")
_OPTIONAL = {
    **{key: [form.format(n) for n in names for form in _FORMS] for key, names in _EDGES.items()},
    **{key: [key] for key in ("duration", "group", "split")},
    "subject": [name + end for name in _SUBJECTS for end in ("", " id", "id")],
}
_SPLITS = {"train": "train(ing)?", "val": "val|valid|validation|dev", "test": "test(ing)?"}
_FLAGS = {1: r"1([.,]0*)?|true|yes|y|x|wahr|ja", 0: r"0([.,]0*)?|false|no|n|falsch|nein|"}
_NO_LABEL = ("", "?", "nan", "n/a", "#n/a", "#nv", "null")


class Label(NamedTuple):
    """One row. A time is in seconds into the file, a date and time, or None for the file's edge.

    A `duration`, in seconds, stands in place of the `end`. The `subject` is only for warnings, and
    reads like "patient '7'".
    """

    where: str
    path: Path
    start: float | str | None
    end: float | str | None
    duration: float | None
    group: str
    subject: str
    split: str
    target: np.ndarray


def _path(folder: Path, cell: str, where: str) -> Path:
    if not cell:
        raise ValueError(f"{where} names no file")
    names = (cell, cell.replace("\\", "/"))
    forms = [unicodedata.normalize(form, name) for name in names for form in ("NFC", "NFD")]
    for name in (cell, *forms):
        with contextlib.suppress(OSError):
            if (folder / name).is_file():
                return (folder / name).resolve()
    raise ValueError(f"{where}: there is no file {folder / cell}")


def _span_columns(table: Records, needed: Iterable[str]) -> list[str | None]:
    """The keys of those that give the start, the end and the duration.

    Beside an onset, an offset is the end. Beside an end or a duration, it is the start.
    """
    has = table.places.keys()
    start = "start" if "start" in has else None
    length: str | None = next((key for key in ("end", "duration") if key in has), None)
    if not start and length == "duration" and "offset" not in has:
        length = None  # It is the whole file's, and may be rounded.
    if "offset" in has and bool(start) != bool(length):
        start, length = start or "offset", length or "offset"
    used = {table.places[key] for key in (start, length, *needed) if key}
    words = [word for names in _EDGES.values() for word in names]
    for k, title in enumerate(() if start and length else table.header):
        if k not in used and has_word(re.sub("(?<=[a-z])(?=[A-Z])", " ", title), "|".join(words)):
            _checks.warn(
                f"the column {title!r} is not read; the part of a file that a row labels is given "
                "by columns named start and end, in seconds"
            )
    return [start, None, length] if length == "duration" else [start, length, None]


def _times(table: Records, key: str | None) -> list[Any]:
    if key is None:
        return [None] * len(table.rows)
    column, title = table.words(key), table.title(key)
    if re.search(r"(?i)sample|index|frame", title):
        raise ValueError(f"the column {title!r} must be in seconds, or another unit of time")
    parts = [("", "") if cells.is_stamp(cell) else cells.split_unit(cell) for cell in column]
    found: list[float | str | None] = []
    for row, value in enumerate(table.numbers(key, [text for text, _ in parts]).tolist()):
        unit = seconds_in(parts[row][1] or title)
        if parts[row][1] and not unit:
            raise ValueError(f"{table.where(row)}: {column[row]!r} is not a time")
        if not cells.is_stamp(column[row]):
            found.append(None if math.isnan(value) else value * (unit or 1))
        elif ":" in column[row][:3]:  # such as 0:01:30, which counts from the file's start
            whole, rest = cells.parse_stamps([column[row]], None, lambda _, k=row: table.where(k))  # type: ignore[misc]
            found.append(whole + float(rest[0]))
        elif key == "duration":
            raise ValueError(f"{table.where(row)}: {column[row]!r} is not a duration")
        else:
            found.append(column[row])
    return found


def _word(cell: str) -> str:
    """A spreadsheet may write the label or group 1 as 1.0."""
    return re.sub(
        r"^([-+]?\d+)[.,]0+$", r"\1", " ".join(unicodedata.normalize("NFC", cell).split())
    )


def _split(cell: str, where: str) -> str:
    for name, pattern in _SPLITS.items():
        if re.fullmatch(pattern, cell.lower()):
            return name
    raise ValueError(f"{where}: the split must be train, val or test, got {cell!r}")


def _split_cells(table: Records) -> list[str]:
    """Of the column `split`, or else of one that says train and test, whatever its name."""
    if "split" in table.places:
        return table.words("split")
    found = {}
    for place, column in table.other_columns().items():
        said = {
            k for cell in set(column) for k in _SPLITS if re.fullmatch(_SPLITS[k], cell.lower())
        }
        if "train" in said and len(said) > 1:
            found[table.header[place]] = column
    if len(found) > 1:
        raise ValueError(f"the columns {list(found)} each give a split; name one of them split")
    return next(iter(found.values()), table.words("split"))


def _flag(cell: str) -> int | None:
    return next((k for k, words in _FLAGS.items() if re.fullmatch(words, cell.lower())), None)


def _in_order(names: set[str]) -> list[str]:
    """Numbers by their value. Names that differ only in case or a full stop get a warning."""
    seen: dict[str, str] = {}
    for name in sorted(names):
        if (twin := seen.setdefault(name.casefold().rstrip(".!"), name)) != name:
            _checks.warn(f"the labels {twin!r} and {name!r} are taken as two")
    are_numbers = all(re.fullmatch(r"[-+]?\d+(\.\d+)?", name) for name in names)
    return sorted(sorted(names), key=float if are_numbers else None)


def _refuse(table: Records, is_bad: Sequence[bool] | np.ndarray, key: str, what: str) -> None:
    if len(bad := np.flatnonzero(is_bad)):
        cell = table.words(key)[bad[0]]
        others = f" ({len(bad)} rows in all)" if len(bad) > 1 else ""
        raise ValueError(
            f"{table.where(bad[0])}: {table.title(key)} must be {what}, got {cell!r}{others}"
        )


def _targets(
    table: Records, names: Sequence[str], task: str, extra: Sequence[str]
) -> tuple[list[str], np.ndarray]:
    keys = [f"target {name}" for name in names]
    if task == "regression":
        values = np.stack([table.numbers(key) for key in keys], 1)
        for key, column in zip(keys, values.T, strict=True):
            _refuse(table, ~np.isfinite(column), key, "a number")
        return list(names), values.astype(np.float32)
    words = [_word(cell) for cell in table.words(keys[0])]
    if task == "classification":
        _refuse(table, [word.lower() in _NO_LABEL for word in words], keys[0], "a label")
        classes = _in_order({*words, *extra})
        numbers = {name: k for k, name in enumerate(classes)}
        return classes, np.array([numbers[word] for word in words], np.int64)
    flags = [list(map(_flag, table.words(key))) for key in keys]
    if len(keys) == 1 and None in flags[0]:
        sets = [set(filter(None, map(str.strip, re.split("[;|,]", word)))) for word in words]
        classes = _in_order(set().union(*sets))
        return classes, np.array(
            [[name in labels for name in classes] for labels in sets], np.float32
        )
    for key, own in zip(keys, flags, strict=True):
        _refuse(table, [flag is None for flag in own], key, "0 or 1")
    return list(names), np.array(flags, np.float32).T


def read_labels(
    path: Path, targets: Sequence[str], task: str, options: ReadOptions, extra: Sequence[str]
) -> tuple[list[str], list[Label]]:
    """The names of the outputs, with the `extra` classes among them; and the rows."""
    needed = {"file": _FILE} | {f"target {name}": (name,) for name in targets}
    table = Records(path, needed, _OPTIONAL, options)
    names, values = _targets(table, targets, task, extra)
    groups, splits = table.words("group"), _split_cells(table)
    subjects = [c and f"{table.title('subject')} {_word(c)!r}" for c in table.words("subject")]
    spans = list(zip(*(_times(table, key) for key in _span_columns(table, needed)), strict=True))
    if any(groups):
        _refuse(table, [not cell for cell in groups], "group", "given")
    paths, has_splits = dict[str, Path](), any(splits)
    labels, spellings = [], dict[str, str]()  # "Pump 1" and "pump 1" are one group.
    for row, cell in enumerate(table.words("file")):
        where = table.where(row)
        paths[cell] = paths.get(cell) or _path(path.parent, cell, where)
        split = _split(splits[row], where) if has_splits else ""
        (start, end, duration), subject = spans[row], subjects[row]
        group = spellings.setdefault(_word(groups[row]).casefold(), _word(groups[row]))
        labels.append(
            Label(where, paths[cell], start, end, duration, group, subject, split, values[row])
        )
    return names, labels
