"""`functional.adaptive.gate.gate_step` without gradient, with a row in each lane."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.adaptive.gate import FLOOR, IS_MAGNITUDE, SILENT, STATE
from torch_hosst.kernels.cpu.arguments import Reals
from torch_hosst.kernels.cpu.build import build_loop
from torch_hosst.kernels.cpu.flow import Variable, loop, subroutine
from torch_hosst.kernels.cpu.job import as_array, launch
from torch_hosst.kernels.cpu.lanes import VECTOR_BYTES, Memory, Table, Value
from torch_hosst.kernels.threads import run_tasks

_MEASURES = len(IS_MAGNITUDE)
_TASK = 2**13  # cells times rows
_ACCUMULATORS = 12


class Cells(NamedTuple):
    """`values` has a row for each channel of each cell, and may be read a vector beyond its end."""

    values: Reals
    taps: Reals  # along time
    octaves: Any
    rows: Any


class GateCall(NamedTuple):
    """For the cells `first` to `last`, numbered through the whole batch. An item has `cells`."""

    own: Cells
    shorter: Cells
    state: Cells
    out: Reals
    cells: Any
    network: Reals  # for each layer its biases, then the weights on each input
    is_row: Reals  # 1 at each row, and then 0
    scratch: Reals
    first: Any
    last: Any


@subroutine
def _doubled(row: Memory, count: Value) -> None:
    """In place, with a value between every two."""
    lanes = row.lanes
    top = (count - 1) & -lanes
    following = Variable(row.splat(0.0))
    for done in loop(count, 0, lanes):
        lower = row.read(top - done, lanes)
        middle = (lower + lower.pick(range(1, lanes + 1), following.get())) * 0.5
        following.set(lower)
        for half in (0, 1):
            order = [half * lanes // 2 + k // 2 + k % 2 * lanes for k in range(lanes)]
            row.write((top - done) * 2 + half * lanes, lower.pick(order, middle))


def _regrid(call: GateCall, source: Cells, cell: Value, channels: int, out: Table) -> None:
    """Each channel of the source at this cell, on its rows and with zeros beyond them."""
    lanes, ratio = out.lanes, source.octaves.power_of_two()
    item, time = cell.divided(call.cells)
    last = (call.cells - 1) * ratio
    start = time * ratio - source.taps.count.halved()
    for channel in loop(cell.constant(channels)):
        row = out.row(channel)
        for at in loop(source.rows, step=lanes):
            total = Variable(out.splat(0.0))
            for tap in loop(source.taps.count):
                index = (item * (last + 1) + (start + tap).clamp(0, last)) * channels + channel
                value = source.values.row(index).read(at, lanes)
                total.set(value * source.taps.read(tap) + total.get())
            row.write(at, total.get())
        for octave in loop(source.octaves):
            _doubled(row, (source.rows - 1) * octave.power_of_two() + 1)
        _clip(call, row)


def _clip(call: GateCall, row: Memory) -> None:
    at, lanes = call.own.rows & -row.lanes, row.lanes
    row.write(at, row.read(at, lanes).where(call.is_row.read(at, lanes) > 0.0, 0.0))
    row.write(at + lanes, row.splat(0.0))


def _blurred(row: Memory, at: Value, step: int) -> Value:
    near = [row.read(at + k * step, row.lanes) for k in (-1, 0, 1)]
    return near[1] * 2.0 + near[0] + near[2]


def _mean(call: GateCall, values: Callable[[Value], Value]) -> Value:
    lanes, total = call.is_row.lanes, Variable(call.is_row.splat(0.0))
    for at in loop(call.own.rows, step=lanes):
        total.set(total.get() + values(at).where(call.is_row.read(at, lanes) > 0.0, 0.0))
    return total.get().sum() * call.own.rows.to_real(call.is_row).reciprocal()


def _linear(network: Memory, inputs: Memory, count: int, outputs: int, like: Value) -> list[Value]:
    found, lanes = [], inputs.lanes
    for first in range(0, outputs, _ACCUMULATORS):
        some = range(first, min(first + _ACCUMULATORS, outputs))
        sums = [Variable(network.splat(network.read(k))) for k in some]
        for index in loop(like.constant(count)):
            value, weights = inputs.read(index * lanes, lanes), network.after((index + 1) * outputs)
            for k, total in zip(some, sums, strict=True):
                total.set(value * weights.read(k) + total.get())
        found += [total.get() for total in sums]
    return found


def _emit(call: GateCall, sizes: Sequence[int]) -> None:
    lanes, rows, both = call.out.lanes, call.own.rows, 2 * _MEASURES
    # A row of the scratch has zeros before it.
    scratch = Table(call.scratch.after(lanes), call.scratch.count, call.scratch.width)
    raw, near, state = (scratch.rows(rows.constant(k * both), rows) for k in range(3))
    vectors = scratch.temporary(max(sizes))
    for cell in loop(call.last, call.first):
        _regrid(call, call.own, cell, _MEASURES, raw)
        _regrid(call, call.shorter, cell, _MEASURES, raw.rows(rows.constant(_MEASURES), rows))
        _regrid(call, call.state, cell, STATE, state)
        level = _mean(call, lambda at: _blurred(raw, at, 1) + _blurred(raw.row(_MEASURES), at, 1))
        level = level * 0.5 + SILENT
        units = {False: (level.reciprocal(), FLOOR), True: (level.rsqrt(), math.sqrt(FLOOR))}
        for k in range(both):
            unit, floor = units[IS_MAGNITUDE[k // 2]]
            for at in loop(rows, step=lanes):
                row = raw.row(k // 2 + k % 2 * _MEASURES)
                near.row(k).write(at, _blurred(row, at, 1) * unit + floor)
            _clip(call, near.row(k))
        band = _mean(call, lambda at: near.read(at, lanes).log())
        for at in loop(rows, step=lanes):
            for each in loop(rows.constant(both)):
                vectors.write(each * lanes, near.row(each).read(at, lanes).log())
                vectors.write((each + both) * lanes, _blurred(near.row(each), at, 2).log())
            values = [scratch.splat(band), *(state.row(k).read(at, lanes) for k in range(STATE))]
            network, start = call.network.after(0), 2 * both
            for layer, (count, outputs) in enumerate(itertools.pairwise(sizes)):
                for k, value in enumerate(values, start):
                    vectors.write(k * lanes, value.clamp_min(0.0) if layer else value)
                values, start = _linear(network, vectors, count, outputs, rows), 0
                network = network.after((count + 1) * outputs)
            for k, value in enumerate(values):
                call.out.row(cell * STATE + k).write(at, value * (value * value + 1.0).rsqrt())


def _source(cells: Tensor, octaves: int, blur: Sequence[int], lanes: int) -> Cells:
    values = cells.numpy(force=True)
    room = np.empty(values.size + lanes, values.dtype)
    held = room[: values.size].reshape(values.shape)
    room[values.size :] = 0
    torch.from_numpy(held).copy_(cells.detach())
    ratio = 2**octaves
    triangle = (ratio - np.abs(np.arange(1 - ratio, ratio))) / ratio**2
    spread = np.zeros((len(blur) - 1) * ratio + 1)
    spread[::ratio] = blur
    taps = np.convolve(triangle, spread).astype(values.dtype)
    return Cells(held.reshape(-1, values.shape[-1]), taps, octaves, values.shape[-1])


def gate_step(own: Tensor, shorter: Tensor, state: Tensor, octaves: int, *layers: Tensor) -> Tensor:
    (items, cells, _, rows), lanes = own.shape, VECTOR_BYTES // own.element_size()
    network = np.concatenate([as_array(layers[k ^ 1]).T.ravel() for k in range(len(layers))])
    sizes = (layers[0].shape[1], *(len(bias) for bias in layers[1::2]))
    native, pitch = build_loop(_emit, GateCall, network.dtype, sizes), -(-rows // lanes) * lanes
    out = np.empty((items * cells * STATE, pitch), network.dtype)
    sources = [
        _source(own, 0, (1, 2, 1), lanes),
        _source(shorter, octaves, (1, 2, 1), lanes),
        _source(state, octaves, (1,), lanes),
    ]
    is_row = (np.arange(pitch + lanes) < rows).astype(out.dtype)
    total, count = items * cells, max(1, _TASK // rows)

    def make_worker() -> Callable[[int], None]:
        scratch = np.zeros((4 * _MEASURES + STATE, pitch + 6 * lanes), out.dtype)
        shared = *sources, out, cells, network, is_row, scratch
        return lambda first: launch(native, (*shared, first, min(first + count, total)))

    run_tasks(make_worker, range(0, total, count))
    return torch.from_numpy(out).view(items, cells, STATE, pitch)[..., :rows]
