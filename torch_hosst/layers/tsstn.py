"""The time-reassigned synchrosqueezing transform of any order."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosst._signatures import takes
from torch_hosst.functional.banks.windows import ROOT_2PI, window_shape
from torch_hosst.functional.scatter.grids import plan_rows
from torch_hosst.functional.scatter.squeeze import gather, place_on_bins
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.layers.adaptive.widths import checked_sigma
from torch_hosst.layers.along_time import (
    PER_SIGMA,
    Columns,
    TimeSqueezer,
    context_for,
    item_frames,
    planned_widths,
)
from torch_hosst.layers.analysis import Variation
from torch_hosst.layers.blocks import BlockSlicer
from torch_hosst.layers.columns import complex_plane, filtered_apart, mask_at, mask_columns
from torch_hosst.layers.fourier import FourierAnalysis
from torch_hosst.layers.options import Fourier, Threshold
from torch_hosst.layers.resynthesis import resynthesise
from torch_hosst.layers.stream import FrameRange


class _Options(Threshold, Fourier):
    order: int = dataclasses.field(default=4, kw_only=False)
    """From 1 to 16. Higher orders follow a more curved delay, and suffer more from noise."""
    pool_width: float = 1.0
    """How far pooling reaches along time, in units of 0.4 sigma. Wider is steadier in noise, and
    narrower keeps closer impulses apart."""
    binning: str = "soft"
    """With "soft" a value is shared between the nearest columns; "hard" takes the nearest alone."""
    pad_mode: str = "constant"  # Reflection would double an impulse near an end.
    grid: object | None = None
    """Ascending frequencies in Hz at which to have rows, in place of the STFT's bins."""
    hop_length: int | None = None
    """Samples between columns; no impulse is missed at any. None means a quarter of `n_fft`."""
    sigma: float | None = None
    """The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by default.
    Narrower separates closer impulses, and wider follows a more dispersed one."""
    window: str = "gaussian"
    """Only the Gaussian has the same shape in frequency as in time, which this transform needs."""
    learn_sigma: bool = False
    """Make sigma a parameter, from a third to three times its start, as far as the frame holds."""


