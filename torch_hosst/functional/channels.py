"""From summed planes to a network's channels: the floor, and the fading below it.

`typical_energy` and `channel_values` are arithmetic on operands, so a kernel is made from them too.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Operand = Any

_LOG_SCALE = 0.2  # Brings 60 dB above the floor to about 2.8.
_ABOVE_NOISE = 3.0
_LOWEST = 1e-5  # of the mean energy
TINY = 1e-18  # for a waveform whose peak is 1


class ChannelLayout(NamedTuple):
    """How channels come from planes.

    Attributes:
        is_energy: for each plane, whether it is one; any other is a sum weighed by energy.
        sources: each channel's plane.
        weights: the plane by which those sums were weighed, and the floor is measured.
        fades: the floor was measured, so means fade below it twice as steeply.
    """

    is_energy: tuple[bool, ...]
    sources: tuple[int, ...]
    weights: int
    fades: bool


def compressed(energy: Operand, floor: Operand) -> Operand:
    return (energy / floor).log1p() * _LOG_SCALE


def typical_energy(
    mean: Callable[[Callable[[Operand], Operand]], Operand], least: Operand
) -> tuple[Operand, Operand]:
    """A few times the typical cell's energy; and the least that a cell counts as.

    That is a geometric mean, taken again with the cells far above the first one held down. Unlike
    a median it needs no sort, and its gradient is spread over the cells. `mean` averages a function
    of the energy, and is called three times.
    """
    lowest = mean(lambda energy: energy) * _LOWEST + least
    first = mean(lambda energy: (energy + lowest).log())
    knee = first.exp() * math.exp(2)
    excess = mean(lambda energy: ((energy + lowest) / knee).log1p())
    return (first - excess).exp() * _ABOVE_NOISE, lowest


def noise_floor(energy: Tensor, is_linked: bool = False) -> Tensor:
    """`(..., 1, 1)` from `(..., frames, rows)`; if `is_linked`, one for all of the axis before.

    Frames that are silent, as padding is, or not finite do not count.
    """
    totals, over = energy.detach().sum(-1, keepdim=True), (-3, -2) if is_linked else -2
    counts = (totals > 0) & totals.isfinite()
    energy = torch.where(counts, energy, 0)
    shares = counts.to(energy.dtype)
    shares = shares / (shares.sum(over, keepdim=True).clamp(min=1) * energy.shape[-1])

    def mean(function: Callable[[Tensor], Tensor]) -> Tensor:
        return (function(energy).sum(-1, keepdim=True) * shares).sum(over, keepdim=True)

    return typical_energy(mean, TINY)[0]


def channel_values(sums: Sequence[Operand], floor: Operand, layout: ChannelLayout) -> list[Operand]:
    if False in [layout.is_energy[source] for source in layout.sources]:
        total = sums[layout.weights] + floor
        share = sums[layout.weights] / total if layout.fades else None

    def value(source: int) -> Operand:
        if layout.is_energy[source]:
            return compressed(sums[source], floor)
        return sums[source] / total if share is None else sums[source] / total * share

    return [value(source) for source in layout.sources]


def finish_channels(
    planes: Tensor, floor: Tensor | float | None, layout: ChannelLayout, is_linked: bool
) -> Tensor:
    """`(..., frames, columns)` to `(..., channels, frames, rows)`.

    `floor` broadcasts with `(..., frames, 1)`. None means the `noise_floor`.
    """
    sums = torch.unflatten(planes, -1, (len(layout.is_energy), -1)).unbind(-2)
    floor = noise_floor(sums[layout.weights], is_linked) if floor is None else floor
    return torch.stack(channel_values(sums, floor, layout), -3)
