"""`functional.adaptive.blend.blend` without gradient, in one pass over the planes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.adaptive.blend import TINY, Balance, Weights
from torch_hosst.kernels.cpu.arguments import Indices, Reals
from torch_hosst.kernels.cpu.build import build_loop
from torch_hosst.kernels.cpu.flow import Variable, loop, when
from torch_hosst.kernels.cpu.job import as_array, launch
from torch_hosst.kernels.cpu.lanes import Memory, Value
from torch_hosst.kernels.threads import run_tasks

_TASK = 2**17  # real numbers


class Width(NamedTuple):
    """Addresses, and then the geometry of the weights."""

    plane: Any
    weights: Any
    cells: Any
    rows: Any
    step: Any
    first: Any  # samples from cell 0 to the first frame


class BlendCall(NamedTuple):
    """For the frames `first` to `last` of one item."""

    shortest: Reals
    widths: Indices
    cycles: Reals  # above those of the weights' row 0
    gains: Reals
    out: Reals
    frames: Any
    hop: Any
    skipped: Any  # columns that are not kept
    held: Reals  # for each width, the weights at the cells before and after the frame
    cell_held: Indices
    column: Reals
    item: Any
    first: Any
    last: Any


def _in_vectors(count: Value, like: Memory, rest: int, work: Callable[[Value, int], None]) -> None:
    whole = count & -like.lanes
    for at in loop(whole, step=like.lanes):
        work(at, like.lanes)
    for at in loop(count, whole, rest):
        work(at, rest)


def _hold(call: BlendCall, width: Width, cell: Value, out: Memory, parts: int) -> None:
    """The weights of a cell, at each of the plane's rows."""
    start = (call.item * width.cells + cell) * width.rows
    weights = width.weights.after(start)
    cycles = call.cycles.row(call.item.clamp_max(call.cycles.count - 1))
    step, top = width.step.to_real(out), (width.rows - 1).to_real(out)
    for row in loop(call.cycles.width):
        place = (cycles.read(row, 1) * step).clamp(0.0, top)
        below = place.floor().clamp_max(top - 1.0)
        lower, upper = (weights.read(below.to_index().lane(0) + k, 1) for k in (0, 1))
        out.write(row * parts, ((upper - lower) * (place - below) + lower).pick([0] * parts))


def _mix(
    call: BlendCall, frame: Value, index: Value, old: Memory, new: Memory, parts: int
) -> Memory:
    """`new` becomes `old`, moved towards a width's plane. That plane's column is returned."""
    fields, columns = call.widths.row(index), call.shortest.width
    addresses = (fields.pointed_to(k, new.element) for k in (0, 1))
    width = Width(*addresses, *(fields.read(k) for k in range(2, len(Width._fields))))
    cell, since = (width.first + frame * call.hop).divided(width.step)
    before, after = (call.held.row(index * 2 + ((cell + k) & 1)) for k in (0, 1))
    known = call.cell_held.read(index)
    with when(known < cell - 1):
        _hold(call, width, cell, before, parts)
    with when(known < cell):
        _hold(call, width, cell + 1, after, parts)
    call.cell_held.write(index, cell)
    plane = width.plane.after((call.item * call.frames + frame) * columns)
    share = since.to_real(new) * width.step.to_real(new).reciprocal()
    for start in loop(columns, step=call.held.width):

        def work(at: Value, size: int, start: Value = start) -> None:
            early, value = before.read(at, size), old.read(start + at, size)
            weight = (after.read(at, size) - early) * share + early
            new.write(start + at, (plane.read(start + at, size) - value) * weight + value)

        _in_vectors(call.held.width, new, parts, work)
    return plane


def _balance(call: BlendCall, column: Memory, like: Memory, out: Memory, parts: int) -> None:
    lanes, gain = out.lanes, call.gains.read(call.item)
    zeros = {size: out.splat(0.0).pick(range(size)) for size in (lanes, 2)}
    sums = {size: (Variable(zero), Variable(zero)) for size, zero in zeros.items()}

    def add(at: Value, size: int) -> None:
        value, (missing, energy) = column.read(at, size), sums[size]
        missing.set(missing.get() + (like.read(at, size) - value))
        energy.set(energy.get() + (value * gain) * (value * gain))

    _in_vectors(call.shortest.width, out, 2, add)
    missing, energy = (sums[lanes][k].get().folded(2) + sums[2][k].get() for k in (0, 1))
    missing = missing.pick([0, 1 if parts == 2 else 2], zeros[2])
    missing = missing * (energy.sum() + TINY).reciprocal()

    def share_out(at: Value, size: int) -> None:
        value = column.read(at + call.skipped, size)
        squares = (value * gain) * (value * gain)
        own = squares + squares.pick([k ^ 1 for k in range(size)])
        out.write(at, own * missing.pick([k & 1 for k in range(size)]) + value)

    _in_vectors(call.out.width, out, 2, share_out)


def _emit(call: BlendCall, balanced_parts: int) -> None:
    for frame in loop(call.last, call.first):
        at = call.item * call.frames + frame
        column = call.column if balanced_parts else call.out.row(at)
        for index in loop(call.widths.count):
            old = call.shortest.row(at).where(index.eq(0), column)
            plane = _mix(call, frame, index, old, column, 2 if balanced_parts else 1)
            if balanced_parts:
                with when(index.eq(call.widths.count - 1)):
                    _balance(call, column, plane, call.out.row(at), balanced_parts)


def blend(
    cycles: Tensor,
    planes: Sequence[Tensor],
    weights: Sequence[Weights],
    first: int,
    hop: int,
    balance: Balance | None,
) -> Tensor:
    items, frames, columns = planes[0].shape
    shortest, *longer = (as_array(plane).reshape(-1, columns) for plane in planes)
    cells, dtype = [as_array(each.cells) for each in weights], shortest.dtype
    widths = [
        Width(plane.ctypes.data, own.ctypes.data, count, rows, w.step, first * hop - w.start)
        for plane, own, w in zip(longer, cells, weights, strict=True)
        for _, count, rows in [own.shape]
    ]
    if any(w.first < 0 or (w.first + (frames - 1) * hop) // w.step + 2 > w.cells for w in widths):
        raise ValueError("the weights to blend by do not cover the planes")
    rows = (as_array(cycles) - weights[0].lowest).reshape(-1, cycles.shape[-1])
    gains, parts, skipped, kept = rows, 0, 0, columns
    if balance is not None:
        gains, parts = as_array(balance.gain), balance.parts
        skipped, kept = 2 * balance.first_row, 2 * balance.rows
    native, out = (
        build_loop(_emit, BlendCall, dtype, parts),
        np.empty((items * frames, kept), dtype),
    )
    shared = shortest, np.array(widths, np.int64), rows, gains, out, frames, hop, skipped
    count = max(1, _TASK // columns)

    def work(task: tuple[int, int]) -> None:
        held = np.empty((2 * len(widths), columns if parts else rows.shape[1]), dtype)
        scratch = held, np.full(len(widths), -2, np.int64), np.empty(columns, dtype)
        launch(native, (*shared, *scratch, *task, min(task[1] + count, frames)))

    run_tasks(lambda: work, [(k, at) for k in range(items) for at in range(0, frames, count)])
    return torch.from_numpy(out).view(items, frames, kept)
