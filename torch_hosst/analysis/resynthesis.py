"""Back to a waveform at any hop: weigh the STFT by where it is squeezed to, and overlap-add."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_hosst.analysis.blocks import BlockSlicer
from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.frames import Frames
from torch_hosst.functional.banks.framing import overlap_add
from torch_hosst.functional.banks.synthesis import (
    onesided_destination,
    synthesise,
    twosided_destination,
)
from torch_hosst.functional.devices import as_precise_as, block_size
from torch_hosst.functional.elementwise import elementwise
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.ops import run_without_gradient

_BLOCK = 2**18, 2**24  # STFT coefficients at a time, on a CPU and elsewhere
_LANES = 16  # frames that a kernel takes at once, at most
_WEAKEST_COVER = 1e-4  # Of the squared windows' sum; rounding errors grow 100-fold at this.


def _covers(window: Tensor, hop: int) -> bool:
    cover = torch.nn.functional.pad(window.square(), (0, -len(window) % hop)).view(-1, hop).sum(0)
    return bool(cover.min() >= _WEAKEST_COVER * cover.max())


def check_not_empty(x: Tensor) -> None:
    if x.numel() == 0:
        raise ValueError(
            f"there is no signal to recover in an empty batch of shape {tuple(x.shape)}"
        )


def check_invertible(bank: Fourier, hop: int) -> None:
    if bank.window.sigma_logit is None:
        window = bank.window.family.original[0]
    else:
        window = bank.window(bank.axis.value)[0][0].detach().cpu()
    if _covers(window, hop):
        return
    works, fails = 1, min(hop, bank.n_fft + 1)
    while fails - works > 1:
        middle = (works + fails) // 2
        works, fails = (middle, fails) if _covers(window, middle) else (works, middle)
    raise ValueError(
        f"hop_length={hop} leaves gaps between the windows, so the signal cannot be "
        f"recovered; the largest hop that works is {works}"
    )


def resynthesise(
    bank: Fourier,
    spec: Spec,
    x: Tensor,
    weigh: Callable[[Tensor, int, int], Tensor],
    *,
    analytic: bool = False,
    share_weights: bool = False,
) -> Tensor:
    """Overlap-add the weighted STFT of `x`, a block of frames at a time.

    Args:
        bank: supplies the window and the back end.
        spec: sets the frames, and asks for the STFT and perhaps the shift, on the STFT's bins.
        x: `(..., time)`, already checked.
        weigh: from each coefficient's destination in bins, `(..., frames, bins)`, and the frames'
            start and stop, which may lie beyond the layer's own, to its weight. It may add
            leading axes.
        analytic: for a one-sided layer, return the analytic signal and not just its real part.
        share_weights: all along the first axis of `x` get the weights of the first.
    """
    if not torch.compiler.is_compiling():
        check_invertible(bank, spec.framing.hop_length)
    check_not_empty(x)
    framing, length = spec.framing, x.shape[-1]
    n_fft, hop, bins = framing.n_fft, framing.hop_length, framing.bins
    # Further frames, weighed like their neighbours, put a centre beyond each end. Without them
    # the end samples would be divided by a window's tail.
    before = -(-framing.first_centre // hop)
    frames = framing.frame_count(length)
    total = before + max(frames, 1 - (framing.first_centre - length + 1) // hop)
    padded = framing.pad(x)
    span = (total - 1) * hop + n_fft
    padded = torch.nn.functional.pad(padded, (before * hop, span - before * hop - padded.shape[-1]))

    window = bank.window(x)[0][0]
    bin_index, band = (
        framing.bin_indices(window.dtype, x.device),
        bank.spec.parameters(window.dtype)[:4],
    )
    destination = onesided_destination if framing.onesided else twosided_destination
    real = framing.onesided and not analytic
    step = block_size(x, *_BLOCK) // (bins * x.numel() // length)
    step = _LANES * max(1, round(step / _LANES))
    pieces: list[Tensor] = []
    tail, samples = None, BlockSlicer(padded, -1, step * hop + n_fft)

    def fused(plain: Callable[..., Any], *arguments: Any) -> Any:
        return run_without_gradient(plain, bank.backend, *arguments)

    for start in range(0, total, step):
        count = min(step, total - start)
        block = samples(start * hop, (start + count - 1) * hop + n_fft)
        planes = bank.forward(Frames(block, is_padded=True), spec)
        pairs, *shifts = planes.split(2 * bins, -1)
        frequency, mirrored = bin_index, []
        for shift in shifts:
            frequency, *mirrored = fused(elementwise, shift, destination, bin_index, *band)
        weights = as_precise_as(weigh(frequency, start - before, start - before + count), frequency)
        if weights.is_complex() and mirrored:
            weights = torch.where(mirrored[0], weights.conj(), weights)
        weights = weights.narrow(-pairs.ndim, 0, 1) if share_weights else weights
        piece = fused(synthesise, pairs, weights, window, framing, real)
        if tail is not None:
            piece = piece + torch.nn.functional.pad(tail, (0, piece.shape[-1] - tail.shape[-1]))
        pieces.append(piece[..., : count * hop])
        tail = piece[..., count * hop :]
    assert tail is not None
    keep = slice(before * hop + framing.margin, before * hop + framing.margin + length)
    cover = overlap_add(window.expand(total, -1), hop, window)
    summed = torch.cat([*pieces, tail], -1)[..., keep]
    if not summed.is_complex():
        return summed / cover[keep]
    # Complex division is several times as slow, and so is a last axis of two.
    parts = torch.view_as_real(summed).flatten(-2) / cover[keep].repeat_interleave(2)
    return torch.view_as_complex(torch.unflatten(parts, -1, (-1, 2)))
