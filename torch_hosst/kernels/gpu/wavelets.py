"""The wavelet bank of a segment of signal, block by block, and the way back from its gradient."""

from collections.abc import Sequence

import torch
import triton
from torch import Tensor
from triton import cdiv

from torch_hosst.functional.banks.octaves import HALF_BAND, HALF_BAND_TAPS
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.gpu import launching
from torch_hosst.kernels.gpu import wavelet_kernels as kernels

TILE = 32
# The interpreter's time goes by steps and not by their size, so it sums many terms at a time.
_INTERPRETED = triton.knobs.runtime.interpret
CHUNK = 16 if _INTERPRETED else 1


def _table(values: Sequence[float], like: Tensor, dtype: torch.dtype) -> Tensor:
    """Made anew in each call, since a CUDA graph's operator may keep no tensor of its own."""
    out = like.new_empty(len(values), dtype=dtype)
    launching.launch(kernels.fill_table, 1, [out, tuple(values), len(values)])
    return out


class WaveletBank:
    """Smooths `(items, samples, parts)` into levels once. A block is some items and some frames."""

    @staticmethod
    def room(result: int, most: int) -> int:
        """The numbers that a block may hold. At a short hop that grows with the large result."""
        return min(max(most // 5, 2 * result // 3), most)

    @staticmethod
    def segment_cost(spec: Spec) -> tuple[int, int]:
        """The numbers that the levels hold for each frame, and for each item besides."""
        assert spec.octaves is not None
        deepest, hop = max(spec.octaves.deepest, 0), spec.framing.hop_length
        twos = min(deepest, (hop & -hop).bit_length() - 1)
        copies = (2 - spec.framing.onesided) * (2 + cdiv(deepest - twos, 2**twos))
        return copies * hop, copies * spec.framing.n_fft

    @staticmethod
    def block_cost(spec: Spec, count: int, backward: bool, by_windows: bool) -> tuple[int, int]:
        """Likewise for a block with `count` windows."""
        assert spec.octaves is not None
        taps = 2 * len(spec.octaves.levels) * spec.octaves.width
        per_frame = 2 * count * len(spec.axis.bins) + backward * (2 - spec.framing.onesided) * taps
        return per_frame, by_windows * count * spec.octaves.density * taps

    empty_like = staticmethod(torch.empty_like)

    def __init__(self, x: Tensor, windows: Tensor, spec: Spec) -> None:
        assert spec.octaves is not None
        self.octaves, self.windows, self.spec = spec.octaves, windows, spec
        (items, self.samples, self.parts) = x.shape
        octaves = spec.octaves
        hop = spec.framing.hop_length
        many = min(triton.next_power_of_2(octaves.width), 512)
        self.taps_summed, self.taps_in_tile = (many, many) if _INTERPRETED else (1, TILE)
        self.depth = max(octaves.deepest, 0)
        self.twos = min(self.depth, (hop & -hop).bit_length() - 1)
        self.size = cdiv(self.samples, 2**self.twos) * 2**self.twos
        row = sum(self.size >> min(level, self.twos) for level in range(self.depth + 1))
        self.levels = x.new_zeros(items, self.parts, row)
        self.by_levels: Tensor | None = None
        self.levels[..., : self.samples] = x.mT
        self.half_band = _table(HALF_BAND_TAPS, x, x.dtype)
        for level in range(self.depth):
            self._smooth(self.levels, level, level + 1)
        fixed = kernels.Geometry(
            *(0, 0, 0, 0),
            margin=octaves.margin,
            hop=hop,
            twos=self.twos,
            parts=self.parts,
            count=spec.layout.size,
            moments=spec.layout.moments,
            window_step=spec.axis.window_size,
            per_item=int(windows.ndim == 3),
            deepest=octaves.deepest,
            octaves=len(octaves.levels),
            density=octaves.density,
            skipped=octaves.skipped,
            bins=octaves.bins,
            taps=octaves.taps,
            width=octaves.width,
        )
        self.fixed = _table(fixed[4:], x, torch.int32)

    def _smooth(self, levels: Tensor, source: int, target: int) -> None:
        tiles = cdiv(self.size >> min(target, self.twos), launching.THREADS)
        sizes = (self.size, levels.shape[-1], self.octaves.margin, self.twos, source, target, tiles)
        arguments = [
            levels,
            self.half_band,
            *sizes,
            HALF_BAND,
            CHUNK,
            launching.THREADS,
        ]
        launching.launch(kernels.smooth, len(levels) * self.parts * tiles, arguments)

    def _launch(self, kernel: object, programs: int, frames: slice, *arguments: object) -> None:
        span = (self.size, self.levels.shape[-1], frames.start, frames.stop - frames.start)
        launching.launch(kernel, programs, [self.fixed, *span, *arguments])

    def _windows(self, items: slice) -> Tensor:
        return self.windows[items] if self.windows.ndim == 3 else self.windows

    def block(self, items: slice, frames: slice) -> Tensor:
        """`WaveletAxis.analyse`."""
        levels, octaves, length = self.levels[items], self.octaves, frames.stop - frames.start
        bank = levels.new_empty(len(levels), self.spec.layout.size, length, octaves.bins, 2)
        tiles = cdiv(length, TILE) * cdiv(octaves.density, TILE) * len(octaves.levels)
        programs = tiles * len(bank) * bank.shape[1]
        self._launch(
            kernels.fill_bank,
            programs,
            frames,
            levels,
            bank,
            self._windows(items),
            self.taps_summed,
            TILE,
        )
        return bank

    def pull(
        self, items: slice, frames: slice, first: Tensor, second: Tensor | None, out: Tensor
    ) -> Tensor | None:
        """Take the gradient by a block towards the signal, which `finish` adds to `out`; and
        perhaps that towards the windows, which gives each item's gradient by them."""
        if self.by_levels is None:
            self.by_levels = torch.zeros_like(self.levels)
        octaves, rows, length = self.octaves, len(first) * self.parts, first.shape[2]
        count, across = len(octaves.levels), cdiv(octaves.width, self.taps_in_tile)
        sizes = (CHUNK, TILE, self.taps_in_tile)
        by_taps = first.new_empty(rows, count, length, 2, octaves.width)
        windows = self._windows(items)
        programs = rows * count * cdiv(length, TILE) * across
        self._launch(kernels.pull_samples, programs, frames, by_taps, first, windows, *sizes)
        reach = octaves.width * 2 ** (self.depth - self.twos)
        tiles = cdiv(length * self.spec.framing.hop_length + 2 * reach, launching.THREADS)
        arguments = (self.by_levels[items], by_taps, tiles, self.taps_summed, launching.THREADS)
        self._launch(kernels.add_to_levels, rows * (self.depth + 1) * tiles, frames, *arguments)
        if second is None:
            return None
        by_tables = first.new_empty(*first.shape[:2], count, 2, octaves.density, octaves.width)
        programs = by_tables.shape[:3].numel() * cdiv(octaves.density, TILE) * across
        levels = self.levels[items]
        self._launch(kernels.pull_windows, programs, frames, by_tables, second, levels, *sizes)
        # The levels from 0 down share a table, and any tables that no level uses come next.
        shared, unused = max(octaves.deepest + 1, 0), max(-octaves.deepest - 1, 0)
        tables = [by_tables[:, :, :shared].sum(2, keepdim=True)] * (1 + unused)
        return torch.cat([*tables, by_tables[:, :, shared:]], 2).flatten(2)

    def finish(self, out: Tensor) -> None:
        assert self.by_levels is not None
        for level in range(self.depth, 0, -1):
            self._smooth(self.by_levels, level, level - 1)
        out += self.by_levels[..., : self.samples].mT
