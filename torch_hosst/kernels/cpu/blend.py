"""`functional.adaptive.blend.blend` without gradient, in one pass over the planes."""

import functools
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
from torch_hosst.kernels.cpu.lanes import VECTOR_BYTES, WHOLE, Memory, Value
from torch_hosst.kernels.threads import run_tasks

_TASK = 2**17  # real numbers


class Width(NamedTuple):
    """Addresses, and then the geometry of the weights."""

    plane: Any
    weights: Any
    shares: Any  # for each column, how far it lies from one row of the weights to the next
    starts: Any  # for each of those rows, the first column at or above it
    cells: Any
    rows: Any
    step: Any
    first: Any  # samples from cell 0 to the first frame


class BlendCall(NamedTuple):
    """For the frames `first` to `last` of one item."""

    shortest: Reals
    widths: Indices
    own_rows: Any  # 1 if each item has its own `shares` and `starts`
    span: Any  # columns of one plane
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


def _hold(call: BlendCall, width: Width, cell: Value, out: Memory) -> None:
    """The weights of a cell, at each column. A vector runs over, and the next ones mend that."""
    weights = width.weights.after((call.item * width.cells + cell) * width.rows)
    item_start = call.item * call.own_rows
    shares, starts = (
        width.shares.after(item_start * call.held.width),
        width.starts.after(item_start * width.rows),
    )
    for row in loop(width.rows - 1):
        lower, upper = weights.read(row), weights.read(row + 1)
        for at in loop(starts.read(row + 1), starts.read(row), out.lanes):
            out.write(at, shares.read(at, out.lanes) * (upper - lower) + lower)


def _mix(
    call: BlendCall, frame: Value, index: Value, old: Memory, new: Memory, parts: int
) -> Memory:
    """`new` becomes `old`, moved towards a width's plane. That plane's column is returned."""
    fields, columns = call.widths.row(index), call.shortest.width
    addresses = (fields.pointed_to(k, WHOLE if k == 3 else new.element) for k in range(4))
    width = Width(*addresses, *(fields.read(k) for k in range(4, len(Width._fields))))
    cell, since = (width.first + frame * call.hop).divided(width.step)
    before, after = (call.held.row(index * 2 + ((cell + k) & 1)) for k in (0, 1))
    known = call.cell_held.read(index)
    with when(known < cell - 1):
        _hold(call, width, cell, before)
    with when(known < cell):
        _hold(call, width, cell + 1, after)
    call.cell_held.write(index, cell)
    plane = width.plane.after((call.item * call.frames + frame) * columns)
    share = since.to_real(new) * width.step.to_real(new).reciprocal()
    for start in loop(columns, step=call.span):

        def work(at: Value, size: int, start: Value = start) -> None:
            early, value = before.read(at, size), old.read(start + at, size)
            weight = (after.read(at, size) - early) * share + early
            new.write(start + at, (plane.read(start + at, size) - value) * weight + value)

        _in_vectors(call.span, new, parts, work)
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
        pair_sums = squares + squares.pick([k ^ 1 for k in range(size)])
        out.write(at, pair_sums * missing.pick([k & 1 for k in range(size)]) + value)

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


@functools.lru_cache(maxsize=64)
def _places(
    cycles: bytes, items: int, dtype: np.dtype, step: int, rows: int, parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """A width's `shares` and `starts`, for ascending cycles above those of its weights' row 0."""
    places = (np.frombuffer(cycles, dtype).reshape(items, -1).repeat(parts, 1) * step).clip(
        0, rows - 1
    )
    below = np.floor(places).clip(max=rows - 2)
    starts = np.array([each.searchsorted(np.arange(rows)) for each in below], np.int64)
    return np.pad(places - below, [(0, 0), (0, VECTOR_BYTES // dtype.itemsize)]), starts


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
    rows = (as_array(cycles) - weights[0].lowest).reshape(-1, cycles.shape[-1])
    gains, parts, skipped, kept, dtype = rows, 0, 0, columns, shortest.dtype
    if balance is not None:
        gains, parts = as_array(balance.gain), balance.parts
        skipped, kept = 2 * balance.first_row, 2 * balance.rows
    widths, arrays, pair = [], [], 2 if parts else 1
    for plane, weight in zip(longer, weights, strict=True):
        (_, cells, count), since = weight.cells.shape, first * hop - weight.start
        if since < 0 or (since + (frames - 1) * hop) // weight.step + 2 > cells:
            raise ValueError("the weights to blend by do not cover the planes")
        places = _places(rows.tobytes(), len(rows), dtype, weight.step, count, pair)
        arrays.append((plane, as_array(weight.cells), *places))
        widths.append(
            [*(each.ctypes.data for each in arrays[-1]), cells, count, weight.step, since]
        )
    native = build_loop(_emit, BlendCall, dtype, parts)
    out, span = np.empty((items * frames, kept), dtype), pair * rows.shape[1]
    shared = shortest, np.array(widths, np.int64), int(len(rows) > 1), span, gains, out, frames, hop
    size = max(1, _TASK // columns)

    def work(task: tuple[int, int]) -> None:
        held = np.empty((2 * len(widths), span + VECTOR_BYTES // dtype.itemsize), dtype)
        scratch = held, np.full(len(widths), -2, np.int64), np.empty(columns, dtype)
        launch(native, (*shared, skipped, *scratch, *task, min(task[1] + size, frames)))

    run_tasks(lambda: work, [(k, at) for k in range(items) for at in range(0, frames, size)])
    return torch.from_numpy(out).view(items, frames, kept)
