"""From frames to planes. A `FilterBank` calls the kernels, and the other analysers build on one."""

import dataclasses
import math

import torch
from torch import Tensor, nn

from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.fine_rows import FineRows
from torch_hosst.analysis.frames import Frames, Variation
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.statement.coefficient import KINDS
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels import pad_or_defer, run_planes


def as_batch(x: Tensor) -> Tensor:
    """`(..., samples)` as the kernels take it: `(batch, samples, parts)`."""
    *batch, samples = x.shape
    parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    return parts.reshape(math.prod(batch), samples, 2 if x.is_complex() else 1)


class Analyser(nn.Module):
    """Its `forward` takes `Frames`, and gives their planes side by side: `(..., frames, columns)`.

    Attributes:
        context: the samples beyond each end of a frame on which it depends.
    """

    context = 0

    @property
    def bank(self) -> "FilterBank":
        """The one whose frames, rows and window this has."""
        raise NotImplementedError

    @property
    def columns(self) -> int:
        """The real numbers in one frame of the result."""
        spec = self.bank.spec
        return spec.columns // spec.rows.count * len(self.bank.axis.original)

    @property
    def order(self) -> int:
        """The highest order in use."""
        return max([plane.order for plane in self.bank.spec.planes])

    def extra_repr(self) -> str:
        return self.bank.extra_repr()


class FilterBank(Analyser):
    """One pass over a bank of windows, which are a subclass's to make.

    Attributes:
        spec: what the back end computes.
        axis: the rows in Hz.
        nodes: the rows in the bank's bins, with one more at each end.
        fine: how to fill rows that are finer than the bins, if there are any.
    """

    def __init__(
        self, spec: Spec, hertz: Tensor, nodes: Tensor, fine: FineRows | None, backend: str
    ) -> None:
        super().__init__()
        self.spec, self.fine, self.backend = spec, fine, backend
        self.framing: Framing = spec.framing
        self.axis, self.nodes = Constant(hertz), Constant(nodes)

    @property
    def bank(self) -> "FilterBank":
        return self

    def forward(self, frames: Frames, spec: Spec | None = None) -> Tensor:
        """The planes of its own spec, or of another on the same windows."""
        x, variation, spec = frames.signal, frames.variation, spec or self.spec
        nodes, fine = self.nodes.forward(x), self.fine  # This saves the cost of `Module.__call__`.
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
        if frames.span is not None:
            x = frames.span.within(x, self.framing)
        if not frames.is_padded:
            x, spec = pad_or_defer(x, frames.lengths, spec, self.backend)
        windows = self.windows(x, spec.layout.counts, stretch)
        out = run_planes(as_batch(x), *windows, nodes, spec, self.backend)
        out = out if fine is None else fine.filled(out, nodes)
        return out if x.ndim == 2 else out.reshape(*x.shape[:-1], *out.shape[1:])

    def windows(
        self, like: Tensor, counts: tuple[int, int] | None, stretch: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """`windows` and `bins_per_radian` of `compute_planes`, in the precision of `like`."""
        raise NotImplementedError

    def moved_back(self, nodes: Tensor, variation: Variation) -> Tensor:
        """The frequencies, in bins, that the variation takes to `nodes`; perhaps for each item."""
        raise NotImplementedError

    def check_size(self, x: Tensor, spec: Spec) -> None:
        self.framing.check_size(x, spec.columns, "the result", "lower f_max, or use Stream")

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
