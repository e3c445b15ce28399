"""A table of words and numbers whose columns are known by their names, such as one of labels."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from torch_hosst.io.formats.text import cells, workbook
from torch_hosst.io.formats.text.header import NO_UNIT
from torch_hosst.io.formats.text.rows import (
    COMMENT,
    MARKS,
    SPACES,
    NotTextError,
    Row,
    decode_lines,
    split_rows,
)
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.units import seconds_in

_TOP = 50  # rows among which the header is sought


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.casefold()).strip()


def _without_unit(title: str) -> str:
    """What is in brackets goes, and so does a last word that is a unit of time."""
    name = _plain(re.sub(r"[(\[].*", "", title))
    rest, _, last = name.rpartition(" ")
    return rest if rest and seconds_in(last) else name


def _places(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """Of the first name that is there. Case and marks do not count, nor then a unit after it."""
    forms = [list(map(form, header)) for form in (_plain, _without_unit)]
    for titles, name in itertools.product(forms, names):
        if found := [k for k, title in enumerate(titles) if title == _plain(name)]:
            return found
    return []


def _are_units(row: list[str], key: int) -> bool:
    """Of a table in whose column `key` every other row has a name."""
    is_bare = (
        key >= len(row) or re.fullmatch(r"([(\[].*[)\]])?", row[key]) or NO_UNIT.fullmatch(row[key])
    )
    has_unit = any(seconds_in(cell) or re.fullmatch(r"[(\[].*[)\]]", cell) for cell in row)
    is_blank = all(NO_UNIT.fullmatch(cell) for cell in row if cell)
    return bool(is_bare and (has_unit or is_blank)) and not any(map(cells.is_value, row))


def _readings(path: Path, options: ReadOptions) -> Iterator[tuple[str, list[Row], list[str]]]:
    """Each way to split the file, with its lines: by each delimiter, or with "" each sheet."""
    sheets = workbook.sheets_of(path) if path.suffix.lower() in workbook.SUFFIXES else None
    if sheets is not None:
        for sheet in sheets.values():
            rows = enumerate(zip(*sheet["columns"], strict=True), sheet["top"] + 1)
            yield "", [Row(k, k, list(row)) for k, row in rows], []
        return
    try:
        lines = decode_lines(path.read_bytes(), options.encoding)
    except NotTextError:
        raise ValueError("it holds bytes that are not text; save it as CSV or a workbook") from None
    shown = [COMMENT.sub("", line, 1) if COMMENT.match(line) else line for line in lines[:_TOP]]
    for delimiter in (*MARKS, ",", SPACES):
        yield delimiter, split_rows(lines, delimiter), lines
    for k in (k for k, line in enumerate(shown) if line != lines[k]):  # a header behind a #
        for delimiter in (*MARKS, ",", SPACES):
            yield delimiter, split_rows([*lines[:k], shown[k], *lines[k + 1 :]], delimiter), lines


class Records:
    """The rows below the first that names all the `needed` columns.

    `needed` and `optional` give, for each column, the names that it may have. A column that is
    needed is never taken for an optional one too.
    """

    def __init__(
        self,
        path: Path,
        needed: Mapping[str, Sequence[str]],
        optional: Mapping[str, Sequence[str]],
        options: ReadOptions,
    ) -> None:
        self.decimal = options.decimal
        self.header, rows = self._find(path, needed, options)
        self.places, self.word = dict[str, int](), "line" if self.delimiter else "row"
        taken = {k for names in needed.values() for k in _places(self.header, names)}
        others = ["" if k in taken else title for k, title in enumerate(self.header)]
        for key, names in {**optional, **needed}.items():
            if len(found := _places(self.header if key in needed else others, names)) > 1:
                raise ValueError(f"{len(found)} columns are named {self.header[found[0]]!r}")
            self.places |= {key: found[0]} if found else {}
        self.rows = [row for row in rows if any(row.cells) and row.cells != self.header]
        self.units = [""] * len(self.header)
        first = self.places[next(iter(needed))]
        if self.rows and _are_units(self.rows[0].cells, first):
            self.units = self.rows.pop(0).cells + self.units
        if not self.rows:
            raise ValueError("it has no rows below its header")
        width = max(k for k, cell in enumerate(self.header, 1) if cell)
        for index, row in enumerate(self.rows):
            if any(row.cells[width:]):
                raise ValueError(
                    f"{self.where(index)} has {len(row.cells)} cells and the header has {width}; "
                    f"put quotes round a cell that holds {self.delimiter!r}"
                )
            # A note may have several lines, but not as many delimiters as a whole row.
            if row.last > row.first and any(
                "\n" in cell
                if k in self.places.values()
                else cell.count(self.delimiter) >= width - 1
                for k, cell in enumerate(row.cells)
            ):
                raise ValueError(f"a quote on {self.where(index)} swallows the rows below it")

    def _find(
        self, path: Path, needed: Mapping[str, Sequence[str]], options: ReadOptions
    ) -> tuple[list[str], list[Row]]:
        nearest: tuple[int, int, list[str]] = (-1, 0, [])
        for delimiter, rows, lines in _readings(path, options):
            for k, row in enumerate([row for row in rows if any(row.cells)][:_TOP]):
                found = sum(bool(_places(row.cells, names)) for names in needed.values())
                if found == len(needed):
                    self.delimiter = delimiter
                    if delimiter:  # Below the header, a first cell may begin with # or %.
                        below = [""] * row.last + lines[row.last :]
                        return row.cells, split_rows(below, delimiter, comments=False)
                    return row.cells, rows[rows.index(row) + 1 :]
                nearest = max(nearest, (found, len(row.cells) * (k == 0), row.cells))
        missing = next(n[0] for n in needed.values() if not _places(nearest[2], n))
        listed = ", ".join(map(repr, nearest[2][:12])) or "none"
        raise ValueError(f"it has no column {missing!r}; its columns are {listed}")

    def other_columns(self) -> dict[int, list[str]]:
        """The cells of those that no key has taken, by their place."""
        others = set(range(len(self.header))) - set(self.places.values())
        return {place: self._column(place) for place in sorted(others)}

    def where(self, row: int) -> str:
        return f"{self.word} {self.rows[row].first}"

    def _column(self, place: int) -> list[str]:
        return [row.cells[place] if place < len(row.cells) else "" for row in self.rows]

    def words(self, key: str) -> list[str]:
        """All empty if there is no such column."""
        return self._column(self.places[key]) if key in self.places else [""] * len(self.rows)

    def title(self, key: str) -> str:
        return f"{self.header[self.places[key]]} {self.units[self.places[key]]}".strip()

    def numbers(self, key: str, column: Sequence[str] | None = None) -> np.ndarray:
        """NaN where a cell is empty. Units in the cells may differ only by a prefix."""
        column = self.words(key) if column is None else column
        bare, units = zip(*map(cells.split_unit, column), strict=True)
        others = map(self._column, range(len(self.header)))
        mark = self.decimal or cells.column_mark(bare, others, self.delimiter, self.where)
        unit = Counter(filter(None, units)).most_common(1)
        return cells.parse_in_unit(column, unit[0][0] if unit else "", mark or ".", self.where)
