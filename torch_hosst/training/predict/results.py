"""What `predict` stores for a file beside the numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_hosst.augment.compose import bare_layer
from torch_hosst.training.frames import frame_centres
from torch_hosst.training.model import Model

FORMAT_VERSION = 1

Result = dict[str, Any]


class FileWindows(NamedTuple):
    """How a file became the model's items: for each window in turn, one for each of its `groups`.

    Attributes:
        names: of the channels that were read, or their numbers.
        groups: 1 if the model takes those together.
        starts: each window's first sample; [0] for a whole file.
        length: of a window, in samples.
        offset: seconds of the file before its first sample that was read.
        rate: of the samples, which may differ a little from the model's.
    """

    names: Sequence[str]
    groups: int
    starts: Sequence[int]
    length: int
    offset: float
    rate: float

    @property
    def items(self) -> int:
        return self.groups * len(self.starts)


def _frame_times(model: Model, cut: FileWindows, frames: int) -> np.ndarray:
    return frame_centres(model.front_end, cut.length, frames).numpy() / cut.rate


def shared_members(model: Model, output: str) -> Result:
    shared: Result = {"sample_rate": model.sample_rate, "format_version": FORMAT_VERSION}
    if output == "predictions":
        return shared | ({"classes": model.classes} if model.classes else {})
    layer = bare_layer(model.front_end)
    if hasattr(layer, "framing"):
        shared["frequencies"] = layer.axis.original.numpy()
        shared["channels"] = getattr(layer, "channels", ["spectrogram"])
    return shared


def feature_members(model: Model, cut: FileWindows, frames: int) -> Result:
    times = cut.offset + _frame_times(model, cut, frames)
    return {"times": times, "signals": np.array(cut.names)}


def prediction_members(
    model: Model, cut: FileWindows, scores: np.ndarray, has_windows: bool
) -> Result:
    """From `(items, outputs)` or `(items, outputs, frames)` to rows, one channel after another."""
    if not (has_windows or model.per_frame):
        return {"predictions": scores}
    times = cut.offset + np.array(cut.starts) / cut.rate
    scores = scores.reshape(len(times), cut.groups, *scores.shape[1:]).swapaxes(0, 1)
    if model.per_frame:
        times = times[:, None] + _frame_times(model, cut, scores.shape[-1])
        # Where two windows overlap, the earlier one's frames stand.
        is_new = times > np.r_[-np.inf, times[:-1, -1]][:, None] + 0.5 / cut.rate
        scores, times = scores.swapaxes(2, 3)[:, is_new], times[is_new]
    result = {"predictions": scores.reshape(-1, model.outputs), "times": np.tile(times, cut.groups)}
    result["channel"] = np.arange(1, cut.groups + 1).repeat(len(times))
    if not model.per_frame:
        result["ends"] = result["times"] + cut.length / cut.rate
    return result
