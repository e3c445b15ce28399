"""The reassigned spectrogram, the paper's point of comparison."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.functional.operators import modulation_operators
from torch_hosst.functional.reassign import reassign
from torch_hosst.functional.squeeze import BINNINGS, wrap
from torch_hosst.layers.bank import STFTBank


class ReassignedSpectrogram(nn.Module):
    """Each coefficient's energy, moved to its centre of gravity in time and frequency.

    It maps `(..., time)` to real `(..., bins, frames)`. It is as sharp as order 2 on a linear
    chirp and sharp on clicks too, but no mode can be recovered from it. Energy that moves beyond
    the first or last frame is dropped. It runs in plain torch.

    Args:
        binning: "soft" shares energy among four cells; "hard" takes the nearest.
        **settings: the keyword arguments of `STFTBank`.

    Example:
        >>> ReassignedSpectrogram(n_fft=128)(torch.randn(1000)).shape
        torch.Size([65, 32])
    """

    def __init__(self, *, binning: str = "soft", **settings: Any) -> None:
        super().__init__()
        self.binning = _checks.one_of("binning", binning, BINNINGS)
        self.bank = STFTBank(1, **settings)

    @property
    def frequencies(self) -> Tensor:
        """`(bins,)` in Hz, ascending."""
        return self.bank.frequencies

    def times(self, length: int) -> Tensor:
        """`(frames,)`: the frame centres in seconds, for a signal of `length` samples."""
        return self.bank.times(length)

    def forward(self, x: Tensor) -> Tensor:
        bank, framing = self.bank(x), self.bank.framing
        modulation = modulation_operators(bank, 1)
        stft = bank.moments[..., 0, :, :]
        row = wrap(
            modulation.frequency / framing.bin_width,
            framing.n_fft,
            framing.first_bin - 0.5 if not framing.onesided else -framing.n_fft / 2,
        )
        row = (row.abs() if framing.onesided else row - framing.first_bin).clamp(
            0, framing.bins - 1
        )
        delay = modulation.group_delay.nan_to_num() * (framing.sample_rate / framing.hop_length)
        frame = torch.arange(stft.shape[-1], device=x.device) + delay.clamp(-1e9, 1e9)
        return reassign(stft.real**2 + stft.imag**2, row, frame, binning=self.binning)
