"""The slow part of each item of a batch, under a cutoff of its own, in cycles a sample."""

import math

import torch
from torch import Tensor

from torch_hosst.functional.filters.kaiser import kaiser_sinc
from torch_hosst.functional.filters.prediction import LONGEST_CONTEXT, continued

_KAISER_BETA, _REACH = 10.0, 3.2  # 100 dB, from taps that reach _REACH / cutoff each way
_BLOCK = 2**27  # numbers that the prediction holds at a time


def filter_reach(cutoff: float) -> int:
    """How many samples on each side bear on the slow part at one."""
    return math.ceil(_REACH / cutoff)


def slow_part(x: Tensor, cutoffs: Tensor, lowest: float) -> Tensor:
    """For `(items, time)` and `(items,)`. No cutoff is below `lowest`, which sets all sizes."""
    reach = filter_reach(lowest)
    context = min(x.shape[-1], reach, LONGEST_CONTEXT)
    step = max(1, _BLOCK // (2 * context * min(context // 5 + 1, 512)))
    pairs = zip(x.split(step), cutoffs[:, None].split(step), strict=True)
    return torch.cat([_filtered(items, taps, reach) for items, taps in pairs])


def _filtered(x: Tensor, cutoffs: Tensor, reach: int) -> Tensor:
    reaches = (torch.full_like(cutoffs, _REACH) / cutoffs).ceil().clamp(max=reach)
    before, after = _beyond(x, reaches, reach).unbind()
    padded = torch.cat([before.flip(-1), x, after], -1)
    lags = torch.arange(-reach, reach + 1, dtype=cutoffs.dtype, device=x.device)
    taps = kaiser_sinc(lags, cutoffs, reaches, _KAISER_BETA)
    taps = (taps / taps.sum(-1, keepdim=True)).to(x.real.dtype)
    n, fft = 2 ** math.ceil(math.log2(padded.shape[-1])), torch.fft
    forward, inverse = (fft.fft, fft.ifft) if x.is_complex() else (fft.rfft, fft.irfft)
    return inverse(forward(padded, n) * forward(taps, n), n)[:, 2 * reach :][:, : x.shape[-1]]


def _beyond(x: Tensor, reaches: Tensor, reach: int) -> Tensor:
    """`(2, items, reach)`, outwards from each end.

    A parabola carries the drift past the end, and linear prediction carries the rest.
    """
    size, sizes = min(x.shape[-1], reach), reaches.clamp(max=x.shape[-1])
    steps = torch.arange(1 - size, reach + 1, dtype=sizes.dtype, device=x.device)
    t, known = (steps + (sizes - 1) / 2) / sizes, steps[:size] > -sizes
    weights = torch.cos(math.pi * t[:, :size]) ** 2 * known
    weights = weights / weights.sum(-1, keepdim=True)
    bowl = t**2 - (t[:, :size] ** 2 * weights).sum(-1, keepdim=True)
    # These three are orthogonal under the weights.
    shapes = torch.stack([torch.ones_like(t), t * (sizes > 1), bowl * (sizes > 2)], 1)
    fit = shapes[..., :size] * weights[:, None]
    fit = fit / (fit * shapes[..., :size]).sum(-1, keepdim=True).clamp(min=1e-20)
    ends = torch.stack([x[:, :size].flip(-1), x[:, -size:]])
    amounts = (ends[:, :, None] * fit.to(x.real.dtype)).sum(-1, keepdim=True)
    curve = (amounts * shapes.to(x.real.dtype)).sum(-2)
    short = max(0, 2 - size)
    rest, known = (
        torch.nn.functional.pad(each, (short, 0))[..., -LONGEST_CONTEXT:]
        for each in (ends - curve[..., :size], known)
    )
    beyond = curve[..., size:] + continued(
        rest, known, reach, sizes.clamp(2, LONGEST_CONTEXT).long()
    )
    return beyond.where(steps[size:] <= reaches, 0)
