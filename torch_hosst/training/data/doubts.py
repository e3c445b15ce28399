"""Columns with no role that could be a group or a span. To ignore one would mislead in silence."""

import contextlib
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from torch_hosst.io import Recording
from torch_hosst.io.units import has_word, seconds_in
from torch_hosst.training.data.columns import Roles
from torch_hosst.training.data.labels import Label, clock_seconds
from torch_hosst.training.data.targets import flag_of, word_of

_OPENED = 8  # files whose lengths are compared with a column
_EDGES = "start|onset|begin|end|stop|finish|offset|duration|samples?"
_NOTES = "notes?|comments?|remarks?|description"
_MOST_WORDS = 3  # in the name of a group


def _could_be_group(title: str, column: Sequence[str], labels: Sequence[Label]) -> bool:
    """It has a name on nearly every row, which several files share, and is no mere class."""
    names = [word_of(cell).casefold() for cell in column]
    files, by_target = defaultdict[str, set[Path]](set), defaultdict[bytes, set[str]](set)
    for name, label in zip(names, labels, strict=True):
        files[name].add(label.path)
        by_target[label.target.tobytes()].add(name)
    is_note = has_word(title, _NOTES) or 4 * names.count("") > len(names)
    is_note = is_note or any(len(name.split()) > _MOST_WORDS for name in files)
    is_measured = any(re.fullmatch(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?", name) for name in files)
    is_flag = all(flag_of(name) is not None for name in files)
    is_shared = len(files) > 1 and any(len(paths) > 1 for name, paths in files.items() if name)
    # A number that is the same for a whole source, such as its age, does not make that a class.
    has_classes = all(not row.target.ndim or np.isin(row.target, (0, 1)).all() for row in labels)
    changes = sum(map(len, files.values())) > len({label.path for label in labels})
    is_class = (has_classes or changes) and all(len(each) == 1 for each in by_target.values())
    return is_shared and not (is_note or is_measured or is_flag or is_class)


def _groups(columns: Roles, labels: Sequence[Label]) -> list[int]:
    table, splits = columns.table, [label.split for label in labels]
    found = [k for k in columns.others if _could_be_group(table.header[k], table.column(k), labels)]
    if "val" not in splits:
        return found
    # No row is left to hold out, so only a name in two splits matters.
    pairs = {k: set(zip(table.column(k), splits, strict=True)) for k in found}
    return [k for k in found if len(pairs[k]) > len(set(table.column(k)))]


def _amounts(columns: Roles, place: int) -> np.ndarray | None:
    """Its cells as numbers, if none is negative and the title names no other unit than of time."""
    title, column = columns.table.title(place), columns.table.column(place)
    if re.search(r"[(\[]", title) and not (seconds_in(title) or has_word(title, _EDGES)):
        return None
    clocks = [clock_seconds(cell) for cell in column]
    with contextlib.suppress(ValueError):
        values = np.array(clocks) if None not in clocks else columns.table.numbers(place)
        return values if (values >= 0).all() and values.any() else None
    return None


def _fits(values: np.ndarray, title: str, lasts: np.ndarray, rates: np.ndarray) -> bool:
    """Whether they could be places inside their files, as seconds, milliseconds or samples."""
    shares = [values * (seconds_in(title) or 1) / lasts]
    if (values % 1 == 0).all():  # Small whole numbers are far more often counts or codes.
        others = values / 1000 / lasts, values / rates / lasts
        shares += [each for each in others if each.max() > 0.25 or has_word(title, _EDGES)]
    is_whole = any((abs(each - 1) < 0.05).all() for each in shares)
    return not is_whole and any(each.max() <= 1.1 for each in shares)


def _spans(
    columns: Roles, labels: Sequence[Label], opened: Callable[[Path], Recording]
) -> list[int]:
    table, has = columns.table, columns.places.keys()
    lacks = [columns.is_open("start"), columns.is_open("end") and columns.is_open("duration")]
    if not any(lacks) or columns.given.get("start", "") is None:
        return []
    amounts = {k: values for k in columns.others if (values := _amounts(columns, k)) is not None}
    recordings = {}
    for path in list(dict.fromkeys(label.path for label in labels))[: _OPENED * bool(amounts)]:
        with contextlib.suppress(ValueError):  # It is reported when all the files are read.
            recordings[path] = opened(path)
    if not (rows := [k for k, label in enumerate(labels) if label.path in recordings]):
        return []
    rates = np.array([recordings[labels[k].path].sample_rate for k in rows])
    lasts = np.array([recordings[labels[k].path].length for k in rows]) / rates
    fitting = [k for k, v in amounts.items() if _fits(v[rows], table.title(k), lasts, rates)]
    paths, is_half = [label.path for label in labels], not has.isdisjoint(("start", "end"))
    found = set()
    for k in fitting:
        tells_rows_apart = len(set(zip(paths, amounts[k], strict=True))) > len(set(paths))
        if is_half or tells_rows_apart or has_word(table.title(k), _EDGES):
            found.add(k)
    for a, b in itertools.pairwise(fitting):
        ends = (amounts[a] + amounts[b])[rows]
        is_pair = (amounts[a] < amounts[b]).all() or _fits(ends, table.title(b), lasts, rates)
        found |= {a, b} if b == a + 1 and is_pair else set()
    return sorted(found)


def refuse_doubts(
    columns: Roles, labels: Sequence[Label], opened: Callable[[Path], Recording]
) -> None:
    """One error names them all, with the argument that settles each."""
    header, doubts = columns.table.header, []
    spans = _spans(columns, labels, opened)
    if spans:
        roles = [role for role in ("start", "end") if columns.is_open(role)]
        example = dict(zip(roles, (header[k] for k in spans), strict=False))
        doubts.append((spans, "give the part of its file that a row labels", example))
    if groups := _groups(columns, labels) if columns.is_open("group") else []:
        meaning = "tell which rows have one source, and so must share a split"
        doubts.append((groups, meaning, {"group": header[groups[0]]}))
    lines = [
        f"the column {' or '.join(repr(header[k]) for k in places)} could {meaning}. If so, say it "
        f"as in columns={example}; if not, give columns={ {next(iter(example)): None} }"
        for places, meaning, example in doubts
    ]
    if lines:
        raise ValueError("\n".join(lines))
