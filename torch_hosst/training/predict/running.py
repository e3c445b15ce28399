"""Taking batches and long recordings through the model, within a budget of samples."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst.augment.compose import bare_layer
from torch_hosst.io import Recording
from torch_hosst.io.resampling import model_pieces
from torch_hosst.training.model import Model
from torch_hosst.training.predict import pieces, results
from torch_hosst.training.predict.batches import Reader
from torch_hosst.training.predict.results import FileWindows, Result
from torch_hosst.training.tasks import TASKS

SMALLEST = 2**10  # samples; running out of memory on so few is no matter of size


class Runner:
    """`scratch` is a folder for the planes of a long recording."""

    def __init__(self, model: Model, output: str, reader: Reader, scratch: Path) -> None:
        self.model, self.output, self.reader, self.scratch = model, output, reader, scratch
        self.has_windows = bool(reader.inputs.seconds)

    def _scores(self, out: Tensor) -> Tensor:
        return TASKS[self.model.task].scores(out.float().movedim(1, -1)).movedim(-1, 1)

    def _run(self, waves: Tensor, lengths: Tensor | None) -> tuple[np.ndarray, list[Any]]:
        """The output for some items; and each one's frames, or None if all count."""
        features, frames = self.model.front(waves.to(self.model.device), lengths)
        if frames is not None and not frames.all():
            # The retry on one file reports the layer's own error.
            raise ValueError("a file is shorter than a frame")
        if self.output == "features":
            out = torch.unflatten(features, 1, (self.model.channels, -1))
        else:
            out = self._scores(self.model.head(features, frames))
        ends = [None] * len(out) if frames is None or out.ndim == 2 else frames.tolist()
        return out.float().cpu().numpy(), ends

    def _result(self, cut: FileWindows, out: np.ndarray) -> Result:
        if self.output == "predictions":
            return results.prediction_members(self.model, cut, out, self.has_windows)
        features = out.reshape(-1, *out.shape[2:])
        return {"features": features} | results.feature_members(self.model, cut, out.shape[-1])

    def of_batch(self, cuts: list[FileWindows], waves: Tensor) -> list[Result]:
        each = [cut.length for cut in cuts for _ in range(cut.items)]
        lengths = torch.tensor(each, device="cpu") if min(each) < max(each) else None
        (array, ends), found, row = self._run(waves, lengths), [], 0
        for cut in cuts:
            found.append(self._result(cut, array[row : row + cut.items, ..., : ends[row]]))
            row += cut.items
        return found

    def in_pieces(self, recording: Recording, cut: FileWindows, budget: int) -> Result:
        """Features are left as pieces, which are computed as they are written."""
        model = self.model
        if self.has_windows:
            batches = self.reader.some_items(recording, cut, budget)
            return self._result(cut, np.concatenate([self._run(x, None)[0] for x in batches]))

        def waves() -> Iterable[Tensor]:
            size = max(SMALLEST, budget // recording.channels)
            for wave in model_pieces(recording, model.sample_rate, size):
                yield torch.unflatten(wave.to(model.device), 0, (cut.groups, -1))

        if not (frames := bare_layer(model.front_end).framing.frame_count(cut.length)):
            raise ValueError("it is shorter than a frame")
        features = pieces.feature_pieces(model, waves, self.scratch)
        if self.output == "features":
            arrays = (each.flatten(0, 1).float().cpu().numpy() for each in features)
            return {"features": arrays} | results.feature_members(model, cut, frames)
        out = pieces.pooled_in_pieces(model.network, (each.flatten(1, 2) for each in features))
        return self._result(cut, self._scores(model.scaling(out)).cpu().numpy())
