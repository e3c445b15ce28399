"""`functional.channels.finish_channels` and its gradient, each printed as two Triton kernels.

One is for the floor, with a program for each group of signals that share one. The other has a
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
from torch_hosst.kernels.gpu.modules import imported
from torch_hosst.kernels.gpu.printers import statements

_MOST_CELLS = 2**20  # in a group; for more, one program would keep the whole device waiting
_THREADS, _TILE = 512, 4096  # of a program that measures; the tile is also the most rows
# Forward, `out` is the result. Backward it is the gradient by that, and `by_` are the others.
_SOURCE = """import triton
import triton.language as tl


@triton.jit(do_not_specialize=["frames", "rows"])
def measure(planes, floors, by_planes, frames, rows, tall: tl.constexpr, wide: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    group, row = tl.program_id(0).to(tl.int64), tl.arange(0, wide)[None, :]
    zero = tl.full((tall, wide), 0, real)
{floor}


@triton.jit(do_not_specialize=["floors", "out", "total", "frames", "rows", "shared"])
def write(
    planes, floors, out, by_planes, by_floors, total, frames, rows, shared, block: tl.constexpr
):
    real: tl.constexpr = tl.float{bits}
    cell = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    valid, frame, size = cell < total, cell // rows, frames.to(tl.int64) * rows
    source = frame * {planes} * rows + cell % rows
    target = cell // size * {channels} * size + cell % size
{cells}
"""
_LOOP = """done = frames * 0
while done < frames:
    frame = done + tl.arange(0, tall)[:, None]
    inside = (frame < frames) & (row < rows)
    at = ((group * frames + frame) * PLANES + WEIGHTS) * rows + row
    energy = tl.load(planes + at, inside, 0)
    level = tl.sum(energy, 1)[:, None]
{}
    done += tall"""


def _floor(layout: ChannelLayout, backward: bool) -> str:
    """Backward, `floors` has the gradient by each, over the cells that share it."""
    texts = "energy", '(level > 0) & (level < float("inf"))', "tl.load(floors + group)"
    energy, counts, seed = statements.symbols(*texts)
    make = energy.graph.make
    cells = make("total", make("where", 1.0, counts, 0.0)).clamp(1.0, math.inf)

    def mean(function: Callable[[Any], Any]) -> Any:
        return make("total", function(energy.where(counts, 0.0)).where(counts, 0.0)) / cells

    results = [typical_energy(mean, TINY)[0]]
    results = statements.gradients(results, [seed], [energy]) if backward else results
    loop = _LOOP.replace("PLANES", str(len(layout.is_energy)))
    loop = loop.replace("WEIGHTS", str(layout.weights))
    loops, known = statements.reduced(results, loop)
    if not backward:
        return f"{loops}\n" + statements.printed(results, ["tl.store(floors + group, {})"], known)
    use = 'tl.atomic_add(by_planes + at, {}, inside, sem="relaxed")'
    return f"{loops}\n{statements.in_loop(loop, statements.printed(results, [use], known))}"


def _cells(layout: ChannelLayout, backward: bool) -> str:
    sources = [f"(source + {k} * rows)" for k in range(len(layout.is_energy))]
    targets = [f"out + (target + {k} * size)" for k in range(len(layout.sources))]
    places = ["floors + frame // shared", *(f"planes + {each}" for each in sources), *targets]
    floor, *others = statements.symbols(*(f"tl.load({each}, valid, 1)" for each in places))
    sums, seeds = others[: len(sources)], others[len(sources) :]
    results = channel_values(sums, floor, layout)
    if backward:
        results = statements.gradients(results, seeds, [floor, *sums])
        targets = ["by_floors + cell", *(f"by_planes + {each}" for each in sources)]
    return statements.printed(results, [f"tl.store({each}, {{}}, valid)" for each in targets], {})


def source(layout: ChannelLayout, dtype: torch.dtype, backward: bool) -> str:
    return _SOURCE.format(
        bits=torch.finfo(dtype).bits,
        planes=len(layout.is_energy),
        channels=len(layout.sources),
        floor=indent(_floor(layout, backward), "    "),
        cells=indent(_cells(layout, backward), "    "),
    )


@functools.cache
def build_kernels(layout: ChannelLayout, dtype: torch.dtype, backward: bool) -> Any:
    return imported(source(layout, dtype, backward))


def _measure(kernels: Any, planes: Tensor, floors: Tensor, by_planes: Tensor, rows: int) -> None:
    grouped, wide = planes.shape[:-1].numel() // len(floors), 1 << (rows - 1).bit_length()
    arguments = [planes, floors, by_planes, grouped, rows, _TILE // wide, wide]
    launching.launch(kernels.measure, len(floors), arguments, _THREADS)


def finish_channels(
    planes: Tensor,
    floor: Tensor | float | None,
    layout: ChannelLayout,
    is_linked: bool,
    gradient: Tensor | None = None,
) -> Tensor:
    """Given the `gradient` by the result, it gives that by `planes`."""
    (*batch, frames, columns), planes = planes.shape, planes.contiguous()
    rows, kernels = columns // len(layout.is_energy), build_kernels(layout, planes.dtype, False)
    every, shared = math.prod(batch) * frames, frames * (batch[-1] if is_linked else 1)
    energy = planes.narrow(-1, layout.weights * rows, rows).detach()
    is_large = rows > _TILE or shared * rows > _MOST_CELLS
    with launching.on_its_device(planes):
        if floor is None and is_large:
            with torch.enable_grad():
                floors = noise_floor(energy.requires_grad_(gradient is not None), is_linked)
        elif floor is None:
            _measure(kernels, planes, floors := planes.new_empty(every // shared), planes, rows)
        elif isinstance(floor, Tensor):
            floors, shared = floor.to(planes).expand(*batch, frames, 1).contiguous(), 1
        else:
            floors, shared = on_device([floor], planes), every
        sizes = [every * rows, frames, rows, shared]
        if gradient is None:
            out = planes.new_empty(*batch, len(layout.sources), frames, rows)
            arguments = [planes, floors, out, out, out, *sizes]
            launching.launch_threads(kernels.write, every * rows, arguments)
            return out
        kernels = build_kernels(layout, planes.dtype, True)
        by_planes, by_floors = (
            torch.empty_like(planes),
            planes.new_empty(floors.numel(), shared * rows),
        )
        arguments = [planes, floors, gradient.contiguous(), by_planes, by_floors, *sizes]
        launching.launch_threads(kernels.write, every * rows, arguments)
        if floor is None and is_large:
            (by_energy,) = torch.autograd.grad(floors, energy, by_floors.sum(1).view(floors.shape))
            by_planes.narrow(-1, layout.weights * rows, rows).add_(by_energy)
        elif floor is None:
            _measure(kernels, planes, by_floors.mean(1), by_planes, rows)
    return by_planes
