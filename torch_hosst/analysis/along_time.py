"""The analyser that squeezes along time, and where each of its coefficients goes."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosst.analysis.analyser import Analyser
from torch_hosst.analysis.blocks import BlockSlicer
from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.settings import Settings
from torch_hosst.analysis.time_squeezer import (
    LEARNT_RANGE,
    PER_SIGMA,
    Columns,
    TimeSqueezer,
    context_for,
    planned_widths,
)
from torch_hosst.functional.banks.windows import window_shape
from torch_hosst.functional.scatter.grids import plan_rows
from torch_hosst.functional.statement.coefficient import Plane


class AlongTime(Analyser):
    """Its one plane comes as complex `(..., frames, rows)`.

    Attributes:
        stft: has its frames, rows and window. The way back to a waveform goes through that, on
            all the bins and at a hop of its own, as `stft_spec` says.
    """

    def __init__(self, order: int, settings: Settings) -> None:
        super().__init__()
        if window_shape(settings.window) is not None:
            raise ValueError(
                f"squeezing along time needs window='gaussian', got {settings.window!r}"
            )
        if isinstance(settings.sigma, str | tuple):
            raise ValueError(
                "an adaptive window blends planes squeezed along frequency; give one sigma"
            )
        plane = Plane("complex", order)
        self.stft = Fourier((plane,), settings, learnt_range=LEARNT_RANGE)
        spec, window, backend = self.stft.spec, self.stft.window, settings.backend
        framing, n_fft = spec.framing, spec.framing.n_fft
        low, high = planned_widths(window.initial, settings.learn_sigma)
        widths = low, min(high, max(window.widest, window.initial))
        are_bins = spec.rows.first_bin is not None
        rows = self.stft.nodes.original[1:-1] / n_fft, n_fft if are_bins else None
        self.squeezer = TimeSqueezer(plane, spec, *rows, framing.hop_length, widths, backend)
        self.context = context_for(self.squeezer, framing)

        hop, bins = max(1, int(low / PER_SIGMA)), plan_rows(framing, None, None, None)[0]
        dense = dataclasses.replace(framing, hop_length=hop, center=True)
        dense = dense if framing.center else dataclasses.replace(dense, pad_mode="constant")
        self.stft_spec = dataclasses.replace(
            spec, framing=dense, rows=bins, planes=(Plane("complex", 0),), threshold=0.0
        )
        rows = framing.bin_indices(torch.float64, "cpu") / n_fft, n_fft
        self.shifts = TimeSqueezer(Plane("shift", order), spec, *rows, hop, widths, backend)

    @property
    def bank(self) -> Fourier:
        return self.stft

    def forward(self, frames: Frames) -> Tensor:
        x, variation, bank, framing = frames.signal, frames.variation, self.stft, self.stft.framing
        sigma, plane, cycles = bank.window.samples(x), None, None
        if variation is not None:
            sigma = sigma * variation.stretch
            plane = Plane("complex", variation.order or self.order)
            if variation.moves:
                cycles = bank.moved_back(bank.nodes(x), variation)[..., 1:-1] / bank.n_fft
        where = *frames.padded_items(framing), framing, frames.counts(framing)
        out = self.squeezer.on_frames(*where, sigma, plane, cycles)
        return out.reshape(*x.shape[:-1], *out.shape[1:]).mT

    def destinations(self, x: Tensor) -> Callable[[int, int], Tensor]:
        """From a start and a stop among the frames of `stft_spec` to `(..., frames, bins)`.

        That is how many samples after its frame's centre each coefficient of `x` lands.
        """
        padded, shifts = Frames(x).padded_items(self.stft.framing)[0], self.shifts
        padded = padded.where(padded.isfinite(), 0)
        samples = BlockSlicer(padded, -1, 2**16)

        def delays(start: int, stop: int) -> Tensor:
            low, high = (at * shifts.hop + self.stft.framing.margin for at in (start, stop))
            first = min(max(low - shifts.reach, 0), padded.shape[-1] - 1)
            piece = samples(first, min(max(high + shifts.reach, first + 1), padded.shape[-1]))
            shift = shifts(piece, Columns(low - first, stop - start), self.stft.window.samples(x))
            shift = shift.where(shift.abs() < shifts.delays.farthest, 0) * -shifts.step
            return shift.mT.reshape(*x.shape[:-1], stop - start, -1)

        return delays
