"""The reassigned spectrogram, the paper's point of comparison."""

from typing import Any

import torch
from torch import Tensor

from torch_hosst._choices import Binning, EstimatorName, PadMode, WindowLike
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.banks.axes import axis_of
from torch_hosst.functional.estimators.hankel import power
from torch_hosst.functional.estimators.operators import modulation_operators
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.scatter.reassign import reassign
from torch_hosst.layers.bank import STFTBank
from torch_hosst.layers.transform import Framed


class ReassignedSpectrogram(Framed):
    """Each coefficient's energy, moved to its centre of gravity in time and frequency.

    It maps `(..., time)` to real `(..., bins, frames)`. It is as sharp as order 2 on a linear
    chirp and sharp on clicks too, but no mode can be recovered from it. Energy that moves beyond
    the first or last frame is dropped. It runs in plain torch.

    Args:
        binning: As for `FSSTN`; "soft" shares energy among four cells.

    The other arguments are as for `STFTBank`.

    Example:
        >>> ReassignedSpectrogram(n_fft=128)(torch.randn(1000)).shape
        torch.Size([65, 32])
    """

    @keeps_arguments
    def __init__(
        self,
        *,
        sample_rate: float = 1.0,
        n_fft: int | None = None,
        hop_length: int | None = None,
        sigma: float | None = None,
        estimator: EstimatorName | None = None,
        window: WindowLike = "gaussian",
        learn_sigma: bool = False,
        onesided: bool = True,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        binning: Binning = "soft",
        curvature: bool = False,
    ) -> None:
        shared: dict[str, Any] = {
            name: value
            for name, value in locals().items()
            if name not in ("self", "__class__", "binning")
        }
        super().__init__()
        self.binning = Settings(binning=binning).binning
        self.bank = STFTBank(1, **shared)
        self.framing = self.bank.framing

    @property
    def axis(self) -> Constant:
        return self.bank.axis

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Analyse `x`. With `lengths`, each item is as if alone, followed by frames of zeros."""
        bank, framing = self.bank(x, lengths), self.bank.framing
        modulation = modulation_operators(bank, 1)
        stft = bank.moments[..., 0, :, :]
        bin_index = bank.frequencies[:, None] / framing.bin_width
        shift = modulation.frequency / framing.bin_width - bin_index
        row = axis_of(framing).alias(bin_index, shift)[0] - framing.first_bin
        delay = modulation.group_delay.nan_to_num() * (framing.sample_rate / framing.hop_length)
        frame = torch.arange(stft.shape[-1], device=x.device) + delay.clamp(-1e9, 1e9)
        out = reassign(power(stft), row.clamp(0, framing.bins - 1), frame, binning=self.binning)
        return mask_padding(out, None if lengths is None else self.frame_lengths(lengths))
