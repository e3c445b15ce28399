"""What the tracker returns."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class PitchTrack(NamedTuple):
    """What `Pitch` returns. Each field is `(..., frames)`.

    Attributes:
        frequency: in Hz, in every frame, voiced or not.
        confidence: the probability that the frame is voiced, with its pitch in the range asked for.
        voiced: whether that is above a half.

    Example:
        >>> from torch_hosst import Pitch
        >>> track = Pitch(8000)(torch.sin(2 * torch.pi * 200 * torch.arange(4000) / 8000))
        >>> round(float(track.frequency[track.voiced].median()))
        200
    """

    frequency: Tensor
    confidence: Tensor
    voiced: Tensor


# A saved program names the type of its result. torch has no public way to give a named tuple one.
if _register := getattr(torch.utils._pytree, "_register_namedtuple", None):
    _register(PitchTrack, serialized_type_name="torch_hosst.PitchTrack")


def joined(tracks: Sequence[PitchTrack], axis: int = -1) -> PitchTrack:
    return PitchTrack(*(torch.cat(parts, axis) for parts in zip(*tracks, strict=True)))
