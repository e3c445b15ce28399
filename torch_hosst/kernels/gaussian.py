"""A Gaussian's windows for a learnt or jittered sigma. In plain torch they take forty launches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hosst.kernels import backends
from torch_hosst.kernels.ops import is_plain_autograd


class Gaussian(NamedTuple):
    """What a `Window` holds; widths are in samples."""

    n_fft: int
    counts: tuple[int, ...]
    hermite: bool
    gain: float
    initial: float
    widest: float


class _Windows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logit: Any, made: Tensor, slopes: Tensor, sizes: Any, plain: Any) -> Any:
        ctx.save_for_backward(logit, slopes)
        ctx.sizes, ctx.plain = sizes, plain
        ctx.set_materialize_grads(False)
        return _split(made, sizes)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        logit, slopes = ctx.saved_tensors
        again = torch.is_grad_enabled()  # for a second derivative
        pairs = zip(
            ctx.plain(logit) if again else _split(slopes, ctx.sizes), gradients, strict=True
        )
        used = [(v, g) for v, g in pairs if g is not None and (v.requires_grad or not again)]
        if again:
            outputs, given = zip(*used, strict=True)
            return *torch.autograd.grad(outputs, logit, given, create_graph=True), *[None] * 4
        first, *others = ((slope * gradient).sum() for slope, gradient in used)
        return sum(others, first).view(logit.shape), *[None] * 4


def _split(flat: Tensor, sizes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    items = sizes[0] if len(sizes) == 3 else 1
    return flat[:-items].view(sizes), flat[-items:].view(sizes[:-2])


def gaussian_windows(
    like: Tensor,
    logit: Tensor | None,
    stretch: Tensor | float,
    shape: Gaussian,
    backend: str,
    plain: Callable[[Any], tuple[Tensor, Tensor]],
) -> tuple[Tensor, Tensor]:
    """`windows` and `bins_per_radian` of `compute_planes`, which `plain` gives from the logit."""
    per_item = stretch if isinstance(stretch, Tensor) else None
    suits = (per_item is not None or stretch == 1) and is_plain_autograd()
    if not suits or backends.choose(backend, like.device) != "triton":
        return plain(logit)
    with torch.no_grad():
        made = backends.fused(backend, "gaussian", like, logit, per_item, shape)
    if made is None:
        return plain(logit)
    sizes = (*(() if per_item is None else per_item.shape), sum(shape.counts), shape.n_fft)
    windows, bins_per_radian = _Windows.apply(logit, *made, sizes, plain)
    return windows, bins_per_radian if shape.hermite else bins_per_radian.detach()
