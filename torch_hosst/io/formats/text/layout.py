"""Columns of text, as instruments, spreadsheets and people save them: guessing the layout."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from torch_hosst.io.clock import Clock, settle
from torch_hosst.io.formats.text import cells
from torch_hosst.io.formats.text.header import NO_UNIT, names_and_units, stated_rates
from torch_hosst.io.formats.text.rows import (
    COMMENT,
    MARKS,
    NONE,
    SPACES,
    NotTextError,
    Row,
    decode_lines,
    split_rows,
    without_cut_number,
)
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source
from torch_hosst.io.table import Column, choose_columns

SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc")

_BLANK = re.compile(r"[\s,;|\"]*")
_FEWEST_NUMBERS = 0.1  # of the cells of a column that could be the signal
_PROBE = 200  # rows that decide the layout
_SPACING = 2  # So many blank lines together may be for the eye; more are lost samples.


def _spread(rows: list[Row]) -> list[Row]:
    """Some rows from all over the second half, which is clear of any header."""
    return rows[len(rows) // 2 :: len(rows) // (2 * _PROBE) + 1]


def find_delimiter(lines: Sequence[str], options: ReadOptions) -> str:
    lines = [line for line in lines if not _BLANK.fullmatch(line) and not COMMENT.match(line)]
    if not lines:
        raise ValueError("the file holds no data")

    def score(delimiter: str) -> tuple[float, float]:
        # Only from the top can a tokenizer know whether it is inside quotes.
        rows = [row.cells for row in _spread(split_rows(lines[: 100 * _PROBE], delimiter))]
        if delimiter != NONE and np.mean([len(row) > 1 for row in rows]) < 0.75:
            return 0.0, 0.0
        values = [
            [cells.is_value(c) for c in row if c.lower() not in cells.MISSING] for row in rows
        ]
        values = [row for row in values if row] or [[False]]
        some, every = (float(np.mean([test(row) for row in values])) for test in (any, all))
        return round(some, 1), round(every, 1)

    commas = () if options.decimal == "," else (",",)
    scores = {delimiter: score(delimiter) for delimiter in (*MARKS, *commas, SPACES, NONE)}
    marked = [delimiter for delimiter in MARKS if scores[delimiter][0] > 0.5]
    best = max(marked or scores, key=scores.__getitem__)
    if scores[best][0] < 0.5:
        raise NotTextError
    probe = lines[len(lines) // 2 :][:_PROBE]
    pattern = r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*"
    if best != "," or options.decimal or not all(re.fullmatch(pattern, line) for line in probe):
        return best
    # Lines like 12,5 are one number or two. A header, or a first column that counts, tells which.
    header = [line for line in lines[:_PROBE] if not cells.is_value(line.strip())][-1:]
    rows = [row.cells for row in split_rows(probe, ",")]
    if any(len(row) == 1 for row in rows) or any(re.match(r"0\d", row[-1]) for row in rows):
        return NONE
    steps = set(np.diff([int(row[0]) for row in rows]))
    if (header and len(split_rows(header, ",")[0].cells) == 2) or (
        len(steps) == 1 and min(steps) > 0
    ):
        return ","
    raise ValueError(
        f"{probe[0].strip()!r} could be one number or two; give --decimal , or --decimal ."
    )


class _Sheet:
    """The data rows of a text, the empty ones among them, and what stands above them."""

    def __init__(self, lines: list[str], options: ReadOptions, is_sheet: bool) -> None:
        self.options, self.word = options, "row" if is_sheet else "line"
        self.delimiter = "\t" if is_sheet else find_delimiter(lines, options)
        everything = split_rows(lines, self.delimiter)
        rows = [row for row in everything if any(row.cells)]
        probe = [row.cells for row in _spread(rows)]
        width = Counter(map(len, probe)).most_common(1)[0][0]
        while width > 1 and not any(len(row) >= width and row[width - 1] for row in probe):
            width -= 1  # a delimiter at the end of every line
        self.numeric, self.units, self.has_words = [], [], []
        for column in zip(*((row + [""] * width)[:width] for row in probe), strict=True):
            given = [cell for cell in column if cell.lower() not in cells.MISSING] or [""]
            self.numeric.append((share := np.mean([cells.is_value(cell) for cell in given])) > 0.5)
            # A signal may be mostly marks such as OVER or <0.01, and must then not be passed over.
            marked = np.mean([cells.is_number(cell.strip("<>=()*")) for cell in given])
            self.has_words.append(bool(max(share, marked) < _FEWEST_NUMBERS))
            self.units.append(Counter(cells.split_unit(c)[1] for c in given).most_common(1)[0][0])
        if not any(self.numeric):
            raise NotTextError
        first = self._first_data_row([row.cells for row in rows])
        self.rows, self.preamble = rows[first:], lines[: rows[first].first - 1]
        self.above = [row.cells for row in rows[:first]]
        begin, end = rows[first - 1].last if first else 0, rows[-1].last
        # An empty cell is a row anywhere below the header. A blank line is one only among the data.
        self.empty = [
            row
            for row in everything
            if not any(row.cells)
            and row.first > begin
            and (rows[first].first < row.first < end or lines[row.first - 1].strip() == '""')
        ]
        self.has_empty_cells = any(lines[row.first - 1].strip() for row in self.empty)
        for row in self.rows:
            self._check(row, lines, width)
        self.cells = [
            [row.cells[k] if k < len(row.cells) else "" for row in self.rows] for k in range(width)
        ]
        self.decimal = options.decimal

    def _check(self, row: Row, lines: list[str], width: int) -> None:
        if any(row.cells[width:]):
            raise ValueError(
                f"line {row.first} has {len(row.cells)} cells where the others have {width}; "
                "mend it, or see --decimal"
            )
        if row.last > row.first:
            inner = split_rows(lines[row.first : row.last], self.delimiter, False)
            if any(all(self._values(line.cells)) for line in inner):
                raise ValueError(f"a quote on line {row.first} swallows the rows below it; mend it")

    def _values(self, row: list[str]) -> list[bool]:
        """For each column of numbers, whether this row has one there."""
        if len(row) < len(self.numeric) or any(row[len(self.numeric) :]):
            return [False]
        wanted = [(row[k], self.units[k]) for k, numeric in enumerate(self.numeric) if numeric]
        if len(wanted) == 1 and (wanted[0][0].lower() in cells.MISSING or wanted[0][0][:1] == "#"):
            return [True]
        return [cells.is_value(c) and bool(u or not cells.split_unit(c)[1]) for c, u in wanted]

    @staticmethod
    def _are_ones(row: list[str]) -> bool:
        """Whether its only numbers are 1, which is the unit of a ratio."""
        return {cell for cell in row if cells.is_number(cell)} <= {"1"}

    def _first_data_row(self, rows: list[list[str]]) -> int:
        """The first row of numbers, or damaged ones just above it, which are no title."""
        first = next((k for k, row in enumerate(rows) if all(self._values(row))), len(rows))
        while first > 0 and any(self._values(rows[first - 1])):
            if (
                first > 1
                and NO_UNIT.fullmatch(rows[first - 1][0])
                and self._are_ones(rows[first - 1])
            ):
                break
            if len(rows[first - 1]) > 1 and any(
                stated_rates([" ".join(rows[first - 1])], [], None)
            ):
                break
            first -= 1
        return first % len(rows)

    def _header(self) -> tuple[Sequence[str | None], Sequence[str]]:
        width, lines = len(self.numeric), [line for line in self.preamble if line.strip()]
        plain = [line for line in lines if not COMMENT.match(line)]
        lines = plain if self.above else [COMMENT.sub("", line, 1) for line in lines[-1:]]
        if self.delimiter == SPACES:  # "time (ms)" is one name.
            lines = [re.sub(r"\s+(?=[(\[][^)\]]*[)\]])(?<=\w\s)", "", line) for line in lines]
        rows = [row.cells for row in split_rows(lines, self.delimiter) if any(row.cells)]
        # A header that cannot be split can still give the unit of the first column.
        start = re.match(r"(?i)\s*(time\W*[(\[]\w+[)\]])", lines[-1]) if lines else None
        names = [start[1] if start and width > 1 else None, *[None] * (width - 1)]
        return names_and_units(rows, width) or (names, [""] * width)

    def where(self, row: int) -> str:
        return f"{self.word} {self.rows[row].first}"

    def _numbers(self, column: Sequence[str], unit: str) -> np.ndarray:
        others = (other[:_PROBE] for other in self.cells)
        bare = [cells.split_unit(cell)[0] for cell in column] if unit else column
        mark = self.options.decimal or cells.column_mark(bare, others, self.delimiter, self.where)
        self.decimal = mark or self.decimal
        return cells.parse_in_unit(column, unit, mark or ".", self.where)

    def columns(self) -> list[Column]:
        texts, is_stamp = list(self.cells), [cells.is_stamp(c[len(c) // 2]) for c in self.cells]
        found = []
        for k, (name, unit) in enumerate(zip(*self._header(), strict=True)):
            is_date = is_stamp[k : k + 2] == [True, True] and cells.is_date(texts[k][0])
            if is_date:  # A date with its clock beside it: the second column takes both.
                texts[k + 1] = [f"{a} {b}" for a, b in zip(texts[k], texts[k + 1], strict=True)]
            if is_stamp[k] and not is_date:
                found.append(self._stamps(name, texts[k]))
            else:
                label = is_date or self.has_words[k]
                found.append(self._column(name, texts[k], self.units[k], unit, label))
        return found

    def _column(
        self, name: str | None, column: list[str], in_cells: str, in_header: str, is_label: bool
    ) -> Column:
        parse = functools.cache(lambda: self._numbers(column, in_cells))
        return Column(name, lambda rows: parse()[rows], None, is_label, in_cells or in_header)

    def _stamps(self, name: str | None, column: list[str]) -> Column:
        parse = functools.cache(
            lambda: cells.parse_stamps(column, self.options.date_order, self.where)
        )
        return Column(
            name,
            lambda rows: parse()[1][rows],
            lambda: Origin.since_1970(parse()[0], cells.zone_of(column[0])),
        )

    def lost_rows(self) -> tuple[list[int], list[str]]:
        """The empty lines that stand for samples, if there is no clock to tell; and a note."""
        empty = np.array([row.first for row in self.empty], int)
        runs = np.bincount(np.searchsorted([row.first for row in self.rows], empty))
        if len(empty) == 0 or (len(runs) == len(self.rows) > 2 and runs[1:].min() == runs.max()):
            return [], []  # double spacing
        if self.options.interpolate or runs.max() > _SPACING or self.has_empty_cells:
            return empty.tolist(), []
        return [], [
            f"skipped {len(empty)} blank lines, from line {empty[0]}; if they are lost samples, "
            "--interpolate fills them"
        ]


def table_writer(
    clock: Clock, delimiter: str = ",", decimal: str = "."
) -> Callable[[Path, np.ndarray], None]:
    def write(target: Path, values: np.ndarray) -> None:
        names = ["value"] if len(values) == 1 else [f"value_{k + 1}" for k in range(len(values))]
        times = clock.start.seconds + np.arange(values.shape[1]) / clock.rate
        with target.open("w", encoding="utf-8") as file:
            file.write(delimiter.join(["time_s", *names]) + "\n")
            for row in zip(times.tolist(), *values.tolist(), strict=True):
                file.write(delimiter.join(repr(v).replace(".", decimal) for v in row) + "\n")

    return write


def read_text(path: Path, options: ReadOptions) -> Source:
    lines, notes = without_cut_number(decode_lines(path.read_bytes(), options.encoding))
    return read_lines(lines, options, notes=notes)


def read_lines(
    lines: list[str], options: ReadOptions, is_sheet: bool = False, notes: Sequence[str] = ()
) -> Source:
    """If `is_sheet`, they are the rows of a workbook, with tabs between the cells."""
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and got {options.decimal!r}")
    sheet = _Sheet(lines, options, is_sheet)
    wanted, times = choose_columns(sheet.columns(), options, sheet.where)
    lost, skipped = sheet.lost_rows() if times is None else ([], [])
    numbers = np.array([*(row.first for row in sheet.rows), *lost])
    samples = np.stack([column.load(slice(None)) for column in wanted])
    samples = np.pad(samples, ((0, 0), (0, len(lost))), constant_values=np.nan)[
        :, numbers.argsort()
    ]
    numbers.sort()
    stated = stated_rates(sheet.preamble, sheet.above, "," if sheet.decimal == "," else None)
    clock = settle(options, len(numbers), list(stated), times=times)
    decimal = "." if sheet.delimiter == "," else sheet.decimal or "."
    delimiter = "\t" if sheet.delimiter == NONE else sheet.delimiter
    return Source(
        clock,
        lambda: [samples[:, clock.rows]],
        table_writer(clock) if is_sheet else table_writer(clock, delimiter, decimal),
        suffix=".csv" if is_sheet else None,
        notes=[*notes, *skipped],
        names=[column.name for column in wanted],
        where=lambda row: f"{sheet.word} {numbers[row]}",
    )
