"""A feature layer under `floor="running"`, as a stream."""

import torch
from torch import Tensor

from torch_hosst.analysis.analyser import Analyser
from torch_hosst.analysis.channels import Channels
from torch_hosst.analysis.floor import HISTORY, RunningFloor, frame_peaks, offset_block
from torch_hosst.analysis.frames import FrameRange, Frames
from torch_hosst.analysis.pieces import LayerFrames
from torch_hosst.functional.levels import peak_of, unit_gain, within_range
from torch_hosst.functional.offsets import MEMORY, block_sums, without_running_offset

_LARGEST_STEP = 1e15  # of the gain; what was any fainter has underflowed


class RunningFrames(LayerFrames):
    """It cannot know the signal's peak, so scales by that of late, and the floor follows."""

    head: Channels

    def __init__(self, analyser: Analyser, head: Channels) -> None:
        if head.floor == "noise":
            raise ValueError(
                "floor='noise' needs the whole item, so cannot stream; train and stream with "
                "floor='running', or give a number"
            )
        super().__init__(analyser, head)

    def frames(self, x: Tensor, origin: int, first: int, stop: int) -> Tensor:
        if not self.head.keep_offset:
            x = self._without_offset(x, origin, first == 0 and origin == 0)
        return super().frames(x, origin, first, stop)

    def _without_offset(self, x: Tensor, origin: int, is_start: bool) -> Tensor:
        """`sums` has those of the whole blocks so far, from block `base` on."""
        size = offset_block(self.framing)
        if is_start:
            self.base, sums = 0, block_sums(x, None, size)
        else:
            new = x[..., (self.base + self.sums.shape[-2]) * size - origin :]
            sums = torch.cat([self.sums, block_sums(new, None, size)], -2)
        out = without_running_offset(x, sums, size, origin - self.base * size)
        spent = max(origin // size - MEMORY - 3 - self.base, 0)
        self.sums: Tensor = sums.detach()[..., spent:-2, :]
        self.base += spent
        return out

    def output(self, x: Tensor, span: FrameRange) -> Tensor:
        head, is_linked = self.head, self.head.links(x)
        x = within_range(x, None, is_linked)
        peak = peak_of(x, None, is_linked)
        peaks = frame_peaks(span.within(x, self.framing), self.framing, is_linked)
        if span.first == 0:
            self.floor, self.gain, self.peaks = RunningFloor(is_linked), unit_gain(peak), peaks * 0
        before, self.gain = self.gain, unit_gain(peak.maximum(self.peaks.amax(-2)))
        self.peaks = torch.cat([self.peaks, peaks], -2)[..., -HISTORY:, :]
        self.floor.rescale((self.gain / before).clamp(max=_LARGEST_STEP).square()[..., None])
        planes = self.analyser.forward(Frames(x * self.gain, is_padded=True, span=span))
        return head.finish(planes, self.floor(head.energy(planes), peaks * self.gain[..., None]))
