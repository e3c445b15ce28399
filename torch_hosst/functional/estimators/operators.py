"""From a bank of STFTs to local frequency, chirp rate and the higher modulation operators."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torch_hosst._choices import EstimatorName, Gradient
from torch_hosst.functional.banks.axes import Axis
from torch_hosst.functional.banks.fourier import Bank
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.banks.windows import ROOT_2PI
from torch_hosst.functional.estimators import hankel, pointwise
from torch_hosst.functional.estimators.modulation import Modulation
from torch_hosst.functional.estimators.pointwise import Estimate, is_usable, safe_ratios
from torch_hosst.functional.scatter.grids import bin_rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.functional.statement.context import TensorContext
from torch_hosst.functional.statement.late_spec import spec_for
from torch_hosst.functional.statement.operands import RuntimeParameters
from torch_hosst.functional.statement.planes import Run, compute_planes, run_on_bank

GRADIENTS = get_args(Gradient)
Method = tuple[str, bool, float]  # the estimator, whether its gradient is stable, and `pool_width`


def usual_estimator(order: int) -> EstimatorName:
    return "pooled" if order > 1 else "pointwise"


def usual_gradient(order: int, estimator: str) -> Gradient:
    """The one that trains."""
    return "stable" if order > 1 and estimator == "pointwise" else "exact"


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


def _spec_fields(
    framing: Framing, kinds: tuple[str, ...], order: int, stored: int, gaussian: bool, how: Method
) -> dict[str, Any]:
    planes = tuple(Plane(kind, order) for kind in kinds)
    estimator, is_stable, pool_width = how
    fields: dict[str, Any] = {"estimator": estimator, "pool_width": pool_width, "stored": stored}
    fields |= {"stable": is_stable, "damped": is_stable and estimator == "pooled"}
    return fields | {"rows": bin_rows(framing), "planes": planes, "gaussian": gaussian}


class BankEstimator:
    """Estimates from one bank, as planes of the statement. `run` computes those."""

    def __init__(self, bank: Bank, order: int, how: Method, by_time: bool, run: Run) -> None:
        self.bank, self.order, self.how, self.by_time, self.run = bank, order, how, by_time, run
        self.is_pooled = how[0] == "pooled"
        needed = (order, 1) if self.is_pooled else (2 * order - 1, order)
        if bank.moments.shape[-3] < needed[0] or (
            bank.derivatives is not None and bank.derivatives.shape[-3] < needed[1]
        ):
            raise ValueError(f"the bank has too few STFTs: build it with STFTBank(order={order})")
        # The statement has no q_t, and cannot tell sigma's share of a stored STFT's gradient.
        parts_sigma = how[1] and not self.is_pooled and bank.by_sigma is not None
        self.is_stated = not (by_time or parts_sigma)

    def _rate(self) -> Tensor:
        """1, but with the gradient by sigma."""
        return (self.bank.time_unit * ROOT_2PI / self.bank.sigma) ** 2

    def _planes(self, *kinds: str) -> Tensor:
        """`(..., frames, columns)`."""
        bank, framing = self.bank, self.bank.framing
        stfts, norms = bank.moments.movedim(-1, -3), bank.norms
        held, gaussian = stfts.shape[-2], bank.derivatives is None
        spec = spec_for(_spec_fields, framing, kinds, self.order, held, gaussian, self.how)
        moments, derivatives = spec.layout.counts
        if derivatives:
            if bank.derivatives is None:
                extra, extra_norms = -self._rate() * stfts[..., 1:2, :], norms[1:2]
            else:
                extra = bank.derivatives.movedim(-1, -3)[..., :derivatives, :]
                extra_norms = norms[held : held + derivatives]
            stfts = torch.cat([stfts[..., :moments, :], extra], -2)
            norms, held = torch.cat([norms[:moments], extra_norms]), moments + derivatives
            spec = spec_for(_spec_fields, framing, kinds, self.order, held, gaussian, self.how)
        sigma = bank.sigma if self.is_pooled else bank.sigma.detach()
        bins_per_radian = sigma.reciprocal() * (1 / (framing.bin_width * ROOT_2PI))
        norms, nodes = (
            norms[: moments + derivatives, None].detach(),
            sigma.new_zeros(framing.bins + 2),
        )
        return run_on_bank(self.run, stfts, norms, bins_per_radian, nodes, spec)

    def frequency(self) -> Tensor:
        """Alone, which is possible only if it `is_stated`."""
        shift = self._planes("shift")
        return torch.add(self.bank.frequencies, shift, alpha=self.bank.framing.bin_width).mT

    def _terms(self) -> tuple[Estimate, Tensor]:
        """With the group delay in seconds."""
        bank, order, rate = self.bank, self.order, self._rate()
        if not self.is_stated:
            first, second = bank.moments[..., :2, :, :].unbind(-3)
            delay = pointwise.centroid(first, second, torch.finfo(rate.dtype).tiny) * bank.time_unit
            return _pointwise(bank, order, rate, self.how[1], self.by_time), delay
        reals = ["delay", "defined", "fit"] if self.is_pooled else ["delay", "defined"]
        planes, bins = self._planes(*[f"term {k}" for k in range(order)], *reals), bank.framing.bins
        pairs, others = planes.split([2 * order * bins, len(reals) * bins], -1)
        z = list(
            torch.complex(*torch.unflatten(pairs, -1, (order, bins, 2)).unbind(-1))
            .movedim(-3, -1)
            .unbind(-3)
        )
        delay, defined, *fit = torch.unflatten(others, -1, (-1, bins)).movedim(-3, -1).unbind(-3)
        defined = defined > 0
        if order > 1 and bank.derivatives is None:  # The Gaussian's own curvature is in it.
            z[1] = z[1] - torch.where(defined, 1.0 if self.is_pooled else rate, 0)
        return Estimate(z, defined, *fit), delay / bank.framing.sample_rate

    def other_fields(self) -> dict[str, Any]:
        """Those of a `Modulation` beside its frequency and its bank."""
        (z, defined, coherence), delay = self._terms()
        unit = self.bank.sigma / ROOT_2PI if self.is_pooled else self.bank.time_unit
        slopes = [term * (-math.factorial(k) / unit ** (k + 1)) for k, term in enumerate(z)]
        phase = [slope.imag / (2 * math.pi) for slope in slopes]
        phase[0] = phase[0] + self.bank.frequencies[:, None]
        return {
            "phase_derivatives": torch.stack(phase, -3),
            "log_amplitude_derivatives": torch.stack([slope.real for slope in slopes], -3),
            "group_delay": delay,
            "defined": defined,
            "coherence": coherence,
        }


def with_frequency(fields: dict[str, Any], bank: Bank) -> Modulation:
    """From `other_fields`, whose first derivative of the phase is the frequency."""
    return Modulation(fields["phase_derivatives"][..., 0, :, :], **fields, bank=bank)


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
    how = estimator, is_stable, pool_width
    fields = BankEstimator(bank, order, how, derivative == "time", compute_planes).other_fields()
    return with_frequency(fields, bank)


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
