"""A table of words and numbers whose columns are known by their names, such as one of labels."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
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
from torch_hosst.io.units import has_word, seconds_in

_TOP = 50  # rows among which the header is sought

Reading = tuple[str, list[Row], list[str]]
Test = Callable[[list[str]], bool]  # of a row's cells


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.casefold()).strip()


def _spaced(title: str) -> str:
    return re.sub("(?<=[a-z])(?=[A-Z])", " ", title)


def _without_unit(title: str) -> str:
    """What is in brackets goes, and so does a last word that is a unit of time, or samples."""
    name = _plain(re.sub(r"[(\[].*", "", _spaced(title)))
    rest, _, last = name.rpartition(" ")
    return rest if rest and (seconds_in(last) or has_word(last, "samples?")) else name


def places_in(header: Sequence[str], names: Sequence[str]) -> list[int]:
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


def _readings(path: Path, options: ReadOptions) -> Iterator[Reading]:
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
    """The rows below a table's header, which the first test that any row passes finds.

    Args:
        path, options: of the file.
        is_header: for a row that surely is the header.
        is_record: for a first row that shows there to be none. The columns are then numbered.
        may_be_header: for any other.
        needed: names, of which an error gives the one that is missing.
    """

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        is_header: Test,
        is_record: Test,
        may_be_header: Test,
        needed: Sequence[str],
    ) -> None:
        self.decimal, self.has_header = options.decimal, True
        readings, *again = itertools.tee(_readings(path, options), 4)
        found = self._below(readings, is_header) or self._numbered(again[0], is_record)
        if not (found := found or self._below(again[1], may_be_header)):
            raise _lacking(again[2], needed)
        (self.header, rows), self.word = found, "line" if self.delimiter else "row"
        self.rows = [row for row in rows if any(row.cells) and row.cells != self.header]
        self.units = [""] * len(self.header)
        width = max(k for k, cell in enumerate(self.header, 1) if cell)
        for index, row in enumerate(self.rows):
            if any(row.cells[width:]):
                raise ValueError(
                    f"{self.where(index)} has {len(row.cells)} cells and the header has {width}; "
                    f"put quotes round a cell that holds {self.delimiter!r}"
                )
        self._refuse_empty()

    def _refuse_empty(self) -> None:
        if not self.rows:
            raise ValueError("it has no rows below its header")

    def _below(self, readings: Iterator[Reading], test: Test) -> tuple[list[str], list[Row]] | None:
        for delimiter, rows, lines in readings:
            self.delimiter = delimiter
            for row in (row for row in _top(rows) if test(row.cells)):
                if self.delimiter:  # Below the header, a first cell may begin with # or %.
                    below = [""] * row.last + lines[row.last :]
                    return row.cells, split_rows(below, self.delimiter, comments=False)
                _refuse_more_sheets(readings, test)
                return row.cells, rows[rows.index(row) + 1 :]
        return None

    def _numbered(
        self, readings: Iterator[Reading], test: Test
    ) -> tuple[list[str], list[Row]] | None:
        for delimiter, rows, lines in readings:
            self.delimiter = delimiter
            rows = split_rows(lines, self.delimiter, comments=False) if self.delimiter else rows
            if (top := _top(rows)) and test(top[0].cells):
                _refuse_more_sheets(iter(()) if delimiter else readings, test)
                self.has_header = False
                return [str(k + 1) for k in range(len(top[0].cells))], rows
        return None

    def take_units(self, key: int) -> None:
        """From the first row, if that gives them. Every other row has a name in column `key`."""
        if self.has_header and _are_units(self.rows[0].cells, key):
            self.units = self.rows.pop(0).cells + self.units
        self._refuse_empty()

    def keep_to_one_line(self, places: Collection[int], is_record: Test) -> None:
        """Any other cell may have several lines, unless they look like rows."""
        for index, row in enumerate(self.rows):
            for k, cell in enumerate(row.cells if row.last > row.first else ()):
                lines = [line.split(self.delimiter) for line in cell.split("\n")]
                is_long = sum(map(len, lines)) - len(lines) >= len(self.header) - 1
                if (len(lines) > 1 and k in places) or is_long or any(map(is_record, lines)):
                    raise ValueError(f"a quote on {self.where(index)} swallows the rows below it")

    def place_of(self, name: str) -> int:
        if len(found := places_in(self.header, [name])) > 1:
            raise ValueError(f"{len(found)} columns are named {name!r}")
        if not found:
            raise ValueError(_no_column(name, self.header))
        return found[0]

    def where(self, row: int) -> str:
        return f"{self.word} {self.rows[row].first}"

    def column(self, place: int) -> list[str]:
        return [row.cells[place] if place < len(row.cells) else "" for row in self.rows]

    def title(self, place: int) -> str:
        """In separate words, with its unit."""
        return f"{_spaced(self.header[place])} {self.units[place]}".strip()

    def numbers(self, place: int, column: Sequence[str] | None = None) -> np.ndarray:
        """NaN where a cell is empty. Units in the cells may differ only by a prefix."""
        column = self.column(place) if column is None else column
        bare, units = zip(*map(cells.split_unit, column), strict=True)
        others = map(self.column, range(len(self.header)))
        mark = self.decimal or cells.column_mark(bare, others, self.delimiter, self.where)
        unit = Counter(filter(None, units)).most_common(1)
        return cells.parse_in_unit(column, unit[0][0] if unit else "", mark or ".", self.where)

    def refuse(self, is_bad: Sequence[bool] | np.ndarray, place: int, what: str) -> None:
        if len(bad := np.flatnonzero(is_bad)):
            others = f" ({len(bad)} rows in all)" if len(bad) > 1 else ""
            raise ValueError(
                f"{self.where(bad[0])}: {self.header[place]} must be {what}, got "
                f"{self.column(place)[bad[0]]!r}{others}"
            )


def _top(rows: list[Row]) -> list[Row]:
    return list(itertools.islice((row for row in rows if any(row.cells)), _TOP))


def _refuse_more_sheets(sheets: Iterator[Reading], test: Test) -> None:
    if any(test(row.cells) for _, rows, _ in sheets for row in _top(rows)):
        raise ValueError("several of its sheets hold labels; put them all on one")


def _no_column(name: str, header: Sequence[str]) -> str:
    listed = ", ".join(map(repr, header[:12])) or "none"
    return f"it has no column {name!r}; its columns are {listed}"


def _lacking(readings: Iterator[Reading], needed: Sequence[str]) -> ValueError:
    """For the row that comes nearest to being the header."""
    tried = [
        (
            sum(bool(places_in(row.cells, [name])) for name in needed),
            len(row.cells) * (k == 0),
            row.cells,
        )
        for _, rows, _ in readings
        for k, row in enumerate(_top(rows))
    ]
    header = max(tried, default=(0, 0, []))[2]
    missing = [name for name in needed if not places_in(header, [name])]
    return ValueError(_no_column(missing[0] if missing else "file", header))
