"""A layer's frames from a signal that comes in pieces: what `Stream` and `predict` rely on."""

from typing import Any

from torch import Tensor

from torch_hosst.analysis.analyser import Analyser
from torch_hosst.analysis.blocks import in_blocks
from torch_hosst.analysis.frames import FrameRange, Frames
from torch_hosst.analysis.heads import Head
from torch_hosst.functional.devices import block_size
from torch_hosst.kernels.ops import is_plain_autograd

_LONG = 2**21, 2**24  # samples of all items, on a CPU and elsewhere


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
    """The output of an analyser under a head that takes each frame on its own."""

    def __init__(self, analyser: Analyser, head: Head) -> None:
        self.analyser, self.head, self.framing = analyser, head, analyser.bank.framing
        if self.framing.pad_mode == "circular" and self.framing.center:
            raise ValueError("pad_mode='circular' needs the signal's end first, so cannot stream")
        if self.framing.zeros:
            raise ValueError("a stream needs pad=0; push the zeros yourself")
        self.context = analyser.context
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
        framing = self.framing
        if first == stop:
            return self.head.finish(x.real.new_zeros(*x.shape[:-1], 0, self.analyser.columns))
        low = first * framing.hop_length - framing.margin - origin
        size = (stop - first - 1) * framing.hop_length + framing.n_fft
        if low < self.context or low + size + self.context > x.shape[-1]:
            x, low = framing.pad(x), low + framing.margin
        span = FrameRange(min(low, self.context), first, stop - first)
        return self.output(x[..., low - span.lead : low + size + self.context], span)

    def output(self, x: Tensor, span: FrameRange) -> Tensor:
        """Frames come in order, from a padded piece that holds their context."""
        return self.head.forward(self.analyser, Frames(x, is_padded=True, span=span))


def is_long(frames: Frames) -> bool:
    """Whether it is worth taking `in_pieces`, and nothing needs it whole."""
    x, is_alone = frames.signal, frames.lengths is None and frames.variation is None
    return (
        is_alone
        and not x.requires_grad
        and is_plain_autograd()
        and x.numel() > block_size(x, *_LONG)
    )


def in_pieces(analyser: Analyser, head: Head, x: Tensor) -> Tensor:
    """An analyser with a context copies its input several times, so gets a long one as a stream."""
    framing, context = analyser.bank.framing, analyser.context
    if framing.pad_mode == "circular" or framing.zeros:
        return head.forward(analyser, Frames(x))
    source, length, hop = LayerFrames(analyser, head), x.shape[-1], framing.hop_length
    long = block_size(x, *_LONG)
    room = min(long // 4 // hop, 4 * long // analyser.columns) // (x.numel() // length)

    def piece(first: int, count: int) -> Tensor:
        start = max(source.earliest(first, length), 0)
        stop = (first + count) * hop + framing.n_fft + context
        return source.frames(x[..., start:stop], start, first, first + count)

    size = max(room, 16 * (context + framing.n_fft) // hop + 1)
    return in_blocks(framing.frame_count(length), size, piece, -1)
