"""Between a stage's tile, which has guard rows, and the frames of the result."""

import numpy as np
from numba.extending import register_jitable

from torch_hosst.functional.squeeze import GUARD
from torch_hosst.kernels.cpu.arguments import Stage
from torch_hosst.kernels.cpu.lanes import Memory, Value, call_address, emitted, loop


@emitted
def _move_planes(
    direction: str, tile: Memory, row: Memory, widths: Memory, planes: Value, rows: Value
) -> None:
    for plane in loop(planes):
        before, width = widths.read(2 * plane), widths.read(2 * plane + 1)
        guarded = tile.after(before * (rows + 2 * GUARD) + width * GUARD)
        plain = row.after(before * rows)
        source, target = (plain, guarded) if direction == "load" else (guarded, plain)
        for j in loop(rows * width):
            target.write(j, source.read(j))


def clear(array: Memory, count: Value) -> None:
    """In whole vectors, so it may run over."""
    for j in loop(count, step=array.lanes):
        array.write(j, array.splat(0.0))


zero = emitted(clear)  # for numba's own code


@register_jitable
def through_stage(
    stage: Stage, frames: np.ndarray, spectra: np.ndarray, tile: np.ndarray, kept: np.ndarray
) -> None:
    """Run a stage on `spectra`. `frames` receive its result, or backward hold that's gradient."""
    widths, slots, nodes = stage.widths, stage.slots, stage.nodes
    zero(tile, tile.size)
    if stage.backward:
        for lane in range(len(frames)):
            _move_planes("load", tile[lane], frames[lane], widths, len(widths), stage.rows)
    ahead = frames[len(frames) * stage.backward :]
    call_address(stage.address, spectra, slots, tile, nodes, kept, stage.sizes, stage.reals, ahead)
    if not stage.backward:
        for lane in range(len(frames)):
            _move_planes("store", tile[lane], frames[lane], widths, len(widths), stage.rows)
