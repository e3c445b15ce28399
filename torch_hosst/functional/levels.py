"""Keeping a waveform of any loudness within what float32 can square, and marking bad values."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosst.functional.lengths import mask_padding

_GAP, _ABOVE = 2.0**20, 2.0**30  # below the peak, where the rest begins; and above that rest


def magnitudes(x: Tensor) -> Tensor:
    """With no gradient, and zero where `x` is not finite."""
    return x.detach().abs().nan_to_num(0, 0)


def peak_of(x: Tensor, lengths: Tensor | None, is_linked: bool = False) -> Tensor:
    """Of each signal, or if `is_linked` of all the channels of `(..., channels, time)`."""
    return mask_padding(magnitudes(x), lengths).amax((-2, -1) if is_linked else -1, keepdim=True)


def peak_gain(x: Tensor, lengths: Tensor | None, is_linked: bool = False) -> Tensor:
    """A power of two for each item, under which its energy neither underflows nor overflows."""
    return unit_gain(peak_of(x, lengths, is_linked))


def unit_peak(x: Tensor, lengths: Tensor | None, is_linked: bool = False) -> Tensor:
    return x * peak_gain(x, lengths, is_linked)


def within_range(x: Tensor, lengths: Tensor | None, is_linked: bool = False) -> Tensor:
    """With samples that tower over all the others, such as a file's fill values, brought down.

    They stay 180 dB above the rest, whose energies beside theirs then no longer underflow.
    """
    size, over = mask_padding(magnitudes(x), lengths), (-2, -1) if is_linked else -1
    peak = size.amax(over, keepdim=True)
    towers = size * _GAP > peak
    rest = size.where(~towers, 0).amax(over, keepdim=True)
    is_far = towers & (rest > 0) & (rest * _ABOVE < peak)
    return (x * unit_gain(peak) * (_ABOVE / unit_gain(rest)).where(is_far, 0)).where(is_far, x)


def unit_gain(peak: Tensor) -> Tensor:
    return torch.where(peak > 0, peak, 1).clamp(min=1e-30).log2().floor().neg().exp2()


def nan_where(x: Tensor, is_bad: Tensor) -> Tensor:
    """By dividing 0 by 0, since torch 2.8 cannot save a program that holds a NaN."""
    return x.where(~is_bad, x.new_zeros(()) / x.new_zeros(()))


def recent(values: Tensor, combine: Callable[[Tensor, Tensor], Tensor], count: int) -> Tensor:
    """The last `count` frames of `(..., frames, rows)` combined, with zeros before the first.

    The reach doubles at each step. A `count` that is no power of two takes some frames twice.
    """
    reach = 1
    while reach < count:
        step = min(reach, count - reach)
        values = combine(values, torch.nn.functional.pad(values, (0, 0, step, 0))[..., :-step, :])
        reach += step
    return values
