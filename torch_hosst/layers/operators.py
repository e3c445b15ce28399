"""The second step of the transform: the local frequency and its derivatives."""

from dataclasses import field
from typing import Any

from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._signatures import option, takes
from torch_hosst.functional.banks.fourier import Bank
from torch_hosst.functional.estimators.operators import (
    Modulation,
    PooledModulation,
    modulation_operators,
)
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.layers.options import Estimation


class _Options(Estimation):
    order: int = field(default=4, kw_only=False)
    derivative: str = option("frequency", _checks.one_of, ("frequency", "time"))
    """Either "frequency", for the paper's q_eta, or "time", for its q_t. That exists at order 2
    only, has only the exact gradient, and equals q_eta under a Gaussian window."""

    def __post_init__(self) -> None:
        if self.derivative == "time":
            object.__setattr__(self, "estimator", self.estimator or "pointwise")
            object.__setattr__(self, "gradient", self.gradient or "exact")
        super().__post_init__()


class ModulationOperators(nn.Module):
    """From a `Bank` to a `Modulation`: frequency, chirp rate, ... for every STFT coefficient.

    The paper's operator q^[k,N] is `phase_derivatives[k - 1] / (k - 1)!` in its real part, and
    `-log_amplitude_derivatives[k - 1] / (2 pi (k - 1)!)` in its imaginary part.

    The order is at most the bank's. The pooled result has a `coherence` too.

    Example:
        >>> import torch
        >>> from torch_hosst import STFTBank
        >>> t = torch.arange(1024) / 1024
        >>> bank = STFTBank(2, n_fft=256, sample_rate=1024)(torch.cos(2 * torch.pi * 200 * t**2))
        >>> modulation = ModulationOperators(2)(bank)
        >>> round(float(modulation.frequency[52, 8])), round(float(modulation.chirp_rate[52, 8]))
        (200, 400)
    """

    arguments: Any = None
    estimator, pool_width = "pointwise", 1.0  # Format version 1 had none.

    @takes(_Options)
    def __init__(self, options: _Options) -> None:
        super().__init__()
        vars(self).update(vars(options))
        settings = (options.order, options.gradient, options.estimator)
        if options.derivative == "time" and settings != (2, "exact", "pointwise"):
            raise ValueError("derivative='time' needs order=2 and gradient='exact', and no pooling")

    def forward(self, bank: Bank, lengths: Tensor | None = None) -> Modulation | PooledModulation:
        """The bank's `Modulation`. Beyond `lengths`, which count frames, every field is zero."""
        if not isinstance(bank, Bank):
            raise TypeError(f"expected the result of an STFTBank, got {type(bank).__name__}")
        found = modulation_operators(bank, **self._settings())
        if lengths is None:
            return found
        frames = _checks.frame_counts(lengths, found.frequency)
        return type(found)(*[mask_padding(each, frames) for each in found])

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _Options.__dataclass_fields__}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._settings().items())
