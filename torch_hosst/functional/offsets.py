"""Removing a constant offset, which would raise a measured floor above the signal.

The mean of any signal differs from zero by chance, so only one that stands out is removed. A signal
with no offset then keeps every bit. The mean is taken under a taper, which no tone leaks into.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_hosst.functional.devices import most_precise
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.levels import recent, unit_peak

Operand = Any

CHANCE = 16.0  # the square of the standard errors from which a mean counts
MEMORY = 64  # blocks that a running offset is the mean of


def offset_share(mean: Operand, variance: Operand, count: Operand, tiny: float) -> Operand:
    """0 while the mean may be chance, and 1 from twice the power at which it may not."""
    bar = variance.where(variance > 0, 0.0) * CHANCE
    excess = mean * mean * count - bar
    excess = excess.where(excess > 0, 0.0)
    return excess * (excess.where(excess > bar, bar) + tiny).reciprocal()


def offset_terms(x: Operand, start: Operand, place: Operand) -> list[Operand]:
    """What to sum over a signal whose peak is near 1. `place` runs from 0 to 1 along it.

    `start` is its first sample. Sums of `x` itself would round away what lies on a large offset.
    """
    rest, hump = x - start, place - place * place
    return [place * 0.0 + 1.0, rest, rest * rest, hump * hump, hump * hump * rest]


def offset_remover(
    sums: Sequence[Operand], start: Operand, limits: torch.finfo
) -> Callable[[Operand], Operand]:
    """From the sums of the `offset_terms`."""
    (count, total, squares, weight, weighted), tiny = sums, limits.tiny**0.5
    mean = total / (count + tiny)
    share = offset_share(start + mean, squares / (count + tiny) - mean * mean, count, tiny)
    return lambda x: x - start * share - weighted / (weight + tiny) * share


def as_parts(x: Tensor) -> Tensor:
    """`(..., parts, time)`: the real part, and any imaginary one."""
    return torch.stack([x.real, x.imag], -2) if x.is_complex() else x[..., None, :]


def from_parts(parts: Tensor) -> Tensor:
    return torch.complex(*parts.unbind(-2)) if parts.shape[-2] == 2 else parts[..., 0, :]


def _counted(parts: Tensor, lengths: Tensor | None) -> Tensor:
    return mask_padding(parts.detach().abs() < math.inf, lengths)


def offset_sums(
    parts: Tensor, start: Tensor, lengths: Tensor | None, origin: int, whole: Any
) -> list[Tensor]:
    """Over a piece that begins at sample `origin` of signals that are `whole` samples long."""
    steps = torch.arange(origin, origin + parts.shape[-1], device=parts.device) + 0.5
    counts = _counted(parts, lengths)
    terms = offset_terms(parts.where(counts, 0), start, (steps / whole).to(parts.dtype))
    return [term.where(counts, 0).sum(-1, keepdim=True) for term in terms]


def first_sample(parts: Tensor) -> Tensor:
    return parts.detach()[..., :1].nan_to_num(0, 0, 0)


def levelled(x: Tensor, lengths: Tensor | None, is_linked: bool) -> Tensor:
    """`(..., time)` less each signal's offset, and then with a peak near 1."""
    parts = as_parts(unit_peak(x, lengths, is_linked))
    start, ends = first_sample(parts), None if lengths is None else lengths[..., None]
    sums = offset_sums(parts, start, ends, 0, x.shape[-1] if ends is None else ends)
    parts = offset_remover(sums, start, torch.finfo(parts.dtype))(parts)
    return unit_peak(from_parts(parts), lengths, is_linked)


def may_have_offset(x: Tensor, lengths: Tensor | None) -> bool:
    """A quick look, for a signal whose peak is near 1. It waits for the values."""
    if x.is_complex():
        return True
    x, count = mask_padding(x.detach(), lengths), x.shape[-1] if lengths is None else lengths
    total, size = x.sum(-1, keepdim=True), torch.linalg.vector_norm(x, dim=-1, keepdim=True)
    return not bool((total.abs_() <= size.mul_((1 / CHANCE + 1 / count) ** -0.5)).all())


def block_sums(x: Tensor, lengths: Tensor | None, size: int) -> Tensor:
    """`(..., parts, blocks, 6)`: the sums of 1, x and x^2, under a rising and a falling ramp.

    The last two blocks hold what is left of the signal, and silence.
    """
    parts = as_parts(x)
    counts = _counted(parts, None if lengths is None else lengths[..., None])
    values, blocks = parts.where(counts, 0).to(most_precise(x)), x.shape[-1] // size + 2
    values, counts = (
        torch.unflatten(pad(each, (0, blocks * size - x.shape[-1])), -1, (blocks, size))
        for each in (values, counts.to(values))
    )
    place = (torch.arange(size, dtype=values.dtype, device=x.device) + 0.5) / size
    ramp = (place * (math.pi / 2)).sin().square()
    powers = counts, values, values * values
    return torch.stack([(each * side).sum(-1) for side in (ramp, 1 - ramp) for each in powers], -1)


def without_running_offset(x: Tensor, sums: Tensor, size: int, start: int = 0) -> Tensor:
    """`x`, which begins `start` samples into the blocks of `sums`, less the offset of its past.

    Each sample loses what the whole blocks before it show; in the first two, what those show.
    """
    totals = recent(sums[..., :-1, :3] + sums[..., 1:, 3:], torch.add, MEMORY)
    count, tiny = totals[..., 0].clamp(min=1e-6), torch.finfo(sums.dtype).tiny ** 0.5
    mean = totals[..., 1] / count
    levels = mean * offset_share(mean, totals[..., 2] / count - mean * mean, count, tiny)
    levels = torch.cat([levels[..., :1]] * 3 + [levels], -1).nan_to_num(0, 0, 0)
    place = torch.arange(size, dtype=sums.dtype, device=x.device) / size
    offset = levels[..., :-1, None] + levels.diff()[..., None] * place
    offset = offset.flatten(-2).narrow(-1, start, x.shape[-1])
    return (x - from_parts(offset)).to(x.dtype)
