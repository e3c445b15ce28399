"""A call whose bank is read from memory: the loop over frames, with no window and no FFT."""

import numpy as np

from torch_hosst.kernels.cpu.arguments import FourierCall
from torch_hosst.kernels.cpu.build import build_loop
from torch_hosst.kernels.cpu.fft import plan_fft
from torch_hosst.kernels.cpu.flow import loop
from torch_hosst.kernels.cpu.fourier import FourierJob, lay_out
from torch_hosst.kernels.cpu.lanes import Memory, Value
from torch_hosst.kernels.cpu.sweep import Member, move_run, sweep


class StoredMember(Member):
    def _move(self, direction: str, memory: Memory, first: Value, active: Value) -> None:
        """Between frames from `first` on and the lanes. Spare lanes repeat the last frame."""
        size, lanes = self.call.stage.slots.count * 2, range(self.lanes)
        frames = [(active - 1).clamp_max(lane) + first for lane in lanes]
        rows = [memory.after(frame * self.where.parts) for frame in frames]
        for k in loop(self.spectra.count):
            move_run(direction, self.spectra.row(k), rows, k * size, size, size.constant(1))

    def load(self, group: Value, active: Value) -> None:
        self._move("load", self.where.signal, group, active)

    def pull_back(self, group: Value, active: Value) -> None:
        self._move("add", self.call.span.by_signal, group - self.call.span.first, active)


class StoredJob(FourierJob):
    frames_overlap = False

    def prepare(self) -> None:
        self.sweep = build_loop(sweep, FourierCall, self.dtype, (StoredMember, self.task.backward))
        self.plan, self.by_windows_shape = plan_fft(4, self.dtype), (0, 0)  # Neither is read.
        shapes = *self.stage_shapes(len(self.windows)), (0, 0), (0, 0)
        self.shapes, self.room = lay_out(self.dtype.itemsize, *shapes)

    def window_gradient(self, total: np.ndarray) -> np.ndarray:
        return np.zeros_like(self.windows)
