"""Keeping a waveform of any loudness within what float32 can square, and marking bad values."""

import torch
from torch import Tensor

from torch_hosst.functional.lengths import mask_padding


def peak_gain(x: Tensor, lengths: Tensor | None) -> Tensor:
    """A power of two for each item, under which its energy neither underflows nor overflows."""
    size = mask_padding(x.detach().abs().nan_to_num(0, 0), lengths)
    return unit_gain(size.amax(-1, keepdim=True))


def unit_peak(x: Tensor, lengths: Tensor | None) -> Tensor:
    return x * peak_gain(x, lengths)


def unit_gain(peak: Tensor) -> Tensor:
    return torch.where(peak > 0, peak, 1).clamp(min=1e-30).log2().floor().neg().exp2()


def nan_where(x: Tensor, is_bad: Tensor) -> Tensor:
    """By dividing 0 by 0, since torch 2.8 cannot save a program that holds a NaN."""
    return x.where(~is_bad, x.new_zeros(()) / x.new_zeros(()))
