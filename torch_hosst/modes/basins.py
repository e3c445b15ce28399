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
    heights: np.ndarray, is_clear: np.ndarray, order: np.ndarray, rows: int, dip: float
) -> np.ndarray:
    """A peak's entry of `is_clear` comes to say whether any cell of its hill is."""
    parents = np.full(len(heights), -1, np.int32)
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
        is_clear[_root(parents, cell)] |= is_clear[cell]
        for other in near:
            low, high = _root(parents, other), _root(parents, cell)
            if heights[low] > heights[high]:
                low, high = high, low
            if not (is_clear[low] and is_clear[high]) or heights[cell] > dip * heights[low]:
                parents[low] = high
                is_clear[high] |= is_clear[low]
    for cell in order:
        parents[cell] = _root(parents, cell)
    for cell in order:
        parents[cell] = parents[cell] if is_clear[parents[cell]] else -1
    return parents


def basins(plane: np.ndarray, counts: np.ndarray, is_clear: np.ndarray, dip: float) -> np.ndarray:
    """For each cell of `(frames, rows)` that `counts`, the flat index of its hill's peak; else -1.

    A hill stands alone if one of its cells `is_clear`, and the way to any higher such hill falls to
    the share `dip` of its height.
    """
    heights, cells = plane.ravel(), np.flatnonzero(counts)
    order = cells[np.argsort(-heights[cells], kind="stable")]
    return _flood(heights, is_clear.flatten(), order, plane.shape[1], dip).reshape(plane.shape)
