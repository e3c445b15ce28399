"""The cheapest path through a plane, by dynamic programming in time linear in its size."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from torch import Tensor

from torch_hosst.kernels.jit import compile_cached
from torch_hosst.kernels.pool import run_tasks

_PAD = 16
_TASK_CELLS = 2**17


def _straight_path(
    cost: np.ndarray, slope: float, _: float, came_from: np.ndarray, path: np.ndarray
) -> None:
    """`_bending_path` without curvature. Time goes in mispredicted branches, so this has few."""
    frames, rows = cost.shape
    stiffness = max(slope, 1e-9)
    inverse, total, padded = 1 / stiffness, np.empty(rows), np.empty(rows + 2 * _PAD)
    is_convex, owner = np.empty(rows, np.int64), np.empty(rows + 1, np.int32)
    hull, height = np.empty(rows + 1, np.int64), padded[_PAD:]
    for j in range(len(padded)):
        padded[j] = np.inf
    for j in range(rows):
        total[j] = cost[0, j]
    for frame in range(1, frames):
        for j in range(rows):
            height[j] = total[j] * inverse + float(j) * j
            owner[j] = 0
        # The parabolas of the envelope are the corners of the heights' convex hull. Most others
        # lie above a chord between near neighbours, which is tested a vector at a time.
        for j in range(rows):
            chord = padded[j + _PAD - 1] + padded[j + _PAD + 1]
            for apart in (2, 4, 7, 11, _PAD):
                other = padded[np.uint64(j + _PAD - apart)] + padded[np.uint64(j + _PAD + apart)]
                chord = other if other < chord else chord
            is_convex[j] = 2 * height[j] <= chord
        count = np.uint64(0)
        for j in range(rows):
            hull[count] = j
            count += np.uint64(is_convex[j])
        top = 0
        for k in range(1, np.int64(count)):
            c = hull[k]
            while top > 0:
                a, b = hull[top - 1], hull[top]
                if (height[c] - height[b]) * (b - a) > (height[b] - height[a]) * (c - b):
                    break
                top -= 1
            top += 1
            hull[top] = c
        for k in range(1, top + 1):
            a, b = hull[k - 1], hull[k]
            crossing = (height[b] - height[a]) / (2 * (b - a))
            owner[np.uint64(min(max(np.floor(crossing) + 1, 0.0), rows))] = b
        source, here, came = np.int32(0), cost[frame], came_from[frame]
        for row in range(rows):
            source = max(source, owner[row])
            came[row] = source
            total[row] = (
                stiffness * (height[np.uint64(source)] + row * (row - 2 * source)) + here[row]
            )
    best = 0
    for row in range(rows):
        if total[row] < total[best]:
            best = row
    for frame in range(frames - 1, -1, -1):
        path[frame] = best
        best = came_from[frame, best]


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
    best = 0
    for row in range(rows):
        if total[row] < total[best]:
            best = row
    for frame in range(frames - 1, -1, -1):
        path[frame] = best
        best = came_from[frame, best]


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
