"""A transform fed piece by piece."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torch_hosst.functional.banks.framing import Framing

if TYPE_CHECKING:
    from torch_hosst.layers.analysis import Analysis


class FrameRange(NamedTuple):
    """Some frames of a padded piece of a signal: `count` from `first`, which begins at `lead`."""

    lead: int
    first: int
    count: int  # type: ignore[assignment]

    def within(self, x: Tensor, framing: Framing) -> Tensor:
        """The samples of these frames."""
        return x.narrow(-1, self.lead, (self.count - 1) * framing.hop_length + framing.n_fft)


class FrameSource:
    """What a `Stream` needs to know of a layer. Samples count from the signal's start."""

    latency: float

    def waveform(self, chunk: Tensor) -> Tensor:
        """Check a chunk that is not empty."""
        raise NotImplementedError

    def complete(self, samples: int, has_ended: bool) -> int:
        """How many frames can be given once so many samples have arrived."""
        raise NotImplementedError

    def earliest(self, frame: int, samples: int) -> int:
        """The first sample on which this frame or a later one may depend."""
        raise NotImplementedError

    def frames(self, x: Tensor, origin: int, first: int, stop: int) -> Any:
        """From the signal so far, which `x` holds from sample `origin` on."""
        raise NotImplementedError


class LayerFrames(FrameSource):
    """The output of an `Analysis`; or if `raw` its planes, as `(..., columns, frames)`."""

    def __init__(self, layer: "Analysis", *, raw: bool = False) -> None:
        self.layer, self.framing, self.raw = layer, layer.framing, raw
        if self.framing.pad_mode == "circular" and self.framing.center:
            raise ValueError("pad_mode='circular' needs the signal's end first, so cannot stream")
        if self.framing.zeros:
            raise ValueError("a stream needs pad=0; push the zeros yourself")
        self.context = layer.context
        self.latency = ((self.framing.n_fft - 1) // 2 + self.context) / self.framing.sample_rate

    def waveform(self, chunk: Tensor) -> Tensor:
        return self.framing.waveform(chunk, whole=False)

    def complete(self, samples: int, has_ended: bool) -> int:
        framing = self.framing
        if has_ended:
            return samples and framing.frame_count(samples)
        can_pad = framing.pad_mode == "constant" or samples > framing.margin
        return framing.frame_count(samples - framing.margin - self.context) if can_pad else 0

    def earliest(self, frame: int, samples: int) -> int:
        # A frame's worth is kept even if it has been used, since padding at the end may mirror it.
        framing = self.framing
        return min(
            frame * framing.hop_length - framing.margin - self.context, samples - framing.n_fft
        )

    def frames(self, x: Tensor, origin: int, first: int, stop: int) -> Tensor:
        layer, framing = self.layer, self.framing
        if first == stop:
            planes = x.real.new_zeros(*x.shape[:-1], 0, layer.columns)
            return planes.mT if self.raw else layer.finish(planes)
        low = first * framing.hop_length - framing.margin - origin
        size = (stop - first - 1) * framing.hop_length + framing.n_fft
        if low < self.context or low + size + self.context > x.shape[-1]:
            x, low = framing.pad(x), low + framing.margin
        span = FrameRange(min(low, self.context), first, stop - first)
        return self.output(x[..., low - span.lead : low + size + self.context], span)

    def output(self, x: Tensor, span: FrameRange) -> Tensor:
        """Frames come in order, from a padded piece that holds their context."""
        if self.raw:
            return self.layer.planes_of(x, self.layer.spec, is_padded=True, span=span).mT
        return self.layer.output_of(x, is_padded=True, span=span)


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
