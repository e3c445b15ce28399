"""Keeping a waveform of any loudness within what float32 can square, and marking bad values."""

import torch
from torch import Tensor


def unit_peak(x: Tensor, lengths: Tensor | None) -> Tensor:
    """Each item times a power of two, so that its energy neither underflows nor overflows."""
    size = x.detach().abs().nan_to_num(0, 0)
    if lengths is not None:
        size = torch.where(torch.arange(x.shape[-1], device=x.device) < lengths, size, 0)
    return x * unit_gain(size.amax(-1, keepdim=True))


def unit_gain(peak: Tensor) -> Tensor:
    return torch.where(peak > 0, peak, 1).clamp(min=1e-30).log2().floor().neg().exp2()


def nan_where(x: Tensor, is_bad: Tensor) -> Tensor:
    """By dividing 0 by 0, since torch 2.8 cannot save a program that holds a NaN."""
    return x.where(~is_bad, x.new_zeros(()) / x.new_zeros(()))
