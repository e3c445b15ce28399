"""The arrays of numbers that a .npy, .npz, .mat or HDF5 file holds, by name."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.source import reading_as

_HDF5_MARK = b"\x89HDF\r\n\x1a\n"


class Entry(NamedTuple):
    """An array in a file. From .npy and HDF5, only what `read` is asked for leaves the disk."""

    shape: tuple[int, ...]
    read: Callable[[Any], np.ndarray]
    attributes: dict[str, Any]
    is_link: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _numeric(arrays: dict[str, np.ndarray]) -> dict[str, Entry]:
    return {
        name: Entry(array.shape, array.__getitem__, {})
        for name, array in arrays.items()
        if array.dtype.kind in "iufc"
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


def _hdf5_entries(path: Path) -> dict[str, Entry]:
    h5py = require("h5py", "io", "reading HDF5")
    entries, seen = {}, set()

    def read(name: str, index: Any) -> np.ndarray:
        with reading_as("HDF5"), h5py.File(path, "r") as file:
            array = np.asarray(file[name][index])
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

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
                    item.shape, load, attributes, is_link or item in seen
                )
                if not is_link:
                    seen.add(item)

    with h5py.File(path, "r") as file:
        if path.suffix.lower() == ".mat" and any("MATLAB_class" in v.attrs for v in file.values()):
            return _matlab_entries(path)
        visit(file, "", [file["/"]], {}, False)
    return entries


def list_entries(path: Path) -> dict[str, Entry]:
    with path.open("rb") as file:
        head = file.read(520)
    suffix = path.suffix.lower()
    with reading_as(f"a {suffix} file"):
        if suffix not in (".npy", ".npz"):
            is_hdf5 = suffix != ".mat" or _HDF5_MARK in head
            return _hdf5_entries(path) if is_hdf5 else _matlab_entries(path)
        if not head.startswith((b"\x93NUMPY", b"PK")):
            raise ValueError("it does not begin like one")
        if head.startswith(b"\x93NUMPY") and b"'|O'" in head.partition(b"\n")[0]:
            raise ValueError("it holds pickled objects, which are never loaded")
        return _numpy_entries(path)
