"""The cheapest path through a plane, by dynamic programming in time linear in its size."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import register_jitable
from torch import Tensor

from torch_hosst.kernels.jit import compile_cached
from torch_hosst.kernels.threads import run_tasks

_PAD = 9  # the longest chord, each way
_SIEVES = 12
_TASK_CELLS = 2**17


@register_jitable
def _trace_back(total: np.ndarray, came_from: np.ndarray, path: np.ndarray) -> None:
    frames, rows = came_from.shape
    best = 0
    for row in range(rows):
        if total[row] < total[best]:
            best = row
    for frame in range(frames - 1, -1, -1):
        path[frame] = best
        best = came_from[frame, best]


def _straight_path(
    cost: np.ndarray, slope: float, _: float, came_from: np.ndarray, path: np.ndarray
) -> None:
    """`_bending_path` without curvature. Time goes in mispredicted branches, so this has few."""
    frames, rows = cost.shape
    stiffness, whole = max(slope, 1e-9), np.uint64  # An unsigned index needs no test of its sign.
    total, padded, owner = np.empty(rows), np.empty(rows + 2 * _PAD), np.empty(rows + 1, np.uint32)
    xs, ys, rises, height = np.empty(rows + 1), np.empty(rows + 1), np.empty(rows), padded[_PAD:]
    is_low, places = np.empty(rows, np.uint64), np.empty(rows + 1, np.uint32)
    for j in range(len(padded)):
        padded[j] = np.inf
    for j in range(rows):
        total[j] = cost[0, j]
    for frame in range(1, frames):
        for j in range(rows):
            place = np.float64(np.int32(j))
            height[j], owner[j] = total[j] * (1 / stiffness) + place * place, 0
        # The parabolas of the envelope are the corners of the heights' convex hull. Most others
        # lie above a chord between near neighbours, or between the neighbours that are then left.
        for j in range(rows):
            twice = 2 * padded[j + _PAD]
            is_low[j] = (
                (padded[j + _PAD - 1] + padded[j + _PAD + 1] >= twice)
                & (padded[j + _PAD - 2] + padded[j + _PAD + 2] >= twice)
                & (padded[j + _PAD - 4] + padded[j + _PAD + 4] >= twice)
                & (padded[j] + padded[j + 2 * _PAD] >= twice)
            )
        kept = whole(0)
        for j in range(rows):
            places[kept] = j
            kept += is_low[j]
        top = int(np.int64(kept)) - 1
        for k in range(top + 1):
            xs[k], ys[k] = places[k], height[places[k]]
        for turn in range(_SIEVES + 1):
            if turn == _SIEVES:  # Each sieve may drop only one; a stack takes linear time.
                count, top = top + 1, 0
                for k in range(1, count):
                    while top > 0 and (ys[k] - ys[top]) * (xs[top] - xs[top - 1]) <= (
                        ys[top] - ys[top - 1]
                    ) * (xs[k] - xs[top]):
                        top -= 1
                    top += 1
                    xs[top], ys[top] = xs[k], ys[k]
            for k in range(top):
                rises[k] = (ys[k + 1] - ys[k]) / (2 * (xs[k + 1] - xs[k]))
            if turn == _SIEVES or top == 0:
                break
            kept = whole(1)
            for k in range(top - 1):
                xs[kept], ys[kept] = xs[k + 1], ys[k + 1]
                kept += whole(rises[k + 1] > rises[k])
            xs[kept], ys[kept] = xs[top], ys[top]
            if np.int64(kept) == top:
                break
            top = int(np.int64(kept))
        for k in range(top):
            owner[whole(np.int64(min(max(rises[k] + 1, 0.0), rows)))] = np.int64(xs[k + 1])
        source, here, came = np.uint32(0), cost[frame], came_from[frame]
        for row in range(rows):
            source = max(source, owner[row])
            came[row], ys[row] = source, height[source]
        for row in range(rows):
            place = np.float64(np.int32(row))
            total[row] = stiffness * (ys[row] + place * (place - 2.0 * came[row])) + here[row]
    _trace_back(total, came_from, path)


def _bending_path(
    cost: np.ndarray, slope: float, curvature: float, came_from: np.ndarray, path: np.ndarray
) -> None:
    frames, rows = cost.shape
    total, step = cost[0].astype(np.float64), np.zeros(rows)
    centre, height, starts = np.empty(rows), np.empty(rows), np.empty(rows + 1)
    order, hull = np.empty(rows, np.int64), np.empty(rows, np.int64)
    for frame in range(1, frames):
        # Going on from row j costs a parabola in the next row. All have one width, so their lower
        # envelope takes a single sweep (Felzenszwalb and Huttenlocher's distance transform).
        bend = curvature if frame > 1 else 0.0
        stiffness = max(slope + bend, 1e-9)
        pull, inverse = bend / stiffness, 1 / stiffness
        for j in range(rows):
            centre[j] = j + pull * step[j]
            height[j] = (total[j] + slope * pull * step[j] ** 2) * inverse + centre[j] ** 2
            at = j
            while at > 0 and centre[order[at - 1]] > centre[j]:
                order[at] = order[at - 1]
                at -= 1
            order[at] = j
        top = -1
        for k in range(rows):
            j = order[k]
            crossing = -np.inf
            while top >= 0:
                other = hull[top]
                gap = max(centre[j] - centre[other], 1e-12)
                crossing = (height[j] - height[other]) / (2 * gap)
                if crossing > starts[top]:
                    break
                top -= 1
            top += 1
            hull[top], starts[top] = j, crossing if top else -np.inf
        starts[top + 1] = np.inf
        at = 0
        for row in range(rows):
            while starts[at + 1] < row:
                at += 1
            j = hull[at]
            total[row] = stiffness * (height[j] + row * (row - 2 * centre[j])) + cost[frame, row]
            step[row], came_from[frame, row] = row - j, j
    _trace_back(total, came_from, path)


@functools.cache
def _compiled(bends: bool) -> Any:
    real = types.float64
    signature = types.void(types.float32[:, ::1], real, real, types.int32[:, ::1], types.int64[::1])
    return compile_cached(_bending_path if bends else _straight_path, signature)


def cheapest_paths(
    cost: Tensor, slopes: Tensor, curvature: float, wanted: Tensor, paths: Tensor
) -> None:
    """For each `wanted` item of finite float32 `(items, frames, rows)`, the rows that minimise

        sum of cost + slope * (first differences)^2 + curvature * (second differences)^2.

    This is exact if `curvature` is 0. Otherwise each cell remembers only the step by which its own
    best path arrived, and the result is an approximation.
    """
    planes, found, penalties = cost.numpy(), paths.numpy(), slopes.tolist()
    items, search = np.flatnonzero(wanted.numpy()).tolist(), _compiled(curvature > 0)

    def make_worker() -> Callable[[list[int]], None]:
        came_from = np.empty(planes.shape[1:], np.int32)

        def work(some: list[int]) -> None:
            for item in some:
                search(planes[item], penalties[item], curvature, came_from, found[item])

        return work

    step = max(1, _TASK_CELLS // math.prod(planes.shape[1:]))
    run_tasks(make_worker, [items[at : at + step] for at in range(0, len(items), step)])
