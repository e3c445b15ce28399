"""What the fused layers share: frames, windows, rows and a back end."""

import dataclasses
import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.devices import block_size
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.onnx import with_small_terms
from torch_hosst.functional.statement.coefficient import KINDS
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels import pad_or_defer, run_planes
from torch_hosst.kernels.ops import is_plain_autograd, run_without_gradient
from torch_hosst.layers.blocks import in_blocks
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.fine_rows import FineRows
from torch_hosst.layers.stream import FrameRange, FrameSource, LayerFrames

_LONG = 2**21, 2**24  # samples of all items, on a CPU and elsewhere


def rewrap(state: dict[str, Any], prefix: str, depth: int = 0) -> None:
    """Rename a layer's keys for one inside `depth` augmentations, whatever stored them."""
    for key in [key for key in state if key.startswith(prefix)]:
        bare = re.sub(r"^(transform\.)*", "", key[len(prefix) :])
        state[prefix + "transform." * depth + bare] = state.pop(key)


class Variation(NamedTuple):
    """A change of settings for one call. A tensor has an entry for each item of a flat batch.

    Attributes:
        order: replaces the highest order.
        stretch: multiplies sigma.
        scale, shift: every frequency f goes to `scale * f + shift` Hz before binning.
        bounds: the least and the greatest that the scale can be, and the shift's greatest size.
    """

    order: int | None = None
    stretch: Tensor | float = 1.0
    scale: Tensor | float = 1.0
    shift: Tensor | float = 0.0
    bounds: tuple[float, float, float] = (1.0, 1.0, 0.0)

    @property
    def moves(self) -> bool:
        return isinstance(self.scale, Tensor) or (self.scale, self.shift) != (1, 0)


class Framed(nn.Module):
    """A layer that knows its axes. `axis` holds the rows in Hz."""

    framing: Framing
    axis: Constant
    arguments: Any = None

    @property
    def frequencies(self) -> Tensor:
        """The rows in Hz, ascending, of shape `(freq,)`."""
        return self.axis.value.clone()

    def times(self, length: int) -> Tensor:
        """The frames' centres in seconds, for a signal of `length` samples."""
        return self.framing.times(_checks.whole_number("length", length, 0)).to(self.axis.value)

    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames are valid for items of `lengths` samples."""
        return self.framing.valid_frames(lengths)

    def without_padding(self, out: Tensor, lengths: Tensor | None) -> Tensor:
        """`(..., frames)` with zeros beyond each item's end."""
        return out if lengths is None else mask_padding(out, self.frame_lengths(lengths))


