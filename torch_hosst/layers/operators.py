"""The second step of the transform: the local frequency and its derivatives."""

from torch import nn

from torch_hosst import _checks
from torch_hosst.functional.bank import Bank
from torch_hosst.functional.coefficient import ESTIMATORS
from torch_hosst.functional.operators import (
    GRADIENTS,
    Modulation,
    PooledModulation,
    modulation_operators,
)


class ModulationOperators(nn.Module):
    """From a `Bank` to a `Modulation`: frequency, chirp rate, ... for every STFT coefficient.

    The paper's operator q^[k,N] is `phase_derivatives[k - 1] / (k - 1)!` in its real part, and
    `-log_amplitude_derivatives[k - 1] / (2 pi (k - 1)!)` in its imaginary part.

    Args:
        order: at most the bank's.
        gradient: "exact" or "stable", as for `FSSTN`.
        derivative: "frequency" for the paper's q_eta. "time" for its q_t, which exists at order 2
            only, has only the exact gradient, and equals q_eta under a Gaussian window.
        estimator, pool_width: as for `FSSTN`. The pooled result has a `coherence` too.

    Example:
        >>> import torch
        >>> from torch_hosst import STFTBank
        >>> t = torch.arange(1024) / 1024
        >>> bank = STFTBank(2, n_fft=256, sample_rate=1024)(torch.cos(2 * torch.pi * 200 * t**2))
        >>> modulation = ModulationOperators(2)(bank)
        >>> round(float(modulation.frequency[52, 8])), round(float(modulation.chirp_rate[52, 8]))
        (200, 400)
    """

    estimator, pool_width = "pointwise", 1.0

    def __init__(
        self,
        order: int = 4,
        *,
        gradient: str = "exact",
        derivative: str = "frequency",
        estimator: str = "pointwise",
        pool_width: float = 1.0,
    ) -> None:
        super().__init__()
        self.order = _checks.whole_number("order", order, 1, _checks.MAX_ORDER)
        self.gradient = _checks.one_of("gradient", gradient, GRADIENTS)
        self.derivative = _checks.one_of("derivative", derivative, ("frequency", "time"))
        self.estimator = _checks.one_of("estimator", estimator, ESTIMATORS)
        self.pool_width = _checks.pool_width(pool_width)
        if derivative == "time" and (order, gradient, estimator) != (2, "exact", "pointwise"):
            raise ValueError("derivative='time' needs order=2 and gradient='exact', and no pooling")

    def forward(self, bank: Bank) -> Modulation | PooledModulation:
        if not isinstance(bank, Bank):
            raise TypeError(f"expected the result of an STFTBank, got {type(bank).__name__}")
        return modulation_operators(
            bank,
            self.order,
            gradient=self.gradient,
            derivative=self.derivative,
            estimator=self.estimator,
            pool_width=self.pool_width,
        )

    def extra_repr(self) -> str:
        return (
            f"order={self.order}, gradient={self.gradient}, derivative={self.derivative}, "
            f"estimator={self.estimator}"
        )
