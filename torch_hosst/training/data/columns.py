"""The roles of a table's columns: as the user gives them, by their usual names, or by content."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from torch_hosst.io import ReadOptions
from torch_hosst.io.formats.text import cells
from torch_hosst.io.formats.text.records import Records, places_in
from torch_hosst.io.read import SUFFIXES
from torch_hosst.training.data.files import Finder

ROLES = ("file", "start", "end", "duration", "group", "split")
SPLITS = {"train": "train(ing)?", "val": "val|valid|validation|dev", "test": "test(ing)?"}
Given = Mapping[str, str | None]

_FORMS = ("{}", "{} time", "{}time", "time {}", "t {}", "t{}")
_SUBJECTS = ("group", "subject", "patient", "participant", "speaker", "person", "user", "animal")
_USUAL = {
    "file": ("file", "filename", "file name", "path", "file path", "filepath", "begin file"),
    "start": [form.format(word) for word in ("start", "onset", "begin") for form in _FORMS],
    "end": [form.format(word) for word in ("end", "stop", "finish") for form in _FORMS],
    "group": [word + end for word in _SUBJECTS for end in ("", " id", "id", " no")],
    "split": ("split",),
}
# These often mean something else, so they count only as one half of a span.
_IN_PAIRS = {
    "start": ("from", "t0", "time", "offset", "offset time"),
    "end": ("to", "t1", "offset", "offset time"),
    "duration": ("duration", "length"),
}
_LOOKED_AT = 10  # rows whose cells are tried as files


def split_named(cell: str) -> str | None:
    return next((k for k, words in SPLITS.items() if re.fullmatch(words, cell.lower())), None)


def open_table(
    path: Path, targets: Sequence[str], given: Given, finder: Finder, options: ReadOptions
) -> Records:
    """A table whose first row names a recording has no header, and its columns go by number."""
    files = [given["file"] or ""] if "file" in given else _USUAL["file"]

    def has_targets(row: list[str]) -> bool:
        is_data = any(Path(cell).suffix.lower() in SUFFIXES for cell in row)
        return len(row) > 1 and not is_data and all(places_in(row, [name]) for name in targets)

    return Records(
        path,
        options,
        lambda row: has_targets(row) and bool(places_in(row, files)),
        finder.is_record,
        has_targets,
        targets,
    )


class Roles:
    """Which column of a table has which role.

    Attributes:
        places: of the column in each role that has one.
        targets: the places of those.
        first: of a start that counts across all files, as Raven's does. The end then does too.
    """

    def __init__(
        self, table: Records, targets: Sequence[str], given: Given, finder: Finder
    ) -> None:
        self.table, self.given, self.targets = table, given, list[int]()
        self.places = {role: table.place_of(name) for role, name in given.items() if name}
        if table.has_header or targets[0].isdecimal():
            self.targets = [table.place_of(name) for name in targets]
        for role, names in _USUAL.items():
            self._take(role, self._named(names))
        self._take("file", self._with_files(finder))
        table.take_units(self.places["file"])
        self._take("split", self._with_splits())
        if not self.targets:
            if len(self.others) != 1 or len(targets) > 1:
                raise ValueError("it has no header, so give target as its column's number")
            self.targets = self.others
        self.first = self._settle_span()
        table.keep_to_one_line([*self.places.values(), *self.targets], finder.is_record)

    @property
    def others(self) -> list[int]:
        taken = {*self.places.values(), *self.targets}
        return [place for place in range(len(self.table.header)) if place not in taken]

    def cells(self, role: str) -> list[str]:
        """All empty if there is no such column."""
        has_one = role in self.places
        return self.table.column(self.places[role]) if has_one else [""] * len(self.table.rows)

    def is_open(self, role: str) -> bool:
        return role not in self.given and role not in self.places

    def _take(self, role: str, place: int | None) -> None:
        if self.is_open(role) and place is not None:
            self.places[role] = place

    def _named(self, names: Sequence[str]) -> int | None:
        free = [title if k in self.others else "" for k, title in enumerate(self.table.header)]
        if len(found := places_in(free, names)) > 1:
            raise ValueError(f"{len(found)} columns are named {free[found[0]]!r}")
        return found[0] if found else None

    def _the_one(self, role: str, found: list[int]) -> int | None:
        if len(found) > 1:
            titles = [self.table.header[place] for place in found]
            cure = f"choose as in columns={ {role: titles[0]} }"
            raise ValueError(f"the columns {titles} could each be the {role}; {cure}")
        return found[0] if found else None

    def _with_files(self, finder: Finder) -> int | None:
        if not self.is_open("file"):
            return None
        tried = {place: self.table.column(place)[:_LOOKED_AT] for place in self.others}
        counts = {k: sum(bool(c and finder.matches(c)) for c in some) for k, some in tried.items()}
        if not (most := max(counts.values(), default=0)):
            raise ValueError(
                f"no column names a file under {finder.root}; give the files' folder as root, or "
                "their column as in columns={'file': 'name'}"
            )
        return self._the_one("file", [place for place, count in counts.items() if count == most])

    def _with_splits(self) -> int | None:
        if not self.is_open("split"):
            return None
        said = {k: set(map(split_named, set(self.table.column(k)))) - {None} for k in self.others}
        return self._the_one("split", [k for k, v in said.items() if "train" in v and len(v) > 1])

    def _half(self, role: str) -> int | None:
        place = self._named(_IN_PAIRS[role]) if self.is_open(role) else None
        column = [] if place is None else self.table.column(place)
        return None if any(map(cells.is_date, column)) or not any(column) else place

    def _settle_span(self) -> int | None:
        lengths = ("end", "duration")
        if self.given.get("duration") and "end" not in self.given:
            self.places.pop("end", None)
        before = dict(self.places)
        self._take("start", self._half("start"))
        for role in lengths:
            if self.places.keys().isdisjoint(lengths):
                self._take(role, self._half(role))
        if "start" not in self.places or self.places.keys().isdisjoint(lengths):
            self.places = before
        # Over several files, Raven counts its times from the first, and adds this column.
        header = self.table.header
        within, across = (places_in(header, names) for names in (["file offset"], _USUAL["start"]))
        is_wanted = "start" not in self.given or self.places.get("start") in within
        if within and across and is_wanted:
            self.places["start"] = within[0]
            return across[0]
        return None
