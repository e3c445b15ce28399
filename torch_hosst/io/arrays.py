"""Arrays in .npy, .npz, .mat and HDF5 files: which is the signal, and what is said of its clock."""

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import Stated, rate_of_step, settle
from torch_hosst.io.containers import Entry, list_entries
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, as_floats
from torch_hosst.io.table import Column, choose_columns, is_time_name, seconds_in

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")

_RATE_NAMES = "fs|sr|srate|rate|sampl(e|ing)_?(rate|freq|frequency)"
_STEP_NAMES = ("Xspacing", "dx", "dt")
_VAGUE_NAMES = ("rate", "dx")  # A shaft has a rate too, and an array of sensors a dx.
_START = "start_time"
_GWOSC_STRAIN = "strain/Strain"


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _neighbours(entries: dict[str, Entry], key: str) -> dict[str, Entry]:
    """What lies in the group of `key` or above it, nearest first. Other groups have own clocks."""
    names = [n for n in entries if n != key and key.startswith(n.removesuffix(_leaf(n)))]
    return {name: entries[name] for name in sorted(names, key=lambda n: -n.count("/"))}


def _choose(entries: dict[str, Entry], key: str | None) -> str:
    arrays = [name for name, entry in entries.items() if entry.size > 1]
    if key is not None:
        if key.strip("/") not in arrays:
            raise ValueError(f"--key {key} is not one of the arrays: {', '.join(arrays) or 'none'}")
        return key.strip("/")
    if _GWOSC_STRAIN in arrays:
        return _GWOSC_STRAIN
    arrays = [name for name in arrays if not entries[name].is_link] or arrays
    signals = [name for name in arrays if not is_time_name(_leaf(name))] or arrays
    if not signals:
        raise ValueError("the file holds no array of numbers")
    if len(signals) > 1:
        raise ValueError(f"{', '.join(signals[:8])} could each be the signal; choose with --key")
    return signals[0]


def _number(value: Any) -> float:
    """0 for what is not one real number, such as a date that happens to be called dt."""
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        return 0.0


def _text(attributes: dict[str, Any], *names: str) -> str:
    value = next((attributes[name] for name in names if name in attributes), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _stated(entries: dict[str, Entry], key: str) -> list[Stated]:
    attributes = entries[key].attributes
    found = [(name, value, 0) for name, value in attributes.items()]
    for name, entry in _neighbours(entries, key).items():
        if entry.size == 1:
            found.append((name, entry.read(...), key.count("/") - name.count("/")))
    # A step in another unit than one of time, such as metres, gives no rate.
    unit = seconds_in(_text(attributes, "xunit", "Xunits", "time_unit", "time_units") or "s") or 0
    start = _number(attributes.get("Xstart", attributes.get("x0"))) * unit
    start = next((_number(value) for name, value, _ in found if _leaf(name) == _START), start)
    claims = []
    for name, value, distance in found:
        doubt = distance + 100 * (_leaf(name).lower() in _VAGUE_NAMES)
        if re.fullmatch(_RATE_NAMES, _leaf(name).lower()):
            claims.append(Stated(_number(value), name, start, doubt))
        elif name in _STEP_NAMES and name in attributes:
            claims.append(Stated(rate_of_step(_number(value) * unit), name, start, doubt))
    return claims


def _row(entry: Entry, time_axis: int, channel: int, rows: slice) -> np.ndarray:
    index = [rows if k == time_axis else channel % size for k, size in enumerate(entry.shape)]
    return as_floats(entry.read(tuple(index)))


def write_npz(target: Path, values: np.ndarray, rate: float, start: float, name: str = "x") -> None:
    with target.open("wb") as file:
        np.savez(file, **_contents(name, values, rate, start))


def _contents(name: str, values: np.ndarray, rate: float, start: float) -> dict[str, Any]:
    return {name: values, "sample_rate": rate} | ({_START: start} if start else {})


def read_arrays(path: Path, options: ReadOptions) -> Source:
    entries = list_entries(path)
    key = _choose(entries, options.key)
    entry = entries[key]
    axes = [k for k, size in enumerate(entry.shape) if size > 1]
    if len(axes) > 2:
        raise ValueError(
            f"{key} has shape {entry.shape}; a signal has one axis, or two with channels"
        )
    time_axis = max(reversed(axes), key=entry.shape.__getitem__)
    length = entry.shape[time_axis]
    columns = [
        Column(None, functools.partial(_row, entry, time_axis, channel))
        for channel in range(entry.size // length)
    ]
    clocks = {
        name: other
        for name, other in _neighbours(entries, key).items()
        if is_time_name(_leaf(name)) and other.size == length == max(other.shape, default=0)
    }
    for name, other in clocks.items():
        if name.count("/") == next(iter(clocks)).count("/"):
            load = functools.partial(_row, other, other.shape.index(length), 0)
            columns.append(Column(_leaf(name), load, unit=_text(other.attributes, "unit", "units")))
    wanted, times = choose_columns(columns, options, lambda row: f"sample {row + 1}")
    clock = settle(options, length, _stated(entries, key), times=times)
    samples = np.stack([column.load(clock.rows) for column in wanted])
    suffix, name = path.suffix.lower(), _leaf(key) if _leaf(key)[0].isalpha() else "x"

    def write(target: Path, values: np.ndarray) -> None:
        values = values.T if time_axis == axes[0] else values
        if values.size == values.shape[0 if time_axis == axes[0] else 1]:
            values = values.reshape([-1 if k == time_axis else 1 for k in range(len(entry.shape))])
        if suffix == ".npz":
            return write_npz(target, values, clock.rate, clock.start, name)
        with target.open("w+b") as file:
            if suffix == ".npy":
                np.save(file, values)
            elif suffix == ".mat":
                contents = _contents(name, values, clock.rate, clock.start)
                require("scipy.io", "io", "writing .mat").savemat(file, contents)
            else:
                with require("h5py", "io", "writing HDF5").File(file, "w") as store:
                    store.create_dataset(key, data=values).attrs.update(
                        Xspacing=1 / clock.rate, Xstart=clock.start
                    )

    return Source(clock, lambda: [samples], write)
