"""Cut a batch into blocks, and take each through `torch.fft` and the printed kernels.

Nothing here reads a tensor's values or copies from the host, so a call never waits for the device
and can be captured in a CUDA graph. Triton launches on torch's current stream.
"""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import torch
import triton
from torch import Tensor

from torch_hosst.functional.bank import centre_first
from torch_hosst.functional.framing import overlap_add
from torch_hosst.functional.planes import Spec, as_waveform, compute_bank
from torch_hosst.functional.site import pool_stride
from torch_hosst.functional.windows import relative_norms
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.gpu.printer import build_kernels
from torch_hosst.kernels.record import Task, record

BANK_BYTES = 2**27  # Of windowed frames at a time: over two million threads at order 4.
THREADS = 128
# From the gradients by a bank, towards the signal and perhaps the windows, to those by these.
Adjoint: TypeAlias = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor | None]]
_compiled: set[Any] = set()


def _blocks(signal: Tensor, spec: Spec) -> Iterator[tuple[slice, slice, slice]]:
    """Items, frames and samples: whole items or a stretch of one, so contiguous in the result."""
    n_fft, hop = spec.framing.n_fft, spec.framing.hop_length
    frames = spec.frames_in(signal.shape[1])
    reals = 2 * len(spec.bins) if spec.octaves else n_fft * (2 - spec.framing.onesided)
    frame_bytes = (sum(spec.counts) * reals + hop * bool(spec.octaves)) * signal.element_size()
    room = max(1, BANK_BYTES // frame_bytes)
    # A wavelet's frame is far longer than its bank, and each item holds one.
    padding = 4 * n_fft * signal.element_size() * bool(spec.octaves)
    items = max(1, room * frame_bytes // (frames * frame_bytes + padding))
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
    bank: Tensor,
    planes: Tensor,
    windows: Tensor,
    unit: Tensor,
    nodes: Tensor,
    spec: Spec,
    task: Task,
) -> tuple[Tensor, Tensor, Tensor | float]:
    """Take a bank through every pass. Backward, this overwrites it, and returns its gradients.

    They are towards the signal and towards the windows, and then comes the gradient by `unit`.
    """
    program, bins, numbers = record(task), spec.bins, spec.numbers(task.dtype)
    ordered = not task.backward and torch.are_deterministic_algorithms_enabled()
    with building():
        kernels = build_kernels(task, ordered)
    bank = bank.contiguous()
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
    sizes = [per_item, total, len(bins), bins.start, numbers.n_fft, rows]
    sizes += [int(spec.circular), 2 ** (rows.bit_length() - 1)]
    bits = [struct.unpack(whole, struct.pack(real, number))[0] for number in numbers]
    for kernel in kernels:
        threads = total // len(bins) if ordered and kernel is kernels[-1] else total
        launch(kernel, triton.cdiv(threads, THREADS), [*pointers, *sizes, *bits, THREADS])
    return bank, second, kept[-1].sum() if last.total != 0 else 0.0


def forward(signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec) -> Tensor:
    task = Task.of(spec, signal.dtype, False, False)
    out = signal.new_zeros(len(signal), spec.frames_in(signal.shape[1]), spec.columns)
    with _on_device(signal):
        for items, frames, samples in _blocks(signal, spec):
            bank = compute_bank(signal[items, samples], windows, spec)
            _run(bank, out[items, frames], windows, unit, nodes, spec, task)
    return out


def _stft_adjoint(x: Tensor, windows: Tensor, spec: Spec) -> tuple[Tensor, Adjoint]:
    framing = spec.framing

    def by_windowed(bank: Tensor) -> Tensor:
        """The gradient by each windowed frame: `(items, stfts, frames, n_fft)`, centre first."""
        spectra = torch.view_as_complex(bank)
        if framing.onesided:
            return torch.fft.irfft(spectra, framing.n_fft, norm="forward")
        waves = torch.fft.ifft(torch.fft.ifftshift(spectra, -1), norm="forward")
        return waves if x.shape[-1] == 2 else waves.real

    def adjoint(first: Tensor, second: Tensor | None) -> tuple[Tensor, Tensor | None]:
        waves, by_windows = by_windowed(first), None
        if second is not None:
            cut = centre_first(as_waveform(x).unfold(-1, framing.n_fft, framing.hop_length))
            own = waves if second is first else by_windowed(second)
            by_windows = torch.fft.fftshift((own * cut.conj()[:, None]).real.sum((0, 2)), -1)
        by_frames = torch.fft.fftshift(waves.mul_(centre_first(windows)[:, None]).sum(1), -1)
        piece = overlap_add(by_frames, framing.hop_length)
        return torch.view_as_real(piece) if piece.is_complex() else piece[..., None], by_windows

    return compute_bank(x, windows, spec), adjoint


def _wavelet_adjoint(x: Tensor, windows: Tensor, spec: Spec) -> tuple[Tensor, Adjoint]:
    bank, pull = torch.func.vjp(lambda x: compute_bank(x, windows, spec), x)[:2]

    def adjoint(first: Tensor, second: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if second is None:
            return pull(first)[0], None
        by_windows = torch.func.vjp(lambda w: compute_bank(x, w, spec), windows)[1](second)[0]
        return pull(first)[0], by_windows

    return bank.detach(), adjoint


def backward(
    gradient: Tensor,
    signal: Tensor,
    windows: Tensor,
    unit: Tensor,
    nodes: Tensor,
    spec: Spec,
    by_windows: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    task = Task.of(spec, signal.dtype, True, by_windows)
    by_signal, by_window, by_unit = (each.new_zeros(each.shape) for each in (signal, windows, unit))
    with_adjoint = _wavelet_adjoint if spec.octaves else _stft_adjoint
    with _on_device(signal):
        for items, frames, samples in _blocks(signal, spec):
            bank, adjoint = with_adjoint(signal[items, samples], windows, spec)
            wanted = gradient[items, frames].contiguous()
            first, second, part = _run(bank, wanted, windows, unit, nodes, spec, task)
            piece, window_piece = adjoint(first, second if by_windows else None)
            by_signal[items, samples] += piece
            if window_piece is not None:
                by_window += window_piece
                by_unit += part
    return by_signal, by_window, by_unit
