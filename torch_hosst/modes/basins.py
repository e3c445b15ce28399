"""The hills of a plane, each with the cells that drain to it. This loads numba."""

import numpy as np

from torch_hosst.kernels.jit import loop


@loop()
def _root(parents: np.ndarray, cell: int) -> int:
    while parents[cell] != cell:
        parents[cell] = parents[parents[cell]]
        cell = parents[cell]
    return cell


@loop()
def _flood(
    heights: np.ndarray, least: np.ndarray, order: np.ndarray, rows: int, dip: float
) -> np.ndarray:
    parents = np.full(len(heights), -1)
    for cell in order:
        frame, row = divmod(cell, rows)
        near = [
            other
            for start in range(
                max(frame - 1, 0) * rows, min(cell - row + 2 * rows, len(heights)), rows
            )
            for other in range(start + max(row - 1, 0), start + min(row + 2, rows))
            if parents[other] >= 0
        ]
        highest = near[0] if near else cell
        for other in near:
            highest = other if heights[other] > heights[highest] else highest
        parents[cell] = highest
        for other in near:
            low, high = _root(parents, other), _root(parents, cell)
            if heights[low] > heights[high]:
                low, high = high, low
            if heights[low] < least[low % rows] or heights[cell] > dip * heights[low]:
                parents[low] = high
    for cell in order:
        parents[cell] = _root(parents, cell)
    return parents


def basins(plane: np.ndarray, floor: np.ndarray, least: np.ndarray, dip: float) -> np.ndarray:
    """For each cell of `(frames, rows)`, the flat index of its hill's peak, or -1.

    Cells below their row's `floor` belong to none. A hill stands alone if it reaches its row's
    `least`, and the way to any higher one falls to the share `dip` of its height.
    """
    heights, rows = plane.ravel(), plane.shape[1]
    above = np.flatnonzero(plane > floor)
    peaks = _flood(heights, least, above[np.argsort(-heights[above], kind="stable")], rows, dip)
    return np.where(heights[peaks] >= least[peaks % rows], peaks, -1).reshape(plane.shape)
