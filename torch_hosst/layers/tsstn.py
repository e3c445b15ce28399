"""The time-reassigned synchrosqueezing transform of any order."""

import math

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import Backend, Binning, EstimatorName, Gradient, PadMode, WindowName
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.along_time import AlongTime
from torch_hosst.analysis.columns import filtered_apart, mask_at, mask_columns
from torch_hosst.analysis.heads import ComplexPlane
from torch_hosst.analysis.resynthesis import resynthesise
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.scatter.squeeze import gather, place_on_bins
from torch_hosst.layers.transform import FourierTransform


class TSSTN(FourierTransform):
    """Synchrosqueezing along time: `(..., time)` to complex `(..., freq, frames)`.

    Each STFT coefficient moves along time to the group delay of the impulse that it belongs to, so
    clicks, impacts and dispersed pulses become thin lines (He and colleagues, 2019; Fourer and
    Auger, 2019). Order N is exact for a pulse whose spectrum's phase and log-amplitude are
    polynomials of degree N over a band of 1 / sigma.

    The axes are those of `FSSTN`. The row at f Hz sums to the signal's Fourier transform, which is
    the sum of x[n] exp(-2 pi i f n / sample_rate), so a click of 1 has the height 1 in every row.

    Args:
        order: From 1 to 16. Higher orders follow a more curved delay, and suffer more from noise.
        hop_length: Samples between columns; no impulse is missed at any. None means a quarter of
            `n_fft`.
        sigma: The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by
            default. Narrower separates closer impulses, and wider follows a more dispersed one.
        grid: Ascending frequencies in Hz at which to have rows, in place of the STFT's bins.
        pool_width: How far pooling reaches along time, in units of 0.4 sigma. Wider is steadier in
            noise, and narrower keeps closer impulses apart.
        window: Only the Gaussian has the same shape in frequency as in time, which this transform
            needs.
        learn_sigma: Make sigma a parameter, from a third to three times its start, as far as the
            frame holds.
        pad_mode: As for `FSSTN`, but zeros by default, since reflection would double an impulse.
        binning: With "soft" a value is shared between the nearest columns; "hard" takes the nearest
            alone.

    The other arguments are as for `FSSTN`.

    Example:
        >>> x = torch.zeros(1000)
        >>> x[300] = 1
        >>> tsst = TSSTN(4, n_fft=128, hop_length=10)
        >>> tfr = tsst(x)
        >>> tfr.shape, torch.allclose(tfr[:, 30].abs(), torch.ones(65), atol=1e-3)
        (torch.Size([65, 101]), True)
    """

    analyser: AlongTime

    @keeps_arguments
    def __init__(
        self,
        order: int = 4,
        *,
        sample_rate: float = 1.0,
        n_fft: int | None = None,
        hop_length: int | None = None,
        sigma: float | None = None,
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = None,
        window: WindowName = "gaussian",
        learn_sigma: bool = False,
        onesided: bool = True,
        center: bool = True,
        pad_mode: PadMode = "constant",
        binning: Binning = "soft",
        threshold: float = 0.0,
        backend: Backend = "auto",
    ) -> None:
        settings = Settings.among(locals())
        with _checks.first_argument(order):
            order = _checks.order(order)
        super().__init__(AlongTime(order, settings), ComplexPlane())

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
        columns, delays = mask_columns(self.bank, x, mask), self.analyser.destinations(x)
        shifts = self.analyser.shifts
        far = math.ceil(shifts.delays.farthest * shifts.step)

        def weigh(bins: Tensor, start: int, stop: int) -> Tensor:
            centres = [at * shifts.hop - framing.first_centre for at in (start, stop)]
            low, high = (centres[0] - far) // hop, (centres[1] + far) // hop + 2
            block = mask_at(self.bank, columns(low, high), bins)
            since = torch.arange(centres[0], centres[1], shifts.hop, device=x.device) - low * hop
            places = (since[:, None] + delays(start, stop)) / hop
            places = places.expand(*block.shape[:-2], -1, -1).mT
            return gather(block.mT, place_on_bins(places, 0, high - low, self.spec.hard)).mT

        return resynthesise(self.bank, self.analyser.stft_spec, x, weigh)
