"""`functional.offsets.levelled` and its gradient, each a kernel with a program to a signal."""

import functools
from textwrap import indent
from typing import Any

import torch
from torch import Tensor

from torch_hosst.functional.offsets import offset_remover, offset_terms
from torch_hosst.kernels.gpu import launching
from torch_hosst.kernels.gpu.modules import imported
from torch_hosst.kernels.gpu.printers import statements

_THREADS, _TILE = 512, 4096
_MOST_SAMPLES = 2**19  # For more, one program would keep the whole device waiting.
_SOURCE = """import triton
import triton.language as tl


@triton.jit(do_not_specialize=["signal", "gradient", "lengths", "size", "has_lengths"])
def level(signal, out, gradient, lengths, size, has_lengths, tile: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    row, zero = tl.program_id(0).to(tl.int64), tl.full((tile,), 0, real)
    signal, out, gradient = signal + row * size, out + row * size, gradient + row * size
    length = size
    if has_lengths:
        length = tl.load(lengths + row).to(tl.int32)
    start = tl.load(signal)
    start = tl.where(tl.abs(start) < float("inf"), start, 0)
{body}
"""
_LOOP = """done = size * 0
while done < size:
    at = done + tl.arange(0, tile)
    inside = at < size
    x = tl.load(signal + at.to(tl.int64), inside, 0)
{}
    done += tile"""
_OPERANDS = (
    "x",
    "start",
    "(at.to(real) + 0.5) / length.to(real)",
    '(at < length) & (tl.abs(x) < float("inf"))',
    "tl.load(gradient + at.to(tl.int64), inside, 0)",
)


def source(dtype: torch.dtype, backward: bool) -> str:
    x, start, place, counts, seed = statements.symbols(*_OPERANDS)
    make = x.graph.make

    def unit_gain(values: Any) -> Any:
        return make("unit_gain", make("peak", values.abs().where(counts, 0.0)))

    scaled, start = x * unit_gain(x), start * unit_gain(x)
    terms = offset_terms(scaled.where(counts, 0.0), start, place)
    sums = [make("total", make("where", term, counts, 0.0)) for term in terms]
    rest = offset_remover(sums, start, torch.finfo(dtype))(scaled)
    results = [rest * unit_gain(rest)]
    results = statements.gradients(results, [seed], [x]) if backward else results
    loops, known = statements.reduced(results, _LOOP)
    last = statements.printed(results, ["tl.store(out + at.to(tl.int64), {}, inside)"], known)
    body = f"{loops}\n{statements.in_loop(_LOOP, last)}"
    return _SOURCE.format(bits=torch.finfo(dtype).bits, body=indent(body, "    "))


@functools.cache
def build_kernel(dtype: torch.dtype, backward: bool) -> Any:
    return imported(source(dtype, backward)).level


def suits(x: Tensor, is_linked: bool) -> bool:
    return not (is_linked or x.is_complex() or x.shape[-1] > _MOST_SAMPLES)


def levelled(x: Tensor, lengths: Tensor | None, gradient: Tensor | None = None) -> Tensor:
    """Given the `gradient` by the result, it gives that by `x`."""
    x, out = x.contiguous(), x.new_empty(x.shape)
    ends = x if lengths is None else lengths.expand(*x.shape[:-1], 1).contiguous()
    seeds = x if gradient is None else gradient.contiguous()
    arguments = [x, out, seeds, ends, x.shape[-1], int(lengths is not None), _TILE]
    with launching.on_its_device(x):
        kernel = build_kernel(x.dtype, gradient is not None)
        launching.launch(kernel, x.shape[:-1].numel(), arguments, _THREADS)
    return out
