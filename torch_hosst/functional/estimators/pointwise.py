"""The paper's estimator at one coefficient: `hankel`, made safe, with its two gradients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_hosst.functional.estimators import hankel
from torch_hosst.functional.statement.context import BinContext
from torch_hosst.functional.statement.operands import Operand
from torch_hosst.functional.statement.pairs import Complex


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


def centroid(first: Operand, second: Operand, tiny: float) -> Operand:
    """The group delay in units of s, from V_0 and V_1. It is zero where V_0 is."""
    return safe_ratios([second], first, is_usable(first, tiny))[0].real


def _finite(slope: Operand) -> Operand:
    if isinstance(slope, Complex):
        return slope.map(lambda part: part.where(part.abs() < math.inf, 0.0))
    return slope.where(_size(slope) < math.inf, 0)


def estimate(context: BinContext, order: int, with_derivatives: bool, terms: int) -> Estimate:
    """The first `terms` of z. `with_derivatives` says that the D_k take part."""
    layout, limits = context.layout, context.limits
    stfts = context.stfts if with_derivatives else layout.split(context.stfts)[0]
    by_autograd = not context.changes and stfts[0].real.requires_grad
    held = [stft.detach() for stft in stfts] if context.changes or by_autograd else stfts
    inverse = _inverse(held[0])
    one = Complex(1.0) if isinstance(inverse, Complex) else torch.ones_like(inverse)
    moments, derivatives = layout.split([one, *[stft * inverse for stft in held[1:]]])
    system = hankel.Hankel(moments, order)
    solution = system.coefficients(order, derivatives)
    usable = (_size(held[0]) > limits.tiny) & (solution[0].imag.abs() < hankel.LARGEST_SHIFT)
    defined = system.is_regular((hankel.PIVOT_TOLERANCE * limits.eps) ** 2, math.inf, usable)
    z = solution[:terms]
    if by_autograd:
        moments, derivatives = layout.split([one, *safe_ratios(stfts[1:], stfts[0], defined)])
        safe = hankel.Hankel(hankel.or_tone(moments, defined), order)
        z = safe.coefficients(order, derivatives)[:terms]
    norms = hankel.Sensitivity(*layout.split(context.norms))
    for by_window, changes in context.changes.items():
        for index in range(terms):
            arguments = (system, solution, index, with_derivatives)
            if context.norms:
                slopes = hankel.stable_sensitivity(*arguments, moments, norms, by_window)
            else:
                slopes = hankel.sensitivity(*arguments)
            pairs = zip(slopes, layout.split(changes), strict=True)
            change = sum([_finite(s) * cs[k] for slopes, cs in pairs for k, s in enumerate(slopes)])
            z[index] = z[index] + change * inverse.where(defined, 0)
    return Estimate([term.where(defined, 0) for term in z], defined)
