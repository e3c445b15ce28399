"""A program that prints a workbook's sheets as JSON: `PATH MOST_BYTES MOST_CELLS`.

calamine holds a sheet as a full rectangle, and ends the process if that does not fit. So it runs
apart, under a limit. This file imports nothing of the package, which would take seconds.
"""

import contextlib
import datetime
import json
import sys
from typing import Any


def _text(cell: Any, has_times: bool) -> str:
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()!r} s"
    # A workbook gives midnight as a date without a time.
    if type(cell) is datetime.date and has_times:
        return f"{cell.isoformat()}T00:00:00"
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return " ".join(cell.split()) if isinstance(cell, str) else repr(cell).removesuffix(".0")


def _column(cells: tuple[Any, ...]) -> list[str]:
    has_times = any(isinstance(cell, datetime.datetime) for cell in cells)
    return [_text(cell, has_times) for cell in cells]


def main(path: str, most_bytes: int, most_cells: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # no such limit, or a lower one
        import resource

        resource.setrlimit(
            resource.RLIMIT_AS, (most_bytes, resource.getrlimit(resource.RLIMIT_AS)[1])
        )
    import python_calamine as calamine

    sheets = {}
    with open(path, "rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    for about in book.sheets_metadata:
        if about.typ == calamine.SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(about.name)
            if (most_cells := most_cells - sheet.height * sheet.width) < 0:
                raise MemoryError
            columns = [_column(each) for each in zip(*sheet.to_python(), strict=True)]
            sheets[about.name] = {"top": sheet.start[0] if sheet.start else 0, "columns": columns}
    json.dump(sheets, sys.stdout)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
