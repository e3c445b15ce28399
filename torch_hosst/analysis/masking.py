"""The part of a signal under a weight on its squeezed plane, for a fixed or an adaptive window.

An adaptive plane is undone from the longest width down. Each takes its share of what the longer
ones left, so the parts under masks that sum to 1 sum to the signal.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_hosst.analysis.blocks import BlockSlicer
from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.resynthesis import check_not_empty, resynthesise
from torch_hosst.functional.adaptive.blend import Weights
from torch_hosst.functional.banks.framing import Framing

Read = Callable[[BlockSlicer], Tensor]
Weigh = Callable[[Tensor, Read, Fourier], Tensor]


@dataclasses.dataclass
class _Share:
    """One width's part in a layer with this `framing`. The shortest has no `weights`."""

    analysis: Fourier
    framing: Framing
    weights: Weights | None
    weigh: Weigh

    def _samples(self, start: int, stop: int) -> range:
        """From the centre of the layer's frame 0 to those of this width's frames."""
        hop, first = self.analysis.framing.hop_length, self.framing.first_centre
        return range(start * hop - first, stop * hop - first, hop)

    def whole(self, frequency: Tensor, start: int, stop: int) -> Tensor:
        if self.weights is None:
            return torch.ones_like(frequency)
        at = self._samples(start, stop)
        samples = torch.arange(at.start, at.stop, at.step, device=frequency.device)
        cycles = frequency.reshape(-1, *frequency.shape[-2:]) / self.analysis.n_fft
        return self.weights.at(samples, cycles).view_as(frequency)

    def kept(self, frequency: Tensor, start: int, stop: int) -> Tensor:
        def read(columns: BlockSlicer) -> Tensor:
            return columns.between(self._samples(start, stop), self.framing.hop_length, frequency)

        bins = frequency * (self.framing.n_fft / self.analysis.n_fft)
        return self.weigh(bins, read, self.analysis) * self.whole(frequency, start, stop)


def masked(
    layer: Any, x: Tensor, weigh: Weigh, *, analytic: bool = False, share_weights: bool = False
) -> Tensor:
    """`resynthesise` for an `FSSTN`.

    `weigh` gets each coefficient's destination in the layer's bins, `(..., frames, bins)`; a
    function that takes those frames from a slicer of the layer's; and the analysis in use.
    """
    if layer.adaptive is None:

        def fixed(frequency: Tensor, start: int, stop: int) -> Tensor:
            return weigh(frequency, lambda columns: columns(start, stop), layer.bank)

        return resynthesise(
            layer.bank, layer.stft_spec, x, fixed, analytic=analytic, share_weights=share_weights
        )
    check_not_empty(x)
    weights = [None, *layer.adaptive.weights(*Frames(x).padded_items(layer.framing))[0]]
    total: Any = 0
    for analysis, weight in list(zip(layer.adaptive.inverses, weights, strict=True))[::-1]:
        share = _Share(analysis, layer.framing, weight, weigh)
        total = total + resynthesise(
            analysis, analysis.spec, x, share.kept, analytic=analytic, share_weights=share_weights
        )
        if weight is not None:
            x = x - resynthesise(
                analysis, analysis.spec, x, share.whole, share_weights=share_weights
            )
    return total