class Analysis(Framed):
    """Base of the layers that turn a waveform into planes.

    A subclass for each bank sets the attributes, and each layer then defines `finish`. `nodes` are
    the rows in the bank's bins, with one more at each end. `context` is the samples beyond each
    end of a frame on which it depends.
    """

    spec: Spec
    nodes: Constant
    fine: FineRows | None = None
    context = 0
    link_channels = False

    def __init__(self, backend: str) -> None:
        super().__init__()
        self.backend = backend

    @property
    def order(self) -> int:
        """The highest order in use."""
        return max([plane.order for plane in self.spec.planes])

    @property
    def estimator(self) -> str:
        return self.spec.estimator

    @property
    def hop_length(self) -> int:
        return self.framing.hop_length

    @property
    def sample_rate(self) -> float:
        return self.framing.sample_rate

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Analyse `x` of shape `(..., time)`.

        With `lengths`, the valid samples of each item in a padded batch, every item comes out as
        it would alone, followed by frames of zeros.
        """
        return with_small_terms(self.analyse, x, lengths, None)

    def analyse(self, x: Tensor, lengths: Tensor | None, variation: Variation | None) -> Tensor:
        """`forward`, with the settings varied for this call."""
        x, lengths = self.checked_input(x, lengths)
        is_alone = lengths is None and variation is None and not x.requires_grad
        if self.context and is_alone and is_plain_autograd() and x.numel() > block_size(x, *_LONG):
            return self._in_pieces(x)
        return self.without_padding(self.output_of(x, lengths, variation), lengths)

    def _in_pieces(self, x: Tensor) -> Tensor:
        """A layer with a context copies its input several times, so gets a long one as a stream."""
        if self.framing.pad_mode == "circular" or self.framing.zeros:
            return self.output_of(x)
        source, length, hop = LayerFrames(self), x.shape[-1], self.hop_length
        long = block_size(x, *_LONG)
        room = min(long // 4 // hop, 4 * long // self.columns) // (x.numel() // length)

        def piece(first: int, count: int) -> Tensor:
            start = max(source.earliest(first, length), 0)
            stop = (first + count) * hop + self.framing.n_fft + self.context
            return source.frames(x[..., start:stop], start, first, first + count)

        size = max(room, 16 * (self.context + self.framing.n_fft) // hop + 1)
        return in_blocks(self.framing.frame_count(length), size, piece, -1)

    def without_padding(self, out: Tensor, lengths: Tensor | None) -> Tensor:
        if lengths is None:
            return out
        return run_without_gradient(mask_padding, self.backend, out, self.frame_lengths(lengths))

    def checked_input(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        x = self.framing.waveform(x)
        if lengths is not None:
            lengths = _checks.item_lengths(lengths, x)
        self.check_size(x, self.spec)
        return x, lengths

    def output_of(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        variation: Variation | None = None,
        *,
        is_padded: bool = False,
        span: FrameRange | None = None,
    ) -> Tensor:
        """The output for every whole frame of `(..., samples)`."""
        return self.finish(
            self.planes_of(x, self.spec, lengths, variation, is_padded=is_padded, span=span)
        )

    def finish(self, planes: Tensor) -> Tensor:
        """From `(..., frames, columns)` to the layer's output, each frame on its own."""
        raise NotImplementedError

    @property
    def columns(self) -> int:
        """The real numbers in one frame of what `finish` takes."""
        return self.spec.columns // self.spec.rows.count * len(self.axis.original)

    def check_streams(self) -> None:
        """Raise if a frame depends on samples that come long after it."""

    def frame_source(self) -> FrameSource:
        self.check_streams()
        return LayerFrames(self)

    def check_size(self, x: Tensor, spec: Spec) -> None:
        self.framing.check_size(x, spec.columns, "the result", "lower f_max, or use Stream")

    def planes_of(
        self,
        x: Tensor,
        spec: Spec,
        lengths: Tensor | None = None,
        variation: Variation | None = None,
        *,
        is_padded: bool = False,
        span: FrameRange | None = None,
    ) -> Tensor:
        """Run the back end: `(..., samples)` to `(..., frames, columns)`.

        A piece of a signal that holds its frames' `context` comes with a `span`.
        """
        nodes, fine = self.nodes.forward(x), self.fine  # A module's own call shows on a short clip.
        stretch: Tensor | float = 1.0
        if spec.rows != self.spec.rows:  # the bank's bins, which need no nodes
            nodes, fine = nodes.new_zeros(spec.rows.count + 2), None
        if variation is not None:
            # Moving the rows the opposite way is the same as moving the estimates.
            spec, nodes = self._varied(spec, variation), self.moved_back(nodes, variation)
            stretch = variation.stretch
        if fine is not None:
            fine = fine.suited_to(spec, (variation or Variation()).bounds)
            spec = fine.paged
        if span is not None:
            x = span.within(x, self.framing)
        if not is_padded:
            x, spec = pad_or_defer(x, lengths, spec, self.backend)
        *batch, samples = x.shape
        parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
        signal = parts.reshape(math.prod(batch), samples, 2 if x.is_complex() else 1)
        windows = self.windows(x, spec.layout.counts, stretch)
        out = run_planes(signal, *windows, nodes, spec, self.backend)
        out = out if fine is None else fine.filled(out, nodes)
        return out if len(batch) == 1 else out.reshape(*batch, *out.shape[1:])

    def padded_items(
        self, x: Tensor, lengths: Tensor | None = None, is_padded: bool = False
    ) -> tuple[Tensor, FrameRange]:
        """`(items, samples)`, with zeros beyond each item's own padding; and all their frames."""
        if not is_padded:
            ends = None if lengths is None else lengths + 2 * self.framing.margin
            x = mask_padding(self.framing.pad(x, lengths), ends)
        return x.reshape(-1, x.shape[-1]), FrameRange(0, 0, self.spec.frames_in(x.shape[-1]))

    def windows(
        self, like: Tensor, counts: tuple[int, int] | None, stretch: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """`windows` and `bins_per_radian` of `compute_planes`, in the precision of `like`."""
        raise NotImplementedError

    def moved_back(self, nodes: Tensor, variation: Variation) -> Tensor:
        """The frequencies, in bins, that the variation takes to `nodes`; perhaps for each item."""
        raise NotImplementedError

    def _varied(self, spec: Spec, variation: Variation) -> Spec:
        rows, planes = spec.rows, spec.planes
        if variation.moves:
            rows = rows._replace(first_bin=None)
        if variation.order is not None:
            moved = [p._replace(order=max(variation.order, KINDS[p.kind].terms)) for p in planes]
            pairs = zip(moved, planes, strict=True)
            planes = tuple(new if old.order == self.order > 0 else old for new, old in pairs)
        is_stretched = isinstance(variation.stretch, Tensor) or variation.stretch != 1
        fixed = None if is_stretched else spec.fixed_gaussian
        return dataclasses.replace(spec, rows=rows, planes=planes, fixed_gaussian=fixed)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        rewrap(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def __repr__(self) -> str:
        # The children are plumbing; one line of settings says more.
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        pooling = f", estimator=pooled, pool_width={self.spec.pool_width:g}" * (
            self.estimator == "pooled"
        )
        return (
            f"order={self.order}, {self.bank_repr()}, rows={len(self.axis.original)}, "
            f"gradient={'stable' if self.spec.stable else 'exact'}, "
            f"backend={self.backend}{pooling}"
        )

    def bank_repr(self) -> str:
        raise NotImplementedError
