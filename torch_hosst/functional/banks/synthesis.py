"""From a weighted STFT back to samples."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hosst.functional.banks.axes import OneSidedAxis, TwoSidedAxis
from torch_hosst.functional.banks.fourier import mirror_weights
from torch_hosst.functional.banks.framing import Framing, overlap_add
from torch_hosst.functional.statement.operands import Operand, RuntimeParameters


def onesided_destination(shift: Operand, bin_index: Operand, *band: Operand) -> Sequence[Operand]:
    """`Axis.destination` for `elementwise`. `band` is the first four `RuntimeParameters`."""
    return OneSidedAxis.destination(bin_index, shift, RuntimeParameters(*band))


def twosided_destination(shift: Operand, bin_index: Operand, *band: Operand) -> Sequence[Operand]:
    return TwoSidedAxis.destination(bin_index, shift, RuntimeParameters(*band))[:1]


def _centring(framing: Framing, real: bool, like: Tensor) -> Tensor:
    """For each bin, the factor under which the inverse FFT gives a frame from its beginning."""
    steps = framing.bin_indices(torch.int64, like.device) * (framing.n_fft // 2) % framing.n_fft
    phase = steps.to(like.dtype) * (-2 * math.pi / framing.n_fft)
    size = mirror_weights(framing, phase.dtype, like.device).reciprocal() if real else 1
    return torch.complex(phase.cos() * size, phase.sin() * size * (framing.n_fft % 2))


def synthesise(
    pairs: Tensor, weights: Tensor, window: Tensor, framing: Framing, real: bool
) -> Tensor:
    """Weigh an STFT, invert each frame, and overlap-add those under `window`.

    Args:
        pairs: `(..., frames, 2 * bins)`, the real and imaginary parts in turn.
        weights: they broadcast with `(..., frames, bins)`.
        window: `(n_fft,)`.
        framing: of the STFT.
        real: give the real part alone.
    """
    n_fft = framing.n_fft
    centring = _centring(framing, real, pairs) / n_fft  # The inverse then needs no pass to scale.
    stft = (
        torch.view_as_complex(torch.unflatten(pairs, -1, (-1, 2)).contiguous()) * centring * weights
    )
    if real:
        waves = torch.fft.irfft(stft, n_fft, norm="forward")
    else:
        stft = stft if framing.onesided else torch.fft.ifftshift(stft, -1)
        waves = torch.fft.ifft(stft, n_fft, norm="forward")
    return overlap_add(waves, framing.hop_length, window)
