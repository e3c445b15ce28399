"""The synchrosqueezing transform of any order."""

import dataclasses

from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import (
    Backend,
    Binning,
    EstimatorName,
    Gradient,
    PadMode,
    Sigma,
    WindowLike,
)
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.adaptive.analyser import fourier_analyser
from torch_hosst.analysis.columns import (
    filtered_apart,
    mask_at,
    mask_columns,
    summed_columns,
)
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.heads import ComplexPlane
from torch_hosst.analysis.masking import masked
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.scatter.grids import plan_rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.layers.transform import FourierTransform


class FSSTN(FourierTransform):
    """High-order Fourier synchrosqueezing: `(..., time)` to complex `(..., freq, frames)`.

    Each STFT coefficient moves along frequency to where the mode that it belongs to lies. Order N
    is exact for a mode whose phase and log-amplitude are polynomials of degree N under the window
    (Pham and Meignen, 2017, section III). A column sums to the signal at its frame's centre, in
    its real part if one-sided, so the height of a ridge is the amplitude of its mode.

    From order 2 up, each estimate is pooled over neighbouring bins, which withstands noise and has
    a gradient that trains. The paper's own transform is `estimator="pointwise"`.

    With `sigma="adaptive"`, close tones and a fast vibrato are sharp in the same plane.

    Args:
        order: From 1 to 16. Higher orders follow faster modulation, and suffer more from noise.
        sample_rate: In Hz. At 1, frequencies are cycles per sample and times are samples.
        n_fft: Samples in a frame. None means 512, or as many more as `sigma` needs. Sizes whose
            prime factors are 7 or less are the quickest.
        hop_length: Samples between frames. None means a quarter of `n_fft`.
        sigma: The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by
            default. Wider separates closer modes, and narrower follows faster ones. With
            "adaptive", each cell gets what suits it from five widths an octave apart, down from the
            default. A list gives those.
        f_min: Keep the rows from this frequency in Hz. What lies outside the rows is dropped.
        f_max: Keep the rows up to this frequency in Hz.
        grid: Ascending frequencies in Hz to squeeze onto, in place of the STFT's bins.
        estimator: The paper's is "pointwise". "pooled" fits the same model to each coefficient and
            its neighbours, and lets the order follow the noise; it is the sharper on real
            recordings. None means "pooled" from order 2 up, so that order 1 is the classical
            transform.
        pool_width: How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise,
            and narrower keeps closer modes apart.
        gradient: Either "exact" or "stable", which replaces the part that noise makes useless. None
            means the one that trains: "exact" if pooled or at order 1, and otherwise "stable".
        window: One of "gaussian", "hann", "hamming", "blackman", "blackmanharris", "nuttall",
            "kaiser" and `("kaiser", beta)`, or a smooth torch function of position in [-0.5, 0.5].
            All but the Gaussian are 5 sigma long, which by default is the whole frame.
        learn_sigma: Make sigma a parameter, confined to widths that fit the frame.
        onesided: True for real input. False for real or complex input, with negative frequencies
            first.
        center: Centre frame 0 on sample 0, as `torch.stft` does.
        pad_mode: One of "reflect", "constant", "replicate", "circular" and "predict", which
            continues each end by linear prediction, so that it does not flare.
        binning: With "soft" a value is shared between the nearest rows; "hard" takes the nearest
            alone.
        threshold: Drop coefficients of at most this magnitude, in the output's units.
        backend: One of "torch", "numba" and "triton", or "auto" for the fastest that suits the
            input.

    Example:
        >>> import torch
        >>> t = torch.arange(2048) / 1024
        >>> fsst = FSSTN(4, n_fft=512, sample_rate=1024)
        >>> tfr = fsst(torch.cos(2 * torch.pi * (100 * t + 50 * t**2)))
        >>> tfr.shape
        torch.Size([257, 17])
        >>> float(fsst.frequencies[tfr[:, 8].abs().argmax()])  # at t = 1 s
        200.0
    """

    @keeps_arguments
    def __init__(
        self,
        order: int = 4,
        *,
        sample_rate: float = 1.0,
        n_fft: int | None = None,
        hop_length: int | None = None,
        sigma: Sigma | None = None,
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = None,
        window: WindowLike = "gaussian",
        learn_sigma: bool = False,
        onesided: bool = True,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        binning: Binning = "soft",
        threshold: float = 0.0,
        backend: Backend = "auto",
    ) -> None:
        settings = Settings.among(locals())
        with _checks.first_argument(order):
            order = _checks.order(order)
        super().__init__(fourier_analyser((Plane("complex", order),), settings), ComplexPlane())
        bins, shift = plan_rows(self.framing, None, None, None)[0], Plane("shift", order)
        self.shift_spec = dataclasses.replace(self.spec, rows=bins, planes=(shift,))
        self.stft_spec = dataclasses.replace(self.shift_spec, planes=(Plane("complex", 0), shift))

    def instantaneous_frequency(self, x: Tensor) -> Tensor:
        """The estimate in Hz for every STFT coefficient: `(..., stft_bins, frames)`.

        Where it is undefined, as in silence, it is the bin's own frequency. Beside a pole of the
        estimator it can lie outside the band.
        """
        if self.adaptive is not None:
            raise ValueError(
                "an adaptive window has an STFT under each of its widths, so no one estimate for a "
                "coefficient; use extract_ridges on its plane, or a layer with one sigma"
            )
        x = self.framing.waveform(x)
        self.bank.check_size(x, self.shift_spec)
        shift = self.bank(Frames(x), self.shift_spec)
        bin_index = self.framing.bin_indices(shift.dtype, shift.device)
        return ((bin_index + shift) * self.framing.bin_width).mT

    def inverse(self, tfr: Tensor, length: int | None = None) -> Tensor:
        """The paper's sum over frequency: `(..., freq, frames)` to `(..., length)`.

        It gives one sample for each frame, so it needs `hop_length=1` and `center=True`. At other
        hops use `filter` or `decompose`.

        A sum does not know which row a value is in, so moving rows changes no frequency. To move
        frequencies use `pitch_shift`, `augment.ShiftMode` or `augment.ShiftHarmonics`.
        """
        return summed_columns(self.bank, tfr, length)

    def filter(self, x: Tensor, mask: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The part of `x` under a mask on the squeezed plane, as a waveform of the same length.

        Each STFT coefficient is weighed by the mask at the place that it moves to, and the frames
        are overlap-added. This works at any hop that the window covers, and is differentiable in
        `x` and in `mask`.

        Args:
            x: `(..., time)`.
            mask: boolean, real or complex, and broadcastable with `(..., freq, frames)`.
            lengths: of a padded batch. Each item comes out as it would alone, followed by zeros.
        """
        x = self.framing.waveform(x)
        if lengths is not None:
            return filtered_apart(self, x, mask, lengths)
        columns = mask_columns(self.bank, x, mask)
        return masked(
            self, x, lambda frequency, read, _: mask_at(self.bank, read(columns), frequency)
        )

    def band(self, x: Tensor, f_min: float, f_max: float) -> Tensor:
        """The part of `x` whose instantaneous frequency is from `f_min` to `f_max` Hz.

        Example:
            >>> import torch
            >>> t = torch.arange(1000) / 1000
            >>> low, high = torch.sin(2 * torch.pi * 50 * t), torch.sin(2 * torch.pi * 200 * t)
            >>> kept = FSSTN(2, n_fft=256, sample_rate=1000).band(low + high, 150, 250)
            >>> torch.allclose(kept[200:800], high[200:800], atol=1e-3)
            True
        """
        if not f_min < f_max:
            raise ValueError(f"f_min must be below f_max, got {f_min} and {f_max}")
        low, high = f_min / self.framing.bin_width, f_max / self.framing.bin_width
        x = self.framing.waveform(x)
        return masked(self, x, lambda f, *_: (f >= low) & (f <= high))
