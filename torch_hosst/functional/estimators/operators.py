"""From a bank of STFTs to local frequency, chirp rate and the higher modulation operators."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torch_hosst._choices import EstimatorName, Gradient
from torch_hosst.functional.banks.axes import Axis, axis_of
from torch_hosst.functional.banks.fourier import Bank, mirror_weights
from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.banks.windows import ROOT_2PI
from torch_hosst.functional.estimators import hankel, pointwise, pooled
from torch_hosst.functional.estimators.pointwise import Estimate, is_usable, safe_ratios
from torch_hosst.functional.statement.context import TensorContext
from torch_hosst.functional.statement.operands import RuntimeParameters

GRADIENTS = get_args(Gradient)


def usual_estimator(order: int) -> EstimatorName:
    return "pooled" if order > 1 else "pointwise"


def usual_gradient(order: int, estimator: str) -> Gradient:
    """The one that trains."""
    return "stable" if order > 1 and estimator == "pointwise" else "exact"


class Modulation(NamedTuple):
    """The local model of a mode A(t) exp(2 pi i phi(t)), as each STFT coefficient sees it.

    Where `defined` is False the frequency is the bin's own and all else is zero.

    Attributes:
        frequency: phi' in Hz, `(..., bins, frames)`.
        phase_derivatives: phi', phi'', ... in Hz, Hz/s, ...: `(..., order, bins, frames)`.
        log_amplitude_derivatives: (log A)', (log A)'', ... in 1/s, 1/s^2, ..., of that shape.
        group_delay: seconds from the frame's centre to the coefficient's centre of energy.
        defined: whether the estimator has a solution.
        coherence: how well one mode explains the neighbours, from 0 to 1; None unless pooled.

    Example:
        >>> from torch_hosst import STFTBank
        >>> t = torch.arange(1000, dtype=torch.float64) / 1000
        >>> chirp = torch.cos(2 * torch.pi * (100 * t + 100 * t**2))
        >>> bank = STFTBank(2, n_fft=250, hop_length=50, sample_rate=1000)(chirp)
        >>> local = modulation_operators(bank, 2, estimator="pointwise")
        >>> round(float(local.chirp_rate[50, 10]))  # at 200 Hz and 0.5 s
        200
    """

    frequency: Tensor
    phase_derivatives: Tensor
    log_amplitude_derivatives: Tensor
    group_delay: Tensor
    defined: Tensor
    coherence: Tensor | None = None

    @property
    def chirp_rate(self) -> Tensor:
        """phi'' in Hz/s, `(..., bins, frames)`."""
        if self.phase_derivatives.shape[-3] < 2:
            raise ValueError("the chirp rate needs order 2 or more")
        return self.phase_derivatives[..., 1, :, :]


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
    layout = Layout(len(moments), len(derivatives), Axis)
    context = TensorContext(
        [*moments, *derivatives], layout, bank.frequencies, rate, RuntimeParameters(0)
    )
    if stable:
        context.stabilise(norms, by_window)
    z, defined, _ = pointwise.estimate(context, order, bool(derivatives), order)
    if not derivatives:
        z[1] = z[1] - torch.where(defined, rate, 0)
    return Estimate(z, defined)


def _pooled(bank: Bank, order: int, rate: Tensor, pool_width: float, stable: bool) -> Estimate:
    """In the bank's held unit of time, like `_pointwise`, though the fit is made in sigma's."""
    framing, stretch = bank.framing, rate.sqrt()
    weights = mirror_weights(framing, rate.dtype, rate.device).reciprocal()
    counts = pooled.window_counts([order], bank.derivatives is None)
    layout = Layout(*counts, type(axis_of(framing)), follows_width=True)
    moments = [stft.mT * weights * stretch**k for k, stft in enumerate(bank.moments.unbind(-3))]
    stfts = [
        sum([stft * factor for stft, factor in zip(moments[:order], row, strict=True) if factor])
        for row in layout.polynomials(order)
    ]
    if bank.derivatives is not None:
        stfts.append(bank.derivatives[..., 0, :, :].mT * weights / stretch)
    elif layout.derivatives:
        stfts.append(-moments[1])
    bins_per_radian = 1 / (framing.bin_width * ROOT_2PI * bank.sigma)
    bins = framing.bin_indices(rate.dtype, rate.device)
    parameters = RuntimeParameters(framing.n_fft, pool_width=pool_width)
    context = TensorContext(stfts, layout, bins, bins_per_radian, parameters)
    context.is_damped = stable
    z, defined, coherence = pooled.estimate(context, order, layout.derivatives > 0, order)
    if not layout.derivatives:
        z[1] = z[1] - defined.to(rate)
    z = [term.mT * stretch ** (k + 1) for k, term in enumerate(z)]
    return Estimate(z, defined.mT, coherence.mT)


def modulation_operators(
    bank: Bank,
    order: int,
    *,
    gradient: Gradient | None = None,
    derivative: Literal["frequency", "time"] = "frequency",
    estimator: EstimatorName | None = None,
    pool_width: float = 1.0,
) -> Modulation:
    """The estimate and operators of the given order. The options are `ModulationOperators`'.

    Example:
        >>> from torch_hosst import STFTBank
        >>> t = torch.arange(1000, dtype=torch.float64) / 1000
        >>> chirp = torch.cos(2 * torch.pi * (100 * t + 100 * t**2))
        >>> bank = STFTBank(2, n_fft=250, hop_length=50, sample_rate=1000)(chirp)
        >>> modulation_operators(bank, 2).frequency[48:53, 10].round().tolist()  # at 0.5 s
        [200.0, 200.0, 200.0, 200.0, 200.0]
    """
    if derivative == "time":
        estimator, gradient = estimator or "pointwise", gradient or "exact"
    estimator = estimator or usual_estimator(order)
    is_stable = (gradient or usual_gradient(order, estimator)) == "stable"
    needed = (order, 1) if estimator == "pooled" else (2 * order - 1, order)
    if bank.moments.shape[-3] < needed[0] or (
        bank.derivatives is not None and bank.derivatives.shape[-3] < needed[1]
    ):
        raise ValueError(f"the bank has too few STFTs: build it with STFTBank(order={order})")
    unit = bank.time_unit
    rate = (unit * ROOT_2PI / bank.sigma) ** 2  # 1, but with the gradient by sigma
    if estimator == "pooled":
        z, defined, coherence = _pooled(bank, order, rate, pool_width, is_stable)
    else:
        z, defined, coherence = _pointwise(bank, order, rate, is_stable, derivative == "time")
    slopes = [-term * (math.factorial(k) / unit ** (k + 1)) for k, term in enumerate(z)]
    phase = [slope.imag / (2 * math.pi) for slope in slopes]
    phase[0] = phase[0] + bank.frequencies[:, None]
    first, second = bank.moments[..., :2, :, :].unbind(-3)
    delay = pointwise.centroid(first, second, torch.finfo(unit.dtype).tiny) * unit
    amplitude = torch.stack([slope.real for slope in slopes], -3)
    fields = (phase[0], torch.stack(phase, -3), amplitude, delay, defined)
    return Modulation(*fields, coherence)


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
