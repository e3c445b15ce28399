"""A transform fed piece by piece."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_hosst.analysis.pieces import FrameSource


class Stream:
    """Takes chunks of any size and returns the frames that the layer would give offline.

    A frame is returned as soon as its last sample has arrived, `latency` seconds after its centre.
    Memory holds what one frame depends on, besides the chunk.

    Args:
        layer: an `FSSTN`, a `TSSTN`, a `WSSTN` or a feature layer, with any `pad_mode` but
            "circular". A `Pitch` gives its frames as a `PitchTrack`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> fsst, x = FSSTN(n_fft=128), torch.randn(1000)
        >>> stream = Stream(fsst)
        >>> pieces = [stream.push(chunk) for chunk in x.split(300)] + [stream.flush()]
        >>> torch.equal(torch.cat(pieces, -1), fsst(x))
        True
    """

    def __init__(self, layer: Any) -> None:
        if not isinstance(layer, FrameSource) and not hasattr(layer, "frame_source"):
            raise TypeError(
                f"expected an FSSTN, a WSSTN or a feature layer, or Pitch; "
                f"got {type(layer).__name__}"
            )
        self.layer = layer
        self._source = layer if isinstance(layer, FrameSource) else layer.frame_source()
        self._restart()

    def _restart(self) -> None:
        self._held: Tensor | None = None
        self._origin = self._next = 0  # the first sample held, and the first frame not returned

    @property
    def latency(self) -> float:
        """The most seconds from a frame's centre to the last sample that it needs.

        With an even `n_fft`, padding other than "constant" delays frame 0 by one more sample.
        """
        return self._source.latency

    def push(self, chunk: Tensor) -> Any:
        """Add `(..., time)`, and return the frames that it completes, which may be none."""
        if not (isinstance(chunk, Tensor) and chunk.ndim and chunk.shape[-1] == 0):
            chunk = self._source.waveform(chunk)
        if self._held is None:
            return self._advance(chunk, False)
        if chunk.shape[:-1] != self._held.shape[:-1]:
            raise ValueError(
                f"every chunk must have the leading shape {tuple(self._held.shape[:-1])} of the "
                f"first, got {tuple(chunk.shape[:-1])}"
            )
        return self._advance(torch.cat([self._held, chunk], -1), False)

    def flush(self) -> Any:
        """End the signal and return its last frames. The stream is then ready for another."""
        if self._held is None:
            raise ValueError("nothing has been pushed to this stream")
        out = self._advance(self._held, True)
        self._restart()
        return out

    def _advance(self, held: Tensor, has_ended: bool) -> Any:
        source, samples = self._source, self._origin + held.shape[-1]
        stop = max(source.complete(samples, has_ended), self._next)
        out = source.frames(held, self._origin, self._next, stop)
        used = min(max(source.earliest(stop, samples) - self._origin, 0), held.shape[-1])
        self._held, self._origin, self._next = held[..., used:].clone(), self._origin + used, stop
        return out


def streamed(layer: Any, chunks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The layer's frames for a whole signal, as its chunks complete them."""
    stream = Stream(layer)
    yield from map(stream.push, chunks)
    yield stream.flush()
