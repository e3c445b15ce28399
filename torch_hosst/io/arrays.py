"""Arrays in .npy, .npz, .mat and HDF5 files."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.recording import ReadOptions, Recording
from torch_hosst.io.table import Column, is_time_name, select_signal

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")

_RATE_NAMES = "fs|sr|srate|rate|sampl(e|ing)_?(rate|freq|frequency)"
_HDF5_MARK = b"\x89HDF\r\n\x1a\n"
_GWOSC_STRAIN = "strain/Strain"


class _Entry(NamedTuple):
    """An array in a file; in HDF5 it is not read until it is needed."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    attributes: dict[str, Any]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


def _is_numeric(dtype: np.dtype) -> bool:
    return dtype.kind in "iufc"


def _entry(array: np.ndarray) -> _Entry:
    return _Entry(array.shape, lambda: array, {})


def _numpy_entries(path: Path) -> dict[str, _Entry]:
    loaded = np.load(path, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        arrays = {name: loaded[name] for name in loaded.dtype.names or ()} or {"signal": loaded}
    else:
        with loaded:
            arrays = {}
            for name in loaded.files:
                try:
                    arrays[name] = np.asarray(loaded[name])
                except ValueError:  # pickled objects
                    continue
    return {name: _entry(array) for name, array in arrays.items() if _is_numeric(array.dtype)}


def _matlab_entries(path: Path) -> dict[str, _Entry]:
    def flatten(tree: dict[str, Any], prefix: str) -> None:
        for name, value in tree.items():
            if isinstance(value, dict):
                flatten(value, f"{prefix}{name}/")
            elif isinstance(value, np.ndarray | int | float) and _is_numeric(
                np.asarray(value).dtype
            ):
                entries[prefix + name] = _entry(np.asarray(value))

    entries: dict[str, _Entry] = {}
    tree = require("scipy.io", "io", "reading .mat").loadmat(path, simplify_cells=True)
    flatten({name: value for name, value in tree.items() if not name.startswith("__")}, "")
    return entries


def _hdf5_entries(path: Path) -> dict[str, _Entry]:
    h5py = require("h5py", "io", "reading HDF5")
    entries = {}

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            array = np.asarray(file[name])
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return
        if _is_numeric(item.dtype) or item.dtype.names == ("real", "imag"):
            attributes = {**item.file.attrs, **item.parent.attrs, **item.attrs}
            entries[name] = _Entry(item.shape, functools.partial(load, name), attributes)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return entries


def _entries(path: Path) -> dict[str, _Entry]:
    with path.open("rb") as file:
        head = file.read(520)
    suffix = path.suffix.lower()
    try:
        if suffix in (".npy", ".npz"):
            if not head.startswith((b"\x93NUMPY", b"PK")):
                raise ValueError("it does not begin like one")
            return _numpy_entries(path)
        if suffix == ".mat" and _HDF5_MARK not in head:
            return _matlab_entries(path)
        return _hdf5_entries(path)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has exceptions of its own for a damaged file.
        reason = (
            "it holds pickled objects, which are never loaded" if "pickle" in str(error) else error
        )
        raise ValueError(f"cannot read it as a {suffix} file: {reason}") from error


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _choose(entries: dict[str, _Entry], key: str | None) -> str:
    arrays = [name for name, entry in entries.items() if entry.size > 1]
    if key is not None:
        if key.strip("/") not in arrays:
            raise ValueError(f"--key {key} is not one of the arrays: {', '.join(arrays) or 'none'}")
        return key.strip("/")
    if _GWOSC_STRAIN in arrays:
        return _GWOSC_STRAIN
    signals = [name for name in arrays if not is_time_name(_leaf(name))] or arrays
    if not signals:
        raise ValueError("the file holds no array of numbers")
    if len(signals) > 1:
        raise ValueError(f"{', '.join(signals[:8])} could each be the signal; choose with --key")
    return signals[0]


def _stated_rate(entries: dict[str, _Entry], key: str) -> float | None:
    attributes = entries[key].attributes
    found: dict[str, Any] = {
        name: 1 / np.float64(attributes[name])
        for name in ("Xspacing", "dx", "dt")
        if name in attributes
    }
    found |= {
        name: value for name, value in attributes.items() if re.fullmatch(_RATE_NAMES, name.lower())
    }
    for name, entry in entries.items():
        nearby = key.startswith(name.removesuffix(_leaf(name)))
        if nearby and entry.size == 1 and re.fullmatch(_RATE_NAMES, _leaf(name).lower()):
            found[name] = entry.load()
    rates = [float(np.ravel(value)[0]) for value in found.values()]
    if not all(0 < rate < np.inf and abs(rate / rates[0] - 1) < 1e-6 for rate in rates):
        return None  # They contradict each other, so --sample-rate must settle it.
    return rates[0] if rates else None


def _floats(array: np.ndarray) -> np.ndarray:
    single = array.dtype.kind in "fc" and array.real.dtype.itemsize <= 4
    kinds = (np.complex64, np.complex128) if np.iscomplexobj(array) else (np.float32, np.float64)
    return array.astype(kinds[not single])


def read_arrays(path: Path, options: ReadOptions) -> Recording:
    entries = _entries(path)
    key = _choose(entries, options.key)
    array = entries[key].load().squeeze()
    if array.ndim > 2:
        raise ValueError(
            f"{key} has shape {array.shape}; a signal has one axis, or two with channels"
        )
    upright = array.ndim == 2 and array.shape[0] > array.shape[1]  # Time is the longer axis.
    table = np.atleast_2d(array.T if upright else array)
    columns = [Column(None, functools.partial(_floats, row)) for row in table]
    for name, entry in entries.items():
        if name != key and is_time_name(_leaf(name)) and entry.size == table.shape[1]:
            times = entry.load().ravel().astype(np.float64)
            columns.append(Column(_leaf(name), times.copy))
    signal = select_signal(
        columns, options, lambda row: f"sample {row + 1}", _stated_rate(entries, key)
    )
    attributes = entries[key].attributes
    start = float(attributes.get("Xstart", attributes.get("x0", signal.start)))
    suffix, rate = path.suffix.lower(), signal.sample_rate

    def write(target: Path, values: np.ndarray) -> None:
        values = values[0] if len(values) == 1 else values.T if upright else values
        contents: dict[str, Any] = {_leaf(key): values, "sample_rate": rate}
        with target.open("w+b") as file:
            if suffix == ".npy":
                np.save(file, values)
            elif suffix == ".npz":
                np.savez(file, **contents)
            elif suffix == ".mat":
                require("scipy.io", "io", "writing .mat").savemat(file, contents)
            else:
                with require("h5py", "io", "writing HDF5").File(file, "w") as store:
                    store.create_dataset(key, data=values).attrs.update(
                        Xspacing=1 / rate, Xstart=start
                    )

    return Recording.in_memory(signal.samples, rate, start, write)
