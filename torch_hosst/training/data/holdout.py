"""Which rows train, and which are held out. A *source* is a group, or without groups a file."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.training.data.labels import Label

PARTS = ("train", "val", "test")
_SHARE = 0.1  # for testing, and again for validation
_SHOWN = 40  # names of a part in the report

Split = dict[str, str]  # the part of each of the `names_of` some labels


class Folds(NamedTuple):
    """A cross-validation, and the fold that is tested."""

    size: int
    tested: int


def names_of(label: Label) -> list[str]:
    """Its source's comes first."""
    groups = [f"group {label.group.casefold()}"] if label.group else []
    return [*groups, f"file {label.name}"]


def lot_of(name: str, purpose: str) -> float:
    """From 0 to 1, and the same for a name in every run."""
    return (
        int.from_bytes(hashlib.sha256(f"{purpose} {name}".encode(errors="replace")).digest()[:6])
        / 2**48
    )


def _tested_in(sources: Collection[str], folds: Folds) -> set[str]:
    """An empty fold takes a source from the fullest. With one for each, they go in order."""
    if len(sources) < folds.size:
        raise ValueError(f"folds={folds.size} needs as many groups, and there are {len(sources)}")
    if len(sources) == folds.size:
        return {sorted(sources, key=lambda name: (len(name), name))[folds.tested]}
    members: list[list[str]] = [[] for _ in range(folds.size)]
    for source in sorted(sources, key=lambda name: lot_of(name, "test")):
        members[int(lot_of(source, "test") * folds.size)].append(source)
    for some in members:
        some += [] if some else [max(members, key=len).pop()]
    return set(members[folds.tested])


def _hold_out(
    part: str, share: float, parts: Split, free: set[str], classes: Mapping[str, set[int]]
) -> None:
    """Those whose lot is under the share, or else the lowest; but every class goes on training."""
    left = Counter(k for source, held in parts.items() if held == "train" for k in classes[source])
    is_empty = part not in parts.values()
    for lot, source in sorted((lot_of(name, part), name) for name in free):
        if (is_empty or lot < share) and all(left[k] > 1 for k in classes[source]):
            parts[source], is_empty = part, False
            left.subtract(classes[source])
            free.remove(source)


def splits_of(labels: Sequence[Label], known: Split, folds: Folds | None) -> list[str]:
    """The labels' own splits; for the parts that they lack, what is `known`, or else by lot."""
    given, seen = [label.split for label in labels], dict[str, str]()
    for label in labels:
        if label.group and seen.setdefault(label.group, label.split) != label.split:
            raise ValueError(
                f"the group {label.group!r} is in two splits, which would flatter the scores; if "
                "it is no source to keep apart, give columns={'group': None}"
            )
    if folds and any(given):
        raise ValueError("it has a split of its own; to use folds, give columns={'split': None}")
    if "val" in given:
        return given
    classes, earlier = defaultdict[str, set[int]](set), defaultdict[str, set[str]](set)
    for label in (label for label in labels if label.split != "test"):
        source, target = names_of(label)[0], label.target
        # The class -1 stands for training itself, which also must keep a source.
        classes[source] |= {-1, *np.flatnonzero(target == 1)} if target.ndim else {int(target)}
        earlier[source] |= {known[name] for name in names_of(label) if name in known}
    lacking = PARTS[:2] if any(given) else PARTS
    parts = {s: next((p for p in lacking if p in earlier[s]), "train") for s in classes}
    free = {source for source in classes if not earlier[source]}
    if folds:
        tested = _tested_in(classes, folds) & free
        parts, free = parts | dict.fromkeys(tested, "test"), free - tested
    elif not any(given):
        _hold_out("test", _SHARE, parts, free, classes)
    _hold_out("val", _SHARE / (1 - _SHARE), parts, free, classes)
    spare = [source for source in classes if parts[source] == "test" and not earlier[source]]
    if "val" not in parts.values() and len(spare) > 1 and not folds:
        parts[max(spare, key=lambda name: lot_of(name, "test"))] = "val"
    return ["test" if label.split == "test" else parts[names_of(label)[0]] for label in labels]


def joined(known: Split, labels: Sequence[Label], splits: Sequence[str]) -> Split:
    """A name with rows in several parts has the first of them."""
    found = dict(known)
    for label, part in zip(labels, splits, strict=True):
        for name in names_of(label):
            found[name] = min(found.get(name, part), part, key=PARTS.index)
    return found


def report(labels: Sequence[Label], splits: Sequence[str]) -> str:
    """Which sources went where."""
    lines, kind = [], "group" if labels[0].group else "file"
    for part in PARTS:
        rows = [
            each.group or each.name for each, s in zip(labels, splits, strict=True) if s == part
        ]
        names = list(dict.fromkeys(rows))
        shown = ", ".join(names[:_SHOWN] + ["..."] * (len(names) > _SHOWN))
        lines.append(f"{part}: {len(names)} {kind}{'s' * (len(names) != 1)}: {shown}".rstrip(": "))
    return "\n".join(lines)
