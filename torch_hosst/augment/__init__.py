"""Training-time augmentations.

Each is called as `module(x, lengths=None)`, draws anew for every item of `(..., time)`, takes its
randomness from an optional `generator`, and does nothing in `eval()`. `Compose` chains them.
"""

from torch_hosst.augment.compose import Compose
from torch_hosst.augment.plane import Jitter, WarpFrequency
from torch_hosst.augment.stretch import PitchShift, TimeStretch
from torch_hosst.augment.waveform import (
    DropMode,
    MixModes,
    ModeGain,
    ResidualGain,
    ScaleModulation,
    ShiftHarmonics,
    ShiftMode,
)

__all__ = [
    "Compose",
    "DropMode",
    "Jitter",
    "MixModes",
    "ModeGain",
    "PitchShift",
    "ResidualGain",
    "ScaleModulation",
    "ShiftHarmonics",
    "ShiftMode",
    "TimeStretch",
    "WarpFrequency",
]
