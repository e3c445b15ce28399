"""Excel and OpenDocument workbooks, through python-calamine. A sheet is then read as text is."""

import csv
import io
import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from torch_hosst._checks import format_bytes
from torch_hosst._extras import require
from torch_hosst.io.formats.text import cells
from torch_hosst.io.formats.text.layout import read_lines, read_text
from torch_hosst.io.packed import check_zip
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, reading_as
from torch_hosst.io.table import choose_key

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
MOST_BYTES, MOST_CELLS = 3_000_000_000, 20_000_000
_ZIP, _OLE = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_FEWEST = 16  # values in a column; a sheet with fewer holds notes or settings


def _sheets(path: Path) -> dict[str, Any]:
    worker = Path(__file__).with_name("workbook_worker.py")
    command = [
        sys.executable,
        "-P",
        str(worker),
        str(path.absolute()),
        str(MOST_BYTES),
        str(MOST_CELLS),
    ]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if not done.returncode:
        return json.loads(done.stdout)
    said = done.stderr.decode(errors="replace").strip()
    if re.search("(?i)memory|capacity overflow|cell limit|^$", said):
        raise ValueError(
            f"it is over the limit of {MOST_CELLS:,} cells or {format_bytes(MOST_BYTES)}, in which "
            "empty cells between others count; save the table as CSV"
        )
    raise ValueError(said.splitlines()[-1].split(": ", 1)[-1])


def _values(sheet: dict[str, Any]) -> int:
    """In its fullest column, as far as that matters."""
    counts = (sum(map(cells.is_value, each[:: 1 + len(each) // 999])) for each in sheet["columns"])
    return min(max(counts, default=0), _FEWEST)


def sheets_of(path: Path) -> dict[str, Any] | None:
    """None for text. Instruments give that the ending .xls, for Excel to open it."""
    with path.open("rb") as file:
        head = file.read(4)
    if head not in (_ZIP, _OLE) and path.suffix.lower() == ".xls":
        return None
    require("python_calamine", "sheets", f"reading {path.suffix}")
    with reading_as("a workbook"):
        if head == _ZIP:
            check_zip(path)
        return _sheets(path)


def read_workbook(path: Path, options: ReadOptions) -> Source:
    if (sheets := sheets_of(path)) is None:
        return read_text(path, options)
    counts = {name: _values(sheet) for name, sheet in sheets.items()}
    if not any(counts.values()):
        raise ValueError(
            "no sheet has a column of numbers; if it has formulas, save it again in Excel"
        )
    full = [name for name in sheets if counts[name] == max(counts.values())]
    name = choose_key(full if options.key is None else list(sheets), options.key, "sheets")
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        zip(*sheets[name]["columns"], strict=True)
    )
    lines = [""] * sheets[name]["top"] + text.getvalue().split("\n")
    notes = (
        [f"took the sheet {name}; --key picks another"]
        if len(sheets) > 1 and not options.key
        else []
    )
    return read_lines(lines, options, is_sheet=True, notes=notes)
