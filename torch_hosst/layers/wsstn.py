"""The wavelet synchrosqueezing transform of any order."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import Backend, Binning, EstimatorName, Gradient, PadMode, WaveletLike
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.blocks import BlockSlicer
from torch_hosst.analysis.columns import filtered_apart, mask_columns, summed_columns
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.heads import ComplexPlane
from torch_hosst.analysis.settings import Settings
from torch_hosst.analysis.wavelet import WaveletAnalyser
from torch_hosst.functional.banks.wavelets import total_response
from torch_hosst.functional.devices import as_precise_as, block_size
from torch_hosst.functional.scatter.grids import Rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.layers.transform import WaveletTransform

_BLOCK = 2**21, 2**25  # cells of the plane at a time, on a CPU and elsewhere
_SHORTEST_BLOCK = 16  # A block is no shorter than the wavelet's frame over this.


class WSSTN(WaveletTransform):
    """High-order wavelet synchrosqueezing: `(..., time)` to complex `(..., freq, frames)`.

    It is `FSSTN` with a window for each row, of sigma = `cycles` / frequency, and so suits signals
    that span many octaves. Rows ascend from `f_min` in equal ratios. A column sums to the signal at
    its frame's centre, in its real part if one-sided, so the height of a ridge is the amplitude of
    its mode. Frames are those of `torch.stft`: `1 + time // hop_length` of them.

    Args:
        order: From 1 to 16. Higher orders follow faster modulation, and suffer more from noise.
        hop_length: Samples between frames.
        cycles: 1 to 64, of a row's frequency in its sigma. Modes stay apart if their frequencies
            differ by a share of 1 / `cycles` or more; fewer follow faster changes.
        voices: Rows to an octave.
        f_min: The lowest row in Hz. None means 8 octaves below half the sample rate, or as many
            more as leave 4 below `f_max`.
        f_max: No row lies above this, in Hz, nor above half the sample rate. The rest is dropped.
        wavelet: Either "morlet", which is the Gaussian window; "morse", with a gamma of 3; or
            `("morse", gamma)`. A Morse wavelet has the same bandwidth, and no response at 0 Hz.
        learn_cycles: Make the cycles a parameter, from about half to three times their start.

    The other arguments are as for `FSSTN`.

    Example:
        >>> t = torch.arange(4000) / 1000
        >>> wsst = WSSTN(2, sample_rate=1000, f_min=2, hop_length=100)
        >>> tfr = wsst(3 * torch.cos(2 * torch.pi * 8 * t) + torch.cos(2 * torch.pi * 256 * t))
        >>> tfr.shape
        torch.Size([255, 41])
        >>> size, rows = tfr[:, 20].abs().topk(2)
        >>> wsst.frequencies[rows].tolist(), size.round(decimals=2).tolist()
        ([8.0, 256.0], [3.0, 1.0])
    """

    @keeps_arguments
    def __init__(
        self,
        order: int = 2,
        *,
        sample_rate: float = 1.0,
        hop_length: int = 1,
        cycles: float = 3.0,
        voices: int = 32,
        f_min: float | None = None,
        f_max: float | None = None,
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = None,
        wavelet: WaveletLike = "morlet",
        learn_cycles: bool = False,
        onesided: bool = True,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        binning: Binning = "soft",
        threshold: float = 0.0,
        backend: Backend = "auto",
    ) -> None:
        settings = Settings.among(locals())
        with _checks.first_argument(order, has_n_fft=False):
            order = _checks.order(order)
        super().__init__(WaveletAnalyser((Plane("complex", order),), settings), ComplexPlane())
        bins = len(self.spec.axis.bins)
        on_bins = dataclasses.replace(self.spec, rows=Rows(bins, 0, 0.0, bins - 1.0))
        self.shift_spec = dataclasses.replace(on_bins, planes=(Plane("shift", self.order),))
        self.cwt_spec = dataclasses.replace(on_bins, planes=(Plane("complex", 0),), threshold=0.0)
        dense = dataclasses.replace(self.framing, hop_length=1, center=True)
        self.dense_spec = dataclasses.replace(self.spec, framing=dense)

    def _at_rows(self, x: Tensor, spec: Spec) -> Tensor:
        """A plane on the bank's bins, at the rows alone: `(..., frames, freq, width)`."""
        x = self.framing.waveform(x)
        self.bank.check_size(x, spec)
        plane = torch.unflatten(self.bank(Frames(x), spec), -1, (-1, spec.planes[0].width))
        index = self.bank.nodes(x)[1:-1].long()
        if not self.framing.onesided:
            index = torch.cat([spec.rows.count - 1 - index.flip(0), spec.rows.count + index])
        return plane.index_select(-2, index)

    def cwt(self, x: Tensor) -> Tensor:
        """The wavelet transform before it is squeezed: complex `(..., freq, frames)`.

        A tone at a row's frequency has its own amplitude and phase in that row.
        """
        plane, wavelet = self._at_rows(x, self.cwt_spec), self.filters.wavelet
        gain = total_response(wavelet.gamma, self.filters.cycles_like(plane), wavelet.octaves)
        return torch.view_as_complex(plane * gain).mT

    def instantaneous_frequency(self, x: Tensor) -> Tensor:
        """The estimate in Hz for every coefficient of `cwt`: `(..., freq, frames)`.

        Where it is undefined, as in silence, it is the row's own frequency. Beside a pole of the
        estimator it can lie outside the band.
        """
        shift, hertz = self._at_rows(x, self.shift_spec)[..., 0], self.axis(x)
        return (hertz + hertz.abs() * self.filters.wavelet.octaves.growth * shift).mT

    def inverse(self, tfr: Tensor, length: int | None = None) -> Tensor:
        """The sum over frequency: `(..., freq, frames)` to `(..., length)`.

        It returns what lies between the lowest row and the highest. It gives one sample for each
        frame, so it needs `hop_length=1` and `center=True`; at other hops use `filter`.
        """
        return summed_columns(self.bank, tfr, length)

    def filter(self, x: Tensor, mask: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The part of `x` under a mask on the squeezed plane, as a waveform of the same length.

        The plane is made at every sample, a block at a time, and summed under the mask, which is
        interpolated between frames. So this works at any hop, and costs what a hop of 1 does. It
        is differentiable in `x` and in `mask`.

        Args:
            x: `(..., time)`.
            mask: boolean, real or complex, and broadcastable with `(..., freq, frames)`.
            lengths: of a padded batch. Each item comes out as it would alone, followed by zeros.
        """
        x = self.framing.waveform(x)
        if lengths is not None:
            return filtered_apart(self, x, mask, lengths)
        columns, hop = mask_columns(self.bank, x, mask), self.hop_length

        def weigh(start: int, stop: int) -> Tensor:
            first, lead = divmod(start - self.framing.first_centre, hop)
            near = as_precise_as(columns(first, first + (lead + stop - start - 1) // hop + 2), x)
            steps = torch.arange(lead, lead + stop - start, device=x.device)
            before, after = (near.index_select(-2, steps // hop + k) for k in (0, 1))
            return before.lerp(after, (steps % hop).to(near)[:, None] / hop)

        return self._real(self.resynthesise(x, weigh))

    def band(self, x: Tensor, f_min: float, f_max: float) -> Tensor:
        """The part of `x` in the rows from `f_min` to `f_max` Hz, as a waveform.

        Example:
            >>> t = torch.arange(1000) / 1000
            >>> low, high = torch.sin(2 * torch.pi * 50 * t), torch.sin(2 * torch.pi * 200 * t)
            >>> kept = WSSTN(sample_rate=1000).band(low + high, 150, 250)
            >>> torch.allclose(kept[200:800], high[200:800], atol=1e-2)
            True
        """
        if not f_min < f_max:
            raise ValueError(f"f_min must be below f_max, got {f_min} and {f_max}")
        x = self.framing.waveform(x)
        inside = (self.axis(x) >= f_min) & (self.axis(x) <= f_max)
        return self._real(self.resynthesise(x, lambda *_: inside))

    def _real(self, analytic: Tensor) -> Tensor:
        return analytic.real if self.framing.onesided else analytic

    def resynthesise(self, x: Tensor, weigh: Callable[[int, int], Tensor]) -> Tensor:
        """The weighted sum over the rows at every sample: the analytic signal, if one-sided.

        `weigh` goes from the start and stop of some samples to `(..., samples, freq)`, and may
        add leading axes. `x` is already checked.
        """
        framing, length = self.dense_spec.framing, x.shape[-1]
        padded, items = framing.pad(x), max(1, x.numel() // length)
        room = block_size(x, *_BLOCK) // (items * len(self.axis.original))
        step = max(room, framing.n_fft // _SHORTEST_BLOCK)
        dataclasses.replace(framing, center=False).check_size(
            padded[..., : framing.n_fft + step], 4 * self.spec.columns, "a block", "or raise f_min"
        )
        pieces, samples = [], BlockSlicer(padded, -1, step + framing.n_fft)
        for start in range(0, length, step):
            stop = min(start + step, length)
            block = samples(start, stop + framing.n_fft - 1)
            plane = self.bank(Frames(block, is_padded=True), self.dense_spec)
            pieces.append((self.head.finish(plane).mT * weigh(start, stop)).sum(-1))
        return torch.cat(pieces, -1)
