"""Between a stage's tile, which has guard rows, and the frames of the result."""

from torch_hosst.functional.scatter.squeeze import GUARD
from torch_hosst.kernels.cpu.arguments import Stage
from torch_hosst.kernels.cpu.flow import call_address, loop
from torch_hosst.kernels.cpu.lanes import Memory, Table, Value


def clear(array: Memory, count: Value) -> None:
    """In whole vectors, so it may run over."""
    for j in loop(count, step=array.lanes):
        array.write(j, array.splat(0.0))


def copy(target: Memory, source: Memory, count: Value) -> None:
    whole = count & -target.lanes
    for j in loop(whole, step=target.lanes):
        target.write(j, source.read(j, target.lanes))
    for j in loop(count, whole):
        target.write(j, source.read(j))


def move_planes(stage: Stage, frames: Table, tile: Table, backward: bool) -> None:
    for lane in loop(frames.count):
        for plane in loop(stage.widths.count):
            before, width = (stage.widths.row(plane).read(k) for k in (0, 1))
            guarded = tile.row(lane).after(before * stage.span + width * GUARD)
            plain = frames.row(lane).after(before * stage.rows)
            copy(*((guarded, plain) if backward else (plain, guarded)), stage.rows * width)


def through_stage(
    stage: Stage, frames: Table, spectra: Memory, tile: Table, kept: Memory, backward: bool
) -> None:
    """Run a stage on `spectra`. `frames` receive its result, or backward hold the gradient."""
    clear(tile, tile.size)
    if backward:
        move_planes(stage, frames, tile, True)
    ahead = frames.after(frames.size * backward)
    call_address(
        stage.address,
        spectra,
        stage.slots,
        tile,
        stage.nodes,
        kept,
        stage.sizes,
        stage.reals,
        ahead,
    )
    if not backward:
        move_planes(stage, frames, tile, False)
