"""A call whose bank is STFTs: the arrays for `sweep`."""

import array
import functools
import itertools
import math

import numpy as np

from torch_hosst.kernels.cpu.arguments import FourierCall, FourierTables, PackedArray, Span, packed
from torch_hosst.kernels.cpu.build import build_loop
from torch_hosst.kernels.cpu.fft import plan_fft
from torch_hosst.kernels.cpu.job import Job, Sweeper, aligned, run_packed
from torch_hosst.kernels.cpu.lanes import CACHE_LINE
from torch_hosst.kernels.cpu.sweep import FourierMember, sweep
from torch_hosst.kernels.threads import native_team

# Frames times n_fft: enough for a task to be worth a thread, and few enough for Ctrl-C to be heard.
_FEWEST, _MOST = 2**15, 2**24
_SHARES = 16  # A task takes this part of the frames that are left, so the threads end together.


@functools.lru_cache(maxsize=64)
def lay_out(itemsize: int, *shapes: tuple[int, int]) -> tuple[PackedArray, int]:
    """Lay tables end to end in whole cache lines. Returns each one's start and shape; the size."""
    line = CACHE_LINE // itemsize
    *starts, size = itertools.accumulate(
        (math.ceil(math.prod(shape) / line) * line for shape in shapes), initial=0
    )
    return PackedArray(np.column_stack([starts, shapes]).astype(np.int64, order="C")), size


class FourierJob(Job):
    def prepare(self) -> None:
        n_fft, count = self.spec.framing.n_fft, len(self.windows)
        self.sweep = build_loop(sweep, FourierCall, self.dtype, (FourierMember, self.task.backward))
        self.plan = plan_fft(n_fft, self.dtype)
        spectra = (count + 1) // 2 if self.spec.framing.onesided else count
        self.by_windows_shape = (spectra, n_fft * 2 * self.lanes)
        shapes = (2, n_fft * self.parts * self.lanes), (spectra, 2 * n_fft)  # frames, and windows
        self.shapes, self.room = lay_out(self.dtype.itemsize, *self.stage_shapes(spectra), *shapes)

    def tasks(self) -> list[tuple[int, int]]:
        n_fft, borders = self.spec.framing.n_fft, [0]
        while left := self.total - borders[-1]:
            size = min(max(left / _SHARES, _FEWEST / n_fft), _MOST / n_fft)
            borders.append(borders[-1] + min(left, math.ceil(size / self.lanes) * self.lanes))
        return list(itertools.pairwise(borders))

    def fill(self, planes: np.ndarray) -> None:
        team = native_team() if self.total > self.lanes else (0, 1)
        if team is None:
            return super().fill(planes)
        run = self.sweeper(planes, team)[0]
        step = math.ceil(_MOST / self.spec.framing.n_fft / self.lanes) * self.lanes * team[1]
        for first in range(0, self.total, step):
            run(self.forward_span(first, min(first + step, self.total)))

    def window_gradient(self, total: np.ndarray) -> np.ndarray:
        n_fft = self.spec.framing.n_fft
        pairs = np.einsum("ij->i", total.reshape(-1, self.lanes)).reshape(-1, n_fft, 2)
        if self.spec.framing.onesided:
            rows = pairs.transpose(0, 2, 1).reshape(-1, n_fft) / 2
        else:
            rows = pairs[:, :, 0]
        return np.fft.fftshift(rows[: len(self.windows)], -1)

    def tables(self, team: tuple[int, int]) -> FourierTables:
        """With scratch for each thread that can have work."""
        workers = max(1, min(team[1], math.ceil(self.total / self.lanes)))
        return FourierTables(
            windows=self.windows,
            pairs=int(self.spec.framing.onesided),
            size=self.plan.size,
            passes=self.plan.passes,
            twiddles=self.plan.twiddles,
            chirps=self.plan.chirps,
            rooms=aligned((workers, self.room), self.dtype),
            shapes=self.shapes,
        )

    def call(self, planes: np.ndarray, bank: FourierTables, span: Span) -> FourierCall:
        counters = np.zeros((1 + len(bank.rooms), 2 * self.lanes), np.int64)
        return FourierCall(self.where, self.stage_on(planes), bank, span, counters)

    def sweeper(
        self, planes: np.ndarray, team: tuple[int, int] = (0, 1)
    ) -> tuple[Sweeper, np.ndarray]:
        call = self.call(planes, self.tables(team), self.forward_span(0, 0))
        before, after = packed(call[:3]), packed(call[4:])

        def run(span: Span) -> None:
            call.counters[0] = 0
            run_packed(self.sweep, array.array("q", before + packed(span) + after), team)

        return run, call.bank.rooms[0, : self.lanes]
