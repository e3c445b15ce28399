"""From a bank of STFTs to local frequency, chirp rate and the higher modulation operators."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst.functional import hankel
from torch_hosst.functional.bank import Bank
from torch_hosst.functional.windows import ROOT_2PI

GRADIENTS = ("exact", "stable")


class Modulation(NamedTuple):
    """The local model of a mode A(t) exp(2 pi i phi(t)), as each STFT coefficient sees it.

    Where `defined` is False the frequency is the bin's own and all else is zero.

    Attributes:
        frequency: phi' in Hz, `(..., bins, frames)`.
        phase_derivatives: phi', phi'', ... in Hz, Hz/s, ...: `(..., order, bins, frames)`.
        log_amplitude_derivatives: (log A)', (log A)'', ... in 1/s, 1/s^2, ..., of that shape.
        group_delay: seconds from the frame's centre to the coefficient's centre of energy.
        defined: whether the estimator has a solution.
    """

    frequency: Tensor
    phase_derivatives: Tensor
    log_amplitude_derivatives: Tensor
    group_delay: Tensor
    defined: Tensor

    @property
    def chirp_rate(self) -> Tensor:
        """phi'' in Hz/s, `(..., bins, frames)`."""
        if self.phase_derivatives.shape[-3] < 2:
            raise ValueError("the chirp rate needs order 2 or more")
        return self.phase_derivatives[..., 1, :, :]


def _ratios(stfts: Sequence[Tensor], first: Tensor, usable: Tensor) -> list[Tensor]:
    """`stfts` over `first`, brought near 1 beforehand so that no square underflows."""
    size = first.detach().real.abs() + first.detach().imag.abs()
    scale = torch.where(usable, size, 1).reciprocal()
    inverse = (first * scale).where(usable, 1).reciprocal()
    return [(stft * scale).where(usable, 0) * inverse for stft in stfts]


def _is_usable(first: Tensor) -> Tensor:
    size = first.detach().real.abs() + first.detach().imag.abs()
    return (size > torch.finfo(size.dtype).tiny) & (size < math.inf)


def _solve(ratios: Sequence[Tensor], split: int, order: int) -> tuple[hankel.Hankel, list[Tensor]]:
    system = hankel.Hankel(ratios, order)
    return system, system.solve(hankel.right_side(ratios, ratios[split:], order))


def _tone_moment(k: int) -> float:
    """V_k / V_0 on the ridge of a pure tone, a system that is safe to solve."""
    return 0.0 if k % 2 else float(math.prod(range(1, k, 2)))


def _first_order(
    slopes: hankel.Sensitivity, moments: Sequence[Tensor], derivatives: Sequence[Tensor]
) -> hankel.Operand:
    pairs = [*zip(slopes.moments, moments, strict=False)]
    pairs += zip(slopes.derivatives, derivatives, strict=False)
    return sum([s.where(s.real.abs() + s.imag.abs() < math.inf, 0) * change for s, change in pairs])


def local_polynomial(
    moments: Sequence[Tensor],
    derivatives: Sequence[Tensor],
    order: int,
    stable_norms: hankel.Sensitivity | None = None,
    by_window: Sequence[Tensor] = (),
    terms: int | None = None,
) -> tuple[list[Tensor], Tensor]:
    """Solve the system of `hankel` for every coefficient, with finite gradients.

    Args:
        moments: V_0, V_1, ...
        derivatives: D_0, D_1, ..., or none where `hankel.right_side` allows it.
        order: N.
        stable_norms: the windows' relative norms for the stable gradient; None for the exact one.
        by_window: for the stable gradient, `moments` and `derivatives` once more, differentiable
            in the window alone.
        terms: how many of the z_k are wanted; all by default.

    Returns:
        z_0, z_1, ..., zero where they are undefined, and the mask of where they are defined.
    """
    stfts, split, first = [*moments, *derivatives], len(moments), moments[0]
    usable = _is_usable(first)
    constant = stable_norms is not None or first.real.requires_grad
    held = [stft.detach() for stft in stfts] if constant else stfts
    ratios = _ratios(held, held[0], usable)
    system, solution = _solve(ratios, split, order)
    defined = usable & system.is_defined(solution, torch.finfo(first.real.dtype).eps)
    z = solution[:terms]
    if stable_norms is not None:
        # Each change is zero in value, and carries the gradient from its source.
        from_window = [stft - stft.detach() for stft in by_window]
        from_signal = [a - b for a, b in zip(stfts, held, strict=True)]
        sources = {False: from_signal}
        if from_window:
            rest = [a - b for a, b in zip(from_signal, from_window, strict=True)]
            sources = {False: rest, True: from_window}
        for is_window, changes in sources.items():
            changes = _ratios(changes, held[0], defined)
            for index in range(len(z)):
                slopes = hankel.stable_sensitivity(
                    system, solution, index, bool(derivatives), ratios, stable_norms, is_window
                )
                z[index] = z[index] + _first_order(slopes, changes[:split], changes[split:])
    elif constant:
        # Masking the result is not enough: autograd would multiply its zeros by infinities.
        ratios = _ratios(stfts, first, defined)
        ratios[:split] = [ratios[k].where(defined, _tone_moment(k)) for k in range(split)]
        z = _solve(ratios, split, order)[1][:terms]
    return [term.where(defined, 0) for term in z], defined


def modulation_operators(
    bank: Bank, order: int, *, gradient: str = "exact", derivative: str = "frequency"
) -> Modulation:
    """The paper's estimate and operators of the given order; see `ModulationOperators`."""
    moments = list(bank.moments.unbind(-3))
    if len(moments) < 2 * order - 1 or (
        bank.derivatives is not None and bank.derivatives.shape[-3] < order
    ):
        raise ValueError(f"the bank has too few STFTs: build it with STFTBank(order={order})")
    unit, norms = bank.time_unit, list(bank.norms.unbind())
    sizes = hankel.Sensitivity(norms[: len(moments)], norms[len(moments) :] or norms[1:])
    rate = (unit * ROOT_2PI / bank.sigma) ** 2  # 1, but with the gradient by sigma
    by_window = [] if bank.by_sigma is None else list(bank.by_sigma.unbind(-3))
    derivatives = [] if bank.derivatives is None else list(bank.derivatives.unbind(-3))
    if order == 1 and not derivatives:
        derivatives = [-rate * moments[1]]
        by_window += [-rate * stft for stft in by_window[1:2]]

    # For the Gaussian, q_t and q_eta are the same expression.
    if derivative == "time" and derivatives:
        z, defined = _by_time(moments, derivatives, bank.curvature)
    else:
        stable_norms = sizes if gradient == "stable" else None
        z, defined = local_polynomial(moments, derivatives, order, stable_norms, by_window)
        if not derivatives:
            z[1] = z[1] - torch.where(defined, rate, 0)

    slopes = [-term * (math.factorial(k) / unit ** (k + 1)) for k, term in enumerate(z)]
    phase = [slope.imag / (2 * math.pi) for slope in slopes]
    phase[0] = phase[0] + bank.frequencies[:, None]
    delay = _ratios(moments[1:2], moments[0], _is_usable(moments[0]))[0].real * unit
    amplitude = torch.stack([slope.real for slope in slopes], -3)
    return Modulation(phase[0], torch.stack(phase, -3), amplitude, delay, defined)


def _by_time(
    moments: Sequence[Tensor], derivatives: Sequence[Tensor], curvature: Tensor | None
) -> tuple[list[Tensor], Tensor]:
    """Order 2 with the operator q_t of the paper's section II-C."""
    if curvature is None:
        raise ValueError("derivative='time' needs g'': build the bank with curvature=True")
    usable = _is_usable(moments[0])
    v1, d0, d1, g2 = _ratios([moments[1], *derivatives[:2], curvature], moments[0], usable)
    pivot = d1 - v1 * d0
    defined = usable & (pivot.abs() > hankel.PIVOT_TOLERANCE * torch.finfo(v1.real.dtype).eps)
    z1 = torch.where(defined, g2 - d0 * d0, 0) / torch.where(defined, pivot, 1)
    return [torch.where(defined, d0 - z1 * v1, 0), z1], defined
