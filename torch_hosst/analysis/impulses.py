"""The channel "impulses": energy squeezed along time, on a feature layer's rows and frames."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst.analysis.adaptive.analyser import Adaptive
from torch_hosst.analysis.analyser import Analyser, FilterBank
from torch_hosst.analysis.frames import Frames, Variation
from torch_hosst.analysis.time_squeezer import TimeSqueezer, context_for, planned_widths
from torch_hosst.functional.banks.fourier import mirror_weights
from torch_hosst.functional.devices import in_full
from torch_hosst.functional.statement.coefficient import Plane


class ImpulsePlane(nn.Module):
    """A steady signal gets the energy that it has in the plain spectrogram.

    `parts` has the cycles a sample of some rows, their `n_fft` if they are bins, and their sigma.
    """

    def __init__(self, bank: Any, order: int, parts: list[Any], is_learnt: bool) -> None:
        super().__init__()
        self.order, plane, hop = order, Plane("energy", order), bank.framing.hop_length
        squeezers = []
        for cycles, n_fft, sigma in parts:
            rows, widths = (cycles, n_fft), planned_widths(sigma, is_learnt)
            squeezers.append(TimeSqueezer(plane, bank.spec, *rows, hop, widths, bank.backend))
        self.squeezers: Any = nn.ModuleList(squeezers)
        self.context = max(context_for(each, bank.framing) for each in squeezers)

    def energy(self, squeezer: Any, where: Any, sigma: Tensor, order: int, cycles: Any) -> Tensor:
        """`(items, rows, frames)`, under a window whose sum is 1."""
        out = squeezer.on_frames(*where, sigma, Plane("energy", order), cycles)
        return out / (squeezer.step * squeezer.hop)

    def on_rows(self, bank: Any, where: Any, variation: Variation, order: int) -> Tensor:
        raise NotImplementedError

    def forward(self, bank: Any, frames: Frames) -> Tensor:
        """`(..., frames, rows)`."""
        where = *frames.padded_items(bank.framing), bank.framing, frames.counts(bank.framing)
        variation = frames.variation or Variation()
        out = self.on_rows(bank, where, variation, variation.order or self.order).mT
        return out.reshape(*frames.signal.shape[:-1], *out.shape[1:])


class FourierImpulses(ImpulsePlane):
    """Under a Gaussian of the layer's sigma, or of its middle width if that adapts."""

    def __init__(self, bank: Any, order: int, widths: Sequence[float]) -> None:
        window, n_fft = bank.window, bank.n_fft
        share = math.sqrt(widths[0] / widths[-1]) if widths else 1.0
        cycles = bank.framing.bin_indices(torch.float64, "cpu") / n_fft
        parts = [(cycles, n_fft, share * window.initial)]
        super().__init__(bank, order, parts, window.sigma_logit is not None)
        self.share = share

    def on_rows(self, bank: Any, where: Any, variation: Variation, order: int) -> Tensor:
        x = where[0]
        sigma = bank.window.samples(x) * variation.stretch * self.share
        out = self.energy(self.squeezers[0], where, sigma, order, None)
        nodes = bank.moved_back(bank.nodes(x), variation)[..., None]
        bins = bank.framing.bin_indices(out.dtype, x.device)
        twins = mirror_weights(bank.framing, out.dtype, x.device)
        out = out * ((sigma[..., None] * twins / bank.n_fft).square() / self.share)[..., None]
        if bank.spec.rows.first_bin is not None and not variation.moves:
            return out.narrow(
                1, bank.spec.rows.first_bin - bank.framing.first_bin, bank.spec.rows.count
            )
        below, centre, above = nodes[..., :-2, :], nodes[..., 1:-1, :], nodes[..., 2:, :]
        shares = ((bins - below) / (centre - below)).minimum((above - bins) / (above - centre))
        if bank.fine is not None:  # Rows between the bins are interpolated.
            shares = shares.where(above - below >= 2, 1 - (bins - centre).abs())
        return in_full(torch.matmul, shares.clamp(min=0), out)


class WaveletImpulses(ImpulsePlane):
    """Each octave has one Gaussian, as long as the wavelet in its middle."""

    def __init__(self, bank: Any, order: int) -> None:
        sides = (bank.axis.original / bank.framing.sample_rate).split(bank.spec.rows.count)
        octaves = [each for side in sides for each in side.split(bank.voices)]
        periods = [float((each[0] * each[-1]).rsqrt()) for each in octaves]
        parts = [(c, None, bank.filters.initial * p) for c, p in zip(octaves, periods, strict=True)]
        super().__init__(bank, order, parts, bank.filters.cycles_logit is not None)
        self.periods, bins_in_a_row = periods, float(bank.nodes.original.diff()[0])
        self.gain = (bank.filters.gain * bank.spec.octaves.growth) ** 2 * bins_in_a_row

    def on_rows(self, bank: Any, where: Any, variation: Variation, order: int) -> Tensor:
        x, scale, octaves = where[0], variation.scale, []
        cycles = bank.filters.cycles_like(x) * variation.stretch
        for squeezer, period in zip(self.squeezers, self.periods, strict=True):
            rows = None
            if variation.moves:
                rows = squeezer.cycles(x) / (scale[:, None] if isinstance(scale, Tensor) else scale)
            octaves.append(self.energy(squeezer, where, cycles * period, order, rows))
        # A tone's wavelets sum to its amplitude, so each is the lower the fewer cycles it has.
        return torch.cat(octaves, 1) * (self.gain * cycles.square())[..., None, None]


class WithImpulses(Analyser):
    """The planes of the `inner` analyser, and then one squeezed along time for each of `orders`."""

    def __init__(self, inner: Analyser, orders: Sequence[int]) -> None:
        super().__init__()
        self.inner, bank = inner, inner.bank
        widths = inner.widths if isinstance(inner, Adaptive) else ()
        self.impulses: Any = nn.ModuleList(
            FourierImpulses(bank, k, widths)
            if bank.spec.axis.is_uniform
            else WaveletImpulses(bank, k)
            for k in orders
        )
        self.context = max(each.context for each in (inner, *self.impulses))

    @property
    def bank(self) -> FilterBank:
        return self.inner.bank

    @property
    def columns(self) -> int:
        return self.inner.columns + len(self.impulses) * len(self.bank.axis.original)

    @property
    def order(self) -> int:
        return max(each.order for each in (self.inner, *self.impulses))

    def forward(self, frames: Frames) -> Tensor:
        late = [each(self.bank, frames) for each in self.impulses]
        return torch.cat([self.inner.forward(frames), *late], -1)

    def extra_repr(self) -> str:
        return self.inner.extra_repr()


def with_impulses(inner: Analyser, planes: Sequence[Plane]) -> Analyser:
    return WithImpulses(inner, [plane.order for plane in planes]) if planes else inner
