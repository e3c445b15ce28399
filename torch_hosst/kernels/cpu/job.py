"""What a stage needs for one call, whichever bank feeds it.

Only NumPy touches the data in this package: a torch operation would wake OpenMP threads, which
then spin on the cores that the kernels need.
"""

import array
import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.scatter.squeeze import GUARD
from torch_hosst.functional.statement.context import fold_bins, pool_stride
from torch_hosst.functional.statement.operands import POOL_REACH
from torch_hosst.functional.statement.planes import Spec, spec_from_key
from torch_hosst.kernels.cpu.arguments import (
    NOTHING,
    FrameLocations,
    PackedArray,
    Span,
    Stage,
    packed,
)
from torch_hosst.kernels.cpu.build import build_stage
from torch_hosst.kernels.cpu.fft import plan_fft
from torch_hosst.kernels.cpu.lanes import CACHE_LINE, VECTOR_BYTES
from torch_hosst.kernels.cpu.native import Native
from torch_hosst.kernels.cpu.neighbour_sums import RUN
from torch_hosst.kernels.cpu.padding import padding_sources
from torch_hosst.kernels.cpu.stages import REALS, Sizes, kept_width, with_guide
from torch_hosst.kernels.threads import run_tasks
from torch_hosst.kernels.trace import Task

Sweeper: TypeAlias = Callable[[Span], None]

_ALONE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_TEAM = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    raw = np.empty(math.prod(shape) * dtype.itemsize + CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))
    return np.ndarray(shape, dtype, raw, -address % CACHE_LINE)


def launch(sweep: Native, call: tuple[Any, ...], team: tuple[int, int] = (0, 1)) -> None:
    """Run `sweep` on each thread of a `native_team`, with no Python in them, or else here."""
    run_packed(sweep, array.array("q", packed(call)), team)


def run_packed(sweep: Native, fields: "array.array[int]", team: tuple[int, int]) -> None:
    if team[0]:
        _TEAM(team[0])(sweep.address, fields.buffer_info()[0], team[1], 0)
    else:
        _ALONE(sweep.address)(fields.buffer_info()[0])


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def strided_rows(tensor: Tensor) -> PackedArray:
    """As rows along the last axis, with no copy if those are whole and lie evenly apart.

    The table's width is then the numbers from one row to the next.
    """
    rows = tensor.reshape(-1, tensor.shape[-1])
    rows = rows if rows.stride(1) == 1 else rows.contiguous()
    table = PackedArray(rows.numpy(force=True))
    table[2] = rows.stride(0)
    return table


class _Geometry:
    """All that depends on the spec and the precision alone."""

    def __init__(self, spec: Spec, dtype: np.dtype) -> None:
        rows, bins = spec.rows, np.array(spec.axis.bins, np.int64)
        self.parameters = spec.parameters(getattr(torch, dtype.name))
        slots, size = np.stack([bins, bins], 1) - bins[0], len(bins)
        if spec.axis.is_uniform and not spec.stored:
            plan = plan_fft(spec.framing.n_fft, dtype)
            slots = np.ascontiguousarray(
                plan.slots[np.stack([bins, -bins], 1) % spec.framing.n_fft]
            )
            size = plan.size
        self.slots = PackedArray(slots)
        widths = np.array([plane.width for plane in spec.planes], np.int64)
        self.widths = PackedArray(np.stack([widths.cumsum() - widths, widths], 1))
        # Odd numbers of cache lines keep the spectra, and the tile's rows, in different cache sets.
        per_line = CACHE_LINE // dtype.itemsize
        span = math.ceil((rows.count + 2 * GUARD) / per_line) * per_line
        lines = int(widths.sum()) * span // per_line
        # A stage finds a row by a 32-bit offset, which it works out in floating point.
        most = min(
            2**31 * dtype.itemsize // VECTOR_BYTES // (widths.sum() + 1),
            2 ** (np.finfo(dtype).nmant + 1),
        )
        if rows.count + 2 * GUARD >= most:
            raise ValueError(
                f"the CPU kernels hold under {most:,} rows, got {rows.count:,}; use fewer, or "
                "backend='torch'"
            )
        extents = (len(bins), spec.axis.bins.start, rows.count, self.parameters.n_fft)
        ahead = math.ceil(spec.columns * VECTOR_BYTES / dtype.itemsize / len(bins))
        self.sizes = Sizes(*extents, size + 5, (lines | 1) * per_line, spec.circular, ahead, span)


@functools.lru_cache(maxsize=64)
def _geometry(key: str, dtype: np.dtype) -> _Geometry:
    return _Geometry(spec_from_key(key), dtype)


@functools.lru_cache(maxsize=64)
def task_of(key: str, dtype: torch.dtype, backward: bool, by_windows: bool) -> Task:
    return Task.of(spec_from_key(key), dtype, backward, by_windows)


@functools.lru_cache(maxsize=64)
def stride_of(key: str, dtype: torch.dtype, bins_per_radian: float) -> int:
    like = torch.tensor(bins_per_radian, dtype=dtype, device="cpu")
    return int(pool_stride(like, spec_from_key(key).parameters(dtype)).nan_to_num(1))


class _Settings(NamedTuple):
    """What a stage reads; the norms are all 1, and `kept` counts numbers."""

    sizes: PackedArray
    reals: PackedArray
    kept: int


