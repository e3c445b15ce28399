"""The STFTs of a signal under a family of windows: V^g of the paper's section II-A."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_hosst.functional.banks.framing import Framing


@dataclasses.dataclass(frozen=True, eq=False)
class Bank:
    """STFTs with time measured as u = t / `time_unit`, in the units of the squeezed plane.

    Attributes:
        moments: `(..., k, bins, frames)`, with windows u^k g. Entry 0 is `stft`.
        derivatives: the same with u^k g'. None for the Gaussian, whose g' is -u g.
        curvature: `(..., bins, frames)` with g'', or None unless asked for.
        frequencies: `(bins,)` in Hz.
        sigma: the window's width in seconds.
        time_unit: sigma / sqrt(2 pi) in seconds, without gradient.
        norms: the norms of the windows of `moments`, then of `derivatives`, relative to g's.
        by_sigma: if sigma is learnt, `moments` and `derivatives` once more, differentiable in sigma
            alone. The stable gradient treats sigma apart from the signal.
        framing: its `n_fft`, hop and sides.

    Example:
        >>> from torch_hosst import STFTBank
        >>> bank = STFTBank(4, n_fft=256)(torch.randn(1000))
        >>> bank.moments.shape, bank.frequencies.shape
        (torch.Size([7, 129, 16]), torch.Size([129]))
    """

    moments: Tensor
    derivatives: Tensor | None
    curvature: Tensor | None
    frequencies: Tensor
    sigma: Tensor
    time_unit: Tensor
    norms: Tensor
    by_sigma: Tensor | None
    framing: Framing

    @property
    def stft(self) -> Tensor:
        """The plain STFT, `(..., bins, frames)`. A frame's bins sum to the signal at its centre."""
        # Frames lead in memory. Selecting in that order gives the gradient the same layout.
        return self.moments.movedim(-1, -3)[..., 0, :].mT


def _flattened(bank: Bank) -> tuple[list[Tensor], Any]:
    tensors = {name: value for name, value in vars(bank).items() if isinstance(value, Tensor)}
    return list(tensors.values()), [list(tensors), list(dataclasses.astuple(bank.framing))]


def _rebuilt(tensors: Iterable[Tensor], context: Any) -> Bank:
    fields: dict[str, Any] = dict.fromkeys(["derivatives", "curvature", "by_sigma"])
    return Bank(
        **fields | dict(zip(context[0], tensors, strict=True)), framing=Framing(*context[1])
    )


# Register it as a pytree, for vmap, torch.compile and torch.export.
pytree.register_pytree_node(Bank, _flattened, _rebuilt, serialized_type_name="torch_hosst.Bank")


def stft_bank(padded: Tensor, windows: Tensor, framing: Framing) -> Tensor:
    """`(..., samples)` under `(k, n_fft)` windows to complex `(..., k, frames, bins)`.

    Phase refers to the centre of each frame, and bins ascend in frequency.

    Example:
        >>> framing = Framing(256, 64)
        >>> stft_bank(framing.pad(torch.randn(1000)), torch.hann_window(256)[None], framing).shape
        torch.Size([1, 16, 129])
    """
    frames = centre_first(padded.unfold(-1, framing.n_fft, framing.hop_length))
    frames = frames.unsqueeze(-3) * centre_first(windows).unsqueeze(-2)
    # FFT libraries refuse an empty batch.
    if not torch.compiler.is_compiling() and frames.numel() == 0:
        return frames[..., : framing.bins] * 1j
    if framing.onesided:
        return torch.fft.rfft(frames)
    return torch.fft.fftshift(torch.fft.fft(frames), -1)


def stft_bank_in_parts(padded: Tensor, windows: Tensor, framing: Framing) -> Tensor:
    """A two-sided `stft_bank` with real and imaginary parts along a last axis, before and after.

    ONNX has few operators for complex values, so this takes a one-sided FFT of each part.
    """
    half, bins = (
        dataclasses.replace(framing, onesided=True),
        framing.bin_indices(torch.int64, padded.device),
    )
    signs = torch.stack([torch.ones_like(bins), 1 - 2 * (bins < 0)], -1)
    real, *others = (
        torch.view_as_real(stft_bank(part, windows, half)).index_select(-2, bins.abs()) * signs
        for part in padded.unbind(-1)
    )
    return sum((torch.stack([-each[..., 1], each[..., 0]], -1) for each in others), real)


def centre_first(frames: Tensor) -> Tensor:
    """Rotate the last axis so that a frame's centre comes first, as the FFT counts time."""
    half = frames.shape[-1] // 2
    return torch.cat([frames[..., half:], frames[..., :half]], -1)


def mirror_weights(framing: Framing, dtype: torch.dtype, device: torch.device) -> Tensor:
    """2 for a bin that also stands for its negative-frequency twin, otherwise 1."""
    index = framing.bin_indices(dtype, device)
    if not framing.onesided:
        return torch.ones_like(index)
    return 1 + ((index > 0) & (index < framing.n_fft / 2)).to(dtype)
