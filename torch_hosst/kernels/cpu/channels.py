"""`functional.channels.finish_channels` without gradient, with a row in each lane."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.channels import TINY, ChannelLayout, channel_values, typical_energy
from torch_hosst.kernels.cpu.arguments import Indices, Reals
from torch_hosst.kernels.cpu.build import build_loop
from torch_hosst.kernels.cpu.flow import Variable, as_long_as, loop, when
from torch_hosst.kernels.cpu.job import as_array, launch
from torch_hosst.kernels.cpu.lanes import VECTOR_BYTES, Memory, Value
from torch_hosst.kernels.cpu.padding import mask_padding
from torch_hosst.kernels.threads import native_team

_WORTH_A_TEAM = 2**15  # numbers in the planes


class ChannelCall(NamedTuple):
    """Threads claim whole groups of signals. Those of a group share a floor, if it is measured."""

    planes: Reals  # a row for each frame of each signal
    floors: Reals  # one for each frame; while one is measured, whether the frame counts
    out: Reals
    steps: Reals  # 0, 1, 2 and so on
    claims: Indices
    groups: Any
    signals: Any  # in a group
    frames: Any
    rows: Any


def _vectors(call: ChannelCall) -> Iterator[tuple[Value, Value]]:
    """Each one's first row, and which lanes are new: the last overlaps the one before."""
    lanes = call.planes.lanes
    for row in loop(call.rows, step=lanes):
        first = row.clamp_max(call.rows - lanes)
        yield first, call.steps.read(0, lanes) >= (row - first).to_real(call.steps)


def _measured(call: ChannelCall, first: Value, stop: Value, plane: int) -> Value:
    zero, count = call.planes.splat(0.0), Variable(call.planes.splat(0.0))

    def row_sum(frame: Value, function: Callable[[Value], Value]) -> Value:
        total, energy = Variable(zero), call.planes.row(frame).after(call.rows * plane)
        for row, is_new in _vectors(call):
            total.set(total.get() + function(energy.read(row, zero.lanes)).where(is_new, 0.0))
        return total.get()

    for frame in loop(stop, first):
        level = row_sum(frame, lambda energy: energy).sum()
        counts = level.constant(1.0).where((level > 0) & (level < math.inf), 0.0)
        call.floors.write(frame, counts)
        count.set(count.get() + counts)

    def mean(function: Callable[[Value], Value]) -> Value:
        total, lost = Variable(zero), Variable(zero)  # Kahan's sum, for hours of frames
        for frame in loop(stop, first):
            with when(call.floors.read(frame) > 0):
                before, term = total.get(), row_sum(frame, function) - lost.get()
                total.set(before + term)
                lost.set((total.get() - before) - term)
        cells = count.get().clamp_min(1.0) * call.rows.to_real(call.planes)
        return call.planes.splat(total.get().sum()) / cells

    return typical_energy(mean, TINY)[0]


def _write(call: ChannelCall, frame: Value, floor: Value, layout: ChannelLayout) -> None:
    signal, index = frame.divided(call.frames)
    size, source = call.frames * call.rows, call.planes.row(frame)
    target: Memory = call.out.after(signal * size * len(layout.sources) + index * call.rows)
    for row, _ in _vectors(call):
        sums = [source.read(row + call.rows * k, floor.lanes) for k in range(len(layout.is_energy))]
        for k, value in enumerate(channel_values(sums, floor, layout)):
            target.write(row + size * k, value)


def _emit(call: ChannelCall, variant: tuple[ChannelLayout, bool]) -> None:
    layout, measures = variant
    group, span = Variable(call.claims.claim(0, 1)), call.signals * call.frames
    for _ in as_long_as(span.builder, lambda: group.get() < call.groups):
        first = group.get() * span
        shared = _measured(call, first, first + span, layout.weights) if measures else None
        for frame in loop(first + span, first):
            _write(call, frame, shared or call.planes.splat(call.floors.read(frame)), layout)
        group.set(call.claims.claim(0, 1))


def finish_channels(
    planes: Tensor, floor: Tensor | float | None, layout: ChannelLayout, is_linked: bool
) -> Tensor | None:
    """None if the rows do not fill a vector."""
    (*batch, frames, columns), values = planes.shape, as_array(planes)
    rows, lanes = columns // len(layout.is_energy), VECTOR_BYTES // values.itemsize
    if rows < lanes:
        return None
    floors = np.empty((*batch, frames, 1), values.dtype)
    if floor is not None:
        floors[...] = floor.numpy(force=True) if isinstance(floor, Tensor) else floor
    out = np.empty((*batch, len(layout.sources), frames, rows), values.dtype)
    signals = batch[-1] if is_linked else 1
    groups = math.prod(batch) // signals
    arrays = values.reshape(-1, columns), floors, out, np.arange(lanes, dtype=values.dtype)
    call = *arrays, np.zeros(1, np.int64), groups, signals, frames, rows
    team = native_team() if groups > 1 and values.size > _WORTH_A_TEAM else None
    native = build_loop(_emit, ChannelCall, values.dtype, (layout, floor is None))
    launch(native, call, team or (0, 1))
    return torch.from_numpy(out)


def unit_peak(x: Tensor, lengths: Tensor | None, is_linked: bool) -> Tensor | None:
    """With no copy for the magnitudes; None unless `x` is real and finite."""
    valid = x if lengths is None else mask_padding(x, lengths)
    if valid is None or x.is_complex():
        return None
    over = (-2, -1) if is_linked else -1
    peaks = np.maximum(valid.amax(over, True).numpy(), -valid.amin(over, True).numpy())
    if not np.isfinite(peaks).all():
        return None
    exponents = np.frexp(np.where(peaks > 0, peaks, 1).clip(1e-30))[1]
    return x * torch.from_numpy(np.ldexp(np.ones_like(peaks), 1 - exponents))
