"""Cut a batch into blocks, and take each through `torch.fft` and the printed kernels.

Nothing here reads a tensor's values or copies from the host, so a call never waits for the device
and can be captured in a CUDA graph.
"""

import itertools
import struct
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_hosst.functional.context import pool_stride
from torch_hosst.functional.planes import Spec
from torch_hosst.functional.windows import relative_norms
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.gpu.banks import bank_and_adjoint, bank_of
from torch_hosst.kernels.gpu.launching import launch_threads, on_device
from torch_hosst.kernels.gpu.printer import build_kernels
from torch_hosst.kernels.trace import Task, trace

BANK_BYTES = 2**27  # Of windowed frames at a time: over two million threads at order 4.


def _blocks(signal: Tensor, spec: Spec) -> Iterator[tuple[slice, slice, slice]]:
    """Items, frames and samples: whole items or a stretch of one, so contiguous in the result."""
    n_fft, hop = spec.framing.n_fft, spec.framing.hop_length
    frames = spec.frames_in(signal.shape[1])
    reals = 2 * len(spec.bins) if spec.octaves else n_fft * (2 - spec.framing.onesided)
    frame_bytes = (sum(spec.counts) * reals + hop) * signal.element_size()
    room = max(1, BANK_BYTES // frame_bytes)
    # A wavelet's frame is far longer than its bank, and each item holds one.
    padding = 4 * n_fft * signal.element_size() * bool(spec.octaves)
    items = max(1, room * frame_bytes // (frames * frame_bytes + padding))
    for item, start in itertools.product(range(0, len(signal), items), range(0, frames, room)):
        stop = min(start + room, frames)
        samples = slice(start * hop, (stop - 1) * hop + n_fft)
        yield slice(item, item + items), slice(start, stop), samples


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
    program, bins, parameters = trace(task), spec.bins, spec.parameters(task.dtype)
    ordered = not task.backward and torch.are_deterministic_algorithms_enabled()
    with building():
        kernels = build_kernels(task, ordered)
    bank = bank.contiguous()
    per_item = bank.shape[2] * bank.shape[3]
    total, last = len(bank) * per_item, program.passes[-1]
    second = torch.empty_like(bank) if len(last.store) > 1 else bank
    kept = bank.new_empty(len(program.slots) + 1, total if program.slots or last.total != 0 else 1)
    # What a program does not read is stood in for by any tensor.
    stride = pool_stride(unit, parameters) if program.slots else unit
    norms = relative_norms(windows) if task.stable else unit
    levels = torch.linalg.vector_norm(bank, torch.inf, (1, 3, 4)) if program.uses("level") else unit
    pointers = [bank, second, planes, kept, nodes.contiguous(), unit, stride, norms, levels]
    rows, (real, whole) = spec.rows.count, "dq" if task.dtype == torch.float64 else "fi"
    sizes = [per_item, total, len(bins), bins.start, parameters.n_fft, rows]
    sizes += [int(spec.circular), 2 ** (rows.bit_length() - 1)]
    bits = [struct.unpack(whole, struct.pack(real, number))[0] for number in parameters]
    for kernel in kernels:
        threads = total // len(bins) if ordered and kernel is kernels[-1] else total
        launch_threads(kernel, threads, [*pointers, *sizes, *bits])
    return bank, second, kept[-1].sum() if last.total != 0 else 0.0


def forward(signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec) -> Tensor:
    task = Task.of(spec, signal.dtype, False, False)
    signal, windows = signal.contiguous(), windows.contiguous()
    out = signal.new_zeros(len(signal), spec.frames_in(signal.shape[1]), spec.columns)
    with on_device(signal):
        for items, frames, samples in _blocks(signal, spec):
            bank = bank_of(signal[items, samples], windows, spec)
            _run(bank, out[items, frames], windows, unit, nodes, spec, task)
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
    task = Task.of(spec, signal.dtype, True, by_windows)
    by_signal, by_window, by_unit = (each.new_zeros(each.shape) for each in (signal, windows, unit))
    signal, windows = signal.contiguous(), windows.contiguous()
    with on_device(signal):
        for items, frames, samples in _blocks(signal, spec):
            bank, adjoint = bank_and_adjoint(signal[items, samples], windows, spec)
            wanted = gradient[items, frames].contiguous()
            first, second, part = _run(bank, wanted, windows, unit, nodes, spec, task)
            window_piece = adjoint(first, second if by_windows else None, by_signal[items, samples])
            if window_piece is not None:
                by_window += window_piece
                by_unit += part
    return by_signal, by_window, by_unit
