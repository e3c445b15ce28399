"""Turn tensors into the kernels' arrays and share the frames out among threads.

Only NumPy touches the data here: a torch operation would wake OpenMP threads, which then spin on
the cores that the kernels need.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.planes import Spec, spec_from_key
from torch_hosst.functional.site import POOL_REACH, fold_bins, pool_stride
from torch_hosst.functional.squeeze import GUARD
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.cpu.build import build_stage, build_sweep
from torch_hosst.kernels.cpu.fft import plan_fft
from torch_hosst.kernels.cpu.lanes import VECTOR_BYTES
from torch_hosst.kernels.cpu.stages import Sizes, kept_width, with_guide
from torch_hosst.kernels.pool import run_tasks
from torch_hosst.kernels.record import Task

_TASK_SAMPLES = 2**16  # Frames times n_fft in the smallest task that is worth a thread.
_MOST_TASKS = 64
_CACHE_LINE = 64


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().resolve_neg().numpy())


class _Layout:
    """All that depends on the spec and the precision alone."""

    def __init__(self, spec: Spec, dtype: np.dtype) -> None:
        framing, rows = spec.framing, spec.rows
        self.lanes = VECTOR_BYTES // dtype.itemsize
        self.plan = plan_fft(framing.n_fft, dtype)
        bins = np.arange(framing.bins) + framing.first_bin
        self.slots = self.plan.slots[np.stack([bins, -bins], 1) % framing.n_fft]
        widths = np.array([plane.width for plane in spec.planes], np.int64)
        # Odd numbers of cache lines keep the spectra, and the tile's rows, in different cache sets.
        self.spectrum_stride = self.plan.size + 5
        per_line = _CACHE_LINE // dtype.itemsize
        lines = math.ceil(int(widths.sum()) * (rows.count + 2 * GUARD) / per_line)
        self.tile_stride = (lines | 1) * per_line
        extents = (framing.bins, framing.first_bin, rows.count, framing.n_fft)
        self.sizes = Sizes(*extents, self.spectrum_stride, self.tile_stride, spec.circular)
        self.widths = np.stack([widths.cumsum() - widths, widths], 1)
        self.numbers = spec.numbers(getattr(torch, dtype.name))
        self.rotation = np.fft.ifftshift(np.arange(framing.n_fft))


@functools.lru_cache(maxsize=64)
def _layout(key: str, dtype: np.dtype) -> _Layout:
    return _Layout(spec_from_key(key), dtype)


class _Job:
    """One call's arrays, and the tasks that cover its frames."""

    def __init__(
        self,
        signal: Tensor,
        windows: Tensor,
        unit: Tensor,
        nodes: Tensor,
        spec: Spec,
        task: Task,
    ) -> None:
        self.signal, plain = _array(signal), _array(windows)
        self.spec, self.task, self.dtype = spec, task, self.signal.dtype
        self.layout = layout = _layout(spec.key, self.dtype)
        with building():
            self.stage, self.sweep = build_stage(task, self.dtype), build_sweep(self.dtype)
        self.windows = self._pack(plain[:, layout.rotation])
        table, sizes, halo = _array(nodes), layout.sizes, np.zeros(0, np.int64)
        if task.recipe.searched:
            table, sizes = with_guide(table, sizes)
        self.kept_size = layout.lanes
        if width := kept_width(task):
            stride = int(pool_stride(unit, layout.numbers).nan_to_num(1))
            sizes = sizes._replace(stride=stride, halo=POOL_REACH * stride)
            beyond = np.r_[-sizes.halo : 0, sizes.bins : sizes.bins + sizes.halo]
            sources, mirrored = fold_bins(beyond, sizes.n_fft, spec.framing.onesided)
            halo = np.stack([sources, 1 - 2 * mirrored], 1).ravel()
            self.kept_size *= 2 + width * (sizes.bins + 2 * sizes.halo)
        norms = np.sqrt(np.square(plain, dtype=np.float64).sum(1))
        reals = np.array(
            [*layout.numbers, unit.item(), sizes.stride, *norms / norms[0]], self.dtype
        )
        self.tables = (layout.plan.twiddles, layout.plan.chirps, table, reals)
        whole = np.concatenate([np.array(sizes, np.int64), halo])
        self.integers = (layout.plan.passes, layout.slots, whole, layout.widths)

        batch, self.samples, self.parts = signal.shape
        self.frames = spec.frames_in(self.samples)
        self.total = batch * self.frames
        # Tasks do not depend on the thread count, so neither does the rounding of the gradient.
        size = max(_TASK_SAMPLES / spec.framing.n_fft, self.total / _MOST_TASKS)
        size = math.ceil(size / layout.lanes) * layout.lanes
        self.tasks = [(at, min(at + size, self.total)) for at in range(0, self.total, size)]

    def _pack(self, windows: np.ndarray) -> np.ndarray:
        """Make complex windows. A real signal lets two share one FFT, as its two parts."""
        count, n_fft = windows.shape
        if not self.spec.framing.onesided:
            return np.stack([windows, np.zeros_like(windows)], -1).reshape(count, -1)
        packed = np.zeros(((count + 1) // 2, n_fft, 2), self.dtype)
        packed[:, :, 0], packed[: count // 2, :, 1] = windows[::2] / 2, windows[1::2] / 2
        return packed.reshape(len(packed), -1)

    def unpack(self, gradient: np.ndarray) -> np.ndarray:
        """The adjoint of `_pack` and of the rotation."""
        if self.spec.framing.onesided:
            rows = gradient.transpose(0, 2, 1).reshape(-1, gradient.shape[1]) / 2
        else:
            rows = gradient[:, :, 0]
        return np.fft.fftshift(rows[: sum(self.spec.counts)], -1)

    def start(self, frame: int) -> int:
        """Where a frame begins in the flattened signal."""
        item, index = divmod(frame, self.frames)
        return (item * self.samples + index * self.spec.framing.hop_length) * self.parts

    def sweeper(self, planes: np.ndarray) -> Callable[..., float]:
        """A function of a task and its gradient buffers, with scratch memory of its own.

        It returns the gradient by `unit`.
        """
        layout, framing, lanes = self.layout, self.spec.framing, self.layout.lanes
        frames = _aligned((2, framing.n_fft * self.parts * lanes), self.dtype)
        count = len(self.windows) * (1 + (self.task.stable and self.task.by_windows))
        spectra = _aligned((count, layout.spectrum_stride * 2 * lanes), self.dtype)
        tile = _aligned((lanes, layout.tile_stride), self.dtype)
        kept = _aligned((self.kept_size,), self.dtype)
        scratch = (frames[0], frames[1], spectra, tile, kept, np.empty(lanes, np.int64))
        geometry = (
            framing.n_fft,
            layout.plan.size,
            framing.hop_length,
            self.frames,
            self.samples,
            self.parts,
            self.spec.rows.count,
        )
        arrays = (self.signal.ravel(), planes, self.windows, self.tables, self.integers, scratch)

        def run(span: tuple[int, int], *gradients: np.ndarray) -> float:
            kept[:lanes] = 0
            self.sweep(self.stage.address, self.task.backward, *span, geometry, *arrays, *gradients)
            return kept[:lanes].sum()

        return run


def forward(signal: Tensor, windows: Tensor, unit: Tensor, nodes: Tensor, spec: Spec) -> Tensor:
    job = _Job(signal, windows, unit, nodes, spec, Task.of(spec, signal.dtype, False, False))
    # NumPy asks the system for huge pages, which torch does not; filling them is much faster.
    out = np.empty((job.total, spec.columns), job.dtype)
    unused = np.empty((0, 0), job.dtype)

    def make_worker() -> Callable[[tuple[int, int]], object]:
        run = job.sweeper(out)
        return lambda task: run(task, unused.ravel(), unused)

    run_tasks(make_worker, job.tasks)
    return torch.from_numpy(out.reshape(len(signal), job.frames, spec.columns))


def backward(
    gradient: Tensor,
    signal: Tensor,
    windows: Tensor,
    unit: Tensor,
    nodes: Tensor,
    spec: Spec,
    by_windows: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    job = _Job(signal, windows, unit, nodes, spec, Task.of(spec, signal.dtype, True, by_windows))
    planes = _array(gradient).reshape(job.total, spec.columns)
    n_fft, lanes = spec.framing.n_fft, job.layout.lanes
    pieces: dict[int, np.ndarray] = {}
    window_pieces: dict[int, np.ndarray] = {}
    by_unit: dict[int, float] = {}

    def make_worker() -> Callable[[tuple[int, int]], None]:
        run = job.sweeper(planes)
        sums = _aligned((len(job.windows), n_fft * 2 * lanes * by_windows), job.dtype)

        def work(task: tuple[int, int]) -> None:
            # Neighbouring tasks overlap, so each adds into a piece of its own.
            first, last = task
            span = job.start(last - 1) - job.start(first) + n_fft * job.parts
            pieces[first] = np.zeros(span, job.dtype)
            sums.fill(0)
            by_unit[first] = run(task, pieces[first], sums)
            if by_windows:
                window_pieces[first] = np.einsum("ij->i", sums.reshape(-1, lanes))

        return work

    run_tasks(make_worker, job.tasks)
    by_signal = np.zeros(job.signal.size, job.dtype)
    by_packed = np.zeros(job.windows.size, job.dtype)
    for first, _ in job.tasks:
        piece = pieces.pop(first)
        by_signal[job.start(first) :][: len(piece)] += piece
        if by_windows:
            by_packed += window_pieces[first]
    return (
        torch.from_numpy(by_signal.reshape(signal.shape)),
        torch.from_numpy(job.unpack(by_packed.reshape(-1, n_fft, 2)).copy()),
        unit.new_tensor(sum(by_unit[first] for first, _ in job.tasks)),
    )
