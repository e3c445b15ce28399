"""Share a call's frames out among threads, and put their gradients together."""

import collections
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.statement.context import pool_stride
from torch_hosst.functional.statement.planes import Spec, is_per_item
from torch_hosst.kernels.cpu.arguments import Span
from torch_hosst.kernels.cpu.fourier import FourierJob
from torch_hosst.kernels.cpu.job import Job, aligned, as_array, stride_of, task_of
from torch_hosst.kernels.cpu.padding import without_padding
from torch_hosst.kernels.cpu.plans import planned
from torch_hosst.kernels.cpu.stored import StoredJob
from torch_hosst.kernels.cpu.wavelet import WaveletJob
from torch_hosst.kernels.threads import run_tasks
from torch_hosst.kernels.trace import Task


def _run_jobs(work: Callable[[Job, slice], None], task: Task, spec: Spec, *inputs: Tensor) -> None:
    """One job for the batch; or one for each item, if they have windows or rows of their own."""
    make = StoredJob if spec.stored else FourierJob if spec.octaves is None else WaveletJob
    signal, windows, bins_per_radian, nodes = map(as_array, inputs)
    if not is_per_item(inputs[1], inputs[3]):
        stride = stride_of(spec.key, task.dtype, bins_per_radian.item())
        return work(
            make(signal, windows, bins_per_radian.item(), stride, nodes, spec, task), slice(None)
        )
    strides = as_array(pool_stride(inputs[2], spec.parameters(task.dtype)).nan_to_num(1))

    def one(item: int) -> None:
        of_item, items = item if windows.ndim == 3 else ..., slice(item, item + 1)
        bank = windows[of_item], bins_per_radian[of_item].item(), int(strides[of_item].item())
        rows = nodes[item] if nodes.ndim == 2 else nodes
        work(make(signal[items], *bank, rows, spec, task), items)

    one(0)  # Run this before any other thread starts, since it may compile.
    run_tasks(lambda: one, range(1, len(signal)))


def forward(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> Tensor:
    is_shared = spec.octaves is None and not is_per_item(windows, nodes)
    if is_shared and (done := planned(signal, windows, bins_per_radian, nodes, spec)) is not None:
        return done
    shape = (len(signal), spec.frames_in(signal.shape[1]), spec.columns)
    # NumPy asks the system for huge pages, which torch does not; filling them is much faster.
    out = np.empty(shape, np.float32 if signal.dtype == torch.float32 else np.float64)

    def fill(job: Job, items: slice) -> None:
        job.fill(out[items].reshape(job.total, shape[2]))

    _run_jobs(
        fill,
        task_of(spec.key, signal.dtype, False, False),
        spec,
        signal,
        windows,
        bins_per_radian,
        nodes,
    )
    return torch.from_numpy(out)


def backward(
    gradient: Tensor,
    signal: Tensor,
    windows: Tensor,
    bins_per_radian: Tensor,
    nodes: Tensor,
    spec: Spec,
    by_windows: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    planes, found = as_array(gradient), {}

    def pull(job: Job, items: slice) -> None:
        found[items.start] = _gradients(
            job, planes[items].reshape(job.total, spec.columns), by_windows
        )

    task = task_of(spec.key, signal.dtype, True, by_windows)
    _run_jobs(pull, task, spec, signal, windows, bins_per_radian, nodes)
    by_signal, by_window, by_unit = zip(*(found[k] for k in sorted(found)), strict=True)
    join: Any = np.stack if windows.ndim == 3 else sum
    return (
        torch.from_numpy(np.concatenate(by_signal) if len(found) > 1 else by_signal[0]),
        torch.from_numpy(join(by_window)),
        bins_per_radian.new_tensor(join(by_unit)),
    )


def _gradients(job: Job, planes: np.ndarray, by_windows: bool) -> tuple[Any, Any, Any]:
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
            size = job.start(last - 1) - job.start(first) + job.where.n * job.parts
            overlaps = job.frames_overlap
            piece = np.zeros(size, job.dtype) if overlaps else by_signal[job.start(first) :][:size]
            sums.fill(0)
            unit_sums.fill(0)
            run(Span(first, last, by_signal=piece, by_windows=sums))
            result = piece, job.window_gradient(sums) if by_windows else None, unit_sums.sum()
            with turn:
                done[first] = result
                while waiting and waiting[0] in done:
                    start = job.start(waiting[0])
                    piece, window_piece, unit_piece = done.pop(waiting.popleft())
                    if overlaps:
                        by_signal[start : start + len(piece)] += piece
                    if window_piece is not None:
                        by_window, by_unit = by_window + window_piece, by_unit + unit_piece

        return work

    run_tasks(make_worker, tasks)
    return without_padding(padded, job.where.margin, job.where.sources), by_window, by_unit
