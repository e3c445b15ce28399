"""How 0.3.0 held rows out. Its checkpoints do not store that, and a test must not meet the rest."""

import random
from collections import Counter, defaultdict
from collections.abc import Sequence

from torch_hosst.training.data.labels import Label


def of_table(labels: Sequence[Label], has_groups: bool) -> list[str]:
    """`has_groups` if they come from a column named group."""
    units = [label.group if has_groups else label.path.as_posix() for label in labels]
    splits, classes = [label.split or "train" for label in labels], dict[str, Counter[int]]()
    if "val" in splits:
        return splits
    for unit, k in sorted(zip(units, range(len(units)), strict=True)):
        if splits[k] == "train":
            target = labels[k].target
            classes.setdefault(unit, Counter())[0 if target.ndim else int(target)] += 1
    main = {unit: max(sorted(counts), key=counts.__getitem__) for unit, counts in classes.items()}
    sizes, left = Counter(main.values()), Counter(k for counts in classes.values() for k in counts)
    strata, held = defaultdict[int, list[str]](list), {}
    for unit in classes:
        strata[main[unit] if sizes[main[unit]] >= 5 else -1].append(unit)
    for some in strata.values():
        random.Random(0).shuffle(some)
        parts = ("val",) if labels[0].split else ("val", "test")
        wanted = [part for part in parts for _ in range(max(1, round(0.1 * len(some))))]
        for unit in some:
            if wanted and all(left[k] > 1 for k in classes[unit]):
                held[unit] = wanted.pop(0)
                left.subtract(set(classes[unit]))
    return [held.get(u, s) if s == "train" else s for u, s in zip(units, splits, strict=True)]


def of_folder(labels: Sequence[Label], classes: Sequence[str]) -> list[str]:
    splits = [label.split for label in labels]
    for k, name in enumerate(() if any(splits) else classes):
        rows = [row for row, label in enumerate(labels) if label.target == k]
        random.Random(name).shuffle(rows)
        for index, row in enumerate(rows):
            splits[row] = {1: "val", 2: "test"}.get(index % 10, "train")
    return splits