class TSSTN(FourierAnalysis):
    """Synchrosqueezing along time: `(..., time)` to complex `(..., freq, frames)`.

    Each STFT coefficient moves along time to the group delay of the impulse that it belongs to, so
    clicks, impacts and dispersed pulses become thin lines (He and colleagues, 2019; Fourer and
    Auger, 2019). Order N is exact for a pulse whose spectrum's phase and log-amplitude are
    polynomials of degree N over a band of 1 / sigma.

    The axes are those of `FSSTN`. The row at f Hz sums to the signal's Fourier transform, which is
    the sum of x[n] exp(-2 pi i f n / sample_rate), so a click of 1 has the height 1 in every row.

    Example:
        >>> x = torch.zeros(1000)
        >>> x[300] = 1
        >>> tsst = TSSTN(4, n_fft=128, hop_length=10)
        >>> tfr = tsst(x)
        >>> tfr.shape, torch.allclose(tfr[:, 30].abs(), torch.ones(65), atol=1e-3)
        (torch.Size([65, 101]), True)
    """

    @takes(_Options)
    def __init__(self, options: _Options) -> None:
        if window_shape(options.window) is not None:
            raise ValueError(
                f"squeezing along time needs window='gaussian', got {options.window!r}"
            )
        if options.sigma is not None and not isinstance(
            checked_sigma("sigma", options.sigma), float
        ):
            raise ValueError(
                "an adaptive window blends planes squeezed along frequency; give one sigma"
            )
        super().__init__((Plane("complex", options.order),), options)
        framing, widths = self.framing, planned_widths(self.window.initial, options.learn_sigma)
        self.window.confine(*widths)
        n_fft, widths = (
            framing.n_fft,
            (widths[0], min(widths[1], max(self.window.widest, self.window.initial))),
        )
        are_bins = self.spec.rows.first_bin is not None
        rows = self.nodes.original[1:-1] / n_fft, n_fft if are_bins else None
        self.squeezer = TimeSqueezer(
            self.spec.planes[0], self.spec, *rows, self.hop_length, widths, self.backend
        )
        self.context = context_for(self.squeezer, framing)

        # The way back to a waveform goes through an STFT on all the bins, at a hop of its own.
        hop, bins = max(1, int(widths[0] / PER_SIGMA)), plan_rows(framing, None, None, None)[0]
        dense = dataclasses.replace(framing, hop_length=hop, center=True)
        dense = dense if framing.center else dataclasses.replace(dense, pad_mode="constant")
        self.stft_spec = dataclasses.replace(
            self.spec, framing=dense, rows=bins, planes=(Plane("complex", 0),), threshold=0.0
        )
        rows = framing.bin_indices(torch.float64, "cpu") / n_fft, n_fft
        self.shifts = TimeSqueezer(
            Plane("shift", options.order), self.spec, *rows, hop, widths, self.backend
        )

    def windows(
        self, like: Tensor, counts: tuple[int, int] | None, stretch: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """In plain torch, since the kernel for a learnt window does not know of `confine`."""
        windows, width = self.window(like, counts, stretch)
        return windows, self.n_fft / ROOT_2PI / width

    def output_of(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        variation: Variation | None = None,
        *,
        is_padded: bool = False,
        span: FrameRange | None = None,
    ) -> Tensor:
        padded, whole = self.padded_items(x, lengths, is_padded)
        sigma, plane, cycles = self.window.samples(x), None, None
        if variation is not None:
            sigma, plane = (
                sigma * variation.stretch,
                Plane("complex", variation.order or self.order),
            )
            if variation.moves:
                cycles = self.moved_back(self.nodes(x), variation)[..., 1:-1] / self.n_fft
        frames = span or whole, self.framing, item_frames(self.framing, lengths, x)
        out = self.squeezer.on_frames(padded, *frames, sigma, plane, cycles)
        return out.reshape(*x.shape[:-1], *out.shape[1:])

    def finish(self, planes: Tensor) -> Tensor:
        return complex_plane(planes)

    def destinations(self, x: Tensor) -> Callable[[int, int], Tensor]:
        """From a start and a stop among the frames of `stft_spec` to `(..., frames, bins)`.

        That is how many samples after its frame's centre each coefficient of `x` lands.
        """
        padded, shifts = self.padded_items(x)[0], self.shifts
        padded = padded.where(padded.isfinite(), 0)
        samples = BlockSlicer(padded, -1, 2**16)

        def delays(start: int, stop: int) -> Tensor:
            low, high = (at * shifts.hop + self.framing.margin for at in (start, stop))
            first = min(max(low - shifts.reach, 0), padded.shape[-1] - 1)
            piece = samples(first, min(max(high + shifts.reach, first + 1), padded.shape[-1]))
            shift = shifts(piece, Columns(low - first, stop - start), self.window.samples(x))
            shift = shift.where(shift.abs() < shifts.delays.farthest, 0) * -shifts.step
            return shift.mT.reshape(*x.shape[:-1], stop - start, -1)

        return delays

    def filter(self, x: Tensor, mask: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The part of `x` under a mask on the squeezed plane, as a waveform of the same length.

        Each STFT coefficient is weighed by the mask at the place that it moves to. This works at
        any hop, and is differentiable in `x` and in `mask`.

        Args:
            x: `(..., time)`.
            mask: boolean, real or complex, and broadcastable with `(..., freq, frames)`.
            lengths: of a padded batch. Each item comes out as it would alone, followed by zeros.

        Example:
            >>> x = torch.zeros(1000)
            >>> x[300], x[360] = 1, 2
            >>> tsst = TSSTN(2, n_fft=128, hop_length=10)
            >>> tsst.filter(x, tsst.times(1000) < 330)[[300, 360]].round(decimals=2).abs().tolist()
            [1.0, 0.0]
        """
        x, framing, hop = self.framing.waveform(x), self.framing, self.hop_length
        if lengths is not None:
            return filtered_apart(self, x, mask, lengths)
        columns, delays = mask_columns(self, x, mask), self.destinations(x)
        far = math.ceil(self.shifts.delays.farthest * self.shifts.step)

        def weigh(bins: Tensor, start: int, stop: int) -> Tensor:
            centres = [at * self.shifts.hop - framing.first_centre for at in (start, stop)]
            low, high = (centres[0] - far) // hop, (centres[1] + far) // hop + 2
            block = mask_at(self, columns(low, high), bins)
            since = (
                torch.arange(centres[0], centres[1], self.shifts.hop, device=x.device) - low * hop
            )
            places = (since[:, None] + delays(start, stop)) / hop
            places = places.expand(*block.shape[:-2], -1, -1).mT
            return gather(block.mT, place_on_bins(places, 0, high - low, self.spec.hard)).mT

        return resynthesise(self, self.stft_spec, x, weigh)
