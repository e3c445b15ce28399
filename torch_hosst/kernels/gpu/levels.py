"""`functional.offsets.levelled` without gradient, as one kernel with a program for each signal."""

import functools
from typing import Any

import torch
from torch import Tensor

from torch_hosst.functional.offsets import offset_remover, offset_terms
from torch_hosst.kernels.gpu import launching
from torch_hosst.kernels.gpu.expression import Expression
from torch_hosst.kernels.gpu.modules import imported

_THREADS, _TILE = 512, 4096
_MOST_SAMPLES = 2**19  # For more, one program would keep the whole device waiting.
_SOURCE = """import triton
import triton.language as tl


@triton.jit
def read(signal, at, length):
    x = tl.load(signal + at.to(tl.int64), at < length, float("inf"))
    counts = tl.abs(x) < float("inf")
    return tl.where(counts, x, 0), counts


@triton.jit
def unit_gain(peak):
    return tl.exp2(-tl.floor(tl.log2(tl.maximum(tl.where(peak > 0, peak, 1), 1e-30))))


@triton.jit(do_not_specialize=["signal", "lengths", "size", "has_lengths"])
def level(signal, out, lengths, size, has_lengths, tile: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    row, zero = tl.program_id(0).to(tl.int64), tl.full((tile,), 0, real)
    signal, out, length = signal + row * size, out + row * size, size
    if has_lengths:
        length = tl.load(lengths + row).to(tl.int32)

    peak, first = zero, size * 0
    while first < length:
        peak = tl.maximum(peak, tl.abs(read(signal, first + tl.arange(0, tile), length)[0]))
        first += tile
    gain = unit_gain(tl.max(peak))
    start = tl.max(read(signal, tl.arange(0, 1), length)[0]) * gain

    {sums}, first = {zeros}, size * 0
    while first < length:
        at = first + tl.arange(0, tile)
        x, counts = read(signal, at, length)
        x, place = x * gain, (at.to(real) + 0.5) / length.to(real)
{additions}
        first += tile
    {sums} = {totals}

    peak, first = zero, size * 0
    while first < length:
        x, counts = read(signal, first + tl.arange(0, tile), length)
        x *= gain
        peak = tl.maximum(peak, tl.where(counts, tl.abs({removed}), 0))
        first += tile
    last_gain, first = unit_gain(tl.max(peak)), size * 0

    while first < size:
        at = first + tl.arange(0, tile)
        x = tl.load(signal + at.to(tl.int64), at < size) * gain
        tl.store(out + at.to(tl.int64), {removed} * last_gain, at < size)
        first += tile
"""


def source(dtype: torch.dtype) -> str:
    x, start = Expression("x"), Expression("start")
    terms = offset_terms(x, start, Expression("place"))
    sums = [Expression(f"sum{k}") for k in range(len(terms))]
    pairs = zip(sums, terms, strict=True)
    return _SOURCE.format(
        bits=torch.finfo(dtype).bits,
        sums=", ".join(sums),
        zeros=", ".join(["zero"] * len(sums)),
        additions="\n".join(f"        {a} += tl.where(counts, {b}, 0)" for a, b in pairs),
        totals=", ".join(f"tl.sum({each})" for each in sums),
        removed=offset_remover(sums, start, torch.finfo(dtype))(x),
    )


@functools.cache
def build_kernel(dtype: torch.dtype) -> Any:
    return imported(source(dtype)).level


def suits(x: Tensor, is_linked: bool) -> bool:
    return not (is_linked or x.is_complex() or x.shape[-1] > _MOST_SAMPLES)


def levelled(x: Tensor, lengths: Tensor | None) -> Tensor:
    x, out = x.contiguous(), x.new_empty(x.shape)
    ends = x if lengths is None else lengths.expand(*x.shape[:-1], 1).contiguous()
    arguments = [x, out, ends, x.shape[-1], int(lengths is not None), _TILE]
    with launching.on_its_device(x):
        launching.launch(build_kernel(x.dtype), x.shape[:-1].numel(), arguments, _THREADS)
    return out
