"""The mathematics, once, in plain torch. The layers are thin modules over these functions."""

from torch_hosst.functional.banks.fourier import Bank, stft_bank
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.estimators.modulation import Modulation
from torch_hosst.functional.estimators.operators import modulation_operators
from torch_hosst.functional.scatter.grids import log_grid, mel_grid
from torch_hosst.functional.scatter.reassign import reassign
from torch_hosst.functional.scatter.squeeze import synchrosqueeze

__all__ = [
    "Bank",
    "Framing",
    "Modulation",
    "log_grid",
    "mel_grid",
    "modulation_operators",
    "reassign",
    "stft_bank",
    "synchrosqueeze",
]
