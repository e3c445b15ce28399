"""The bank of a block of signal, and the way back from its gradient.

An STFT is `torch.fft` between two kernels. Each does in one pass what would take torch three or
four: cutting frames, turning them centre first and windowing them; and the adjoint of that.
"""

from collections.abc import Callable
from typing import TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_hosst.functional.bank import centre_first
from torch_hosst.functional.planes import Spec, as_waveform, compute_bank
from torch_hosst.kernels.gpu.launching import launch_threads

# From the gradient by a bank towards the signal, which it adds to the last argument, and perhaps
# that towards the windows, to the gradient by the windows.
Adjoint: TypeAlias = Callable[[Tensor, Tensor | None, Tensor], Tensor | None]
_SIZES = ["total", "count", "frames", "n_fft", "hop", "parts", "item_step", "width", "samples"]


@triton.jit(do_not_specialize=["signal", *_SIZES[:7]])
def _cut(
    signal: tl.tensor,
    waves: tl.tensor,
    windows: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    frames: tl.tensor,
    n_fft: tl.tensor,
    hop: tl.tensor,
    parts: tl.tensor,
    item_step: tl.tensor,
    block: tl.constexpr,
) -> None:
    """A thread for each number of each frame. `waves` is `(items, count, frames, n_fft, parts)`."""
    at = tl.program_id(0) * block + tl.arange(0, block)
    size = frames * n_fft * parts
    item, within = (at // size).to(tl.int64), at % size
    tap = (within // parts + n_fft // 2) % n_fft
    sample = (within // (n_fft * parts)).to(tl.int64) * hop + tap
    value = tl.load(signal + (item * item_step + sample * parts + within % parts), at < total, 0)
    k = count * 0
    while k < count:
        factor = tl.load(windows + (k * n_fft + tap).to(tl.int64))
        tl.store(waves + ((item * count + k) * size + within), value * factor, at < total)
        k += 1


@triton.jit(do_not_specialize=["signal", *_SIZES])
def _join(
    signal: tl.tensor,
    waves: tl.tensor,
    windows: tl.tensor,
    total: tl.tensor,
    count: tl.tensor,
    frames: tl.tensor,
    n_fft: tl.tensor,
    hop: tl.tensor,
    parts: tl.tensor,
    item_step: tl.tensor,
    width: tl.tensor,
    samples: tl.tensor,
    block: tl.constexpr,
) -> None:
    """The adjoint of `_cut`, with a thread for each number of the signal; `waves` has `width`."""
    at = tl.program_id(0) * block + tl.arange(0, block)
    item, within = (at // (samples * parts)).to(tl.int64), at % (samples * parts)
    sample, place = within // parts, signal + (item * item_step + within)
    value, back = tl.load(place, at < total, 0), count * 0
    while back * hop < n_fft:
        frame = sample // hop - back
        tap = sample - frame * hop
        valid = (at < total) & (frame >= 0) & (frame < frames) & (tap < n_fft)
        turned, k = (tap + n_fft - n_fft // 2) % n_fft, count * 0
        while k < count:
            cell = (((item * count + k) * frames + frame) * n_fft + turned) * width + within % parts
            value += tl.load(waves + cell, valid, 0) * tl.load(
                windows + (k * n_fft + tap).to(tl.int64), valid, 0
            )
            k += 1
        back += 1
    tl.store(place, value, at < total)


def bank_of(x: Tensor, windows: Tensor, spec: Spec) -> Tensor:
    """`compute_bank`, for a block of a contiguous signal."""
    if spec.octaves:
        return compute_bank(x, windows, spec)
    framing, (items, samples, parts) = spec.framing, x.shape
    sizes = (len(windows), spec.frames_in(samples), framing.n_fft)
    waves = x.new_empty(items, *sizes, parts)
    total = waves.numel() // len(windows)
    launch_threads(
        _cut, total, [x, waves, windows, total, *sizes, framing.hop_length, parts, x.stride(0)]
    )
    if framing.onesided:
        return torch.view_as_real(torch.fft.rfft(waves[..., 0]))
    frames = waves[..., 0] if parts == 1 else torch.view_as_complex(waves)
    return torch.view_as_real(torch.fft.fftshift(torch.fft.fft(frames), -1))


def bank_and_adjoint(x: Tensor, windows: Tensor, spec: Spec) -> tuple[Tensor, Adjoint]:
    return (_wavelets if spec.octaves else _stfts)(x, windows, spec)


def _stfts(x: Tensor, windows: Tensor, spec: Spec) -> tuple[Tensor, Adjoint]:
    framing = spec.framing

    def by_windowed(bank: Tensor) -> Tensor:
        """The gradient by each windowed frame: `(items, stfts, frames, n_fft)`, centre first."""
        spectra = torch.view_as_complex(bank)
        if framing.onesided:
            return torch.fft.irfft(spectra, framing.n_fft, norm="forward")
        return torch.fft.ifft(torch.fft.ifftshift(spectra, -1), norm="forward")

    def adjoint(first: Tensor, second: Tensor | None, out: Tensor) -> Tensor | None:
        waves = by_windowed(first).contiguous()
        reals, width = (waves, 1) if framing.onesided else (torch.view_as_real(waves), 2)
        sizes = (*waves.shape[1:], framing.hop_length, x.shape[2], out.stride(0), width, x.shape[1])
        launch_threads(_join, out.numel(), [out, reals, windows, out.numel(), *sizes])
        if second is None:
            return None
        cut = centre_first(as_waveform(x).unfold(-1, framing.n_fft, framing.hop_length))
        own = waves if second is first else by_windowed(second)
        return torch.fft.fftshift((own * cut.conj()[:, None]).real.sum((0, 2)), -1)

    return bank_of(x, windows, spec), adjoint


def _wavelets(x: Tensor, windows: Tensor, spec: Spec) -> tuple[Tensor, Adjoint]:
    bank, pull = torch.func.vjp(lambda x: compute_bank(x, windows, spec), x)[:2]

    def adjoint(first: Tensor, second: Tensor | None, out: Tensor) -> Tensor | None:
        out += pull(first)[0]
        if second is None:
            return None
        return torch.func.vjp(lambda w: compute_bank(x, w, spec), windows)[1](second)[0]

    return bank.detach(), adjoint
