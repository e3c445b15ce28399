"""Squeezing along time: the Fourier transform's own FSST, with the axes exchanged.

Under a Gaussian of N / sigma bins, the STFT of a block's spectrum is the block's STFT under one of
sigma samples. Its frames are frequencies and its bins are moments, so the usual statement moves
each coefficient to its group delay. Blocks overlap by more than any coefficient sees and moves, so
the result does not depend on where they lie. Lengths are in samples.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hosst.analysis.block_plan import Block, fast_count, plan_block
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.frames import FrameRange
from torch_hosst.functional.banks.axes import Delays
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.banks.windows import ROOT_2PI, window_family
from torch_hosst.functional.devices import block_size, uninitialised
from torch_hosst.functional.levels import nan_where
from torch_hosst.functional.onnx import for_fft
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.functional.statement.operands import POOL_REACH
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels import run_planes
from torch_hosst.kernels.gaussian import Gaussian, gaussian_windows
from torch_hosst.kernels.ops import can_look, is_open_to_kernels, is_plain_autograd

# Coefficients in a sigma, at least. This is also the sigmas of the spectrum's window in a frame.
# Pooling has lower powers of time, so needs only 3 for each sigma. That halves its work
# where it leaves one coefficient for each column.
PER_SIGMA, _FEWEST_POOLED = 5, 3
LEARNT_RANGE = 3.0  # the factor each way by which a learnt sigma may leave its start
_SEEN, _FARTHEST = 2.3, 4.0  # sigmas that a coefficient sees, and that it may move
# A tone has no delay, and leaves the pooled fit singular. Without this, rounding would decide.
_RIDGE = 1e-2
_MOST_STRETCH = 1.5  # beyond the widths that were planned for
_MOST_IN_A_COLUMN = 2**24  # coefficients
_AT_ONCE = 2**21, 2**25  # coefficients, on a CPU and elsewhere


class Columns(NamedTuple):
    """A `number` of them from the sample `first`, with phase from the sample `origin`.

    If `is_whole`, no coefficient of the signal can land beyond them.
    """

    first: int
    number: int
    origin: int = 0
    is_whole: bool = False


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
        self.cycles, self.first_bin = Constant(cycles), round(float(cycles[0]) * (n_fft or 0))
        self.n_fft, self.rows, share = n_fft, len(cycles), hop / widths[0] * (1 - 1e-9)
        is_light = like.estimator == "pooled" and plane.order <= 4 and _FEWEST_POOLED * share <= 1
        spacing = 1 if is_light else fast_count(PER_SIGMA * share)
        if self.rows * spacing > _MOST_IN_A_COLUMN:
            raise ValueError(
                f"each column would gather {self.rows * spacing:,} coefficients, since sigma is "
                "so short; use a longer sigma, a shorter hop_length or a smaller n_fft"
            )
        self.step = hop / spacing
        self.delays = Delays(spacing, _FARTHEST * widths[1] / self.step)
        fields: Any = {"gaussian": True, "mirrored": False, "octaves": None, "delays": self.delays}
        self.like = dataclasses.replace(like, fixed_gaussian=None, ridge=_RIDGE, **fields)
        pooled = POOL_REACH * (widths[1] * like.pool_width / (2 * ROOT_2PI) + self.step)
        sigmas = _SEEN + _FARTHEST * plane.moves
        self.margin = math.ceil((sigmas * widths[1] + pooled * (like.estimator == "pooled")) / hop)
        self.margin += 1
        self.reach = self.margin * hop
        self.usual = self._plan(self.plane, 8 * self.margin, False, False)

    def _plan(self, plane: Plane, count: int, is_whole: bool, is_moved: bool) -> tuple[Block, Spec]:
        rows = self.rows, 0 if is_moved else self.n_fft or 0
        return plan_block(self.like, plane, *rows, self.hop, self.margin, count, is_whole)

    def _windows(self, width: Tensor, n_fft: int, layout: Layout) -> Sequence[Tensor]:
        """`windows` and `bins_per_radian` of `compute_planes`, for a `width` in bins."""

        def plain(_: None = None) -> tuple[Tensor, Tensor]:
            family = window_family(None, width, n_fft, layout.counts, layout.hermite) / n_fft
            return family, n_fft / ROOT_2PI / (width if layout.hermite else width.detach())

        if width.requires_grad:
            return plain()
        shape = Gaussian(n_fft, layout.counts, layout.hermite, 1 / n_fft, 1.0, n_fft)
        return gaussian_windows(width, None, width, shape, self.backend, plain)

    def _spectra(self, blocks: Tensor, block: Block, cycles: Tensor, framing: Framing) -> Tensor:
        """`(items, blocks, samples)` to `(items, blocks, signals, bins, 2)`, whose frames are rows.

        The signals take turns to give the next row.
        """
        size, n_fft, fine = block.columns * self.hop, framing.n_fft, block.fineness or 1
        padded = nn.functional.pad(blocks, (0, (fine - 1) * size))
        padded = for_fft(padded.roll(-(block.columns // 2) * self.hop, -1), fine * size)
        spectrum = torch.view_as_real(torch.fft.fft(padded)).to(blocks.real.dtype)
        if block.fineness:
            stride, period = framing.hop_length, fine * size
            span = ((-(-self.rows // fine) - 1) * stride + n_fft - 1) * fine + 1
            start = (self.first_bin * stride - n_fft // 2 * fine) % period
            stop = start + (fine - 1) * stride + span
            laps = [
                spectrum[..., max(start - at, 0) : stop - at, :] for at in range(0, stop, period)
            ]
            return torch.cat(laps, -2).unfold(-2, span, stride)[..., ::fine].mT
        steps = torch.arange(n_fft, device=blocks.device) - n_fft // 2
        places = cycles * size
        index = (places.round().long().to(blocks.device)[..., None] + steps) % size
        index = index.view(-1, 1, self.rows * n_fft, 1).expand(*spectrum.shape[:2], -1, 2)
        frames = torch.unflatten(
            torch.view_as_complex(spectrum.gather(2, index)), 2, (self.rows, n_fft)
        )
        rest = (places - places.round()).to(spectrum)[:, None, :, None]
        ramp = _turned(rest * (steps.roll(-(n_fft // 2)).to(spectrum) / n_fft))
        moved = torch.fft.ifft(torch.fft.fft(frames) * ramp)
        return torch.view_as_real(moved).flatten(2, 3)[:, :, None]

    def _squeezed(
        self, blocks: Tensor, block: Block, spec: Spec, bank: Sequence[Tensor], cycles: Tensor
    ) -> Tensor:
        """To `(items, rows / signals, signals, blocks, columns)`, with phase from each centre."""
        spectra = self._spectra(blocks, block, cycles, spec.framing)
        if bank[1].ndim:
            bank = [each.repeat_interleave(math.prod(spectra.shape[1:3]), 0) for each in bank]
        nodes = spectra.new_zeros(spec.rows.count + 2)
        out = run_planes(spectra.flatten(0, 2), bank[0], bank[1], nodes, spec, self.backend)
        out = out.view(*spectra.shape[:3], *out.shape[1:]).transpose(1, 3)
        if spec.planes[0].kind == "complex":
            return torch.view_as_complex(torch.unflatten(out, -1, (-1, 2)))
        return out if spec.planes[0].moves else out[..., :: self.delays.spacing].flip(-1)

    def forward(
        self,
        x: Tensor,
        columns: Columns,
        sigma: Tensor,
        plane: Plane | None = None,
        cycles: Tensor | None = None,
    ) -> Tensor:
        """From finite `(items, samples)`, with zeros beyond, to `(items, rows, columns.number)`.

        `sigma`, and any other `cycles`, may have a first axis for the items.
        """
        is_compiling, hop, count = torch.compiler.is_compiling(), self.hop, columns.number
        plane = plane or self.plane
        if is_compiling and plane == self.plane and cycles is None:
            block, spec = self.usual
        else:
            block, spec = self._plan(plane, count, columns.is_whole, cycles is not None)
        if cycles is None:  # Phase needs float64, which MPS lacks.
            is_mps = x.device.type == "mps"
            cycles = self.cycles.original if is_mps else self.cycles.full.to(x.device)
        cycles, layout, n_fft = cycles.reshape(-1, self.rows), spec.layout, spec.framing.n_fft
        size, fine, items = block.columns * hop, block.fineness or 1, x.shape[0]
        width = size / sigma.clamp(self.widths[0] / _MOST_STRETCH, self.widths[1] * _MOST_STRETCH)
        bank = self._windows(width, n_fft, layout)

        # A free length must not be able to give just one block.
        total = count // block.kept + 2 if is_compiling else -(-count // block.kept)
        before, step = block.margin * hop - columns.first, block.kept * hop
        x = nn.functional.pad(x, (before, (total - 1) * step + size - before - x.shape[-1]))
        blocks, middle = (
            x.unfold(-1, size, step),
            block.columns // 2 * hop - before - columns.origin,
        )
        rows = -(-self.rows // fine) * fine
        factors = x.real.new_ones(1, 1, 1, total, 1)
        if plane.kind == "complex":
            centres = torch.arange(total, device=cycles.device) * step + middle
            turns = (nn.functional.pad(cycles, (0, rows - self.rows))[..., None] * -centres).frac()
            factors = torch.unflatten(_turned(turns.to(factors)), 1, (-1, fine))[..., None]

        if is_compiling:
            out = self._squeezed(blocks, block, spec, bank, cycles) * factors
        else:
            room = block_size(x, *_AT_ONCE)
            room //= max(rows * n_fft * (1 if block.fineness else 4), fine * size)

            def part(some: slice, own: Tensor) -> Tensor:
                picked = [each[some] for each in bank] if width.ndim else bank
                rows = cycles[some] if len(cycles) > 1 else cycles
                return self._squeezed(own, block, spec, picked, rows)

            shape = items, rows // fine, fine, total, block.kept
            is_plain = is_open_to_kernels(x, bank[0])
            out = _in_tiles(part, blocks, factors, shape, max(1, room), is_plain)
        return out.reshape(items, rows, total * block.kept)[:, : self.rows].narrow(2, 0, count)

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
        first, number = frames.lead + n_fft // 2 - before * hop, before + count + after
        origin = frames.lead + framing.margin - frames.first * hop
        columns = Columns(first, number, origin, before > 0 and is_last)
        out = self(padded.where(is_finite, 0), columns, *how)
        parts = torch.view_as_real(out) if out.is_complex() else out[..., None]

        steps = torch.arange(max(before, after), device=padded.device)
        last = (
            torch.full_like(padded[:, :1], count, dtype=torch.int64) if counts is None else counts
        )
        last = (last.clamp(min=1) + (before - 1))[:, :, None, None].expand_as(parts[:, :, :1])
        ends = torch.cat([torch.full_like(last, before), last], 2)
        late = parts.gather(2, last + 1 + steps[:after, None]).sum(2)
        outside = torch.stack([parts[:, :, :before].sum(2), late], 2)

        spoilt = nn.functional.pad((~is_finite).cumsum(-1, dtype=torch.int32), (1, 0))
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
            if not can_look(parts) or is_spoilt.any():
                parts.masked_fill_(is_spoilt, math.nan)
        return torch.view_as_complex(parts) if out.is_complex() else parts[..., 0]


def _in_tiles(
    part: Callable[[slice, Tensor], Tensor],
    blocks: Tensor,
    factors: Tensor,
    shape: tuple[int, ...],
    room: int,
    is_plain: bool,
) -> Tensor:
    """`part(items, their blocks) * factors`, for `room` blocks at a time."""
    if not shape[0]:
        return factors.new_zeros(shape)
    size, factors = max(1, room // shape[3]), factors.expand(shape[0], -1, -1, -1, -1)
    out, groups = uninitialised(shape, factors) if is_plain else None, []
    for k, group in enumerate(blocks.split(size)):
        some, pieces = slice(k * size, (k + 1) * size), []
        for j, batch in enumerate(group.split(room, 1)):
            tile = some, ..., slice(j * room, (j + 1) * room), slice(None)
            if out is None:
                pieces.append(part(some, batch) * factors[tile])
            else:
                torch.mul(part(some, batch), factors[tile], out=out[tile])
        groups += [torch.cat(pieces, 3)] if pieces else []
    return torch.cat(groups) if out is None else out


def _turned(turns: Tensor) -> Tensor:
    return torch.complex((math.tau * turns).cos(), (math.tau * turns).sin())


def planned_widths(sigma: float, is_learnt: bool) -> tuple[float, float]:
    return (sigma / LEARNT_RANGE, sigma * LEARNT_RANGE) if is_learnt else (sigma, sigma)


def context_for(squeezer: TimeSqueezer, framing: Framing) -> int:
    """With a hop of it at least, a stream can tell its last frame from the others."""
    return max(framing.hop_length, squeezer.reach - (framing.n_fft - 1) // 2)
