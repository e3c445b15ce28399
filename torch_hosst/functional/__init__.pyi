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

    Example:
        >>> mel_grid(0, 4000, 3).round().tolist()
        [0.0, 1114.0, 4000.0]
    """

def modulation_operators(
    bank: _Bank,
    order: int,
    *,
    gradient: Literal["exact", "stable"] | None = None,
    derivative: Literal["frequency", "time"] = "frequency",
    estimator: Literal["pointwise", "pooled"] | None = None,
    pool_width: float = 1.0,
) -> _Modulation | _PooledModulation:
    """The estimate and operators of the given order. The options are `ModulationOperators`'.

    Example:
        >>> from torch_hosst import STFTBank
        >>> t = torch.arange(1000, dtype=torch.float64) / 1000
        >>> chirp = torch.cos(2 * torch.pi * (100 * t + 100 * t**2))
        >>> bank = STFTBank(2, n_fft=250, hop_length=50, sample_rate=1000)(chirp)
        >>> modulation_operators(bank, 2).frequency[48:53, 10].round().tolist()  # at 0.5 s
        [200.0, 200.0, 200.0, 200.0, 200.0]
    """

def reassign(
    energy: Tensor, row: Tensor, frame: Tensor, *, binning: Literal["soft", "hard"] = "soft"
) -> Tensor:
    """Sum `energy` `(..., bins, frames)` at the finite, fractional indices `row` and `frame`.

    The result has the same shape. What falls outside it is dropped.

    Example:
        >>> reassign(torch.ones(2, 2), torch.zeros(2, 2), torch.full((2, 2), 0.25))
        tensor([[3., 1.],
                [0., 0.]])
    """

def synchrosqueeze(
    values: Tensor, frequency: Tensor, grid: Tensor, *, binning: Literal["soft", "hard"] = "soft"
) -> Tensor:
    """Move `values` `(..., bins, frames)` to `frequency` on `grid`; see `SynchroSqueeze`.

    Example:
        >>> values, hertz = torch.ones(4, 1), torch.full((4, 1), 12.5)
        >>> synchrosqueeze(values, hertz, torch.tensor([0.0, 10, 20])).flatten()
        tensor([0., 3., 1.])
    """
