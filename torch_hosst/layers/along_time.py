"""Squeezing along time: the Fourier transform's own FSST, with the axes exchanged.

Under a Gaussian of N / sigma bins, the STFT of a block's spectrum is the block's STFT under one of
sigma samples. Its frames are frequencies and its bins are moments, so the usual statement moves
each coefficient to its group delay. Blocks overlap by more than any coefficient sees and moves, so
the result does not depend on where they lie. Lengths are in samples.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hosst.functional.banks.axes import Delays
from torch_hosst.functional.banks.framing import Framing, next_fast_len
from torch_hosst.functional.banks.windows import ROOT_2PI, window_family
from torch_hosst.functional.levels import nan_where
from torch_hosst.functional.scatter.grids import Rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.functional.statement.context import POOL_REACH
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels import run_planes
from torch_hosst.kernels.ops import is_plain_autograd
from torch_hosst.layers.blocks import BlockSlicer, in_blocks
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.stream import FrameRange

PER_SIGMA = 4  # coefficients along time, at least; fewer would cut the spectrum's window short
LEARNT_RANGE = 3.0  # the factor each way by which a learnt sigma may leave its start
_SEEN, _FARTHEST = 2.3, 4.0  # sigmas that a coefficient sees, and that it may move
_MOST_STRETCH = 1.5  # beyond the widths that were planned for
_SIZES = 1.5, 2, 3, 4, 6, 8, 11  # of a block, in its margins
_OFF_BINS = 1.6  # the cost of rows that fall between the bins of a block's spectrum
_AT_ONCE = {"cpu": 2**19}  # coefficients
_MANY_AT_ONCE = 2**23


class _Block(NamedTuple):
    """Its `columns`, margins included. Rows are `stride` bins of its spectrum apart, unless 0."""

    columns: int
    stride: int


def _quick(count: float) -> int:
    return math.ceil(count) if count <= 8 else next_fast_len(count)


@functools.lru_cache(maxsize=256)
def _spec(like: Spec, plane: Plane, block: _Block, kept: int, delays: Delays) -> Spec:
    n_fft, first = block.columns * delays.spacing, (block.columns - kept) // 2 - block.columns // 2
    rows = Rows(kept, first, 0.0, 0.0)
    if not plane.moves:  # It stays on the bins, which run backward in time.
        count = (kept - 1) * delays.spacing + 1
        rows = Rows(count, 1 - first * delays.spacing - count, 0.0, 0.0)
    framing = Framing(n_fft, block.stride or n_fft, onesided=False, center=False)
    return dataclasses.replace(like, framing=framing, rows=rows, planes=(plane,), delays=delays)


class TimeSqueezer(nn.Module):
    """Makes one `plane`, with columns `hop` apart, under any sigma between the two `widths`.

    `like` has the estimator's settings. The rows are at `cycles` a sample, and are consecutive bins
    of `n_fft` if that is given.

    Attributes:
        reach: from a column to the farthest sample on which it depends.
        step: between the coefficients, which divides `hop`.
    """

    def __init__(
        self,
        plane: Plane,
        like: Spec,
        cycles: Tensor,
        n_fft: int | None,
        hop: int,
        widths: tuple[float, float],
        backend: str,
    ) -> None:
        super().__init__()
        self.plane, self.hop, self.widths, self.backend = plane, hop, widths, backend
        self.like = dataclasses.replace(like, gaussian=True, mirrored=False, octaves=None)
        self.cycles, self.lowest = Constant(cycles), float(cycles[0])
        spacing = _quick(PER_SIGMA * hop / widths[0] * (1 - 1e-9))
        self.step = hop / spacing
        self.delays = Delays(spacing, _FARTHEST * widths[1] / self.step)
        pooled = POOL_REACH * (widths[1] * like.pool_width / (2 * ROOT_2PI) + self.step)
        sigmas = _SEEN + _FARTHEST * plane.moves
        self.margin = math.ceil((sigmas * widths[1] + pooled * (like.estimator == "pooled")) / hop)
        self.margin += 1
        self.reach = self.margin * hop
        sizes = [2 * self.margin * each for each in _SIZES]
        self.blocks = [_Block(_quick(size), 0) for size in sizes]
        if n_fft is not None:
            unit = n_fft // math.gcd(n_fft, hop)
            whole = sorted({unit * _quick(size / unit) for size in sizes})
            self.blocks += [_Block(n, n * hop // n_fft) for n in whole if n <= 8 * sizes[-1]]
        self.usual = self._plan(self.plane, 8 * self.margin, False)

    def _plan(self, plane: Plane, count: int, is_moved: bool) -> tuple[_Block, Spec]:
        def cost(block: _Block) -> float:
            total = block.columns * math.ceil(count / (block.columns - 2 * self.margin))
            return total * (1 if block.stride else _OFF_BINS)

        block = min([each for each in self.blocks if not (is_moved and each.stride)], key=cost)
        return block, _spec(self.like, plane, block, block.columns - 2 * self.margin, self.delays)

    def _spectra(self, blocks: Tensor, block: _Block, cycles: Tensor, n_fft: int) -> Tensor:
        """`(items, blocks, samples)` to the signal whose frames are the rows: `(..., bins, 2)`."""
        size, rows = block.columns * self.hop, cycles.shape[-1]
        centred = blocks.roll(-(block.columns // 2) * self.hop, -1)
        spectrum = torch.view_as_real(torch.fft.fft(centred))
        if block.stride:
            index = torch.arange((rows - 1) * block.stride + n_fft, device=blocks.device)
            return spectrum.index_select(
                -2, (index + round(self.lowest * size) - n_fft // 2) % size
            )
        # Each row gets the bins about it, moved by the fraction of a bin that is left over.
        places, steps = cycles * size, torch.arange(n_fft, device=blocks.device) - n_fft // 2
        index = (places.round().long().to(blocks.device)[..., None] + steps) % size
        index = index.view(-1, 1, rows * n_fft, 1).expand(*spectrum.shape[:2], -1, 2)
        frames = torch.view_as_complex(spectrum.gather(-2, index)).unflatten(-1, (rows, n_fft))
        rest = (places - places.round()).to(spectrum)[:, None, :, None]
        ramp = _turned(rest * (steps.roll(-(n_fft // 2)).to(spectrum) / n_fft))
        return torch.view_as_real(torch.fft.ifft(torch.fft.fft(frames) * ramp)).flatten(2, 3)

    def forward(
        self,
        x: Tensor,
        columns: FrameRange,
        origin: int,
        sigma: Tensor,
        plane: Plane | None = None,
        cycles: Tensor | None = None,
    ) -> Tensor:
        """From finite `(items, samples)`, with zeros beyond, to `(items, rows, columns.count)`.

        Column 0 is at the sample `columns.lead` of `x`, and phase refers to the sample `origin`.
        `sigma`, and any other `cycles`, may have a first axis for the items.
        """
        is_compiling, hop, count = torch.compiler.is_compiling(), self.hop, columns.count
        plane = plane or self.plane
        if is_compiling and plane == self.plane and cycles is None:
            block, spec = self.usual
        else:
            block, spec = self._plan(plane, count, cycles is not None)
        if cycles is None:  # Phase needs float64, which MPS lacks.
            cycles = (
                self.cycles.original if x.device.type == "mps" else self.cycles.full.to(x.device)
            )
        cycles, layout, n_fft = (
            cycles.reshape(-1, cycles.shape[-1]),
            spec.layout,
            spec.framing.n_fft,
        )
        kept, size, rows = block.columns - 2 * self.margin, block.columns * hop, cycles.shape[-1]
        width = size / sigma.clamp(self.widths[0] / _MOST_STRETCH, self.widths[1] * _MOST_STRETCH)
        family = window_family(None, width, n_fft, layout.counts, layout.hermite) / n_fft
        bins_per_radian = n_fft / ROOT_2PI / (width if layout.hermite else width.detach())
        nodes = family.new_zeros(spec.rows.count + 2)

        # A free length must not be able to give just one block.
        total = count // kept + 2 if is_compiling else -(-count // kept)
        before = self.reach - columns.lead
        x = nn.functional.pad(x, (before, (total - 1) * kept * hop + size - before - x.shape[-1]))
        samples = None if is_compiling else BlockSlicer(x, -1, 8 * size)
        middle = block.columns // 2 * hop - before - origin

        def some(first: int, wanted: int) -> Tensor:
            number = total if samples is None else -(-wanted // kept)
            stop = (first + (number - 1) * kept) * hop + size
            blocks = (x if samples is None else samples(first * hop, stop)).unfold(
                -1, size, kept * hop
            )
            bank = family, bins_per_radian
            if width.ndim:
                bank = family.repeat_interleave(number, 0), bank[1].repeat_interleave(number)
            spectra = self._spectra(blocks, block, cycles, n_fft).flatten(0, 1)
            out = run_planes(spectra, *bank, nodes, spec, self.backend)
            out = out.view(x.shape[0], number, rows, -1).transpose(1, 2)
            if not plane.moves:
                out = out[..., :: self.delays.spacing].flip(-1)
            if plane.kind == "complex":
                at = (torch.arange(number, device=cycles.device) * kept + first) * hop + middle
                turns = (cycles[..., None] * -at).frac().to(out)
                out = torch.view_as_complex(out.unflatten(-1, (-1, 2))) * _turned(turns)[..., None]
            return out.flatten(2).narrow(2, 0, wanted)

        if is_compiling:
            return some(0, count)
        if not len(x):  # FFT libraries refuse this.
            empty = x.real.new_zeros(0, rows, count)
            return empty * 1j if plane.kind == "complex" else empty
        room = _AT_ONCE.get(x.device.type, _MANY_AT_ONCE) // (len(x) * rows * n_fft)
        return in_blocks(count, max(1, room) * kept, some, 2)

    def on_frames(
        self,
        padded: Tensor,
        frames: FrameRange,
        framing: Framing,
        counts: Tensor | None,
        *how: Any,
    ) -> Tensor:
        """`forward` on a layer's frames, of which each item has its entry of `counts`.

        The first and the last column also get what lands beyond them, unless that is padding. A
        frame that holds a NaN or infinity is NaN.
        """
        hop, n_fft, count = self.hop, framing.n_fft, frames.count
        is_finite, is_bare = padded.isfinite(), framing.pad_mode == "constant" or not framing.center
        beyond = self.margin + framing.first_centre // hop + 2 if is_bare else 0
        is_last = padded.shape[-1] - frames.lead - n_fft < count * hop
        before, after = beyond * (frames.first == 0), max(beyond, 1) if is_last else 0
        columns = FrameRange(frames.lead + n_fft // 2 - before * hop, 0, before + count + after)
        origin = frames.lead + framing.margin - frames.first * hop
        out = self(padded.where(is_finite, 0), columns, origin, *how)
        parts = torch.view_as_real(out) if out.is_complex() else out[..., None]

        steps = torch.arange(max(before, after), device=padded.device)
        last = (
            torch.full_like(padded[:, :1], count, dtype=torch.int64) if counts is None else counts
        )
        last = (last.clamp(min=1) + (before - 1))[:, :, None, None].expand_as(parts[:, :, :1])
        ends = torch.cat([torch.full_like(last, before), last], 2)
        late = parts.gather(2, last + 1 + steps[:after, None]).sum(2)
        outside = torch.stack([parts[:, :, :before].sum(2), late], 2)

        spoilt = nn.functional.pad((~is_finite).cumsum(-1), (1, 0))
        starts = torch.arange(count, device=padded.device) * hop + frames.lead
        gap = max(0, hop - n_fft + 1) // 2  # What lies between two frames touches the nearer.
        low, high = (
            spoilt.index_select(1, (starts + at).clamp(0, padded.shape[-1]))
            for at in (-gap, n_fft + gap)
        )
        is_spoilt = (high > low)[:, None, :, None]
        if parts.requires_grad or not is_plain_autograd():
            parts = nan_where(
                parts.scatter_add(2, ends, outside).narrow(2, before, count), is_spoilt
            )
        else:
            parts = parts.scatter_add_(2, ends, outside).narrow(2, before, count)
            if not parts.is_cpu or is_spoilt.any():
                parts.masked_fill_(is_spoilt, math.nan)
        return torch.view_as_complex(parts) if out.is_complex() else parts[..., 0]


def _turned(turns: Tensor) -> Tensor:
    return torch.complex((math.tau * turns).cos(), (math.tau * turns).sin())


def planned_widths(sigma: float, is_learnt: bool) -> tuple[float, float]:
    return (sigma / LEARNT_RANGE, sigma * LEARNT_RANGE) if is_learnt else (sigma, sigma)


def item_frames(framing: Framing, lengths: Tensor | None, x: Tensor) -> Tensor | None:
    """`(items, 1)`: the `counts` of `on_frames`."""
    if lengths is None:
        return None
    return framing.valid_frames(lengths).to(x.device).expand(*x.shape[:-1], 1).reshape(-1, 1)


def context_for(squeezer: TimeSqueezer, framing: Framing) -> int:
    """With a hop of it at least, a stream can tell its last frame from the others."""
    return max(framing.hop_length, squeezer.reach - (framing.n_fft - 1) // 2)
