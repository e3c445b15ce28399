"""The tracker's frames, for a `Stream`."""

from typing import TYPE_CHECKING

from torch import Tensor

from torch_hosst.layers.stream import FrameSource
from torch_hosst.pitch.track import PitchTrack

if TYPE_CHECKING:
    from torch_hosst.pitch.tracker import Pitch


class PitchFrames(FrameSource):
    def __init__(self, layer: "Pitch") -> None:
        self.layer, self.lookahead = layer, layer.samples(0, 1)[1]
        self.latency = self.lookahead / layer.sample_rate

    def waveform(self, chunk: Tensor) -> Tensor:
        return self.layer.waveform(chunk)

    def complete(self, samples: int, has_ended: bool) -> int:
        if has_ended:
            return samples // self.layer.hop_length + 1
        pair = 2 * self.layer.hop  # The network takes its frames two at a time.
        return -(-((samples - self.lookahead) // pair + 1) * pair // self.layer.hop_length)

    def earliest(self, frame: int, samples: int) -> int:
        return self.layer.samples(frame, frame + 1)[0]

    def frames(self, x: Tensor, origin: int, first: int, stop: int) -> PitchTrack:
        track = self.layer.part(x.reshape(x.shape[:-1].numel(), x.shape[-1]), origin, first, stop)
        return PitchTrack(*(each.view(*x.shape[:-1], stop - first) for each in track))
