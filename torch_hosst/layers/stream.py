"""A transform fed piece by piece."""

from typing import Any

import torch
from torch import Tensor

from torch_hosst.layers.analysis import Analysis


def appended(held: Tensor | None, chunk: Tensor) -> Tensor:
    if held is not None and chunk.shape[:-1] != held.shape[:-1]:
        raise ValueError(
            f"every chunk must have the leading shape {tuple(held.shape[:-1])} of the "
            f"first, got {tuple(chunk.shape[:-1])}"
        )
    return chunk if held is None else torch.cat([held, chunk], -1)


class _OrItsOwn:
    """A layer whose frames depend on each other brings a stream of its own."""

    def __new__(cls, layer: Any = None) -> Any:
        return layer.own_stream() if hasattr(layer, "own_stream") else super().__new__(cls)


class Stream(_OrItsOwn):
    """Takes chunks of any size and returns the frames that the layer would give offline.

    A frame is returned as soon as its last sample has arrived, `latency` seconds after its centre.
    Memory holds one frame of input besides the chunk.

    Args:
        layer: an `FSSTN`, a `WSSTN` or a feature layer, with any `pad_mode` but "circular".
            A `Pitch` gives its frames as a `PitchTrack`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> fsst, x = FSSTN(n_fft=128), torch.randn(1000)
        >>> stream = Stream(fsst)
        >>> pieces = [stream.push(chunk) for chunk in x.split(300)] + [stream.flush()]
        >>> torch.equal(torch.cat(pieces, -1), fsst(x))
        True
    """

    def __init__(self, layer: Any) -> None:
        if not isinstance(layer, Analysis):
            raise TypeError(
                f"expected an FSSTN, a WSSTN or a feature layer, or Pitch; "
                f"got {type(layer).__name__}"
            )
        if layer.framing.pad_mode == "circular" and layer.framing.center:
            raise ValueError("pad_mode='circular' needs the signal's end first, so cannot stream")
        if layer.framing.zeros:
            raise ValueError("a stream needs pad=0; push the zeros yourself")
        layer.check_streams()
        self.layer = layer
        self._restart()

    def _restart(self) -> None:
        self._held: Tensor | None = None
        self._next = 0  # where the next frame begins in `_held`, perhaps beyond its end
        self._started = False

    @property
    def latency(self) -> float:
        """Seconds from a frame's centre to the last sample that it needs.

        With an even `n_fft`, padding other than "constant" delays frame 0 by one more sample.
        """
        return (self.layer.framing.n_fft - 1) // 2 / self.layer.sample_rate

    def push(self, chunk: Tensor) -> Tensor:
        """Add `(..., time)`, and return the frames that it completes, which may be none."""
        framing = self.layer.framing
        if not (isinstance(chunk, Tensor) and chunk.ndim and chunk.shape[-1] == 0):
            chunk = framing.waveform(chunk, whole=False)
        held = appended(self._held, chunk)
        enough = 1 if framing.pad_mode == "constant" else framing.margin + 1
        if not self._started and held.shape[-1] >= enough:
            held = framing.pad(held)[..., : framing.margin + held.shape[-1]]
            self._started = True
        out = self._frames(held)
        # A frame's worth is kept even if it has been used, since padding at the end may mirror it.
        used = min(self._next, max(0, held.shape[-1] - framing.n_fft))
        self._held, self._next = held[..., used:].clone(), self._next - used
        return out

    def flush(self) -> Tensor:
        """End the signal and return its last frames. The stream is then ready for another."""
        if self._held is None:
            raise ValueError("nothing has been pushed to this stream")
        held, framing = self._held, self.layer.framing
        if held.shape[-1]:
            held = framing.pad(held)[..., framing.margin if self._started else 0 :]
        out = self._frames(held)
        self._restart()
        return out

    def _frames(self, held: Tensor) -> Tensor:
        layer, ready = self.layer, held[..., self._next :]
        if ready.shape[-1] < layer.framing.n_fft:
            rows = len(layer.axis.original)
            shape = (*held.shape[:-1], 0, layer.spec.columns // layer.spec.rows.count * rows)
            return layer.finish(held.real.new_zeros(shape))
        out = layer.from_padded(ready)
        self._next += out.shape[-1] * layer.hop_length
        return out
