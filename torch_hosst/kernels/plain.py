"""Plain torch as a back end, and as the source of the derivatives that no kernel computes."""

import torch
from torch import Tensor

from torch_hosst.functional.statement.planes import Spec, compute_planes, with_padding

_BLOCK = 2**21  # STFT coefficients at a time: enough to fill a GPU, few enough to bound memory.


def forward(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> Tensor:
    if spec.pads:
        signal, spec = spec.framing.pad(signal.mT).mT, with_padding(spec.key, False)
    if torch.compiler.is_compiling():
        return compute_planes(signal, windows, bins_per_radian, nodes, spec)
    (length, hop), frames = spec.steps, spec.frames_in(signal.shape[1])
    step = max(1, _BLOCK // max(1, len(signal) * len(spec.axis.bins))) * hop
    span = step - hop + length
    blocks = [
        compute_planes(signal[:, start : start + span], windows, bins_per_radian, nodes, spec)
        for start in range(0, frames * hop, step)
    ]
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1)


def backward(
    gradient: Tensor,
    signal: Tensor,
    windows: Tensor,
    bins_per_radian: Tensor,
    nodes: Tensor,
    spec: Spec,
    by_windows: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    pull = torch.func.vjp(
        lambda x, w, u: forward(x, w, u, nodes, spec), signal, windows, bins_per_radian
    )[1]
    first, second, third = pull(gradient)
    return first.contiguous(), second.contiguous() * by_windows, third * by_windows
