"""The arrays of numbers that a .npy, .npz, .mat or HDF5 file holds, by name."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io import packed
from torch_hosst.io.source import as_floats, reading_as

HDF5_MARK = b"\x89HDF\r\n\x1a\n"


_MISSING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_SCALES = ("scale_factor", "add_offset", "conversion")
_OTHER_SCALES = "scale|scaling|gain|slope|sensitivity|lsb"


class Entry(NamedTuple):
    """An array in a file. From .npy and HDF5, only what `read` is asked for leaves the disk."""

    shape: tuple[int, ...]
    read: Callable[[Any], np.ndarray]
    attributes: dict[str, Any]
    is_link: bool = False
    notes: tuple[str, ...] = ()
    has_dates: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _numeric(arrays: dict[str, np.ndarray]) -> dict[str, Entry]:
    return {
        name: Entry(array.shape, array.__getitem__, {}, has_dates=array.dtype.kind == "M")
        for name, array in arrays.items()
        if array.dtype.kind in "iufcM"
    }


def _numpy_entries(path: Path) -> dict[str, Entry]:
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        loaded = np.asarray(loaded)
        return _numeric({n: loaded[n] for n in loaded.dtype.names or ()} or {"signal": loaded})
    arrays = {}
    with loaded:
        for name in loaded.files:
            with contextlib.suppress(ValueError):  # pickled objects
                arrays[name] = np.asarray(loaded[name])
    return _numeric(arrays)


def _leaves(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Fields of a struct are named with a slash, and so are cells, which count from 1."""
    if isinstance(value, list) and all(isinstance(item, int | float) for item in value):
        value = np.array(value)
    if isinstance(value, dict | list):
        for field, item in (
            sorted(value.items()) if isinstance(value, dict) else enumerate(value, 1)
        ):
            yield from _leaves(item, f"{name}/{field}")
    elif isinstance(value, np.ndarray | np.number | int | float):
        yield name.lstrip("/"), np.asarray(value)


def _matlab_entries(path: Path) -> dict[str, Entry]:
    tree = require("pymatreader", "io", "reading .mat").read_mat(path)
    return _numeric(dict(_leaves({n: v for n, v in tree.items() if n[:1] not in "_#"}, "")))


def _holds_numbers(dataset: Any) -> bool:
    numeric = dataset.dtype.kind in "iufc" or dataset.dtype.names == ("real", "imag")
    return numeric and dataset.shape is not None


def _unpacked(array: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """By netCDF's conventions for missing and packed values, and NWB's for its scale."""
    if not attributes.keys() & {*_MISSING, *_SCALES, "_Unsigned"}:
        return array
    is_lost, given = np.zeros(array.shape, bool), {k: np.ravel(v) for k, v in attributes.items()}
    for name in given.keys() & {"_FillValue", "missing_value"}:
        is_lost |= np.isin(array, given[name].astype(array.dtype))
    if str(attributes.get("_Unsigned")).strip("b'").lower() == "true" and array.dtype.kind == "i":
        array = array.astype(f"u{array.itemsize}")
    low, high = given.get("valid_range", (-np.inf, np.inf))
    if array.dtype.kind != "c":
        is_lost |= (array < given.get("valid_min", [low])[0]) | (
            array > given.get("valid_max", [high])[0]
        )
    values = as_floats(array) * float(given.get("scale_factor", given.get("conversion", [1]))[0])
    values = values + float(
        given.get("add_offset", given.get("offset", [0]) if "conversion" in given else [0])[0]
    )
    return np.where(is_lost, np.nan, values)


def _scaling_notes(name: str, attributes: Any) -> tuple[str, ...]:
    used = [each for each in _SCALES if each in attributes]
    others = [each for each in attributes if re.fullmatch(_OTHER_SCALES, each.lower())]
    return (
        *([f"scaled {name} by its {' and '.join(used)}"] if used else []),
        *[f"{name} has the attribute {each}, which was not applied" for each in others],
    )


def _hdf5_entries(path: Path) -> dict[str, Entry]:
    h5py = require("h5py", "io", "reading HDF5")
    entries, seen = {}, set()

    def read(name: str, index: Any) -> np.ndarray:
        with reading_as("HDF5"), h5py.File(path, "r") as file:
            dataset = file[name]
            if not dataset.is_virtual and not dataset.external:
                size = np.broadcast_to(np.zeros((), dataset.dtype), dataset.shape)[index].nbytes
                packed.check_unpacked(size, Path(dataset.file.filename))
            array = np.asarray(dataset[index])
            array = array["real"] + 1j * array["imag"] if array.dtype.names else array
            return _unpacked(array, dict(dataset.attrs))

    def visit(group: Any, prefix: str, above: list[Any], inherited: Any, linked: bool) -> None:
        inherited = {**inherited, **group.attrs}
        for name, item in group.items():  # A link that leads nowhere gives None.
            is_link = linked or not isinstance(group.get(name, getlink=True), h5py.HardLink)
            if isinstance(item, h5py.Group) and item not in above:
                visit(item, f"{prefix}{name}/", [*above, item], inherited, is_link)
            elif isinstance(item, h5py.Dataset) and _holds_numbers(item):
                load = functools.partial(read, prefix + name)
                attributes = {**inherited, **item.attrs}
                entries[prefix + name] = Entry(
                    item.shape,
                    load,
                    attributes,
                    is_link or item in seen,
                    _scaling_notes(prefix + name, item.attrs),
                )
                if not is_link:
                    seen.add(item)

    with h5py.File(path, "r") as file:
        if path.suffix.lower() == ".mat" and any("MATLAB_class" in v.attrs for v in file.values()):
            sizes: list[int] = []
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
            packed.check_unpacked(sum(sizes), path)
            return _matlab_entries(path)
        visit(file, "", [file["/"]], {}, False)
    return entries


def list_entries(path: Path) -> dict[str, Entry]:
    with path.open("rb") as file:
        head = file.read(520)
    suffix = path.suffix.lower()
    with reading_as(f"a {suffix} file"):
        if suffix not in (".npy", ".npz"):
            if suffix != ".mat" or HDF5_MARK in head:
                return _hdf5_entries(path)
            packed.check_matlab(path)
            return _matlab_entries(path)
        if not head.startswith((b"\x93NUMPY", b"PK")):
            raise ValueError("it does not begin like one")
        if head.startswith(b"\x93NUMPY") and b"'|O'" in head.partition(b"\n")[0]:
            raise ValueError("it holds pickled objects, which are never loaded")
        if head.startswith(b"PK"):
            packed.check_zip(path)
        return _numpy_entries(path)
