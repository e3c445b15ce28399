"""The output of a feature layer under `floor="running"`, offline or as a stream."""

from typing import Any

import torch
from torch import Tensor

from torch_hosst.features.floor import RunningFloor
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.levels import magnitudes, peak_of, recent, unit_gain
from torch_hosst.layers.stream import FrameRange, LayerFrames


def frame_peaks(padded: Tensor, framing: Framing, is_linked: bool) -> Tensor:
    """`(..., frames, 1)`: the largest sample of each frame, in the whole hops that end with it."""
    size, hop = min(framing.hop_length, framing.n_fft), framing.hop_length
    hops, rest = divmod(framing.n_fft, size)
    peaks = magnitudes(padded)[..., rest:].unfold(-1, size, hop).amax(-1, keepdim=True)
    peaks = peaks.amax(-3, keepdim=True) if is_linked else peaks
    return recent(peaks, torch.maximum, hops)[..., hops - 1 :, :]


class RunningFrames(LayerFrames):
    """It cannot know the signal's peak, so scales by the peak so far, and the floor follows."""

    layer: Any

    def output(self, x: Tensor, span: FrameRange) -> Tensor:
        layer, is_linked = self.layer, self.layer.links(x)
        peak = peak_of(x, None, is_linked)
        if span.first == 0:
            self.floor, self.peak = RunningFloor(is_linked), peak
        before, self.peak = self.peak, self.peak.maximum(peak)
        gain = unit_gain(self.peak)
        self.floor.rescale((gain / unit_gain(before)).clamp(max=1).square()[..., None])
        x = x * gain
        planes = layer.planes_of(x, layer.spec, is_padded=True, span=span)
        peaks = frame_peaks(span.within(x, self.framing), self.framing, is_linked)
        return layer.finish(planes, self.floor(layer.energy(planes), peaks))
