"""Cut a batch into blocks, and take each through `torch.fft` and the printed kernels.

Nothing here reads a tensor's values or copies from the host, so a call never waits for the device
and can be captured in a CUDA graph. Triton launches on torch's current stream.
"""

import contextlib
import itertools
import struct
from collections.abc import Iterator
from typing import Any

import torch
import triton
from torch import Tensor

from torch_hosst.functional.bank import centre_first, stft_bank
from torch_hosst.functional.framing import overlap_add
from torch_hosst.functional.planes import Spec, as_waveform
from torch_hosst.functional.site import pool_stride
from torch_hosst.functional.windows import relative_norms
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.gpu.printer import build_kernels
from torch_hosst.kernels.record import Task, record

BANK_BYTES = 2**27  # Of windowed frames at a time: over two million threads at order 4.
THREADS = 128
_compiled: set[Any] = set()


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


def launch(kernel: Any, programs: int, arguments: list[Any]) -> None:
    # A kernel's first launch compiles it. An error after that is not the kernel's fault.
    with contextlib.nullcontext() if kernel in _compiled else building():
        kernel[(programs,)](*arguments)
    _compiled.add(kernel)


def _run(
    x: Tensor, planes: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec, task: Task
) -> tuple[Tensor, Tensor, Tensor | float]:
    """Take a block through every pass. Backward, this returns the gradients by its bank.

    They are towards the signal and towards the windows, and then comes the gradient by `unit`.
    """
    program, framing, numbers = record(task), spec.framing, spec.numbers(task.dtype)
    ordered = not task.backward and torch.are_deterministic_algorithms_enabled()
    with building():
        kernels = build_kernels(task, ordered)
    bank = torch.view_as_real(stft_bank(x, windows, framing).contiguous())
    per_item = bank.shape[2] * bank.shape[3]
    total, last = len(bank) * per_item, program.passes[-1]
    second = torch.empty_like(bank) if len(last.store) > 1 else bank
    kept = bank.new_empty(len(program.slots) + 1, total if program.slots or last.total != 0 else 1)
    # What a program does not read is stood in for by any tensor.
    stride = pool_stride(unit, numbers) if program.slots else unit
    norms = relative_norms(windows) if task.stable else unit
    levels = torch.linalg.vector_norm(bank, torch.inf, (1, 3, 4)) if program.uses("level") else unit
    pointers = [bank, second, planes, kept, nodes.contiguous(), unit, stride, norms, levels]
    rows, (real, whole) = spec.rows.count, "dq" if task.dtype == torch.float64 else "fi"
    sizes = [per_item, total, framing.bins, framing.first_bin, framing.n_fft, rows]
    sizes += [int(spec.circular), 2 ** (rows.bit_length() - 1)]
    bits = [struct.unpack(whole, struct.pack(real, number))[0] for number in numbers]
    for kernel in kernels:
        threads = total // framing.bins if ordered and kernel is kernels[-1] else total
        launch(kernel, triton.cdiv(threads, THREADS), [*pointers, *sizes, *bits, THREADS])
    return bank, second, kept[-1].sum() if last.total != 0 else 0.0


def forward(signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec) -> Tensor:
    task = Task.of(spec, signal.dtype, False, False)
    out = signal.new_zeros(len(signal), spec.frames_in(signal.shape[1]), spec.columns)
    with _on_device(signal):
        for items, frames, samples in _blocks(signal, spec):
            x = as_waveform(signal[items, samples])
            _run(x, out[items, frames], windows, unit, nodes, spec, task)
    return out


def backward(
    gradient: Tensor,
    signal: Tensor,
    windows: Tensor,
    unit: Tensor,
    nodes: Tensor,
    spec: Spec,
    by_windows: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    task, framing = Task.of(spec, signal.dtype, True, by_windows), spec.framing
    rotated, by_unit = centre_first(windows), torch.zeros_like(unit)
    by_signal, by_rotated = signal.new_zeros(signal.shape), windows.new_zeros(windows.shape)

    def by_windowed(bank: Tensor) -> Tensor:
        """The gradient by each windowed frame: `(items, stfts, frames, n_fft)`, centre first."""
        spectra = torch.view_as_complex(bank)
        if framing.onesided:
            return torch.fft.irfft(spectra, framing.n_fft, norm="forward")
        waves = torch.fft.ifft(torch.fft.ifftshift(spectra, -1), norm="forward")
        return waves if signal.shape[-1] == 2 else waves.real

    with _on_device(signal):
        for items, frames, samples in _blocks(signal, spec):
            x, wanted = as_waveform(signal[items, samples]), gradient[items, frames].contiguous()
            bank, second, part = _run(x, wanted, windows, unit, nodes, spec, task)
            waves = by_windowed(bank)
            if by_windows:
                cut = centre_first(x.unfold(-1, framing.n_fft, framing.hop_length))
                own = waves if second is bank else by_windowed(second)
                by_rotated += (own * cut.conj()[:, None]).real.sum((0, 2))
                by_unit += part
            by_frames = torch.fft.fftshift(waves.mul_(rotated[:, None]).sum(1), -1)
            piece = overlap_add(by_frames, framing.hop_length)
            by_signal[items, samples] += (
                torch.view_as_real(piece) if x.is_complex() else piece[..., None]
            )
    return by_signal, torch.fft.fftshift(by_rotated, -1), by_unit
