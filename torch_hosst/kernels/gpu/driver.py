"""Cut a batch into blocks, and take each through its bank and the printed kernels.

Nothing here reads a tensor's values, and tables are copied from the host only once. So a call never
waits for the device, and can be captured in a CUDA graph.
"""

import itertools
import math
import struct
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_hosst.functional.banks.windows import relative_norms
from torch_hosst.functional.statement.context import pool_stride
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.gpu.fourier import FourierBank
from torch_hosst.kernels.gpu.launching import launch_threads, on_its_device
from torch_hosst.kernels.gpu.printer import Variant, build_kernels
from torch_hosst.kernels.gpu.wavelets import WaveletBank
from torch_hosst.kernels.trace import Task, trace

BANK_BYTES = 2**27  # Of windowed frames at a time: over two million threads at order 4.


def _blocks(
    shape: tuple[int, int], cost: tuple[int, int], room: int
) -> Iterator[tuple[slice, slice]]:
    """Of items and frames: whole items or a segment of one, so contiguous in the result.

    `cost` is the numbers that a frame holds, and an item besides. A block holds about `room`.
    """
    (items, frames), per_frame = shape, max(cost[0], 1e-9)
    length = max(1, int(max(room, cost[1]) / per_frame))
    count = max(1, int(room / (frames * per_frame + cost[1])))
    for item, start in itertools.product(range(0, items, count), range(0, frames, length)):
        yield slice(item, min(item + count, items)), slice(start, min(start + length, frames))


def _segments(
    signal: Tensor, windows: Tensor, spec: Spec, backward: bool, by_windows: bool
) -> Iterator[tuple[slice, slice, slice, Any, Iterator[tuple[slice, slice]]]]:
    """Each one's items, frames and samples; its bank; and its own blocks."""
    kind = FourierBank if spec.axis.is_uniform else WaveletBank
    framing, shape = spec.framing, (len(signal), spec.frames_in(signal.shape[1]))
    result = math.prod(shape) * spec.columns * (1 + backward)
    room = kind.room(result, BANK_BYTES // signal.element_size())
    for items, frames in _blocks(shape, kind.segment_cost(spec), room):
        samples = slice(
            frames.start * framing.hop_length,
            (frames.stop - 1) * framing.hop_length + framing.n_fft,
        )
        bank = kind(signal[items, samples], _of_items(windows, 3, items), spec)
        inner = (items.stop - items.start, frames.stop - frames.start)
        yield (
            items,
            frames,
            samples,
            bank,
            _blocks(inner, kind.block_cost(spec, backward, by_windows), room),
        )


def _of_items(tensor: Tensor, ndim: int, *items: slice) -> Tensor:
    """Some items' share, and then some of those, if each item has its own."""
    for some in items if tensor.ndim == ndim else ():
        tensor = tensor[some]
    return tensor


def variant_of(task: Task, windows: Tensor, nodes: Tensor) -> Variant:
    ordered = not task.backward and torch.are_deterministic_algorithms_enabled()
    return Variant(ordered, windows.ndim == 3, nodes.ndim == 2)


class _Passes:
    """The printed kernels of a call, and what they read besides a block's bank."""

    def __init__(
        self, task: Task, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
    ) -> None:
        self.spec, self.program, self.variant = spec, trace(task), variant_of(task, windows, nodes)
        with building():
            self.kernels = build_kernels(task, self.variant)
        parameters = spec.parameters(task.dtype)
        rows = spec.rows.count
        self.bins_per_radian = bins_per_radian.contiguous()
        # What a program does not read is stood in for by any tensor.
        self.stride = (
            pool_stride(bins_per_radian, parameters) if self.program.slots else self.bins_per_radian
        )
        self.norms = relative_norms(windows) if task.stable else windows
        self.nodes = nodes.contiguous()
        (real, whole) = "dq" if task.dtype == torch.float64 else "fi"
        self.sizes = [
            len(spec.axis.bins),
            spec.axis.bins.start,
            parameters.n_fft,
            rows,
            int(spec.circular),
        ]
        self.sizes.append(2 ** (rows.bit_length() - 1))
        self.sizes += [struct.unpack(whole, struct.pack(real, each))[0] for each in parameters]

    def run(
        self, bank: Tensor, planes: Tensor, *items: slice
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Take a bank through every pass. Backward, this overwrites it, and returns its gradients.

        They are towards the signal and towards the windows, and then comes each coefficient's
        gradient by `bins_per_radian`, if there is one.
        """
        program, bank, bins = self.program, bank.contiguous(), bank.shape[3]
        per_item, last = bank.shape[2] * bins, program.passes[-1]
        total = len(bank) * per_item
        second = torch.empty_like(bank) if len(last.store) > 1 else bank
        kept = bank.new_empty(
            len(program.slots) + 1, total if program.slots or last.total != 0 else 1
        )
        levels = (
            torch.linalg.vector_norm(bank, torch.inf, (1, 3, 4)) if program.uses("level") else bank
        )
        own = [self.bins_per_radian, self.stride, self.norms]
        own = (
            [_of_items(each, each.ndim, *items) for each in own]
            if self.variant.windows_per_item
            else own
        )
        pointers = [bank, second, planes, kept, _of_items(self.nodes, 2, *items), *own, levels]
        for kernel in self.kernels:
            threads = (
                total // bins if self.variant.ordered and kernel is self.kernels[-1] else total
            )
            launch_threads(kernel, threads, [*pointers, per_item, total, *self.sizes])
        return bank, second, kept[-1].view(len(bank), -1) if last.total != 0 else None


def forward(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> Tensor:
    signal, windows = signal.contiguous(), windows.contiguous()
    out = signal.new_zeros(len(signal), spec.frames_in(signal.shape[1]), spec.columns)
    with on_its_device(signal):
        passes = _Passes(
            Task.of(spec, signal.dtype, False, False), windows, bins_per_radian, nodes, spec
        )
        for items, frames, _, bank, blocks in _segments(signal, windows, spec, False, False):
            for block in blocks:
                passes.run(bank.block(*block), out[items, frames][block], items, block[0])
    return out


def backward(
    gradient: Tensor,
    signal: Tensor,
    windows: Tensor,
    bins_per_radian: Tensor,
    nodes: Tensor,
    spec: Spec,
    by_windows: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    by_signal, by_window, by_unit = (
        each.new_zeros(each.shape) for each in (signal, windows, bins_per_radian)
    )
    signal, windows = signal.contiguous(), windows.contiguous()
    with on_its_device(signal):
        passes = _Passes(
            Task.of(spec, signal.dtype, True, by_windows), windows, bins_per_radian, nodes, spec
        )
        for items, frames, samples, bank, blocks in _segments(
            signal, windows, spec, True, by_windows
        ):
            for block in blocks:
                some, wanted = (items, block[0]), gradient[items, frames][block].contiguous()
                first, second, parts = passes.run(bank.block(*block), wanted, *some)
                pieces = bank.pull(
                    *block, first, second if by_windows else None, by_signal[items, samples]
                )
                if pieces is not None:
                    _of_items(by_window, 3, *some).add_(
                        pieces if bins_per_radian.ndim else pieces.sum(0)
                    )
                if parts is not None:
                    _of_items(by_unit, 1, *some).add_(
                        parts.sum(1) if bins_per_radian.ndim else parts.sum()
                    )
                del first, second, parts, pieces  # or they would outlive the next block's
            bank.finish(by_signal[items, samples])
    return by_signal, by_window, by_unit
