"""Where a front end's frames lie in time, and which target each has."""

import torch
from torch import Tensor, nn

from torch_hosst.augment.compose import bare_layer
from torch_hosst.augment.labels import Draw


def frame_centres(front_end: nn.Module, length: int, frames: int) -> Tensor:
    """In samples, in float64 on the CPU. They are spread evenly if the front end does not tell."""
    steps, layer = torch.arange(frames, dtype=torch.float64, device="cpu"), bare_layer(front_end)
    if hasattr(layer, "framing"):
        return steps * layer.hop_length + layer.framing.first_centre
    hops = [part.hop_length for part in layer.modules() if hasattr(part, "hop_length")]
    if hops and frames - length // hops[0] in (0, 1):
        return steps * hops[0]
    return (steps + 0.5) * length / frames


def frame_targets(
    target: Tensor, lengths: Tensor, before: Tensor, frames: int, size: int, draw: Draw
) -> Tensor:
    """Each frame takes the target of the moment that it shows.

    Args:
        target: with a last axis of `size` samples, or of the frames `before`.
        lengths: of the items, as they were given.
        before: the frames' centres without the augmentation.
        frames: how many there are with it.
        size: of the batch, as it was given.
        draw: the augmentation's.
    """
    if target.ndim < 2 or target.shape[-1] not in (len(before), size):
        raise ValueError(
            f"with per_frame, the targets' last axis must have {len(before)} frames or {size} "
            f"samples, got shape {tuple(target.shape)}"
        )
    hop = before[1] - before[0] if len(before) > 1 else 2 * before[0]
    after = before[0] + hop * torch.arange(frames, device="cpu")
    moments = after / draw.times(after.new_ones(len(target), 1)).detach()
    if target.shape[-1] == len(before):
        at = torch.bucketize(moments, (before[1:] + before[:-1]) / 2)
    else:
        at = moments.round().long().minimum(lengths.cpu()[:, None] - 1)
    at = at.to(target.device).view(len(target), *[1] * (target.ndim - 2), -1)
    return target.gather(-1, at.expand(*target.shape[:-1], -1))
