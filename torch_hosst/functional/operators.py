"""From a bank of STFTs to local frequency, chirp rate and the higher modulation operators."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst.functional import hankel, pointwise, pooled
from torch_hosst.functional.bank import Bank
from torch_hosst.functional.context import RuntimeParameters, TensorContext
from torch_hosst.functional.pointwise import Estimate, is_usable, safe_ratios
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
        return _chirp_rate(self.phase_derivatives)

    @property
    def coherence(self) -> Tensor:
        raise AttributeError("coherence needs estimator='pooled'")


class PooledModulation(NamedTuple):
    """A `Modulation` with `coherence`: from 0 to 1, how well one mode explains the neighbours."""

    frequency: Tensor
    phase_derivatives: Tensor
    log_amplitude_derivatives: Tensor
    group_delay: Tensor
    defined: Tensor
    coherence: Tensor

    @property
    def chirp_rate(self) -> Tensor:
        """phi'' in Hz/s, `(..., bins, frames)`."""
        return _chirp_rate(self.phase_derivatives)


def _chirp_rate(phase_derivatives: Tensor) -> Tensor:
    if phase_derivatives.shape[-3] < 2:
        raise ValueError("the chirp rate needs order 2 or more")
    return phase_derivatives[..., 1, :, :]


def _pointwise(bank: Bank, order: int, rate: Tensor, stable: bool, by_time: bool) -> Estimate:
    moments = list(bank.moments.unbind(-3))
    by_window = [] if bank.by_sigma is None else list(bank.by_sigma.unbind(-3))
    derivatives = [] if bank.derivatives is None else list(bank.derivatives.unbind(-3))
    norms = bank.norms
    if order == 1 and not derivatives:
        derivatives, norms = [-rate * moments[1]], torch.cat([norms, norms[1:2]])
        by_window += [-rate * stft for stft in by_window[1:2]]
    if by_time and derivatives:  # For the Gaussian, q_t and q_eta are the same expression.
        return _by_time(moments, derivatives, bank.curvature)
    context = TensorContext(
        [*moments, *derivatives], len(moments), bank.frequencies, rate, RuntimeParameters(0), False
    )
    if stable:
        context.stabilise(norms, by_window)
    z, defined, _ = pointwise.estimate(context, order, bool(derivatives), order)
    if not derivatives:
        z[1] = z[1] - torch.where(defined, rate, 0)
    return Estimate(z, defined)


def _pooled(bank: Bank, order: int, rate: Tensor, pool_width: float) -> Estimate:
    """In the bank's held unit of time, like `_pointwise`, though the fit is made in sigma's."""
    axis, last = bank.frequencies, bank.moments[..., -1, :].detach().nan_to_num()
    bins, onesided, stretch = len(axis), axis[0] == 0, rate.sqrt()
    # A one-sided bank ends in a real bin if n_fft is even.
    odd = last.imag.abs().sum() > 1e-4 * last.real.abs().sum()
    n_fft = torch.where(onesided, 2 * bins - 2 + odd, bins)
    own = torch.arange(bins, dtype=axis.dtype, device=axis.device)
    weights = torch.where(onesided & (own > 0) & (2 * own < n_fft), 0.5, 1).to(axis)
    moments = [stft.mT * weights * stretch**k for k, stft in enumerate(bank.moments.unbind(-3))]
    stfts = [
        sum([stft * factor for stft, factor in zip(moments, row, strict=False) if factor])
        for row in pooled.hermite_coefficients(order)
    ]
    if bank.derivatives is not None:
        stfts.append(bank.derivatives[..., 0, :, :].mT * weights / stretch)
    elif order == 1:
        stfts.append(-moments[1])
    unit = (bins - 1) / (axis[-1] - axis[0]) / (ROOT_2PI * bank.sigma)
    context = TensorContext(
        stfts, order, own, unit, RuntimeParameters(n_fft, pool_width=pool_width), onesided
    )
    z, defined, coherence = pooled.estimate(context, order, len(stfts) > order, order)
    if len(stfts) == order:
        z[1] = z[1] - defined.to(axis)
    z = [term.mT * stretch ** (k + 1) for k, term in enumerate(z)]
    return Estimate(z, defined.mT, coherence.mT)


def modulation_operators(
    bank: Bank,
    order: int,
    *,
    gradient: str = "exact",
    derivative: str = "frequency",
    estimator: str = "pointwise",
    pool_width: float = 1.0,
) -> Modulation | PooledModulation:
    """The estimate and operators of the given order; see `ModulationOperators`."""
    needed = (order, 1) if estimator == "pooled" else (2 * order - 1, order)
    if bank.moments.shape[-3] < needed[0] or (
        bank.derivatives is not None and bank.derivatives.shape[-3] < needed[1]
    ):
        raise ValueError(f"the bank has too few STFTs: build it with STFTBank(order={order})")
    unit = bank.time_unit
    rate = (unit * ROOT_2PI / bank.sigma) ** 2  # 1, but with the gradient by sigma
    if estimator == "pooled":
        z, defined, coherence = _pooled(bank, order, rate, pool_width)
    else:
        z, defined, coherence = _pointwise(
            bank, order, rate, gradient == "stable", derivative == "time"
        )
    slopes = [-term * (math.factorial(k) / unit ** (k + 1)) for k, term in enumerate(z)]
    phase = [slope.imag / (2 * math.pi) for slope in slopes]
    phase[0] = phase[0] + bank.frequencies[:, None]
    first, second = bank.moments[..., :2, :, :].unbind(-3)
    delay = (
        safe_ratios([second], first, is_usable(first, torch.finfo(unit.dtype).tiny))[0].real * unit
    )
    amplitude = torch.stack([slope.real for slope in slopes], -3)
    fields = (phase[0], torch.stack(phase, -3), amplitude, delay, defined)
    return Modulation(*fields) if coherence is None else PooledModulation(*fields, coherence)


def _by_time(
    moments: Sequence[Tensor], derivatives: Sequence[Tensor], curvature: Tensor | None
) -> Estimate:
    """Order 2 with the operator q_t of the paper's section II-C."""
    if curvature is None:
        raise ValueError("derivative='time' needs g'': build the bank with curvature=True")
    usable = is_usable(moments[0], torch.finfo(curvature.real.dtype).tiny)
    v1, d0, d1, g2 = safe_ratios([moments[1], *derivatives[:2], curvature], moments[0], usable)
    pivot = d1 - v1 * d0
    defined = usable & (pivot.abs() > hankel.PIVOT_TOLERANCE * torch.finfo(v1.real.dtype).eps)
    z1 = torch.where(defined, g2 - d0 * d0, 0) / torch.where(defined, pivot, 1)
    return Estimate([torch.where(defined, d0 - z1 * v1, 0), z1], defined)
