"""`cpu.path.cheapest_paths` on the device: a program for each item, which tries every step."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_hosst.kernels.gpu import launching

_TILE = 64


@triton.jit(do_not_specialize=["frames", "rows"])
def _search(
    cost: tl.tensor,
    slopes: tl.tensor,
    wanted: tl.tensor,
    held: tl.tensor,
    came_from: tl.tensor,
    paths: tl.tensor,
    curvature: tl.tensor,
    frames: tl.tensor,
    rows: tl.tensor,
    tile: tl.constexpr,
) -> None:
    """`held` is `(items, 2, rows)`: each row's total in the last frame and in this one."""
    item = tl.program_id(0).to(tl.int64)
    count = frames * tl.load(wanted + item)
    slope, lanes = tl.load(slopes + item), tl.arange(0, tile)
    frame, best, lowest = count * 0, count * 0, slope * 0
    while frame < count:
        line = (item * frames + frame) * rows
        before = held + (2 * item + (frame + 1) % 2) * rows
        now = held + (2 * item + frame % 2) * rows
        bend, offset = tl.where(frame > 1, curvature, 0.0), lowest
        first, lowest = count * 0, slope * 0 + float("inf")
        while first < rows:
            row = first + lanes
            total = tl.zeros((tile,), tl.float32) + tl.where(frame > 0, float("inf"), 0.0)
            source, start = row, tl.where(frame > 0, 0, rows)
            while start < rows:
                other = start + lanes
                so_far = tl.load(before + other, other < rows, float("inf")) - offset
                last = other - tl.load(came_from + (line - rows) + other, other < rows, 0)
                # With the sources down the tile, most of the search stays in a thread.
                step = (row[None, :] - other[:, None]).to(tl.float32)
                turn = step - last[:, None].to(tl.float32)
                trial = so_far[:, None] + slope * step * step + bend * turn * turn
                least, which = tl.min(trial, 0, return_indices=True)
                source = tl.where(least < total, start + which, source)
                total = tl.minimum(least, total)
                start += tile
            total += tl.load(cost + line + row, row < rows, float("inf"))
            tl.store(now + row, total, row < rows)
            tl.store(came_from + line + row, source, row < rows)
            best = tl.where(tl.min(total, 0) < lowest, first + tl.argmin(total, 0), best)
            lowest = tl.minimum(tl.min(total, 0), lowest)
            first += tile
        tl.debug_barrier()
        frame += 1
    while frame > 0:
        frame -= 1
        tl.store(paths + item * frames + frame, best.to(tl.int64))
        best = tl.load(came_from + (item * frames + frame) * rows + best)


def cheapest_paths(
    cost: Tensor, slopes: Tensor, curvature: float, wanted: Tensor, paths: Tensor
) -> None:
    """Totals are in float32, counted from each frame's least, so a near tie may go either way."""
    items, frames, rows = cost.shape
    held, came_from = cost.new_empty(items, 2, rows), torch.empty_like(cost, dtype=torch.int32)
    tensors = [cost, slopes.float(), wanted.int(), held, came_from, paths]
    with launching.on_its_device(cost):
        launching.launch(_search, items, [*tensors, float(curvature), frames, rows, _TILE])
