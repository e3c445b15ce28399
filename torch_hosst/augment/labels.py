"""What an augmentation drew for a batch, and where that takes the labels."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

UNTRACKED = "untracked"


def _place(name: str) -> tuple[Any, ...]:
    """Sorts the names as their steps act: along a chain, and from a wrapper's inside out."""
    *path, leaf = name.split(".")
    return *(int(part) if part.isdecimal() else -1 for part in path), math.inf, leaf


def _for_labels(values: Tensor, labels: Tensor, extra: int = 0) -> Tensor:
    """Each item's values, with `extra` axes of their own, ready to broadcast with its labels."""
    depth = values.ndim - extra
    while depth > max(labels.ndim - 1, 0) and values.shape[depth - 1] > 0:
        first = values.select(depth - 1, 0)
        if not bool((values == first.unsqueeze(depth - 1)).all()):
            break
        values, depth = first, depth - 1
    items = values.shape[:depth]
    if items != labels.shape[:depth] or depth > max(labels.ndim - 1, 1):
        raise ValueError(
            f"the draw differs over the shape {tuple(items)}, so labels must have the shape "
            f"({', '.join(map(str, items))}, n); got {tuple(labels.shape)}"
        )
    values = values.reshape(*items, *[1] * (labels.ndim - depth), *values.shape[depth:])
    return values.to("cpu", labels.dtype).to(labels.device)


class Draw(dict[str, Tensor]):
    """What an augmentation drew for a batch: a dict of tensors, with an entry for each item.

    It can be logged, edited, saved with `torch.save`, and given back to the module. A name is also
    an attribute. In a `Compose`, it begins with its module's place in the chain, as in "1.rate".

    Example:
        >>> from torch_hosst.augment import TimeStretch
        >>> stretch, x = TimeStretch(8000), torch.randn(2, 8000)
        >>> draw = stretch.draw(x)
        >>> draw["rate"] = torch.tensor([2.0, 0.5])
        >>> stretch(x, draw=draw)[1].tolist(), draw.times(torch.tensor([[0.5], [0.5]])).tolist()
        ([4000, 16000], [[0.25], [1.0]])
    """

    def __init__(self, entries: Any = (), /, **named: Tensor) -> None:
        super().__init__(entries, **named)

    def __getattr__(self, name: str) -> Tensor:
        if name not in self:
            raise AttributeError(f"this draw has no {name!r}, but {', '.join(self) or 'nothing'}")
        return self[name]

    def __setattr__(self, name: str, value: Tensor) -> None:
        self[name] = value

    def __reduce__(self) -> tuple[Any, ...]:
        return Draw, (dict(self),)

    def copy(self) -> "Draw":
        return Draw(self)

    def _steps(self) -> Iterator[tuple[str, str, Tensor]]:
        for name in sorted(self, key=_place):
            leaf = name.rpartition(".")[2]
            if leaf == UNTRACKED:
                raise ValueError(
                    f"step {name.removesuffix('.' + leaf)} of the chain is another library's or "
                    "no Compose, and moves times or frequencies by amounts that it does not tell"
                )
            prefix, values = name.removesuffix(leaf), torch.as_tensor(self[name])
            if prefix + "acts" in self and leaf in ("scale", "shift", "depth"):
                values = values.where(self[prefix + "acts"], float(leaf != "shift"))
            yield prefix, leaf, values

    def times(self, seconds: Tensor) -> Tensor:
        """Where the moments `seconds`, `(batch, n)`, lie in the output."""
        seconds = _floats(seconds)
        for _, leaf, values in self._steps():
            if leaf in ("rate", "speed"):
                seconds = seconds / _for_labels(values, seconds)
        return seconds

    def frequencies(self, hz: Tensor) -> Tensor:
        """What the frequencies `hz`, `(batch, n)`, become. 0 stays, as it often means no pitch.

        Where one mode was moved, a label moves if it lies nearer to that than to any other mode.
        """
        hz = given = _floats(hz)
        for prefix, leaf, values in self._steps():
            if leaf in ("speed", "scale", "semitones"):
                factor = _for_labels(values, hz)
                hz = hz * (torch.exp2(factor / 12) if leaf == "semitones" else factor)
            elif leaf in ("shift", "depth"):
                hz = self._shifted(hz, prefix, leaf, _for_labels(values, hz))
        return hz.where(given != 0, 0)

    def _shifted(self, hz: Tensor, prefix: str, leaf: str, amount: Tensor) -> Tensor:
        if prefix + "mode" not in self:
            return hz + amount
        low, mean, high = _for_labels(self[prefix + "bands"], hz, 2).unbind(-1)
        here = hz[..., None]
        apart = (here - here.clamp(low, high)).abs() + 1e-3 * (here - mean).abs()
        nearest = apart.argmin(-1, keepdim=True)
        if leaf == "depth":
            amount = (amount - 1) * (here - mean).gather(-1, nearest)[..., 0]
        return hz.where(nearest[..., 0] != _for_labels(self[prefix + "mode"], hz), hz + amount)


def _floats(labels: Tensor) -> Tensor:
    labels = torch.as_tensor(labels)
    return labels if labels.is_floating_point() else labels.float()


def prefixed(prefix: object, draw: Mapping[str, Tensor]) -> Draw:
    return Draw({f"{prefix}.{name}": values for name, values in draw.items()})


def part_of(prefix: object, draw: Mapping[str, Tensor]) -> Draw:
    start = f"{prefix}."
    return Draw({name.removeprefix(start): v for name, v in draw.items() if name.startswith(start)})


def entries(draw: Mapping[str, Tensor], names: Any, items: torch.Size) -> list[Tensor]:
    """Those of a given draw, each over the first axes of `items`. Any other entry is a mistake."""
    if not isinstance(draw, Mapping):
        raise TypeError(f"draw must be what the module's draw() gave, got {type(draw).__name__}")
    if {name for name in draw if "." not in name} - {"bands"} != set(names):
        raise ValueError(
            f"this module's draw has {', '.join(names)}, and the one given has "
            f"{', '.join(draw) or 'nothing'}"
        )
    found = [torch.as_tensor(draw[name]) for name in names]
    for name, values in zip(names, found, strict=True):
        if values.shape != items[: values.ndim]:
            raise ValueError(
                f"the draw's {name} has shape {tuple(values.shape)}, and the batch {tuple(items)}"
            )
    return found


def flat(values: Tensor, items: torch.Size) -> Tensor:
    """One value for each of the items."""
    return values.reshape(values.shape + (1,) * (len(items) - values.ndim)).expand(items).flatten()


torch.serialization.add_safe_globals([Draw])
