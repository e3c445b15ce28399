"""A call whose bank is wavelets: the arrays for `octave_sweep`."""

import math

import numpy as np

from torch_hosst.functional.banks.octaves import HALF_BAND
from torch_hosst.kernels.cpu.arguments import Span, WaveletCall, WaveletTables
from torch_hosst.kernels.cpu.build import build_loop
from torch_hosst.kernels.cpu.job import Job, Sweeper, aligned, launch
from torch_hosst.kernels.cpu.levels import plan_levels
from torch_hosst.kernels.cpu.octave_sweep import Octave, Shape, octave_sweep

_FEWEST_FRAMES = 64  # in a task
_LONGEST_TASK = 2**15  # samples, unless the margins would then cost more than the frames
_MARGIN_A_FRAME = 256  # Smoothing so many samples costs about a fifth of a frame.
_SLACK = 64  # The filter works in whole vectors, and runs over.


class WaveletJob(Job):
    def prepare(self) -> None:
        assert self.spec.octaves is not None
        self.octaves = octaves = self.spec.octaves
        hop, group = self.spec.framing.hop_length, 2 * self.lanes
        self.sweep = build_loop(octave_sweep, WaveletCall, self.dtype, self.task.backward)
        self.by_windows_shape = self.windows.shape
        # Each task smooths its own margins, so it should be long beside them.
        levels = max(1, octaves.deepest + 1 - int(math.log2(math.gcd(hop, octaves.margin))))
        fewest = max(_FEWEST_FRAMES, 2 * octaves.margin * levels // _MARGIN_A_FRAME)
        fewest = min(fewest, max(_FEWEST_FRAMES, 4 * octaves.margin // hop))
        wanted = max(fewest, min(_LONGEST_TASK // hop, self.total // 4))
        pieces = max(1 + (self.batch == 1 and self.frames > fewest), self.frames // wanted)
        pieces += pieces % 2 * (pieces > 1)
        self.longest = math.ceil(self.frames / pieces / group) * group
        self.levels, self.room = plan_levels(octaves, hop, self.longest)
        self.side = octaves.width * group
        self.shape = self._shape()

    def tasks(self) -> list[tuple[int, int]]:
        return [
            (item * self.frames + at, item * self.frames + min(at + self.longest, self.frames))
            for item in range(self.batch)
            for at in range(0, self.frames, self.longest)
        ]

    def _shape(self) -> np.ndarray:
        octaves, count = self.octaves, len(self.windows)
        density, width = octaves.density, octaves.width
        # Higher filters are shorter, and so are all while learnt cycles are few.
        size = np.abs(self.windows).reshape(count, octaves.tables, 2, density, width).max(2)
        is_lost = size <= size.max(-1, keepdims=True) * np.finfo(self.dtype).eps
        longest = width - is_lost[..., ::-1].argmin(-1)
        rows: list[int] = []
        lists = [np.array(self.spec.layout.parities)]
        start = len(Shape._fields) + len(Octave._fields) * len(octaves.levels)
        for index, depth in enumerate(octaves.levels):
            level, first = self.levels[max(depth, 0)], index * density - octaves.skipped
            low, high, table = max(0, -first), min(density, octaves.bins - first), max(0, -depth)
            lengths = np.maximum.accumulate(longest[:, table, low:high][:, ::-1], 1)[:, ::-1]
            at = start + sum(map(len, lists))
            reaching = (lengths[:, None] > np.arange(width)[:, None]).sum(-1)
            lists.append(np.concatenate([lengths, reaching], 1).ravel())
            filters = ((2 * table * density + low) * width, high - low, first + low)
            spacing = level.reach // octaves.taps if depth > 0 else 1
            rows += Octave(
                *filters, lengths.max(), at, level.start + level.reach, level.hop, spacing
            )
        spectrum = self.geometry.sizes.spectrum_stride * 2 * self.lanes
        second = spectrum * count * (self.task.stable and self.task.by_windows)
        sizes = (density, width, count, len(octaves.levels), self.spec.axis.window_size, spectrum)
        shape = Shape(*sizes, second, spectrum * count + second, self.side, start)
        return np.concatenate([shape, rows, *lists], dtype=np.int64)

    def window_gradient(self, total: np.ndarray) -> np.ndarray:
        return total.copy()

    def sweeper(self, planes: np.ndarray) -> tuple[Sweeper, np.ndarray]:
        octaves, hop, backward = self.octaves, self.spec.framing.hop_length, self.task.backward
        around = 2 * HALF_BAND * self.levels[-1].spacing * backward
        wide = (self.longest - 1) * hop + 2 * octaves.margin + around + _SLACK
        room = -(-self.room // self.lanes) * self.lanes
        kept, spectra, tile = self.stage_shapes(len(self.windows))
        bank = WaveletTables(
            windows=self.windows,
            levels=np.array(self.levels, np.int64),
            shape=self.shape,
            wide=aligned((1 + backward, wide), self.dtype),
            stretch=np.empty(wide * self.parts, self.dtype),
            smoothed=aligned((self.parts, room), self.dtype),
            by_smoothed=aligned((self.parts * backward, room), self.dtype),
            work=aligned((3 * self.side,), self.dtype),
            spectra=aligned((2, math.prod(spectra)), self.dtype),
            tile=aligned(tile, self.dtype),
            kept=aligned(kept[1:], self.dtype),
        )
        stage = self.stage_on(planes)

        def run(span: Span) -> None:
            launch(self.sweep, WaveletCall(self.where, stage, bank, span))

        return run, bank.kept[: self.lanes]
