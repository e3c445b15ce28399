"""From the cells of a table's target columns to the names of the outputs, and to numbers."""

import ast
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.io.formats.text.records import Records

_FLAGS = {1: r"1([.,]0*)?|true|yes|y|x|wahr|ja", 0: r"0([.,]0*)?|false|no|n|falsch|nein|"}
# What R, pandas and spreadsheets write for a missing value. "null" and "none" are often classes.
_MISSING = re.compile(r"\?|NA|<NA>|(?i:nan|n/a|#n/a|#nv|#[a-z/0]+[!?])")
_MOST_NAMES = 10_000


class Targets(NamedTuple):
    """`values` has a row's class, or its number for each output. If `are_open`, the names come
    from the cells, so another table of the same task may lack some of them."""

    names: list[str]
    values: np.ndarray
    are_open: bool


def word_of(cell: str) -> str:
    """A spreadsheet may write the label or group 1 as 1.0."""
    text = " ".join(unicodedata.normalize("NFC", cell).split())
    return re.sub(r"^([-+]?\d+)[.,]0+$", r"\1", text)


def class_key(name: str) -> str:
    return name.casefold().rstrip(".")


def flag_of(cell: str) -> int | None:
    return next((k for k, words in _FLAGS.items() if re.fullmatch(words, cell.lower())), None)


def _is_list(cell: str) -> bool:
    return cell[:1] + cell[-1:] in ("[]", "{}")


def _names_in(cell: str) -> list[str]:
    """Between semicolons, bars or commas; or as Python or JSON writes a list or a dict's keys."""
    parts = re.split("[;|,]", cell)
    if _is_list(cell):
        try:
            # NumPy writes no commas, and Python would join such names into one.
            parts = list(map(str, ast.literal_eval(re.sub(r"(['\"])\s+(['\"])", r"\1,\2", cell))))
        except (ValueError, SyntaxError, TypeError):
            parts = re.split(r"[;|,]|(?<=\d)\s+(?=\d)", cell[1:-1])
    return list(filter(None, map(word_of, parts)))


def _classes(words: Iterable[str]) -> tuple[list[str], dict[str, int]]:
    """Each in its commonest spelling, with numbers in the order of their value; and their keys."""
    spellings: dict[str, str] = {}
    for word, _ in sorted(Counter(words).items(), key=lambda each: (-each[1], each[0])):
        spellings.setdefault(class_key(word), word)
    if len(spellings) > _MOST_NAMES:
        raise ValueError(
            f"the labels have {len(spellings):,} different names, and at most {_MOST_NAMES:,} are "
            "taken; choose another column as the target, or task='regression'"
        )
    are_numbers = all(re.fullmatch(r"[-+]?\d+(\.\d+)?", name) for name in spellings.values())
    names = sorted(sorted(spellings.values()), key=float if are_numbers else None)
    return names, {class_key(name): k for k, name in enumerate(names)}


def read_targets(
    table: Records, places: Sequence[int], names: Sequence[str], task: str, extra: Sequence[str]
) -> Targets:
    """`extra` are classes that no row need have."""
    if task == "regression":
        values = np.stack([table.numbers(place) for place in places], 1)
        for place, numbers in zip(places, values.T, strict=True):
            table.refuse(~np.isfinite(numbers), place, "a number")
        return Targets(list(names), values.astype(np.float32), False)
    first, column = places[0], table.column(places[0])
    table.refuse([bool(_MISSING.fullmatch(cell)) for cell in column], first, "a label")
    if task == "classification":
        table.refuse([not cell for cell in column], first, "a label")
        lists = [_names_in(cell) if _is_list(cell) else [word_of(cell)] for cell in column]
        table.refuse(
            [len(each) != 1 for each in lists], first, "one label, unless task='multilabel'"
        )
        classes, keys = _classes([*(each[0] for each in lists), *extra])
        return Targets(classes, np.array([keys[class_key(v[0])] for v in lists], np.int64), True)
    flags = [list(map(flag_of, table.column(place))) for place in places]
    if len(places) == 1 and None in flags[0]:
        lists = list(map(_names_in, column))
        classes, keys = _classes(name for each in lists for name in each)
        values = np.zeros((len(lists), len(classes)), np.float32)
        for row, each in zip(values, lists, strict=True):
            row[[keys[class_key(name)] for name in each]] = 1
        return Targets(classes, values, True)
    for place, found in zip(places, flags, strict=True):
        table.refuse([flag is None for flag in found], place, "0 or 1")
    return Targets(list(names), np.array(flags, np.float32).T, False)


def renamed(targets: Targets, names: Sequence[str]) -> Targets | None:
    """The same targets for a model whose outputs have these names; None if they do not fit."""
    keys = {class_key(name): k for k, name in enumerate(names)}
    places = [names.index(n) if n in names else keys.get(class_key(n), -1) for n in targets.names]
    if -1 in places or not (targets.are_open or len(places) == len(names)):
        return None
    if targets.values.ndim == 1:
        return targets._replace(names=list(names), values=np.array(places)[targets.values])
    values = np.zeros((len(targets.values), len(names)), np.float32)
    values[:, places] = targets.values
    return targets._replace(names=list(names), values=values)
