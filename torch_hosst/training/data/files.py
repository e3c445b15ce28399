"""Finding recordings: all those in a folder, or the one that a cell of a table names."""

import contextlib
import functools
import os
import unicodedata
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from torch_hosst.io.formats.physionet import has_header
from torch_hosst.io.read import SUFFIXES


def files_under(folder: Path, suffixes: Collection[str], deep: bool = True) -> list[Path]:
    """In order, leaving out hidden ones. A linked folder is entered, but only once."""
    found, seen = [], {os.path.realpath(folder)}
    for parent, folders, names in os.walk(folder, followlinks=True):
        shown = [name for name in sorted(folders) if deep and not name.startswith(".")]
        places = {os.path.realpath(os.path.join(parent, name)): name for name in shown[::-1]}
        folders[:] = [name for place, name in places.items() if place not in seen]
        seen.update(places)
        names = [name for name in names if not name.startswith(".")]
        found += [Path(parent, n) for n in names if os.path.splitext(n)[1].lower() in suffixes]
    return sorted(found, key=lambda path: path.parts)


def recordings_under(folder: Path, deep: bool = True) -> list[Path]:
    """One file for each, where a format has several."""
    return [path for path in files_under(folder, SUFFIXES, deep) if not has_header(path)]


def _in_one_form(name: str) -> str:
    return unicodedata.normalize("NFC", name.replace("\\", "/"))


class Finder:
    """A cell is a path from `root`, perhaps without its suffix.

    If `deep`, it may also leave out the first folders, as a bare name does.
    """

    def __init__(self, root: Path, deep: bool, table: Path) -> None:
        self.root, self.deep, self.table = root, deep, table.resolve()
        self._by_name = functools.cache(self._listing)

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        found: dict[str, list[Path]] = {}
        for path in recordings_under(folder, self.deep):
            for name in (path.name, path.stem):
                found.setdefault(_in_one_form(name), []).append(path)
        return found

    def matches(self, cell: str) -> list[Path]:
        name = PurePosixPath(_in_one_form(cell))
        for form in (cell, str(name), unicodedata.normalize("NFD", str(name))):
            with contextlib.suppress(OSError, ValueError):
                if (self.root / form).is_file():
                    return [self.root / form]
        folder, above = self.root if self.deep else self.root / name.parent, name.parent.parts
        return [
            path
            for path in self._by_name(folder).get(name.name, [])
            if path.resolve() != self.table
            and (not (self.deep and above) or path.parent.parts[-len(above) :] == above)
        ]

    def is_record(self, cells: list[str]) -> bool:
        """Whether one of several cells names a recording."""
        return len(cells) > 1 and any(self.matches(cell.strip()) for cell in cells if cell.strip())

    def find(self, cell: str, where: str) -> Path:
        if not cell:
            raise ValueError(f"{where} names no file")
        if len(found := self.matches(cell)) > 1:
            raise ValueError(f"{where}: {cell!r} could be {found[0]} or {found[1]}")
        if not found:
            cure = "" if self.deep else "; if the files are in another folder, give it as root"
            raise ValueError(f"{where}: there is no file {self.root / cell}{cure}")
        return found[0]

    def name_of(self, path: Path) -> str:
        """One that stays when the whole folder moves."""
        with contextlib.suppress(ValueError):
            path = path.relative_to(self.root)
        return _in_one_form(os.path.normpath(path))
