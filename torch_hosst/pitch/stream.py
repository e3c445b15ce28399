"""The tracker, fed piece by piece."""

from typing import TYPE_CHECKING

from torch import Tensor

from torch_hosst.layers.stream import appended
from torch_hosst.pitch.track import PitchTrack

if TYPE_CHECKING:
    from torch_hosst.pitch.tracker import Pitch


class PitchStream:
    """What `Stream` makes of a `Pitch`. It holds the samples that later frames still depend on."""

    def __init__(self, layer: "Pitch") -> None:
        self.layer = layer
        self._restart()

    def _restart(self) -> None:
        self._held: Tensor | None = None
        self._origin = self._next = 0  # the first sample held, and the first frame not returned

    @property
    def latency(self) -> float:
        """The most seconds from a frame's centre to the last sample that it needs."""
        return self.layer.samples(0, 1)[1] / self.layer.sample_rate

    def push(self, chunk: Tensor) -> PitchTrack:
        """Add `(..., time)`, and return the frames that it completes, which may be none."""
        layer = self.layer
        if not (isinstance(chunk, Tensor) and chunk.ndim and chunk.shape[-1] == 0):
            chunk = layer.waveform(chunk)
        self._held = held = appended(self._held, chunk)
        room = self._origin + held.shape[-1] - layer.samples(0, 1)[1]
        pairs = room // (2 * layer.hop) + 1  # The network takes its frames two at a time.
        return self._until(held, -(-pairs * 2 * layer.hop // layer.hop_length))

    def flush(self) -> PitchTrack:
        """End the signal and return its last frames. The stream is then ready for another."""
        if (held := self._held) is None:
            raise ValueError("nothing has been pushed to this stream")
        track = self._until(held, (self._origin + held.shape[-1]) // self.layer.hop_length + 1)
        self._restart()
        return track

    def _until(self, held: Tensor, stop: int) -> PitchTrack:
        stop, items = max(stop, self._next), held.reshape(held.shape[:-1].numel(), held.shape[-1])
        track = self.layer.part(items, self._origin, self._next, stop)
        used = min(max(self.layer.samples(stop, stop + 1)[0] - self._origin, 0), held.shape[-1])
        self._held, self._origin, self._next = held[..., used:].clone(), self._origin + used, stop
        return PitchTrack(*(each.view(*held.shape[:-1], each.shape[-1]) for each in track))
