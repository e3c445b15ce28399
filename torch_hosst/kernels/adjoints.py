"""Steps round the transform whose GPU kernels also give the gradient by their first argument."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_hosst.kernels import backends
from torch_hosst.kernels.ops import is_open_to_kernels, run_without_gradient


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, made: list[Tensor], *step: Any) -> Tensor:
        ctx.save_for_backward(x)
        ctx.step = step
        return made[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (x,), (plain, backend, others), found = ctx.saved_tensors, ctx.step, None
        again = torch.is_grad_enabled()  # for a second derivative
        if not again and is_open_to_kernels(x, *gradients):
            found = backends.fused(backend, plain, x.detach(), *others, *gradients)
        if found is None:
            with torch.enable_grad():
                (found,) = torch.autograd.grad(plain(x, *others), x, gradients, create_graph=again)
        return found, None, None, None, None


def run_with_gradient(plain: Callable[..., Tensor], backend: str, x: Tensor, *others: Any) -> Any:
    """As `run_without_gradient`, but on a GPU the kernel also serves if `x` alone needs one."""
    is_wanted = x.requires_grad and torch.is_grad_enabled()
    if is_wanted and backends.choose(backend, x.device) == "triton":
        suits = is_open_to_kernels(x.detach(), *others)
        if suits and (made := backends.fused(backend, plain, x.detach(), *others)) is not None:
            return _Step.apply(x, [made], plain, backend, others)
    return run_without_gradient(plain, backend, x, *others)
