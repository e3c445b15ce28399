"""The channel "impulses": energy squeezed along time, on a feature layer's rows and frames."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst.functional.banks.fourier import mirror_weights
from torch_hosst.functional.devices import in_full
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.layers.along_time import TimeSqueezer, context_for, item_frames, planned_widths
from torch_hosst.layers.analysis import Variation
from torch_hosst.layers.stream import FrameRange


class ImpulsePlane(nn.Module):
    """A steady signal gets the energy that it has in the plain spectrogram.

    `parts` has the cycles a sample of some rows, their `n_fft` if they are bins, and their sigma.
    """

    def __init__(self, layer: Any, order: int, parts: list[Any], is_learnt: bool) -> None:
        super().__init__()
        self.order, plane, hop = order, Plane("energy", order), layer.hop_length
        squeezers = []
        for cycles, n_fft, sigma in parts:
            rows, widths = (cycles, n_fft), planned_widths(sigma, is_learnt)
            squeezers.append(TimeSqueezer(plane, layer.spec, *rows, hop, widths, layer.backend))
        self.squeezers: Any = nn.ModuleList(squeezers)
        self.context = max(context_for(each, layer.framing) for each in squeezers)

    def energy(self, squeezer: Any, where: Any, sigma: Tensor, order: int, cycles: Any) -> Tensor:
        """`(items, rows, frames)`, under a window whose sum is 1."""
        out = squeezer.on_frames(*where, sigma, Plane("energy", order), cycles)
        return out / (squeezer.step * squeezer.hop)

    def on_rows(self, layer: Any, where: Any, variation: Variation, order: int) -> Tensor:
        raise NotImplementedError

    def forward(
        self,
        layer: Any,
        x: Tensor,
        lengths: Tensor | None,
        variation: Variation | None,
        is_padded: bool,
        span: FrameRange | None,
    ) -> Tensor:
        """`(..., frames, rows)`."""
        padded, whole = layer.padded_items(x, lengths, is_padded)
        where = padded, span or whole, layer.framing, item_frames(layer.framing, lengths, x)
        variation = variation or Variation()
        out = self.on_rows(layer, where, variation, variation.order or self.order).mT
        return out.reshape(*x.shape[:-1], *out.shape[1:])


class FourierImpulses(ImpulsePlane):
    """Under a Gaussian of the layer's sigma, or of its middle width if that adapts."""

    def __init__(self, layer: Any, order: int) -> None:
        window, n_fft = layer.window, layer.n_fft
        share = math.sqrt(layer.sigma[0] / layer.sigma[-1]) if layer.adaptive else 1.0
        cycles = layer.framing.bin_indices(torch.float64, "cpu") / n_fft
        parts = [(cycles, n_fft, share * window.initial)]
        super().__init__(layer, order, parts, window.sigma_logit is not None)
        self.share = share

    def on_rows(self, layer: Any, where: Any, variation: Variation, order: int) -> Tensor:
        x = where[0]
        sigma = layer.window.samples(x) * variation.stretch * self.share
        out = self.energy(self.squeezers[0], where, sigma, order, None)
        nodes = layer.moved_back(layer.nodes(x), variation)[..., None]
        bins = layer.framing.bin_indices(out.dtype, x.device)
        twins = mirror_weights(layer.framing, out.dtype, x.device)
        out = out * ((sigma[..., None] * twins / layer.n_fft).square() / self.share)[..., None]
        if layer.spec.rows.first_bin is not None and not variation.moves:
            return out.narrow(
                1, layer.spec.rows.first_bin - layer.framing.first_bin, layer.spec.rows.count
            )
        below, own, above = nodes[..., :-2, :], nodes[..., 1:-1, :], nodes[..., 2:, :]
        shares = ((bins - below) / (own - below)).minimum((above - bins) / (above - own))
        if layer.fine is not None:  # Rows between the bins are interpolated.
            shares = shares.where(above - below >= 2, 1 - (bins - own).abs())
        return in_full(torch.matmul, shares.clamp(min=0), out)


class WaveletImpulses(ImpulsePlane):
    """Each octave has one Gaussian, as long as the wavelet in its middle."""

    def __init__(self, layer: Any, order: int) -> None:
        sides = (layer.axis.original / layer.sample_rate).split(layer.spec.rows.count)
        octaves = [each for side in sides for each in side.split(layer.voices)]
        periods = [float((each[0] * each[-1]).rsqrt()) for each in octaves]
        parts = [
            (c, None, layer.filters.initial * p) for c, p in zip(octaves, periods, strict=True)
        ]
        super().__init__(layer, order, parts, layer.filters.cycles_logit is not None)
        self.periods, bins_in_a_row = periods, float(layer.nodes.original.diff()[0])
        self.gain = (layer.filters.gain * layer.spec.octaves.growth) ** 2 * bins_in_a_row

    def on_rows(self, layer: Any, where: Any, variation: Variation, order: int) -> Tensor:
        x, scale, octaves = where[0], variation.scale, []
        cycles = layer.filters.cycles_like(x) * variation.stretch
        for squeezer, period in zip(self.squeezers, self.periods, strict=True):
            rows = None
            if variation.moves:
                rows = squeezer.cycles(x) / (scale[:, None] if isinstance(scale, Tensor) else scale)
            octaves.append(self.energy(squeezer, where, cycles * period, order, rows))
        # A tone's wavelets sum to its amplitude, so each is the lower the fewer cycles it has.
        return torch.cat(octaves, 1) * (self.gain * cycles.square())[..., None, None]
