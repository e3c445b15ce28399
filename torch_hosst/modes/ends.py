"""Continuing a signal so that its ends look like no impulse, and an impulse there stays one."""

import torch
from torch import Tensor

from torch_hosst.functional.filters.prediction import LONGEST_CONTEXT, continued

_CONTEXT, _SKIPS = 4, (0.0, 0.5, 2.0)  # sigmas to learn from, and to leave out before the end


def _beyond(x: Tensor, count: int, sigma: float) -> Tensor:
    """Zeros would cut off a hum, and a prediction from the last samples would echo a click there.

    So of several ways, this takes the one under which the last frames hold least.
    """
    ways, size = [x.new_zeros(count)], min(max(round(_CONTEXT * sigma), 16), LONGEST_CONTEXT)
    for skip in (round(share * sigma) for share in _SKIPS):
        if len(past := x[: max(len(x) - skip, 0)][-size:]) >= 8:
            known = torch.ones_like(past, dtype=torch.bool)
            ways.append(continued(past[None], known[None], skip + count)[0, skip:])
    half = min(round(2 * sigma), count)
    last = torch.nn.functional.pad(x[-2 * half :], (max(2 * half - len(x), 0), 0))
    window = (-torch.pi * (torch.arange(-half, half, device=x.device) / sigma) ** 2).exp()
    tried = torch.stack([torch.cat([last, each[:half]]) for each in ways])
    sizes = torch.fft.fft(tried.unfold(1, 2 * half, max(1, half // 4)) * window).abs()
    costs = (sizes + 1e-6 * sizes[0].max()).log().sum((1, 2))
    return ways[int(costs.nan_to_num(torch.inf).argmin())]


def extended(x: Tensor, count: int, sigma: float) -> Tensor:
    """`(time,)` with `count` samples more at each end, which carry no gradient."""
    with torch.no_grad():
        before, after = _beyond(x.flip(0), count, sigma).flip(0), _beyond(x, count, sigma)
    return torch.cat([before, x, after])
