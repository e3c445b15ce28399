"""Time responses in Universal Files (data set 58, as text or binary), through pyuff."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.formats.arrays import npz_writer
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, as_floats, reading_as
from torch_hosst.io.tracks import Stretch, Track, line_up
from torch_hosst.io.units import rate_of_step, seconds_in

SUFFIXES = (".uff", ".unv", ".uf", ".uff58", ".bunv")
_END = re.compile(rb" {4}-1 *(?:\r?\n|\Z)")


def is_uff(head: bytes) -> bool:
    """A column of whole numbers may begin alike, but has no words."""
    return bool(
        re.match(rb"\s*    -1 *\r?\n +\d{2,4}b?\s", head) and re.search(rb"[A-Za-z]{3}", head)
    )


def _is_time_response(found: dict[str, Any]) -> bool:
    return found["func_type"] in (0, 1) and found["abscissa_spec_data_type"] in (0, 17)


def _precision(step: float) -> float:
    """Half a unit in its last digit, over itself. Steps are printed with five digits or more."""
    digits, power = f"{step:.5e}".split("e")
    return 0.5 * 10 ** (int(power) - (4 if digits.endswith("0") else 5)) / step if step else 0.0


def _cut_short(path: Path) -> list[Track]:
    """A last set that has no end, which pyuff would pass over."""
    rest = _END.split(path.read_bytes())[-1].decode("latin-1").splitlines()
    if not rest or rest[0].split()[:1] not in (["58"], ["58b"]):
        return []
    name = rest[1].strip() if len(rest) > 1 else "the last set"

    def refuse(*_: object) -> Any:
        raise ValueError(f"the file ends in the middle of {name}")

    return [Track([[name]], 0.0, refuse, refuse)]


def _described(found: dict[str, Any]) -> Track:
    x, values = found["x"], as_floats(found["data"])
    if not values[found["num_pts"] :].any():  # Some programs fill the last line with zeros.
        x, values = x[: found["num_pts"]], values[: found["num_pts"]]
    unit, name = seconds_in(found["abscissa_axis_units_lab"]) or 1.0, found["id1"]
    step = found["abscissa_inc"] if found["abscissa_spacing"] else np.ptp(x) / max(len(x) - 1, 1)

    def stretches() -> list[Stretch]:
        if len(values) != found["num_pts"]:
            raise ValueError(f"{name} has {len(values):,} of its {found['num_pts']:,} samples")
        if np.abs(x - x[0] - step * np.arange(len(x))).max() > step / 4:
            raise ValueError(f"the times of {name} are uneven; resample it, and save it as .npz")
        return [Stretch(float(x[0]) * unit, len(values))]

    titles = [name, found["rsp_ent_name"]]
    return Track(
        [titles],
        rate_of_step(step * unit, _precision(step)),
        stretches,
        lambda rows, _: [values[None, rows]],
    )


def read_uff(path: Path, options: ReadOptions) -> Source:
    pyuff = require("pyuff", "uff", "reading UFF")
    with reading_as("UFF"):
        file = pyuff.UFF(str(path))
        # The newer names came with a release that needs Python 3.13.
        is_new = hasattr(file, "read_datasets")
        read = file.read_datasets if is_new else file.read_sets
        kinds = file.get_dataset_types() if is_new else file.get_set_types()
        sets = [read(int(k)) for k in np.flatnonzero(np.asarray(kinds) == 58)]
    sets, cut = list(filter(_is_time_response, sets)), _cut_short(path)
    if not sets and not cut:
        raise ValueError("it holds no whole time response; spectra and geometry are not read")
    clock, pieces, chosen, names = line_up([*map(_described, sets), *cut], options, Origin())
    units = dict.fromkeys(sets[track]["ordinate_axis_units_lab"] for track, _ in chosen)
    notes = (
        [f"its values are in {', '.join(units)}"]
        if any(u not in ("", "NONE") for u in units)
        else []
    )
    return Source(clock, pieces, npz_writer(clock), suffix=".npz", notes=notes, names=names)
