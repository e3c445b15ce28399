"""Columns of text, as instruments, spreadsheets and people save them."""

import codecs
import csv
import functools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_hosst.io import cells
from torch_hosst.io.recording import ReadOptions, Recording
from torch_hosst.io.table import Column, select_signal

SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".asc")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|NV|DIV/0|VALUE|REF|NUM|NAME)|%|//|```)+\s*")
_BLANK = re.compile(r"[\s,;|\"]*")
_PLAIN = {0xFEFF: None} | {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # full-width forms
_SPACES, _NONE = " ", "\x1f"  # as delimiters: any run of white space, and a single column
_PROBE = 200  # rows that decide the layout


def _decode(data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if marked is None and head.count(0) > len(head) // 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(
                f"not valid {error.encoding} at byte {error.start}; see --encoding"
            ) from None
        # Digits are the same in every legacy code page, so a wrong guess can only garble names.
        text = data.decode("cp1252", errors="replace")
    text = text.translate(_PLAIN).rstrip("\0\x1a")
    if re.search("[\0-\x08]", text):
        raise ValueError("not audio, text, .npy, .npz, .mat or HDF5; if it is text, see --encoding")
    return text


def _split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    if delimiter == _SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    # An open quote would swallow the lines after it.
    lines = [line.replace('"', "") if line.count('"') % 2 else line for line in lines]
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        return [[cell.strip().strip("'") for cell in row] for row in rows]
    except csv.Error as error:
        raise ValueError(f"cannot be read as columns of text: {error}") from None


def _find_delimiter(lines: Sequence[str], options: ReadOptions) -> str:
    probe = lines[len(lines) // 2 :][:_PROBE]

    def score(delimiter: str) -> tuple[float, float]:
        rows = _split(probe, delimiter)
        if delimiter != _NONE and np.mean([len(row) > 1 for row in rows]) < 0.75:
            return 0.0, 0.0
        values = [[cells.is_value(cell) for cell in row if cell] for row in rows]
        some, every = (float(np.mean([test(row) for row in values])) for test in (any, all))
        return round(some, 1), round(every, 1)

    commas = () if options.decimal == "," else (",",)
    scores = {
        delimiter: score(delimiter) for delimiter in ("\t", ";", "|", *commas, _SPACES, _NONE)
    }
    marked = [delimiter for delimiter in ("\t", ";", "|") if scores[delimiter][0] > 0.5]
    best = max(marked or scores, key=scores.__getitem__)
    if scores[best][0] < 0.5:
        raise ValueError("no columns of numbers were found")
    if (
        best != ","
        or options.decimal
        or not all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*", line) for line in probe)
    ):
        return best
    # Lines like 12,5 are one number or two. A header, or a first column that counts, tells which.
    header = [line for line in lines[:_PROBE] if not cells.is_value(line.strip())][-1:]
    rows = _split(probe, ",")
    if any(len(row) == 1 for row in rows) or any(re.match(r"0\d", row[-1]) for row in rows):
        return _NONE
    steps = set(np.diff([int(row[0]) for row in rows]))
    if (header and len(_split(header, ",")[0]) == 2) or (len(steps) == 1 and min(steps) > 0):
        return ","
    raise ValueError(
        f"{probe[0].strip()!r} could be one number or two; give --decimal , or --decimal ."
    )


class _Sheet:
    """The data rows of a text, with their line numbers and their header."""

    def __init__(self, text: str, options: ReadOptions) -> None:
        self.options = options
        numbers, lines, comments = [], [], {}
        for number, line in enumerate(re.split("\r*\n|[\r\x85\u2028]", text), 1):
            if comment := _COMMENT.match(line):
                comments[number] = line[comment.end() :]
            elif not _BLANK.fullmatch(line):
                numbers.append(number)
                lines.append(re.sub(r"(?<=\d)\s+#\s.*", "", line) if "#" in line else line)
        if not lines:
            raise ValueError("the file holds no data")
        self.delimiter = _find_delimiter(lines, options)
        rows = _split(lines, self.delimiter)
        probe = rows[len(rows) // 2 :][:_PROBE]
        width = Counter(map(len, probe)).most_common(1)[0][0]
        while width > 1 and not any(len(row) >= width and row[width - 1] for row in probe):
            width -= 1  # a delimiter at the end of every line
        self.numeric = [
            np.mean(
                [cells.is_value(c) for c in column if c.lower() not in cells.MISSING] or [False]
            )
            > 0.5
            for column in zip(*((row + [""] * width)[:width] for row in probe), strict=True)
        ]
        if not any(self.numeric):
            raise ValueError("no columns of numbers were found")
        first = self._first_data_row(rows)
        above = [comments[n] for n in comments if n < numbers[first]][-1:]
        self.names = self._header(lines[:first] or above, width)
        self.numbers, rows = numbers[first:], rows[first:]
        for number, row in zip(self.numbers, rows, strict=True):
            if any(row[width:]):
                raise ValueError(
                    f"line {number} has {len(row)} cells where the others have {width}; "
                    "mend it, or see --decimal"
                )
        self.cells = [[row[k] if k < len(row) else "" for row in rows] for k in range(width)]
        self.decimal = options.decimal or "."

    def _first_data_row(self, rows: list[list[str]]) -> int:
        """The first row of numbers, or damaged ones just above it, which are no title."""

        def values(row: list[str]) -> list[bool]:
            if len(row) < len(self.numeric) or any(row[len(self.numeric) :]):
                return [False]
            wanted = [cell for cell, numeric in zip(row, self.numeric, strict=False) if numeric]
            if len(wanted) == 1 and wanted[0].lower() in cells.MISSING:
                return [True]
            return [cells.is_value(cell) for cell in wanted]

        first = next((k for k, row in enumerate(rows) if all(values(row))), len(rows))
        while first > 0 and any(values(rows[first - 1])):
            first -= 1
        return first % len(rows)

    def _header(self, lines: Sequence[str], width: int) -> list[str | None]:
        """The names on the last line that fits, with the units if they have a line below it."""
        if self.delimiter == _SPACES:  # "time (ms)" is one name.
            lines = [re.sub(r"\s+(?=[(\[][^)\]]*[)\]])(?<=\w\s)", "", line) for line in lines]
        rows = [row[:width] for row in _split(lines, self.delimiter) if not any(row[width:])]
        rows = [row for row in rows[-2:] if len(row) == width]
        if not rows:
            # A header that cannot be split can still give the unit of the first column.
            start = (
                re.match(r"\s*(time\W*[(\[]\w+[)\]])", lines[-1], re.IGNORECASE) if lines else None
            )
            return [start[1] if start and width > 1 else None, *[None] * (width - 1)]
        units = re.fullmatch(r"[(\[]?(.?s|sec|seconds|min|h)[)\]]?|[(\[].*[)\]]", rows[-1][0])
        if len(rows) == 2 and units:
            return [f"{name} {unit}".strip() for name, unit in zip(*rows, strict=True)]
        return list(rows[-1])

    def where(self, row: int) -> str:
        return f"line {self.numbers[row]}"

    def _numbers(self, column: list[str]) -> np.ndarray:
        mark = self.options.decimal or cells.decimal_mark(column)
        doubtful = next((k for k, cell in enumerate(column) if "," in cell or "." in cell), None)
        if mark is None and doubtful is not None:
            others = (cells.decimal_mark(other[:_PROBE]) for other in self.cells)
            mark = next(filter(None, others), None)
            if mark is None and ("," in column[doubtful] or self.delimiter == ";"):
                raise ValueError(
                    f"{self.where(doubtful)}: the mark in {column[doubtful]!r} could be decimal or "
                    "for thousands; give --decimal , or --decimal ."
                )
        self.decimal = mark or self.decimal
        return cells.parse_numbers(column, mark or ".", self.where)

    def columns(self) -> list[Column]:
        found = []
        texts, is_stamp = list(self.cells), [cells.is_stamp(c[len(c) // 2]) for c in self.cells]
        for k, name in enumerate(self.names):
            if is_stamp[k : k + 2] == [True, True] and cells.is_date(texts[k][0]):
                # A date with its clock beside it: the second column takes both.
                texts[k + 1] = [f"{a} {b}" for a, b in zip(texts[k], texts[k + 1], strict=True)]
                found.append(
                    Column(name, functools.partial(self._numbers, texts[k]), is_label=True)
                )
            elif is_stamp[k]:
                found.append(self._stamps(name, texts[k]))
            else:
                load = functools.cache(functools.partial(self._numbers, texts[k]))
                found.append(Column(name, load, is_label=not self.numeric[k]))
        return found

    def _stamps(self, name: str | None, column: list[str]) -> Column:
        parse = functools.cache(
            lambda: cells.parse_stamps(column, self.options.date_order, self.where)
        )
        return Column(name, lambda: parse()[1], lambda: parse()[0])


def read_text(path: Path, options: ReadOptions) -> Recording:
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and got {options.decimal!r}")
    sheet = _Sheet(_decode(path.read_bytes(), options.encoding), options)
    samples, rate, start = select_signal(sheet.columns(), options, sheet.where)
    decimal = "." if sheet.delimiter == "," else sheet.decimal
    delimiter = "\t" if sheet.delimiter == _NONE else sheet.delimiter

    def write(target: Path, values: np.ndarray) -> None:
        names = ["value"] if len(values) == 1 else [f"value_{k + 1}" for k in range(len(values))]
        times = start + np.arange(values.shape[1]) / rate
        with target.open("w", encoding="utf-8") as file:
            file.write(delimiter.join(["time_s", *names]) + "\n")
            for row in zip(times.tolist(), *values.tolist(), strict=True):
                file.write(delimiter.join(repr(v).replace(".", decimal) for v in row) + "\n")

    return Recording.in_memory(samples, rate, start, write)
