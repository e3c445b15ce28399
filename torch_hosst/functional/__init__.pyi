# Written by `make stubs`.
from typing import Literal

from torch import Tensor

from torch_hosst.functional.banks.fourier import Bank, stft_bank
from torch_hosst.functional.banks.fourier import Bank as _Bank
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.estimators.operators import Modulation, PooledModulation
from torch_hosst.functional.estimators.operators import Modulation as _Modulation
from torch_hosst.functional.estimators.operators import PooledModulation as _PooledModulation
from torch_hosst.functional.scatter.grids import log_grid

__all__ = [
    "Bank",
    "Framing",
    "Modulation",
    "PooledModulation",
    "log_grid",
    "mel_grid",
    "modulation_operators",
    "reassign",
    "stft_bank",
    "synchrosqueeze",
]

def mel_grid(
    f_min: float, f_max: float, count: int, *, mel_scale: Literal["htk", "slaney"] = "htk"
) -> Tensor:
    """`count` frequencies from `f_min` to `f_max`, equally spaced on the HTK or Slaney scale.

    >>> mel_grid(0, 4000, 3).round().tolist()
    [0.0, 1114.0, 4000.0]
    """

def modulation_operators(
    bank: _Bank,
    order: int,
    *,
    gradient: Literal["exact", "stable"] = "exact",
    derivative: Literal["frequency", "time"] = "frequency",
    estimator: Literal["pointwise", "pooled"] = "pointwise",
    pool_width: float = 1.0,
) -> _Modulation | _PooledModulation:
    """The estimate and operators of the given order; see `ModulationOperators`."""

def reassign(
    energy: Tensor, row: Tensor, frame: Tensor, *, binning: Literal["soft", "hard"] = "soft"
) -> Tensor:
    """Sum `energy` `(..., bins, frames)` at the finite, fractional indices `row` and `frame`.

    The result has the same shape. What falls outside it is dropped.
    """

def synchrosqueeze(
    values: Tensor, frequency: Tensor, grid: Tensor, *, binning: Literal["soft", "hard"] = "soft"
) -> Tensor:
    """Move `values` `(..., bins, frames)` to `frequency` on `grid`; see `SynchroSqueeze`."""
