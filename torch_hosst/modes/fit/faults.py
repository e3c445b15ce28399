"""Dropouts and impulses, which are no modes and would outweigh those that there are."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

from torch_hosst.functional.filters.prediction import continued
from torch_hosst.survey.pulses import runs

_SHORTEST_DROPOUT = 16  # equal samples
_MOST_LOST = 0.25  # of a recording; one that is still for longer is still by nature
_LOUD = 3.0  # times the usual peak: an impulse
_ALONE = 0.2  # of an impulse's height: anything higher near it makes it part of an oscillation
_OWN, _NEAR = 3, 40  # widths of an impulse that belong to it, and that must be quiet
_MOST_IMPULSES = 16
_CONTEXT = 128, 1024  # samples from which a hole is filled: the least and the most


class Inpainted(NamedTuple):
    """`x` is predicted across the other two. In a dropout nothing was recorded."""

    x: np.ndarray
    dropouts: list[slice]
    impulses: list[slice]


def _dropouts(x: np.ndarray) -> list[slice]:
    """Runs of one value that are neither clipping nor the treads of a coarse converter."""
    steps = np.abs(np.diff(x))
    still = runs(steps == 0) + np.array([0, 1])
    still = still[still[:, 1] - still[:, 0] >= _SHORTEST_DROPOUT]
    if not len(still) or np.diff(still).sum() > _MOST_LOST * len(x):
        return []
    steps, limits = np.pad(steps, 1), []
    for limit in (x.max(), x.min()) if np.isrealobj(x) else ():
        others = x[x != limit]
        limits += [limit] * int(np.abs(others - limit).min() < 0.1 * others.std())
    is_sudden = steps[still].max(1) > 3 * steps[steps > 0].min()
    return [slice(*run) for run in still[is_sudden & ~np.isin(x[still[:, 0]], limits)].tolist()]


def _impulses(x: np.ndarray) -> list[slice]:
    """Lone peaks far above the rest, which swing back at most once."""
    x = x - np.median(x.real[:: 1 + len(x) // 4096]) * np.isrealobj(x)
    size = np.abs(x)
    usual = np.quantile([part.max() for part in np.array_split(size, 32)], 0.8)
    left, found = size.copy(), []
    for _ in range(_MOST_IMPULSES):
        if (peak := left[at := int(left.argmax())]) <= _LOUD * usual:
            break
        width = int(sum((side < peak / 2).argmax() for side in (size[at::-1], size[at:])))
        near, own = (slice(max(at - k * width, 0), at + k * width + 1) for k in (_NEAR, _OWN))
        others = np.r_[size[near.start : own.start], size[own.stop : near.stop], 0]
        signs = (x[own] * x[at].conjugate()).real[size[own] > _ALONE * peak] > 0
        if others.max() < max(_ALONE * peak, 1.5 * usual) and np.diff(signs).sum() < 2:
            high = own.start + np.flatnonzero(size[own] > max(1.5 * usual, 1e-4 * peak))
            found.append(
                slice(max(int(high[0]) - width, 0), min(int(high[-1]) + width + 1, len(x)))
            )
        left[near] = 0
    return found


def _filled(x: np.ndarray, holes: list[slice]) -> np.ndarray:
    """Each hole fades from what its past predicts into what its future does."""
    x, is_lost = x.copy(), np.zeros(len(x), bool)
    for each in holes:
        is_lost[each] = True
    edges = [0, *runs(is_lost).ravel().tolist(), len(x)]
    for before, after in itertools.pairwise(zip(edges[::2], edges[1::2], strict=True)):
        count = after[0] - before[1]
        context, hole = int(np.clip(8 * count, *_CONTEXT)), x[before[1] : after[0]]
        sides = x[slice(*before)][-context:], x[slice(*after)][:context][::-1]
        if not all(map(len, sides)):  # A recording that begins with silence has lost nothing.
            hole[:] = np.concatenate(sides).mean()
            continue
        ahead, behind = (
            continued(torch.from_numpy(past.copy()), torch.ones(len(past), dtype=torch.bool), count)
            for past in sides
        )
        fade = np.cos(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
        hole[:] = fade * ahead.numpy() + (1 - fade) * behind.numpy()[::-1]
    return x


def inpaint(x: np.ndarray) -> Inpainted:
    if dropouts := _dropouts(x):
        x = _filled(x, dropouts)
    if impulses := _impulses(x):
        x = _filled(x, impulses)
    return Inpainted(x, dropouts, impulses)
