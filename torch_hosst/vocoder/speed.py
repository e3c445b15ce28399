"""A plain change of speed, by a windowed sinc at any factor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst.analysis.blocks import in_blocks
from torch_hosst.functional.filters.resampling import resampler
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.kernels import backends
from torch_hosst.kernels.ops import is_open_to_kernels
from torch_hosst.vocoder.request import Request, checked_request, new_lengths
from torch_hosst.vocoder.stretch import RATES


def _in_torch(x: Tensor, speed: Tensor, request: Request) -> Tensor:
    block, size = resampler(x, speed, request.values, request.lengths)
    y = in_blocks(int(request.resized.max()), size, block, -1)
    if (is_same := request.values == 1).any():
        same = torch.nn.functional.pad(x, (0, y.shape[-1] - x.shape[-1]))
        same = same.detach() + (y - y.detach()).nan_to_num(0) if speed.requires_grad else same
        y = torch.where(torch.as_tensor(is_same, device=x.device)[:, None, None], same, y)
    return mask_padding(y, torch.as_tensor(request.resized, device=x.device))


def _by_kernel(old: Tensor, new: Tensor, request: Request, mode: str) -> Tensor:
    from torch_hosst.kernels.cpu import resampling

    before, after = (each.detach().contiguous().resolve_neg().numpy() for each in (old, new))
    sizes = np.stack([request.lengths, request.resized])
    resampling.resample(before, after, request.values, sizes, getattr(resampling, mode))
    return old if mode == "ADJOINT" else new


class _Resampled(torch.autograd.Function):
    """On the CPU. It keeps only its input, where plain autograd would keep every product."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, speed: Tensor, request: Request) -> Tensor:
        ctx.save_for_backward(x, speed)
        ctx.request = request
        return _by_kernel(x, x.new_zeros(*x.shape[:2], request.resized.max()), request, "VALUES")

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (x, speed), (by_y,), request = ctx.saved_tensors, gradients, ctx.request
        if torch.is_grad_enabled() or not is_open_to_kernels(by_y):
            pull = torch.func.vjp(lambda a, b: _in_torch(a, b, request), x, speed)[1]
            return *pull(by_y), None
        by_x = by_speed = None
        if ctx.needs_input_grad[0]:
            by_x = _by_kernel(x.new_zeros(x.shape), by_y, request, "ADJOINT")
        if ctx.needs_input_grad[1]:
            slopes = _by_kernel(x, x.new_zeros(by_y.shape), request, "SLOPES")
            by_speed = slopes.mul_(by_y).sum((1, 2))
        return by_x, by_speed, None


def change_speed(x: Tensor, speed: Tensor, lengths: Any, is_linked: bool) -> tuple[Tensor, Tensor]:
    """Like `time_stretch`, but frequencies change too. Beyond its ends, an item holds its value."""
    if isinstance(x, Tensor) and x.is_complex():
        (real, ends), (imag, _) = (
            change_speed(v, speed, lengths, is_linked) for v in (x.real, x.imag)
        )
        return torch.complex(real, imag), ends
    request = checked_request(x, "speed", speed, RATES, lengths, is_linked)
    items, speed = request.x, request.amounts
    if not len(items):
        return x, new_lengths(request, request.resized, lengths)
    is_fused = backends.choose("auto", x.device) == "numba" and x.is_cpu
    is_fused = is_fused and is_open_to_kernels(items.detach(), speed.detach())
    y = _Resampled.apply(items, speed, request) if is_fused else _in_torch(items, speed, request)
    return y.view(*x.shape[:-1], -1), new_lengths(request, request.resized, lengths)
