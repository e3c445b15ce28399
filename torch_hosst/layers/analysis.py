"""What the fused layers share: frames, windows, rows and a back end."""

import dataclasses
import math
import re
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.functional.coefficient import KINDS
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.planes import Spec, with_padding
from torch_hosst.kernels import can_pad, choose, run_planes
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.fine_rows import FineRows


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

    @property
    def frequencies(self) -> Tensor:
        """`(freq,)`: the rows in Hz, ascending."""
        return self.axis.value.clone()

    def times(self, length: int) -> Tensor:
        """`(frames,)`: the frame centres in seconds, for a signal of `length` samples."""
        return self.framing.times(_checks.whole_number("length", length, 0)).to(self.axis.value)


class Analysis(Framed):
    """Base of the layers that turn a waveform into planes.

    A subclass for each bank sets the attributes, and each layer then defines `finish`. `nodes` are
    the rows in the bank's bins, with one more at each end.
    """

    spec: Spec
    nodes: Constant
    fine: FineRows | None = None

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

    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames are valid for items of `lengths` samples."""
        return self.framing.valid_frames(torch.as_tensor(lengths))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Analyse `x` of shape `(..., time)`.

        With `lengths`, the valid samples of each item in a padded batch, every item comes out as
        it would alone, followed by frames of zeros.
        """
        return self.analyse(x, lengths, None)

    def analyse(self, x: Tensor, lengths: Tensor | None, variation: Variation | None) -> Tensor:
        """`forward`, with the settings varied for this call."""
        x, lengths = self.checked_input(x, lengths)
        if lengths is None:
            return self.from_padded(x, variation, bare=True)
        out = self.from_padded(self.framing.pad(x, lengths), variation)
        return self.without_padding(out, lengths)

    def checked_input(self, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        x = self.framing.waveform(x)
        if lengths is not None:
            lengths = _checks.item_lengths(lengths, x)
        self.check_size(x, self.spec)
        return x, lengths

    def without_padding(self, out: Tensor, lengths: Tensor | None) -> Tensor:
        """`(..., frames)` with zeros beyond each item's end."""
        if lengths is None:
            return out
        valid = torch.arange(out.shape[-1], device=out.device) < self.frame_lengths(lengths)
        for _ in range(out.ndim - valid.ndim):
            valid = valid.unsqueeze(-2)
        return torch.where(valid, out, 0)

    def from_padded(
        self, padded: Tensor, variation: Variation | None = None, *, bare: bool = False
    ) -> Tensor:
        """The output for every whole frame of `(..., samples)`, yet to be padded if `bare`."""
        return self.finish(self.planes(padded, self.spec, variation, bare=bare))

    def finish(self, planes: Tensor) -> Tensor:
        """From `(..., frames, columns)` to the layer's output, each frame on its own."""
        raise NotImplementedError

    def check_streams(self) -> None:
        """Raise if a frame depends on samples outside it."""

    def check_size(self, x: Tensor, spec: Spec) -> None:
        self.framing.check_size(x, spec.columns, "the result", "lower f_max, or use Stream")

    def planes(
        self, padded: Tensor, spec: Spec, variation: Variation | None = None, *, bare: bool = False
    ) -> Tensor:
        """Run the back end: `(..., samples)`, padded unless `bare`, to `(..., frames, columns)`."""
        nodes = self.nodes.forward(padded)  # A module's own call shows on a short clip.
        counts, fine = None if spec is self.spec else spec.counts, self.fine
        stretch: Tensor | float = 1.0
        if spec.rows != self.spec.rows:  # the bank's bins, which need no nodes
            nodes, fine = nodes.new_zeros(spec.rows.count + 2), None
        if variation is not None:
            # Moving the rows the opposite way is the same as moving the estimates.
            spec, nodes = self._varied(spec, variation), self.moved_back(nodes, variation)
            counts, stretch = spec.counts, variation.stretch
        if fine is not None:
            fine = fine.suited_to(spec, (variation or Variation()).bounds)
            spec = fine.paged
        if bare and self._leaves_padding(padded):
            spec = with_padding(spec.key, True)
        elif bare:
            padded = self.framing.pad(padded)
        *batch, samples = padded.shape
        parts = torch.view_as_real(padded.resolve_conj()) if padded.is_complex() else padded
        signal = parts.reshape(math.prod(batch), samples, 2 if padded.is_complex() else 1)
        out = run_planes(signal, *self.windows(padded, counts, stretch), nodes, spec, self.backend)
        out = out if fine is None else fine.filled(out, nodes)
        return out if len(batch) == 1 else out.reshape(*batch, *out.shape[1:])

    def _leaves_padding(self, x: Tensor) -> bool:
        if torch.compiler.is_compiling() or choose(self.backend, x.device) != "numba":
            return False
        return can_pad(self.framing, x.device)

    def windows(
        self, like: Tensor, counts: tuple[int, int] | None, stretch: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """`windows` and `unit` of `compute_planes`, in the precision of `like`."""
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
        return dataclasses.replace(spec, rows=rows, planes=planes)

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
