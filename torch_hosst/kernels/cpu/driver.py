"""Share a call's frames out among threads, and put their gradients together."""

import collections
import threading
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.planes import Spec
from torch_hosst.kernels.cpu.arguments import Span
from torch_hosst.kernels.cpu.fourier import FourierJob
from torch_hosst.kernels.cpu.job import aligned, as_array, task_of
from torch_hosst.kernels.cpu.padding import without_padding
from torch_hosst.kernels.cpu.wavelet import WaveletJob
from torch_hosst.kernels.threads import run_tasks


def forward(signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec) -> Tensor:
    task = task_of(spec.key, signal.dtype, False, False)
    job = (WaveletJob if spec.octaves else FourierJob)(signal, windows, unit, nodes, spec, task)
    # NumPy asks the system for huge pages, which torch does not; filling them is much faster.
    out = np.empty((job.batch, job.frames, spec.columns), job.dtype)
    job.fill(out.reshape(job.total, out.shape[2]))
    return torch.from_numpy(out)


def backward(
    gradient: Tensor,
    signal: Tensor,
    windows: Tensor,
    unit: Tensor,
    nodes: Tensor,
    spec: Spec,
    by_windows: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    task = task_of(spec.key, signal.dtype, True, by_windows)
    job = (WaveletJob if spec.octaves else FourierJob)(signal, windows, unit, nodes, spec, task)
    planes = as_array(gradient).reshape(job.total, spec.columns)
    padded = np.zeros((job.batch, job.samples, job.parts), job.dtype)
    by_signal, by_window = padded.ravel(), np.zeros_like(job.windows)
    tasks = job.tasks()
    by_unit, done, waiting = 0.0, {}, collections.deque(first for first, _ in tasks)
    turn = threading.Lock()

    def make_worker() -> Callable[[tuple[int, int]], None]:
        run, unit_sums = job.sweeper(planes)
        sums = aligned(job.by_windows_shape if by_windows else (0, 0), job.dtype)

        def work(span: tuple[int, int]) -> None:
            # Neighbouring tasks overlap, so each makes a piece, and those are added in order.
            nonlocal by_unit, by_window
            first, last = span
            size = job.start(last - 1) - job.start(first) + spec.framing.n_fft * job.parts
            piece = np.zeros(size, job.dtype)
            sums.fill(0)
            unit_sums.fill(0)
            run(Span(first, last, by_signal=piece, by_windows=sums))
            result = piece, job.window_gradient(sums) if by_windows else None, unit_sums.sum()
            with turn:
                done[first] = result
                while waiting and waiting[0] in done:
                    start = job.start(waiting[0])
                    piece, window_piece, unit_piece = done.pop(waiting.popleft())
                    by_signal[start : start + len(piece)] += piece
                    if window_piece is not None:
                        by_window, by_unit = by_window + window_piece, by_unit + unit_piece

        return work

    run_tasks(make_worker, tasks)
    unpadded = without_padding(padded, spec.margin, job.where.sources)
    return torch.from_numpy(unpadded), torch.from_numpy(by_window), unit.new_tensor(by_unit)
