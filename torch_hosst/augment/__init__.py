"""Training-time augmentations.

Each is called as `module(x, lengths=None)`, draws anew for every item along the first axis, takes
its randomness from an optional `generator`, and does nothing in `eval()`. `Compose` chains them.

`module.draw(x, lengths)` gives a `Draw`, and a call with `draw=` does just that, in `eval()` too.
With `like=mixture`, a signal gets the very linear change that the mixture gets.
"""

from torch_hosst.augment.compose import Compose
from torch_hosst.augment.labels import Draw
from torch_hosst.augment.plane import Jitter, WarpFrequency
from torch_hosst.augment.stretch import PitchShift, Speed, TimeStretch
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
    "Draw",
    "DropMode",
    "Jitter",
    "MixModes",
    "ModeGain",
    "PitchShift",
    "ResidualGain",
    "ScaleModulation",
    "ShiftHarmonics",
    "ShiftMode",
    "Speed",
    "TimeStretch",
    "WarpFrequency",
]