@functools.lru_cache(maxsize=64)
def _settings(
    key: str, dtype: np.dtype, width: int, bins_per_radian: float, stride: int, search_steps: int
) -> _Settings:
    spec, geometry = spec_from_key(key), _geometry(key, dtype)
    sizes = geometry.sizes._replace(search_steps=search_steps)
    halo = np.zeros(0, np.int64)
    vectors = 1
    if width:
        sizes = sizes._replace(stride=stride, halo=POOL_REACH * stride)
        beyond = np.r_[-sizes.halo : 0, sizes.bins : sizes.bins + sizes.halo].astype(np.int64)
        sources, mirrored = fold_bins(beyond, sizes.n_fft, spec.kernel_key.layout.axis.has_twins)
        halo = np.stack([sources, 1 - 2 * mirrored], 1).ravel()
        # The last run overshoots.
        vectors = 2 + width * (sizes.bins + 2 * sizes.halo + RUN * stride)
    return _Settings(
        PackedArray(np.concatenate([np.array(sizes, np.int64), halo])),
        PackedArray(
            np.array(
                [*geometry.parameters, bins_per_radian, sizes.stride, *[1.0] * spec.layout.size],
                dtype,
            )
        ),
        vectors * VECTOR_BYTES // dtype.itemsize,
    )


class Job:
    """One call's arrays. A subclass adds a bank, and `tasks` that cover the frames.

    A task is a range of frames, numbered through the whole batch. Tasks do not depend on the
    thread count, so neither does the rounding of the gradient.
    """

    by_windows_shape: tuple[int, ...]
    frames_overlap = True

    def __init__(
        self,
        signal: np.ndarray,
        windows: np.ndarray,
        bins_per_radian: float,
        stride: int,
        nodes: np.ndarray,
        spec: Spec,
        task: Task,
    ) -> None:
        self.signal, self.windows = signal, windows
        self.spec, self.task, self.dtype = spec, task, self.signal.dtype
        self.lanes = VECTOR_BYTES // self.dtype.itemsize
        self.geometry = geometry = _geometry(spec.key, self.dtype)
        self.stage = build_stage(task, self.dtype)
        self.nodes, steps = nodes, 0
        if task.key.searched:
            self.nodes, steps = with_guide(self.nodes, geometry.sizes)
        settings = _settings(spec.key, self.dtype, kept_width(task), bins_per_radian, stride, steps)
        self.sizes, self.reals, self.kept_size = settings
        if task.stable:
            squares = np.square(self.windows, dtype=np.float64).sum(1)
            norms = np.sqrt(squares / squares[0])
            self.reals = PackedArray(
                np.concatenate([self.reals.array[: len(REALS)], norms], dtype=self.dtype)
            )
        self.batch, length, self.parts = self.signal.shape
        self.frames, self.samples = spec.frames_in(length), length + 2 * spec.margin
        self.where = FrameLocations(
            signal=self.signal.ravel(),
            n=spec.steps[0],
            hop=spec.steps[1],
            per_item=self.frames,
            samples=self.samples,
            margin=spec.margin,
            parts=self.parts,
            sources=padding_sources(spec.framing, length) if spec.pads else NOTHING.array,
        )
        self.total = self.batch * self.frames
        self.prepare()

    def stage_on(self, planes: np.ndarray) -> Stage:
        return Stage(
            address=self.stage.address,
            planes=planes,
            rows=self.spec.rows.count,
            span=self.geometry.sizes.span,
            widths=self.geometry.widths,
            slots=self.geometry.slots,
            nodes=self.nodes,
            sizes=self.sizes,
            reals=self.reals,
        )

    def forward_span(self, first: int, last: int) -> Span:
        return Span(first, last, by_signal=NOTHING, by_windows=NOTHING)

    def prepare(self) -> None:
        raise NotImplementedError

    def tasks(self) -> list[tuple[int, int]]:
        raise NotImplementedError

    def sweeper(self, planes: np.ndarray) -> tuple[Sweeper, np.ndarray]:
        """A function that does a span, with memory of its own.

        Also the vector in which that sums the gradient by `bins_per_radian`.
        """
        raise NotImplementedError

    def fill(self, planes: np.ndarray) -> None:
        """The forward pass."""

        def make_worker() -> Callable[[tuple[int, int]], object]:
            run = self.sweeper(planes)[0]
            return lambda span: run(self.forward_span(*span))

        run_tasks(make_worker, self.tasks())

    def window_gradient(self, total: np.ndarray) -> np.ndarray:
        """From what the sweeps have summed to the gradient by the windows as they were given."""
        raise NotImplementedError

    def start(self, frame: int) -> int:
        """Where a frame begins in the padded and flattened signal."""
        item, index = divmod(frame, self.frames)
        return (item * self.samples + index * self.where.hop) * self.parts

    def stage_shapes(self, spectra: int) -> tuple[tuple[int, int], ...]:
        """The shapes of the values kept between passes, of the spectra and of the tile."""
        sizes, sets = self.geometry.sizes, 1 + (self.task.stable and self.task.by_windows)
        spectrum = sizes.spectrum_stride * 2 * self.lanes
        return (1, self.kept_size), (spectra * sets, spectrum), (self.lanes, sizes.tile_stride)
