"""From the bytes of a text file to rows of cells. Python's `csv` does the splitting."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

SPACES, NONE = " ", "\x1f"  # as delimiters: any run of white space, and a single column
MARKS = "\t", ";", "|"  # the delimiters that cannot be part of a number or a name
COMMENT = re.compile(r"\s*\"?(#(?!N/A|NV|DIV/0|VALUE|REF|NUM|NAME)|%|//|```)+\s*")

# Digits are the same in every legacy code page, so a wrong one can only garble names.
# Left to choose among them all, the library takes "µs" for Chinese.
_ENCODINGS = ["utf_8", "cp1252", "latin_1", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_PLAIN = {0xFEFF: None} | {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # full-width forms


class NotTextError(ValueError):
    """The file is binary, or is text that holds no table."""

    def __init__(self, is_binary: bool = False) -> None:
        super().__init__("no columns of numbers were found")
        self.is_binary = is_binary


class Row(NamedTuple):
    """A row, which quoted line breaks can spread from line `first` to `last`, counted from 1."""

    first: int
    last: int
    cells: list[str]


def encoding_of(data: bytes) -> str:
    from charset_normalizer import from_bytes

    if not (matches := from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)):
        raise NotTextError(is_binary=True)
    # The library judges by prose, which a table is not. Only UTF-16 and UTF-32 hold zero bytes.
    if b"\0" in data.rstrip(b"\0"):
        return matches[0].encoding
    return min((each.encoding for each in matches), key=_ENCODINGS.index)


def decode_lines(data: bytes, encoding: str | None) -> list[str]:
    try:
        text = data.decode(encoding or encoding_of(data))
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known encoding") from None
    except UnicodeDecodeError as error:
        message = f"not valid {error.encoding} at byte {error.start}; see --encoding"
        raise ValueError(message) from None
    text = text.translate(_PLAIN).rstrip("\0\x1a")
    if re.search("[\0-\x08]", text):
        raise NotTextError(is_binary=True)
    return re.split("\r*\n|[\r\x85\u2028]", text)


def split_rows(
    lines: Sequence[str], delimiter: str, quoting: bool = True, comments: bool = True
) -> list[Row]:
    """Every row but any `comments`. If a quote is never closed, quotes count for nothing."""
    first = last = 0

    def feed() -> Iterator[str]:
        nonlocal first, last
        for last, line in enumerate(lines, 1):
            # Inside quotes, nothing is a comment.
            if first or not (comments and COMMENT.match(line)):
                first = first or last
                if comments and "#" in line:
                    line = re.sub(r"(?<=\d)\s+#\s[^\"]*$", "", line)
                line = line.replace("\t", " ").strip() if delimiter == SPACES else line
                yield (line if quoting else line.replace('"', "")) + "\n"
        if first:
            raise csv.Error("a quote is open at the end")

    found = []
    try:
        for row in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            found.append(Row(first, last, [cell.strip().strip("'") for cell in row]))
            first = 0
    except csv.Error as error:
        if quoting:
            return split_rows(lines, delimiter, False, comments)
        raise ValueError(f"cannot be read as columns of text: {error}") from None
    return found


def without_cut_number(lines: list[str]) -> tuple[list[str], list[str]]:
    """Less the last line, if it has no end and stops short of the digits that those above have."""

    def ending(line: str) -> tuple[int, ...]:
        match = re.search(r"\d(\.\d*|,\d*(?=$|[eE]))?([eE][-+]?\d*)?[\s,;]*$", line)
        return (len(match[1] or ""), len(match[2] or "")) if match else (0, 0)

    usual, last = {ending(line) for line in lines[-17:-1]}, lines[-1]
    is_counted = re.search(r"\.|[\t;].*,", lines[-2]) if len(lines) > 17 else False
    if (
        not is_counted
        or not re.search(r"[-+.,\deE]$", last)
        or len(usual) > 1
        or ending(last) >= usual.pop()
    ):
        return lines, []
    return lines[:-1], [f"left out line {len(lines)}, where the file is cut in mid-number"]
