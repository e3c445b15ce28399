"""What the lines above a table say: its columns' names and units, and its sample rate."""

import re
from collections.abc import Iterator, Sequence

from torch_hosst.io.clock import StatedRate
from torch_hosst.io.formats.text import cells
from torch_hosst.io.units import hertz_in, rate_of_step, seconds_in

_UNITS_ROW = r"(?i)[(\[]?(.?s|sec|seconds?|min|h|sequence)[)\]]?|[(\[].*[)\]]"
NO_UNIT = re.compile(
    r"(?i)[-\u2013\u2014]+|utc|[dmy]{2,4}[-./][dmy]{2,4}.*|hh:mm.*"
)  # such as a date has
_SETTING = re.compile(
    r"(?i)(?<![a-z])(?:(?P<rate>(?:sampl(?:e|ing)|scan)[ _-]?(?:rate|freq(?:uency)?)|fs|srate|sr)"
    r"|sampl(?:e|ing)[ _-]?(?:interval|period)|increment|delta_x|dt)"
    r"[ _]?[(\[]?(?P<unit>[kmg]?hz|[mnu\u00b5\u03bc]?s|sec)?[)\]]?[\s\"':=,;|]+"
    r"(?P<number>\d+(?:[.,']\d+| \d{3}\b)*(?:e[-+]?\d+)?)(?![\d:/-])[\s\",;]*(?P<after>[^\W\d]*)"
)


def _are_units(above: list[str], row: list[str]) -> bool:
    is_named = all(above) and not any(map(cells.is_value, above))
    lacks_one = any(NO_UNIT.fullmatch(cell) for cell in row) or (
        not row[0] and len(max(row, key=len)) < 6
    )
    return bool(re.fullmatch(_UNITS_ROW, row[0])) or (is_named and lacks_one)


def names_and_units(rows: Sequence[list[str]], width: int) -> tuple[list[str], list[str]] | None:
    """From the last of `rows` that fits the table, or the last two if units follow the names."""
    are_wide = len(rows) > 1 and len(rows[-1]) >= width <= len(rows[-2])
    if are_wide and _are_units(rows[-2][:width], rows[-1][:width]):
        return rows[-2][:width], ["" if NO_UNIT.fullmatch(c) else c for c in rows[-1][:width]]
    fitting = [row[:width] for row in rows if len(row) >= width and not any(row[width:])]
    return (fitting[-1], [""] * width) if fitting else None


def stated_rates(
    lines: Sequence[str], rows: Sequence[list[str]], decimal: str | None
) -> Iterator[StatedRate]:
    """Settings stand beside their names, or under them as on an oscilloscope."""
    below = dict(zip(*rows[-2:], strict=False)) if len(rows) > 1 else {}
    below = {name.lower(): cell for name, cell in below.items() if cells.is_number(cell)}
    start = cells.number(below.get("start", "0"), decimal) or 0.0
    for line in [*lines, *map(" ".join, below.items())]:
        for match in _SETTING.finditer(line):
            value = cells.number(match["number"], decimal) or 0.0
            unit = match["unit"] or match["after"]
            if match["rate"]:
                rate = value * (hertz_in(unit) or 1)
            else:
                rate = rate_of_step(value * (seconds_in(unit) or 1))
            quoted = match[0].strip(' \t",;')
            yield StatedRate(rate, f"the header's {quoted!r}", start, doubt=not match["rate"])
