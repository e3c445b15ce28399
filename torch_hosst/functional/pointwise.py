"""The paper's estimator at one coefficient: `hankel`, made safe, with its two gradients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_hosst.functional import hankel
from torch_hosst.functional.context import BinContext, Operand
from torch_hosst.functional.pairs import Complex


class Estimate(NamedTuple):
    """z_0, z_1, ... of `hankel`, which are zero where they are not `defined`."""

    z: list[Operand]
    defined: Operand
    coherence: Operand = None


def window_counts(orders: Sequence[int], gaussian: bool) -> tuple[int, int]:
    """How many windows u^k g and u^k g' these orders need."""
    top = max(orders)
    moments = max(2 * top - 1, hankel.SHIFT_MOMENTS) if top > 1 else 1
    return moments, int(1 in orders) if gaussian else top


def _size(value: Operand) -> Operand:
    return value.real.abs() + value.imag.abs()


def is_usable(first: Operand, tiny: float) -> Operand:
    size = _size(first.detach())
    return (size > tiny) & (size < math.inf)


def _inverse(first: Operand) -> Operand:
    scale = _size(first.detach()).reciprocal()  # Squaring V_0 as it stands could underflow.
    return (first * scale).reciprocal() * scale


def safe_ratios(stfts: Sequence[Operand], first: Operand, usable: Operand) -> list[Operand]:
    """`stfts` over `first`, and zero where that is not `usable`, with finite gradients."""
    first = first.where(usable, 1)
    inverse = _inverse(first.detach())
    # Exactly 1. It carries the gradient by `first`, which through `inverse` could overflow.
    one = ((first - first.detach()) * inverse + 1).reciprocal()
    return [stft.where(usable, 0) * inverse * one for stft in stfts]


def _solve(
    ratios: Sequence[Operand], split: int, order: int
) -> tuple[hankel.Hankel, list[Operand]]:
    system = hankel.Hankel(ratios, order)
    return system, system.solve(hankel.right_side(ratios, ratios[split:], order))


def tone_moment(k: int) -> float:
    """V_k / V_0 on the ridge of a pure tone, a system that is safe to solve."""
    return 0.0 if k % 2 else float(math.prod(range(1, k, 2)))


def _finite(slope: Operand) -> Operand:
    if isinstance(slope, Complex):
        return slope.map(lambda part: part.where(part.abs() < math.inf, 0.0))
    return slope.where(_size(slope) < math.inf, 0)


def estimate(context: BinContext, order: int, general: bool, terms: int) -> Estimate:
    """The first `terms` of z. `general` says that the D_k take part."""
    split = context.split
    stfts = context.stfts if general else context.stfts[:split]
    by_autograd = not context.changes and stfts[0].real.requires_grad
    held = [stft.detach() for stft in stfts] if context.changes or by_autograd else stfts
    inverse = _inverse(held[0])
    one = Complex(1.0) if isinstance(inverse, Complex) else torch.ones_like(inverse)
    ratios = [one, *[stft * inverse for stft in held[1:]]]
    system, solution = _solve(ratios, split, order)
    defined = (_size(held[0]) > context.limits.tiny) & system.is_defined(
        solution, context.limits.eps
    )
    z = solution[:terms]
    if by_autograd:
        # Masking the result is not enough: autograd would multiply its zeros by infinities.
        ratios = [one, *safe_ratios(stfts[1:], stfts[0], defined)]
        ratios[1:split] = [ratios[k].where(defined, tone_moment(k)) for k in range(1, split)]
        z = _solve(ratios, split, order)[1][:terms]
    norms = hankel.Sensitivity(list(context.norms[:split]), list(context.norms[split:]))
    for by_window, changes in context.changes.items():
        for index in range(terms):
            arguments = (system, solution, index, general)
            if context.norms:
                slopes = hankel.stable_sensitivity(*arguments, ratios, norms, by_window)
            else:
                slopes = hankel.sensitivity(*arguments)
            pairs = [(slope, changes[k]) for k, slope in enumerate(slopes.moments)]
            pairs += [(slope, changes[split + k]) for k, slope in enumerate(slopes.derivatives)]
            change = sum([_finite(s) * c for s, c in pairs])
            z[index] = z[index] + change * inverse.where(defined, 0)
    return Estimate([term.where(defined, 0) for term in z], defined)
