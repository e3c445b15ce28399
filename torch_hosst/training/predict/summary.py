"""The table of all the predictions in a folder. A run replaces only the rows of its own files."""

import csv
import os
import sys
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst.io.outputs import Names, atomic_files, csv_text, printable
from torch_hosst.training.model import Model
from torch_hosst.training.predict.results import Result

_TEXT: dict[str, Any] = {"newline": "", "errors": "surrogateescape"}


def _when(model: Model, has_windows: bool) -> dict[str, str]:
    """The columns of times, and the members that hold them."""
    if model.per_frame:
        return {"time": "times"}
    return {"start": "times", "end": "ends"} if has_windows else {}


def _header(model: Model, has_windows: bool) -> list[str]:
    label = ["label"] if model.classes and model.task != "regression" else []
    outputs = model.classes or [f"output_{k + 1}" for k in range(model.outputs)]
    return ["file", "channel", *_when(model, has_windows), *label, *map(csv_text, outputs)]


def _rows(model: Model, has_windows: bool, source: str, result: Result) -> Iterator[list[Any]]:
    names, when = [] if model.task == "regression" else model.classes, _when(model, has_windows)
    scores = result["predictions"][:, : len(model.classes) or None]
    channels = result["channel"] if when else range(1, len(scores) + 1)
    times = (result[key].round(9) for key in when.values())
    for row, channel, *moment in zip(scores, channels, *times, strict=True):
        chosen = np.flatnonzero(row > 0.5) if model.task == "multilabel" else [row.argmax()]
        label = [csv_text(";".join(names[k] for k in chosen))] if names else []
        yield [csv_text(source), "all" if model.inputs.channels else channel, *moment, *label, *row]


def _earlier(path: Path, header: list[str], redone: Collection[str]) -> tuple[list[str], list[Any]]:
    """The header with any columns that only the kept rows have, and those rows under it."""
    if not path.is_file():
        return header, []
    with path.open(encoding="utf-8-sig", **_TEXT) as file:
        before, *rows = list(csv.reader(file)) or [header]
    if before[:2] != header[:2]:
        aside = path.with_stem(Names(path.parent, [path]).stem(path, [path.suffix], Path.exists))
        print(
            printable(f"torch-hosst: moved another {path} to {path.rename(aside)}"), file=sys.stderr
        )
        return header, []
    places = {os.path.realpath(csv_text(source)) for source in redone}
    stay = {
        name for name in {row[0] for row in rows if row} if os.path.realpath(name) not in places
    }
    if stay:
        print(f"{path.name} keeps its earlier rows for {len(stay)} other files")
    kept = [row for row in rows if row and row[0] in stay]
    if before == header or not kept:
        return header, kept
    header = header + [name for name in before if name not in header]
    cells = (dict(zip(before, row, strict=False)) for row in kept)
    return header, [[each.get(name, "") for name in header] for each in cells]


def write_summary(
    path: Path,
    model: Model,
    has_windows: bool,
    sources: Collection[str],
    results: Iterable[Result],
) -> None:
    """There is a result for each of the sources. With none, the table is left as it is."""
    if not sources and path.exists():
        return
    header, kept = _earlier(path, _header(model, has_windows), sources)
    with atomic_files() as scratch, scratch(path).open("w", encoding="utf-8", **_TEXT) as file:
        table = csv.writer(file)
        table.writerows([header, *kept])
        for source, result in zip(sources, results, strict=True):
            rows = _rows(model, has_windows, source, result)
            table.writerows(row + [""] * (len(header) - len(row)) for row in rows)
