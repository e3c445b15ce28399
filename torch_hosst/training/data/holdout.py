"""Which rows of a table train, and which are held out."""

import random
from collections import Counter
from collections.abc import Sequence

from torch_hosst import _checks
from torch_hosst.training.data.labels import Label

_SHARE = 0.1  # for validation, and again for testing
_STRATUM = 5  # units that a class needs to have its own share held out


def _held_out(classes: dict[str, Counter[int]], splits: Sequence[str]) -> dict[str, str]:
    """Some units for each split, leaving every class in training. `classes` counts their rows."""
    main = {unit: max(sorted(counts), key=counts.__getitem__) for unit, counts in classes.items()}
    sizes, left = Counter(main.values()), Counter(k for counts in classes.values() for k in counts)
    strata: dict[int, list[str]] = {}
    for unit in classes:
        strata.setdefault(main[unit] if sizes[main[unit]] >= _STRATUM else -1, []).append(unit)
    held = {}
    for units in strata.values():
        random.Random(0).shuffle(units)
        wanted = [split for split in splits for _ in range(max(1, round(_SHARE * len(units))))]
        for unit in units:
            if wanted and all(left[k] > 1 for k in classes[unit]):
                held[unit] = wanted.pop(0)
                left.subtract(set(classes[unit]))
    return held


def _in_two_splits(names: Sequence[str], splits: Sequence[str]) -> str | None:
    first: dict[str, str] = {}
    pairs = zip(names, splits, strict=True)
    return next((n for n, split in pairs if n and first.setdefault(n, split) != split), None)


def splits_of(labels: Sequence[Label]) -> list[str]:
    """The table's own splits, with whole groups or files held out for those that it lacks."""
    units = [label.group or label.path.as_posix() for label in labels]
    splits = [label.split or "train" for label in labels]
    if group := _in_two_splits([label.group for label in labels], splits):
        raise ValueError(f"the group {group!r} is in two splits, which would flatter the scores")
    if "val" in splits:
        return splits
    classes: dict[str, Counter[int]] = {}
    for unit, k in sorted(zip(units, range(len(units)), strict=True)):
        if splits[k] == "train":
            target = labels[k].target
            classes.setdefault(unit, Counter())[0 if target.ndim else int(target)] += 1
    held = _held_out(classes, ("val",) if labels[0].split else ("val", "test"))
    splits = [held.get(u, s) if s == "train" else s for u, s in zip(units, splits, strict=True)]
    subject = _in_two_splits([label.subject for label in labels], splits)
    if subject and not labels[0].group:
        _checks.warn(
            f"the {subject} is in two splits, which flatters the scores; to hold out each one "
            "whole, name that column group"
        )
    return splits
