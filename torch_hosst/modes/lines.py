"""The lines of a plane squeezed along time, each judged against its own neighbourhood.

Planes are `(frames, rows)`, in float32 on the CPU. `sigmas` are the window's width along each.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

_QUIET = 0.25  # the share of a neighbourhood's coefficients that is taken to be its background
_NEIGHBOURHOOD, _STRIDE = 16, 2  # sigmas along time, and from one to the next
_ALIKE = 2.0  # sigmas along frequency, each way, whose median steadies a row's background
# Times the background: a cell that is part of an impulse, and one that stands clear. White noise
# reaches the second less than once in 100,000 samples.
_PART, _CLEAR = 2.0, 10.0
_AT_REAL, _AT_ENDS = 2.0, 4.0  # further factors where coefficients are real, and at the ends
_MISPREDICTED = 1e-7  # of the loudest steady row, as a step where the signal is continued
_MASKED, _MASKING = 1e-4, 3  # of the highest line within so many sigmas: the faintest that counts
_BELOW_PEAK = 1e-5  # of that, down to which an impulse is followed
_ROUNDING = 1e-13  # of the largest energy
_DIP = 0.03  # of its energy, to which the plane must fall between an impulse and a stronger one
_AT_ONCE = 2**20  # cells


def _smoothed(plane: Tensor, dim: int, deviation: float) -> Tensor:
    """With a peak gain of 1, so that a thin line keeps its height."""
    reach, out = min(math.ceil(3 * deviation), plane.shape[dim] - 1), plane.clone()
    for step in range(1, reach + 1):
        weight, size = math.exp(-0.5 * (step / deviation) ** 2), plane.shape[dim] - step
        out.narrow(dim, step, size).add_(plane.narrow(dim, 0, size), alpha=weight)
        out.narrow(dim, 0, size).add_(plane.narrow(dim, step, size), alpha=weight)
    return out


def _highest_within(values: Tensor, reach: int) -> Tensor:
    """Along the last axis."""
    return max_pool1d(values, 2 * reach + 1, 1, reach)


class Background:
    """What is steady round each cell, be it noise, hum or an offset: its mean energy, if noise.

    It is the highest of the neighbourhoods that hold the cell, so a step in the noise or a silence
    beside it shows nothing. It is judged from the frames `inside` the signal.
    """

    def __init__(self, energy: Tensor, inside: slice, sigmas: tuple[float, float]) -> None:
        self.start, self.stride = inside.start, max(1, round(_STRIDE * sigmas[0]))
        count = _NEIGHBOURHOOD // _STRIDE
        size = min(count * self.stride, inside.stop - inside.start)
        windows = energy[inside].unfold(0, size, self.stride)[..., :: max(1, int(sigmas[0] / 2))]
        rank, reach = max(1, round(_QUIET * windows.shape[-1])), round(_ALIKE * sigmas[1])
        step, levels = max(1, reach // 4), []
        for some in windows.split(max(1, _AT_ONCE // windows[0].numel())):
            own = some.kthvalue(rank).values / -math.log(1 - _QUIET)
            near = pad(own, (reach, reach), "replicate").unfold(1, 2 * reach + 1, 1)[..., ::step]
            levels.append(own.maximum(near.median(-1).values))
        # Entry k is for the frames of stride k, which the windows from k - count on reach.
        padded = pad(torch.cat(levels).T, (count, count))
        self.levels = max_pool1d(padded, count + 2, 1).T + _ROUNDING * energy.max()

    def at(self, frames: Tensor, levels: Tensor | None = None) -> Tensor:
        places = ((frames - self.start) // self.stride).clamp(0, len(self.levels) - 1)
        return (self.levels if levels is None else levels)[places]


def _bridged(heights: Tensor, is_clear: Tensor, least: Tensor) -> Tensor:
    """Where a line goes on at both sides of a band that would hide it, its height; else 0."""
    lines = heights * is_clear
    level = lines.cummax(1).values.minimum(lines.flip(1).cummax(1).values.flip(1))
    return level.where(level < least, 0)


def owners(
    energy: Tensor,
    shifts: Tensor,
    inside: slice,
    is_real: Tensor,
    sigmas: tuple[float, float],
    dynamic_range: float | None,
) -> Tensor:
    """For each coefficient, the peak of the line on which it lands; -1 if it is background.

    `shifts` are how far they move, in frames. `energy` is overwritten with what is not background.
    In the rows that are `is_real`, noise has one degree of freedom and not two, so swings further.
    """
    from torch_hosst.modes.basins import basins

    background, plane = (
        Background(energy, inside, sigmas),
        energy.new_zeros(len(energy) + 1, energy.shape[1]),
    )
    blocks = torch.arange(len(energy)).split(max(1, _AT_ONCE // energy.shape[1]))

    def places(frames: Tensor) -> Tensor:
        return (frames[:, None] + shifts[frames].double()).clamp(0, len(energy) - 1)

    for frames in blocks:
        energy[frames] = some = energy[frames].where(energy[frames] > background.at(frames), 0)
        lower = (at := places(frames)).floor()
        upper = some * (at - lower).float()
        plane.scatter_add_(0, lower.long(), some - upper).scatter_add_(0, lower.long() + 1, upper)
    heights = _smoothed(plane[:-1], 0, sigmas[0] / 4)
    del plane
    heights = _smoothed(heights, 1, sigmas[1] / 4)
    noise = _smoothed(background.levels * sigmas[0], 1, sigmas[1] / 4)

    noise *= 1 + (_AT_REAL - 1) * is_real

    def least(frames: Tensor) -> Tensor:
        is_end = (frames < inside.start + sigmas[0]) | (frames > inside.stop - sigmas[0])
        level = background.at(frames, noise)
        at_end = _AT_ENDS * level + _MISPREDICTED * level.amax(1, keepdim=True)
        return _CLEAR * at_end.where(is_end[:, None], level)

    clear = (heights[f].where(heights[f] > least(f), 0) for f in blocks)
    highest = torch.cat([each.amax(1) for each in clear])
    faintest = _MASKED * _highest_within(highest[None], math.ceil(_MASKING * sigmas[0]))[0, :, None]
    if dynamic_range is not None:
        faintest = faintest.clamp(min=10 ** (-dynamic_range / 10) * highest.max())
    counts, is_clear = (torch.empty_like(heights, dtype=torch.bool) for _ in range(2))
    for frames in blocks:
        some, level = heights[frames], background.at(frames, noise)
        is_clear[frames] = some > faintest[frames].maximum(least(frames))
        bridge = _bridged(some, is_clear[frames], least(frames))
        counts[frames] = (some > _PART * level + _BELOW_PEAK * faintest[frames]) | (bridge > 0)
        heights[frames] = some.maximum(bridge)
    peaks = torch.from_numpy(basins(heights.numpy(), counts.numpy(), is_clear.numpy(), _DIP))
    del heights
    found = torch.empty_like(peaks)
    for frames in blocks:
        found[frames] = peaks.gather(0, places(frames).round().long()).where(energy[frames] > 0, -1)
    return found
