"""The mathematics, once, in plain torch. The layers are thin modules over these functions."""

from torch_hosst.functional.bank import Bank, stft_bank
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.grids import log_grid, mel_grid
from torch_hosst.functional.operators import Modulation, PooledModulation, modulation_operators
from torch_hosst.functional.reassign import reassign
from torch_hosst.functional.squeeze import synchrosqueeze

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
