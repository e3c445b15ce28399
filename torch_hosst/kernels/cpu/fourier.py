"""A call whose bank is STFTs: the arrays for `sweep`."""

import math

import numpy as np

from torch_hosst.kernels.cpu.build import build_sweep
from torch_hosst.kernels.cpu.fft import plan_fft
from torch_hosst.kernels.cpu.job import Job, StageScratch, Sweeper, aligned

_TASK_SAMPLES = 2**15  # Frames times n_fft in the smallest task that is worth a thread.
_MOST_TASKS = 64


class FourierJob(Job):
    def prepare(self) -> None:
        n_fft = self.spec.framing.n_fft
        self.sweep = build_sweep(self.dtype)
        self.plan, self.packed = plan_fft(n_fft, self.dtype), self._pack()
        self.by_windows_shape = (len(self.packed), n_fft * 2 * self.lanes)
        size = max(_TASK_SAMPLES / n_fft, self.total / _MOST_TASKS)
        size = math.ceil(size / self.lanes) * self.lanes
        self.tasks = [(at, min(at + size, self.total)) for at in range(0, self.total, size)]

    def _pack(self) -> np.ndarray:
        """Complex windows, centre first. A real signal lets two share one FFT, as its two parts."""
        count, n_fft = self.windows.shape
        packed = np.zeros(
            (count + count % 2 if self.spec.framing.onesided else 2 * count, n_fft), self.dtype
        )
        rows, half = packed[:count] if self.spec.framing.onesided else packed[::2], n_fft // 2
        rows[:, : n_fft - half], rows[:, n_fft - half :] = (
            self.windows[:, half:],
            self.windows[:, :half],
        )
        pairs = packed.reshape(-1, 2, n_fft).transpose(0, 2, 1)
        return np.multiply(pairs, 0.5 if self.spec.framing.onesided else 1, order="C").reshape(
            -1, 2 * n_fft
        )

    def spectra(self) -> int:
        return len(self.packed)

    def window_gradient(self, total: np.ndarray) -> np.ndarray:
        n_fft = self.spec.framing.n_fft
        pairs = np.einsum("ij->i", total.reshape(-1, self.lanes)).reshape(-1, n_fft, 2)
        if self.spec.framing.onesided:
            rows = pairs.transpose(0, 2, 1).reshape(-1, n_fft) / 2
        else:
            rows = pairs[:, :, 0]
        return np.fft.fftshift(rows[: len(self.windows)], -1)

    def sweeper(self, planes: np.ndarray, scratch: StageScratch) -> Sweeper:
        framing, plan, layout = self.spec.framing, self.plan, self.layout
        frames = aligned((2, framing.n_fft * self.parts * self.lanes), self.dtype)
        arguments = (
            (framing.n_fft, plan.size, framing.hop_length, *self.extents),
            self.signal.ravel(),
            planes,
            self.packed,
            (plan.twiddles, plan.chirps, self.nodes, self.reals),
            (plan.passes, layout.slots, self.sizes, layout.widths, self.sources),
            (frames[0], frames[1], *scratch, np.empty(self.lanes, np.int64)),
        )
        return lambda first, last, *gradients: self.sweep(
            self.stage.address, self.task.backward, first, last, *arguments, *gradients
        )
