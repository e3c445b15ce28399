"""A plain change of speed, by a windowed sinc at any factor."""

from typing import Any

import torch
from torch import Tensor

from torch_hosst.analysis.blocks import in_blocks
from torch_hosst.functional.filters.kaiser import kaiser_sinc
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.vocoder.batch import places
from torch_hosst.vocoder.request import checked_request, new_lengths
from torch_hosst.vocoder.stretch import RATES

_REACH, _CUTOFF, _BETA = 32, 0.465, 7.0  # It keeps 86% of the lower band, and stops 70 dB.
_PHASES = 512  # of the filter's table, between which it is interpolated
_BLOCK = 2**21  # products at a time


def change_speed(x: Tensor, speed: Tensor, lengths: Any, is_linked: bool) -> tuple[Tensor, Tensor]:
    """Like `time_stretch`, but frequencies change too. Beyond its ends, an item holds its value."""
    if isinstance(x, Tensor) and x.is_complex():
        (real, ends), (imag, _) = (
            change_speed(v, speed, lengths, is_linked) for v in (x.real, x.imag)
        )
        return torch.complex(real, imag), ends
    request = checked_request(x, "speed", speed, RATES, lengths, is_linked)
    items, speed, counts = request.x, request.amounts[:, None], request.resized
    if not len(items):
        return x, new_lengths(request, counts, lengths)
    reach = int(_REACH * max(request.values.max(), 1)) + 1
    offsets = torch.arange(1 - reach, reach + 1, device=x.device)
    fractions = torch.arange(_PHASES + 1, device=x.device).to(speed)[:, None] / _PHASES
    apart = (offsets - fractions) / speed.detach().clamp(min=1)[..., None]
    table = kaiser_sinc(apart, _CUTOFF, _REACH, _BETA)
    table = (table / table.sum(-1, keepdim=True)).flatten(0, 1)  # An offset comes through exactly.
    rows = torch.arange(len(items), device=x.device)[:, None] * (_PHASES + 1)
    last = torch.as_tensor(request.lengths - 1, device=x.device)[:, None, None]

    def block(first: int, size: int) -> Tensor:
        whole, fraction = places(torch.arange(first, first + size, device=x.device), speed)
        phase = (fraction.detach() * _PHASES).long().clamp(0, _PHASES - 1)
        taps = table[rows + phase].lerp(
            table[rows + phase + 1], (fraction * _PHASES - phase)[..., None]
        )
        index = (whole[..., None] + offsets).clamp(min=0).minimum(last).flatten(1)[:, None]
        near = items.gather(-1, index.expand(-1, items.shape[1], -1)).unflatten(-1, (size, -1))
        return (near * taps[:, None]).sum(-1)

    y = in_blocks(
        int(counts.max()), max(_BLOCK // (items.shape[:2].numel() * 2 * reach), 16), block, -1
    )
    if (is_same := request.values == 1).any():
        unchanged = torch.nn.functional.pad(items, (0, y.shape[-1] - items.shape[-1]))
        unchanged = (
            unchanged.detach() + (y - y.detach()).nan_to_num(0)
            if speed.requires_grad
            else unchanged
        )
        y = torch.where(torch.as_tensor(is_same, device=x.device)[:, None, None], unchanged, y)
    y = mask_padding(y, torch.as_tensor(counts, device=x.device))
    return y.view(*x.shape[:-1], -1), new_lengths(request, counts, lengths)
