"""Cut a batch into blocks, and take each through `torch.fft` and one kernel.

Nothing here reads a tensor's values or copies from the host, so a call never waits for the device
and can be captured in a CUDA graph. Triton launches on torch's current stream.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import torch
import triton
from torch import Tensor

from torch_hosst.functional import hankel
from torch_hosst.functional.bank import centre_first, stft_bank
from torch_hosst.functional.framing import overlap_add
from torch_hosst.functional.planes import Spec, as_waveform, spec_from_key
from torch_hosst.functional.windows import relative_norms
from torch_hosst.kernels.gpu.kernels import KINDS, Settings, backward_kernel, forward_kernel

BANK_BYTES = 2**27  # Of windowed frames at a time: over two million threads at order 4.
THREADS = 128


@functools.lru_cache(maxsize=256)
def kernel_settings(key: str, dtype: torch.dtype) -> Settings:
    spec, limits = spec_from_key(key), torch.finfo(dtype)
    framing, rows = spec.framing, spec.rows
    sizes = [plane.width * rows.count for plane in spec.planes]
    return Settings(
        kinds=tuple(KINDS.index(plane.kind) for plane in spec.planes),
        orders=tuple(plane.order for plane in spec.planes),
        starts=(0, *itertools.accumulate(sizes[:-1])),
        planes=len(spec.planes),
        columns=spec.columns,
        split=spec.counts[0],
        stfts=sum(spec.counts),
        gaussian=spec.gaussian,
        bins=framing.bins,
        first_bin=framing.first_bin,
        onesided=framing.onesided,
        mirrored=spec.mirrored and framing.onesided,
        seam=spec.limits[0],
        period=framing.n_fft,
        band_high=framing.band[1],
        circular=spec.circular,
        floor=spec.limits[1],
        ceiling=spec.limits[2],
        rows=rows.count,
        first_row=rows.first_bin or 0,
        search_steps=rows.count.bit_length() if rows.first_bin is None else 0,
        hard=spec.hard,
        inverse_threshold=spec.inverse_threshold(limits.max),
        inverse_reach=1 / spec.reach,
        stable=spec.stable,
        trusted=hankel.TRUSTED_SENSITIVITY,
        rigid_shift=True,
        tiny=limits.tiny,
        tolerance=hankel.PIVOT_TOLERANCE * limits.eps,
    )


def _blocks(signal: Tensor, spec: Spec) -> Iterator[tuple[slice, slice, slice]]:
    """Items, frames and samples: whole items or a stretch of one, so contiguous in the result."""
    n_fft, hop = spec.framing.n_fft, spec.framing.hop_length
    frames = spec.frames_in(signal.shape[1])
    frame_bytes = sum(spec.counts) * n_fft * signal.element_size() * (2 - spec.framing.onesided)
    room = max(1, BANK_BYTES // frame_bytes)
    items = max(1, room // frames)
    for item, start in itertools.product(range(0, len(signal), items), range(0, frames, room)):
        stop = min(start + room, frames)
        yield (
            slice(item, item + items),
            slice(start, stop),
            slice(start * hop, (stop - 1) * hop + n_fft),
        )


def _on_device(tensor: Tensor) -> Any:
    return torch.cuda.device(tensor.device) if tensor.is_cuda else contextlib.nullcontext()


def _bank(x: Tensor, windows: Tensor, spec: Spec) -> tuple[Tensor, int, int]:
    """The STFTs as real `(items, stfts, frames, bins, 2)`; coefficients in an item, and in all."""
    bank = torch.view_as_real(stft_bank(x, windows, spec.framing).contiguous())
    per_item = bank.shape[2] * bank.shape[3]
    return bank, per_item, len(bank) * per_item


def forward(signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec) -> Tensor:
    settings, nodes = kernel_settings(spec.key, signal.dtype), nodes.contiguous()
    out = signal.new_zeros(len(signal), spec.frames_in(signal.shape[1]), spec.columns)
    steps = spec.framing.bins if torch.are_deterministic_algorithms_enabled() else 1
    with _on_device(signal):
        for items, frames, samples in _blocks(signal, spec):
            bank, per_item, total = _bank(as_waveform(signal[items, samples]), windows, spec)
            launch = forward_kernel[(triton.cdiv(total, THREADS * steps),)]
            launch(bank, out[items, frames], unit, nodes, per_item, total, settings, THREADS, steps)
    return out


def backward(
    gradient: Tensor,
    signal: Tensor,
    windows: Tensor,
    unit: Tensor,
    nodes: Tensor,
    spec: Spec,
    by_windows: bool,
) -> tuple[Tensor, Tensor]:
    settings, nodes = kernel_settings(spec.key, signal.dtype), nodes.contiguous()
    framing, norms, rotated = spec.framing, relative_norms(windows), centre_first(windows)
    by_signal, by_rotated = signal.new_zeros(signal.shape), windows.new_zeros(windows.shape)

    def pulled_back(x: Tensor, wanted: Tensor, settings: Settings) -> Tensor:
        """The gradient by each windowed frame: `(items, stfts, frames, n_fft)`, centre first."""
        bank, per_item, total = _bank(x, windows, spec)
        launch = backward_kernel[(triton.cdiv(total, THREADS),)]
        launch(bank, wanted, unit, nodes, norms, per_item, total, settings, THREADS)
        spectra = torch.view_as_complex(bank)
        if framing.onesided:
            return torch.fft.irfft(spectra, framing.n_fft, norm="forward")
        waves = torch.fft.ifft(torch.fft.ifftshift(spectra, -1), norm="forward")
        return waves if x.is_complex() else waves.real

    for_windows = settings._replace(trusted=hankel.TRUSTED_FOR_WINDOW, rigid_shift=False)
    with _on_device(signal):
        for items, frames, samples in _blocks(signal, spec):
            x, wanted = as_waveform(signal[items, samples]), gradient[items, frames].contiguous()
            waves = pulled_back(x, wanted, settings)
            if by_windows:
                cut = centre_first(x.unfold(-1, framing.n_fft, framing.hop_length))
                own = pulled_back(x, wanted, for_windows) if spec.stable else waves
                by_rotated += (own * cut.conj()[:, None]).real.sum((0, 2))
            by_frames = torch.fft.fftshift(waves.mul_(rotated[:, None]).sum(1), -1)
            piece = overlap_add(by_frames, framing.hop_length)
            by_signal[items, samples] += (
                torch.view_as_real(piece) if x.is_complex() else piece[..., None]
            )
    return by_signal, torch.fft.fftshift(by_rotated, -1)
