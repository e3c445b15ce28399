"""The second step of the transform: the local frequency and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._choices import Backend, EstimatorName, Gradient
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.banks.fourier import Bank
from torch_hosst.functional.estimators.modulation import Modulation
from torch_hosst.functional.estimators.operators import BankEstimator, with_frequency
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.kernels.ops import is_plain_autograd, run_planes


class ModulationOperators(nn.Module):
    """From a `Bank` to a `Modulation`: frequency, chirp rate, ... for every STFT coefficient.

    The paper's operator q^[k,N] is `phase_derivatives[k - 1] / (k - 1)!` in its real part, and
    `-log_amplitude_derivatives[k - 1] / (2 pi (k - 1)!)` in its imaginary part.

    The order is at most the bank's. The pooled result has a `coherence` too.

    Args:
        order: From 1 to 16. Higher orders follow faster modulation, and suffer more from noise.
        derivative: Either "frequency", for the paper's q_eta, or "time", for its q_t. That exists
            at order 2 only, has only the exact gradient, and equals q_eta under a Gaussian window.

    The other arguments are as for `FSSTN`.

    Example:
        >>> import torch
        >>> from torch_hosst import STFTBank
        >>> t = torch.arange(1024) / 1024
        >>> bank = STFTBank(2, n_fft=256, sample_rate=1024)(torch.cos(2 * torch.pi * 200 * t**2))
        >>> modulation = ModulationOperators(2)(bank)
        >>> round(float(modulation.frequency[52, 8])), round(float(modulation.chirp_rate[52, 8]))
        (200, 400)
    """

    @keeps_arguments
    def __init__(
        self,
        order: int = 4,
        *,
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = None,
        derivative: Literal["frequency", "time"] = "frequency",
        backend: Backend = "auto",
    ) -> None:
        settings = Settings.among(locals())
        super().__init__()
        self.order = _checks.order(order)
        self.derivative = _checks.one_of("derivative", derivative, ("frequency", "time"))
        if derivative == "time":
            settings = settings.replace(
                estimator=estimator or "pointwise", gradient=gradient or "exact"
            )
            if (order, settings.gradient, settings.estimator) != (2, "exact", "pointwise"):
                raise ValueError(
                    "derivative='time' needs order=2 and gradient='exact', and no pooling"
                )
        settings = settings.suited_to([Plane("shift", order)])
        self.estimator, self.gradient = settings.estimator, settings.gradient
        self.pool_width, self.backend = settings.pool_width, settings.backend

    def forward(self, bank: Bank, lengths: Tensor | None = None) -> Modulation:
        """The bank's `Modulation`. Beyond `lengths`, which count frames, every field is zero."""
        if not isinstance(bank, Bank):
            raise TypeError(f"expected the result of an STFTBank, got {type(bank).__name__}")
        how = str(self.estimator), self.gradient == "stable", self.pool_width
        run = functools.partial(run_planes, backend=self.backend)
        estimator = BankEstimator(bank, self.order, how, self.derivative == "time", run)
        frames = None if lengths is None else _checks.frame_counts(lengths, bank.stft)

        def rest() -> dict[str, Any]:
            fields = estimator.other_fields().items()
            return {name: v if v is None else mask_padding(v, frames) for name, v in fields}

        if not estimator.is_stated:
            return with_frequency(rest(), bank)
        frequency = mask_padding(estimator.frequency(), frames)
        if not is_plain_autograd():  # A compiler drops what is not used.
            return Modulation(frequency, **rest(), bank=bank)
        return Modulation.deferred(frequency, bank, _as_of_now(rest, bank))

    def extra_repr(self) -> str:
        names = "order", "estimator", "pool_width", "gradient", "derivative", "backend"
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)


def _as_of_now(compute: Callable[[], dict[str, Any]], bank: Bank) -> Callable[[], dict[str, Any]]:
    """`compute`, to be called later with the result that it would have now."""

    def edits() -> int:
        return 0 if bank.moments.is_inference() else bank.moments._version

    records, before = torch.is_grad_enabled(), edits()

    def later() -> dict[str, Any]:
        if edits() != before:
            raise RuntimeError(
                "the bank was changed in place after this estimate was made, and its other fields "
                "are computed when first read; read them before the change, or change a copy"
            )
        with torch.set_grad_enabled(records):
            return compute()

    return later
