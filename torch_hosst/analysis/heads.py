"""From an analyser's planes to a layer's output. The feature layers' head is in `channels`."""

import torch
from torch import Tensor, nn

from torch_hosst.analysis.analyser import Analyser, FilterBank
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.frames import Frames
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.levels import peak_gain
from torch_hosst.kernels.ops import run_without_gradient


class Head(nn.Module):
    """This one gives the planes as they are: `(..., columns, frames)`.

    Attributes:
        is_framewise: each frame of the output depends on that frame of the planes alone. Such a
            head leaves the frames beyond an item's length to its caller.
        link_channels: the axis before time holds an item's channels.
    """

    is_framewise, link_channels = True, False

    def forward(self, analyser: Analyser, frames: Frames) -> Tensor:
        """The output for these frames. A head may scale the signal before it is analysed."""
        return self.finish(analyser.forward(frames))

    def finish(self, planes: Tensor) -> Tensor:
        """From `(..., frames, columns)` to `(..., frames)`."""
        return planes.mT


class ComplexPlane(Head):
    """One complex plane: `(..., freq, frames)`."""

    def finish(self, planes: Tensor) -> Tensor:
        if planes.is_complex():
            return planes.mT
        return torch.view_as_complex(torch.unflatten(planes, -1, (-1, 2))).mT


class Powers(Head):
    """One plane's magnitudes to a `power`, each row times its gain, and perhaps their logarithm."""

    def __init__(
        self, is_complex: bool, power: float, log_offset: float | None, row_gains: Tensor | None
    ) -> None:
        super().__init__()
        self.is_complex, self.power, self.log_offset = is_complex, power, log_offset
        self.row_gains = None if row_gains is None else Constant(row_gains)

    def forward(self, analyser: Analyser, frames: Frames) -> Tensor:
        if self.is_complex or self.power >= 2:
            return self.finish(analyser.forward(frames))
        # The energy of a faint signal underflows where its magnitude would not.
        gain = peak_gain(frames.signal, frames.lengths)
        planes = analyser.forward(frames.with_signal(frames.signal * gain))
        return self._scaled(_raised(planes, self.power / 2) * (1 / gain[..., None]) ** self.power)

    def finish(self, planes: Tensor) -> Tensor:
        if not self.is_complex:
            return self._scaled(_raised(planes, self.power / 2))
        pairs = torch.unflatten(planes, -1, (-1, 2))
        if self.power == 2:
            return self._scaled(pairs[..., 0].square() + pairs[..., 1].square())
        return self._scaled(_raised(torch.view_as_complex(pairs).abs(), self.power))

    def _scaled(self, values: Tensor) -> Tensor:
        if self.row_gains is not None:
            values = values * self.row_gains(values)
        return (values if self.log_offset is None else (values + self.log_offset).log()).mT


def _raised(values: Tensor, exponent: float) -> Tensor:
    """`values ** exponent`, with a gradient of zero at zero."""
    if exponent == 1:
        return values
    empty = values < torch.finfo(values.dtype).tiny
    return torch.where(empty, 0, torch.where(empty, 1, values) ** exponent)


def without_padding(out: Tensor, lengths: Tensor | None, bank: FilterBank) -> Tensor:
    """`(..., frames)` with zeros beyond the end of each item of `lengths` samples."""
    if lengths is None:
        return out
    return run_without_gradient(mask_padding, bank.backend, out, bank.framing.valid_frames(lengths))
