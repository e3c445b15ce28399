"""The front end to beat."""

import functools
from typing import Literal

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._extras import require
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.floor import checked_floor
from torch_hosst.functional.channels import compressed, noise_floor
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.levels import unit_peak


def _gaussian(length: int) -> Tensor:
    return torch.exp(-torch.pi * (5 * (torch.arange(length) - length // 2) / length) ** 2)


class TorchaudioFrontEnd(nn.Module):
    """torchaudio's log spectrogram or log-mel spectrogram, scaled and masked like `FSSTFeatures`.

    Args:
        sample_rate, n_fft, win_length, hop_length: as in torchaudio.
        window: "hann", or "gaussian" with a sigma of `win_length / 5`.
        n_mels: the number of mel rows; None keeps the STFT's.
        floor: a number or "noise", as for `FSSTFeatures`.

    Example:
        >>> TorchaudioFrontEnd(n_mels=40, floor="noise")(torch.randn(2, 16000)).shape
        torch.Size([2, 40, 126])
    """

    @keeps_arguments
    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        n_fft: int = 512,
        win_length: int | None = None,
        hop_length: int = 128,
        window: Literal["hann", "gaussian"] = "hann",
        n_mels: int | None = None,
        floor: float | Literal["noise"] = 1e-8,
    ) -> None:
        super().__init__()
        transforms = require("torchaudio.transforms", "train", "the baseline front end")
        hann = _checks.one_of("window", window, ("hann", "gaussian")) == "hann"
        kind = transforms.Spectrogram
        if n_mels is not None:
            kind = functools.partial(transforms.MelSpectrogram, sample_rate, n_mels=n_mels)
        self.transform = kind(
            n_fft=n_fft,
            win_length=win_length,
            hop_length=hop_length,
            window_fn=torch.hann_window if hann else _gaussian,
            pad_mode="constant",
        )
        self.hop_length, self.floor = hop_length, checked_floor("floor", floor, ("noise",))
        # Only mel rows depend on the sample rate.
        self.sample_rate = None if n_mels is None else sample_rate
        self.scale = (n_fft / 2) ** 2

    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames are valid for items of `lengths` samples."""
        return 1 + (_checks.whole_lengths(lengths) - self.transform.n_fft % 2) // self.hop_length

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """From `(..., time)` to `(..., freq, frames)`, with zeros beyond any `lengths`."""
        if x.is_complex():
            raise ValueError("this front end takes real signals, and this one is complex")
        if lengths is not None:
            lengths = _checks.item_lengths(lengths, x)
        energy = self.transform(unit_peak(x, lengths) if self.floor == "noise" else x) / self.scale
        if lengths is not None:
            energy = mask_padding(energy, self.frame_lengths(lengths))
        floor = noise_floor(energy.mT) if isinstance(self.floor, str) else self.floor
        return compressed(energy, floor)
