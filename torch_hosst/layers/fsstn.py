"""The synchrosqueezing transform of any order."""

import dataclasses

from torch import Tensor

from torch_hosst._signatures import takes
from torch_hosst.functional.scatter.grids import plan_rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.layers.columns import (
    complex_plane,
    filtered_apart,
    mask_at,
    mask_columns,
    summed_columns,
)
from torch_hosst.layers.fourier import FourierAnalysis
from torch_hosst.layers.masking import masked
from torch_hosst.layers.options import Fourier, Threshold


class _Options(Threshold, Fourier):
    order: int = dataclasses.field(default=4, kw_only=False)


class FSSTN(FourierAnalysis):
    """High-order Fourier synchrosqueezing: `(..., time)` to complex `(..., freq, frames)`.

    Each STFT coefficient moves along frequency to where the mode that it belongs to lies. Order N
    is exact for a mode whose phase and log-amplitude are polynomials of degree N under the window
    (Pham and Meignen, 2017, section III). A column sums to the signal at its frame's centre, in
    its real part if one-sided, so the height of a ridge is the amplitude of its mode.

    From order 2 up, each estimate is pooled over neighbouring bins, which withstands noise and has
    a gradient that trains. The paper's own transform is `estimator="pointwise"`.

    With `sigma="adaptive"`, close tones and a fast vibrato are sharp in the same plane.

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

    @takes(_Options)
    def __init__(self, options: _Options) -> None:
        super().__init__((Plane("complex", options.order),), options)
        bins, shift = plan_rows(self.framing, None, None, None)[0], Plane("shift", options.order)
        self.shift_spec = dataclasses.replace(self.spec, rows=bins, planes=(shift,))
        self.stft_spec = dataclasses.replace(self.shift_spec, planes=(Plane("complex", 0), shift))

    def finish(self, planes: Tensor) -> Tensor:
        return complex_plane(planes)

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
        self.check_size(x, self.shift_spec)
        shift = self.planes_of(x, self.shift_spec)
        bin_index = self.framing.bin_indices(shift.dtype, shift.device)
        return ((bin_index + shift) * self.framing.bin_width).mT

    def inverse(self, tfr: Tensor, length: int | None = None) -> Tensor:
        """The paper's sum over frequency: `(..., freq, frames)` to `(..., length)`.

        It gives one sample for each frame, so it needs `hop_length=1` and `center=True`. At other
        hops use `filter` or `decompose`.

        A sum does not know which row a value is in, so moving rows changes no frequency. To move
        frequencies use `pitch_shift`, `augment.ShiftMode` or `augment.ShiftHarmonics`.
        """
        return summed_columns(self, tfr, length)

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
        columns = mask_columns(self, x, mask)
        return masked(self, x, lambda frequency, read, _: mask_at(self, read(columns), frequency))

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
