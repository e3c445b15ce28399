"""The cheapest path through a plane, by dynamic programming in time linear in its size."""

import functools
from typing import Any

import numpy as np
from numba import types

from torch_hosst.kernels.jit import compile_cached


def _cheapest_path(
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
def _compiled() -> Any:
    real = types.float64
    signature = types.void(types.float32[:, ::1], real, real, types.int32[:, ::1], types.int64[::1])
    return compile_cached(_cheapest_path, signature)


def cheapest_path(cost: np.ndarray, slope: float, curvature: float) -> np.ndarray:
    """The row in each frame of finite float32 `(frames, rows)` that minimises

        sum of cost + slope * (first differences)^2 + curvature * (second differences)^2.

    This is exact if `curvature` is 0. Otherwise each cell remembers only the step by which its own
    best path arrived, and the result is an approximation.
    """
    path = np.empty(len(cost), np.int64)
    _compiled()(cost, slope, curvature, np.empty(cost.shape, np.int32), path)
    return path
