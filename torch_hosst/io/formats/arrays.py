"""Arrays in .npy, .npz, .mat and HDF5 files: which is the signal, and what is said of its clock."""

import datetime
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import Clock, StatedRate, settle
from torch_hosst.io.formats.containers import Entry, list_entries
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import Source, as_floats
from torch_hosst.io.table import Column, choose_columns, choose_key, dates_column, is_time_name
from torch_hosst.io.units import hertz_in, rate_of_step, seconds_in

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nc")

_RATE_NAMES = (
    "fs|sr|srate|sfreq|rate|sampl(e|ing)[ _]?(rate|freq|frequency)|samples_?per_?sec(ond)?"
)
_PERIOD_NAMES = "dt|sampl(e|ing)[ _]?(interval|period)"  # These need a unit.
_UNIT_ENDING = (
    r"(?i:[ _(\[]*(?:in[ _]?)?([kmg]?hz)|(?<!per)[ _(\[]+(?:in[ _])?([mun]?s|sec))[)\]]?$"
    r"|(?<=[a-z])(?<!Per)(?:In)?(Sec|Seconds|Ms|Us|Ns)$"
)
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
        return choose_key(arrays, key.strip("/"), "arrays")
    if _GWOSC_STRAIN in arrays:
        return _GWOSC_STRAIN
    arrays = [name for name in arrays if not entries[name].is_link] or arrays
    arrays = [name for name in arrays if not entries[name].has_dates]
    signals = [name for name in arrays if not is_time_name(_leaf(name))] or arrays
    if not signals:
        raise ValueError("the file holds no array of numbers")
    if len(signals) > 1:
        signals.sort(key=lambda name: -entries[name].size)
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


def _setting(
    name: str, value: Any, attributes: dict[str, Any], beside: dict[str, Any]
) -> tuple[str, float, str]:
    """Its bare name, number and unit. The unit may end the name or the text, or be an attribute."""
    bare, *suffix = re.split(_UNIT_ENDING, _leaf(name), maxsplit=1)
    unit = _text(attributes, "units", "unit") or _text(beside, f"{name}_units", f"{name}_unit")
    if isinstance(value, str | bytes) and (
        typed := re.fullmatch(r"\s*([\d.eE+-]+)\s*(\D.*)", _text({"": value}, ""))
    ):
        value, unit = typed.groups()
    return bare, _number(value), unit or "".join(filter(None, suffix))


def _stated(entries: dict[str, Entry], key: str) -> list[StatedRate]:
    attributes = entries[key].attributes
    found = [(name, value, dict[str, Any](), 0) for name, value in attributes.items()]
    for name, entry in _neighbours(entries, key).items():
        if entry.size == 1 and not entry.has_dates:
            found.append(
                (name, entry.read(...), entry.attributes, key.count("/") - name.count("/"))
            )
    axis_unit = _text(attributes, "xunit", "Xunits", "time_unit", "time_units") or "s"
    start = _number(attributes.get("Xstart", attributes.get("x0"))) * (seconds_in(axis_unit) or 0)
    start = next((_number(value) for name, value, *_ in found if _leaf(name) == _START), start)
    claims = []
    for name, value, own, distance in found:
        bare, number, unit = _setting(name, value, own, attributes)
        doubt = distance + 100 * (bare.lower() in _VAGUE_NAMES)
        source = f"{name}, in {unit}" if unit else name
        # Another unit than one of time, such as metres, gives no rate.
        if re.fullmatch(_RATE_NAMES, bare.lower()):
            claims.append(StatedRate(number * (hertz_in(unit) or 0), source, start, doubt))
        elif (bare in _STEP_NAMES and name in attributes) or (
            unit and re.fullmatch(_PERIOD_NAMES, bare.lower())
        ):
            precision = 1.2e-7 if np.asarray(value).dtype == np.float32 else 1e-12
            rate = rate_of_step(number * (seconds_in(unit or axis_unit) or 0), precision)
            claims.append(StatedRate(rate, source, start, doubt))
    return claims


def _rows(entry: Entry, time_axis: int, channels: list[int], rows: slice) -> np.ndarray:
    """`(channels, time)`, in one read: a compressed file is unpacked again for each."""
    low, high = min(channels), max(channels) + 1
    index = [
        rows if k == time_axis else slice(low, high) if size > 1 else slice(1)
        for k, size in enumerate(entry.shape)
    ]
    values = np.moveaxis(entry.read(tuple(index)), time_axis, -1).reshape(high - low, -1)
    values = values if len(channels) == high - low else values[np.subtract(channels, low)]
    return values if entry.has_dates else as_floats(values)


def _column(entry: Entry, time_axis: int, channel: int, name: str | None = None) -> Column:
    def load(rows: slice) -> np.ndarray:
        return _rows(entry, time_axis, [channel], rows)[0]

    if name is None:
        return Column(None, load)
    if entry.has_dates:
        return dates_column(name, load)
    unit, _, since = _text(entry.attributes, "unit", "units").partition(" since ")
    return Column(name, load, functools.partial(_since, since) if since else None, unit=unit)


def _since(text: str) -> Origin:
    from dateutil import parser

    date = parser.parse(text, default=datetime.datetime(1970, 1, 1))
    return Origin(Origin.of(date).seconds, date.tzinfo or datetime.UTC)


def write_npz(target: Path, values: np.ndarray, rate: float, start: float, name: str = "x") -> None:
    with target.open("wb") as file:
        np.savez(file, **_contents(name, values, rate, start))


def npz_writer(clock: Clock) -> Callable[[Path, np.ndarray], None]:
    return lambda target, x: write_npz(
        target, x[0] if len(x) == 1 else x, clock.rate, clock.start.seconds
    )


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
    columns = [_column(entry, time_axis, channel) for channel in range(entry.size // length)]
    clocks = {
        name: other
        for name, other in _neighbours(entries, key).items()
        if (other.has_dates or is_time_name(_leaf(name)))
        and other.size == length == max(other.shape, default=0)
    }
    for name, other in clocks.items():
        if name.count("/") == next(iter(clocks)).count("/"):
            columns.append(_column(other, other.shape.index(length), 0, _leaf(name)))
    wanted, times = choose_columns(columns, options, lambda row: f"sample {row + 1}")
    clock = settle(options, length, _stated(entries, key), times=times)
    if all(column.name is None for column in wanted):
        places = {id(column): k for k, column in enumerate(columns)}
        samples = _rows(entry, time_axis, [places[id(column)] for column in wanted], clock.rows)
    else:
        samples = np.stack([column.load(clock.rows) for column in wanted])
    suffix, name = path.suffix.lower(), _leaf(key) if _leaf(key)[0].isalpha() else "x"

    def write(target: Path, values: np.ndarray) -> None:
        values = values.T if time_axis == axes[0] else values
        if values.size == values.shape[0 if time_axis == axes[0] else 1]:
            values = values.reshape([-1 if k == time_axis else 1 for k in range(len(entry.shape))])
        if suffix == ".npz":
            return write_npz(target, values, clock.rate, clock.start.seconds, name)
        with target.open("w+b") as file:
            if suffix == ".npy":
                np.save(file, values)
            elif suffix == ".mat":
                contents = _contents(name, values, clock.rate, clock.start.seconds)
                require("scipy.io", "io", "writing .mat").savemat(file, contents)
            else:
                with require("h5py", "io", "writing HDF5").File(file, "w") as store:
                    store.create_dataset(key, data=values).attrs.update(
                        Xspacing=1 / clock.rate, Xstart=clock.start.seconds
                    )

    return Source(clock, lambda: [samples], write, notes=entry.notes)
