"""Cut a batch into blocks, and take each through its bank and the printed kernels.

Nothing here reads a tensor's values, and tables are copied from the host only once. So a call never
waits for the device, and can be captured in a CUDA graph.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.gpu.fourier import FourierBank
from torch_hosst.kernels.gpu.launching import on_its_device
from torch_hosst.kernels.gpu.passes import Passes, of_items, plan_for
from torch_hosst.kernels.gpu.stored import StoredBank
from torch_hosst.kernels.gpu.wavelets import WaveletBank

BLOCK_BYTES = 2**30  # About the most that a call holds besides its input and its result.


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
    signal: Tensor, passes: Passes, backward: bool, by_windows: bool
) -> Iterator[tuple[slice, slice, slice, Any, Iterator[tuple[slice, slice]]]]:
    """Each one's items, frames and samples; its bank; and its own blocks."""
    spec, windows = passes.plan.spec, passes.windows.contiguous()
    kind = StoredBank if spec.stored else FourierBank if spec.octaves is None else WaveletBank
    (length, hop), shape = spec.steps, (len(signal), spec.frames_in(signal.shape[1]))
    result = math.prod(shape) * spec.columns * (1 + backward)
    room = kind.room(result, BLOCK_BYTES // signal.element_size())
    per_frame, per_item = kind.block_cost(spec, windows.shape[-2], backward, by_windows)
    cost = per_frame + passes.kept * len(spec.axis.bins), per_item
    for items, frames in _blocks(shape, kind.segment_cost(spec), room):
        samples = slice(frames.start * hop, (frames.stop - 1) * hop + length)
        bank = kind(signal[items, samples], of_items(windows, 3, items), spec)
        inner = (items.stop - items.start, frames.stop - frames.start)
        yield items, frames, samples, bank, _blocks(inner, cost, room)


def forward(
    signal: Tensor, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor, spec: Spec
) -> Tensor:
    signal = signal.contiguous()
    out = signal.new_zeros(len(signal), spec.frames_in(signal.shape[1]), spec.columns)
    with on_its_device(signal):
        plan = plan_for(windows, nodes, spec, False, False)
        passes = Passes(plan, windows, bins_per_radian, nodes)
        for items, frames, _, bank, blocks in _segments(signal, passes, False, False):
            for block in blocks:
                passes.run(bank.block(*block), out[items, frames][block], [], items, block[0])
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
    signal = signal.contiguous()
    with on_its_device(signal):
        plan = plan_for(windows, nodes, spec, True, by_windows)
        passes = Passes(plan, windows, bins_per_radian, nodes)
        for items, frames, samples, bank, blocks in _segments(signal, passes, True, by_windows):
            for block in blocks:
                some, wanted = (items, block[0]), gradient[items, frames][block].contiguous()
                stfts = bank.block(*block)
                # A halo reads what another program would overwrite.
                found = [bank.empty_like(stfts) if plan.filters else stfts]
                found += [bank.empty_like(stfts) for _ in range(passes.results - 1)]
                parts = passes.run(stfts, wanted, found, *some)
                pieces = bank.pull(
                    *block, found[0], found[-1] if by_windows else None, by_signal[items, samples]
                )
                if pieces is not None:
                    of_items(by_window, 3, *some).add_(
                        pieces if bins_per_radian.ndim else pieces.sum(0)
                    )
                if parts is not None:
                    of_items(by_unit, 1, *some).add_(
                        parts.sum(1) if bins_per_radian.ndim else parts.sum()
                    )
                del stfts, found, parts, pieces  # or they would outlive the next block's
            bank.finish(by_signal[items, samples])
    return by_signal, by_window, by_unit
