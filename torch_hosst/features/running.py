"""The output of a feature layer under `floor="running"`, offline or as a stream."""

from typing import Any

import torch
from torch import Tensor

from torch_hosst.features.floor import HISTORY, RunningFloor
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.levels import magnitudes, peak_of, recent, unit_gain, within_range
from torch_hosst.functional.offsets import MEMORY, block_sums, without_running_offset
from torch_hosst.layers.stream import FrameRange, LayerFrames

_LARGEST_STEP = 1e15  # of the gain; what was any fainter has underflowed


def frame_peaks(padded: Tensor, framing: Framing, is_linked: bool) -> Tensor:
    """`(..., frames, 1)`: the largest sample of each frame, in the whole hops that end with it."""
    size, hop = min(framing.hop_length, framing.n_fft), framing.hop_length
    hops, rest = divmod(framing.n_fft, size)
    peaks = magnitudes(padded)[..., rest:].unfold(-1, size, hop).amax(-1, keepdim=True)
    peaks = peaks.amax(-3, keepdim=True) if is_linked else peaks
    return recent(peaks, torch.maximum, hops)[..., hops - 1 :, :]


def offset_block(framing: Framing) -> int:
    """The samples in a block of the running offset. Frame 0 waits for two of them anyway."""
    return (framing.n_fft - framing.margin) // 2


class RunningFrames(LayerFrames):
    """It cannot know the signal's peak, so scales by that of late, and the floor follows."""

    layer: Any

    def frames(self, x: Tensor, origin: int, first: int, stop: int) -> Tensor:
        if not self.layer.keep_offset:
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
        layer, is_linked = self.layer, self.layer.links(x)
        x = within_range(x, None, is_linked)
        peak = peak_of(x, None, is_linked)
        peaks = frame_peaks(span.within(x, self.framing), self.framing, is_linked)
        if span.first == 0:
            self.floor, self.gain, self.peaks = RunningFloor(is_linked), unit_gain(peak), peaks * 0
        before, self.gain = self.gain, unit_gain(peak.maximum(self.peaks.amax(-2)))
        self.peaks = torch.cat([self.peaks, peaks], -2)[..., -HISTORY:, :]
        self.floor.rescale((self.gain / before).clamp(max=_LARGEST_STEP).square()[..., None])
        planes = layer.planes_of(x * self.gain, layer.spec, is_padded=True, span=span)
        return layer.finish(planes, self.floor(layer.energy(planes), peaks * self.gain[..., None]))
