"""`functional.channels.finish_channels` without gradient, printed as two Triton kernels.

One measures the floor, with a program for each group of signals that share one. The other has a
thread for each cell.
"""

import functools
import math
from collections.abc import Callable
from textwrap import indent
from typing import Any

import torch
from torch import Tensor

from torch_hosst.functional.channels import (
    TINY,
    ChannelLayout,
    channel_values,
    noise_floor,
    typical_energy,
)
from torch_hosst.functional.devices import on_device
from torch_hosst.kernels.gpu import launching
from torch_hosst.kernels.gpu.expression import Expression
from torch_hosst.kernels.gpu.modules import imported

_MOST_CELLS = 2**20  # in a group; for more, one program would keep the whole device waiting
_TILE = 1024  # cells that a program measures at once; also the most rows
_SOURCE = """import triton
import triton.language as tl


@triton.jit(do_not_specialize=["frames", "rows"])
def measure(planes, floors, frames, rows, tall: tl.constexpr, wide: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    group, row = tl.program_id(0).to(tl.int64), tl.arange(0, wide)[None, :]
{means}
    tl.store(floors + group, {floor})


@triton.jit(do_not_specialize=["floors", "total", "frames", "rows", "shared"])
def write(planes, floors, out, total, frames, rows, shared, block: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    cell = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    valid, frame, size = cell < total, cell // rows, frames.to(tl.int64) * rows
    floor = tl.load(floors + frame // shared, valid, 1)
    source = frame * {planes} * rows + cell % rows
    target = cell // size * {channels} * size + cell % size
{cells}
"""
_MEAN = """total, count, first = tl.full((tall,), 0, real), tl.full((tall,), 0, real), frames * 0
while first < frames:
    frame = first + tl.arange(0, tall)[:, None]
    valid = (frame < frames) & (row < rows)
    start = ((group * frames + frame) * {planes} + {plane}) * rows
    energy = tl.load(planes + (start + row), valid, 0)
    level = tl.sum(energy, 1)
    counts = (level > 0) & (level < float("inf"))
    total += tl.where(counts, tl.sum(tl.where(valid, {value}, 0), 1), 0)
    count += counts.to(real)
    first += tall
{name} = tl.sum(total) / (tl.maximum(tl.sum(count), 1) * rows.to(real))"""


def source(layout: ChannelLayout, dtype: torch.dtype) -> str:
    planes, means = len(layout.is_energy), list[str]()

    def mean(function: Callable[[Any], Any]) -> Expression:
        name, value = f"mean{len(means)}", function(Expression("energy"))
        means.append(_MEAN.format(planes=planes, plane=layout.weights, value=value, name=name))
        return Expression(name)

    floor, sums = typical_energy(mean, TINY)[0], [Expression(f"sum{k}") for k in range(planes)]
    cells = [f"sum{k} = tl.load(planes + (source + {k} * rows), valid, 0)" for k in range(planes)]
    for k, value in enumerate(channel_values(sums, Expression("floor"), layout)):
        cells.append(f"tl.store(out + (target + {k} * size), {value}, valid)")
    return _SOURCE.format(
        bits=torch.finfo(dtype).bits,
        planes=planes,
        channels=len(layout.sources),
        floor=floor,
        means=indent("\n".join(means), "    "),
        cells=indent("\n".join(cells), "    "),
    )


@functools.cache
def build_kernels(layout: ChannelLayout, dtype: torch.dtype) -> Any:
    return imported(source(layout, dtype))


def finish_channels(
    planes: Tensor, floor: Tensor | float | None, layout: ChannelLayout, is_linked: bool
) -> Tensor:
    (*batch, frames, columns), planes = planes.shape, planes.contiguous()
    rows, kernels = columns // len(layout.is_energy), build_kernels(layout, planes.dtype)
    every, grouped = math.prod(batch) * frames, frames * (batch[-1] if is_linked else 1)
    out = planes.new_empty(*batch, len(layout.sources), frames, rows)
    with launching.on_its_device(planes):
        if floor is None and (rows > _TILE or grouped * rows > _MOST_CELLS):
            energy = planes.narrow(-1, layout.weights * rows, rows)
            floors, shared = noise_floor(energy, is_linked).contiguous(), grouped
        elif floor is None:
            floors, shared = planes.new_empty(every // grouped), grouped
            wide = 1 << (rows - 1).bit_length()
            sizes = [grouped, rows, _TILE // wide, wide]
            launching.launch(kernels.measure, len(floors), [planes, floors, *sizes])
        elif isinstance(floor, Tensor):
            floors, shared = floor.to(planes).expand(*batch, frames, 1).contiguous(), 1
        else:
            floors, shared = on_device([floor], planes), every
        sizes = [every * rows, frames, rows, shared]
        launching.launch_threads(kernels.write, every * rows, [planes, floors, out, *sizes])
    return out
