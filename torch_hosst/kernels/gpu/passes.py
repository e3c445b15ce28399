"""Launching the printed kernels on a block of the bank."""

import dataclasses
import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst.functional.banks.windows import relative_norms
from torch_hosst.functional.devices import kept_for_graphs
from torch_hosst.functional.statement.operands import POOL_REACH
from torch_hosst.functional.statement.planes import Spec, spec_from_key
from torch_hosst.kernels.backends import building
from torch_hosst.kernels.gpu import launching
from torch_hosst.kernels.gpu.filters import BinFilters, filters_for
from torch_hosst.kernels.gpu.printers import build_kernels
from torch_hosst.kernels.gpu.printers.steps import Tile, Variant
from torch_hosst.kernels.trace import Task, trace


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The choices that were quickest on an H100; `python -m benchmarks.gpu sweep` times them.

    Attributes:
        filters: take one FFT a frame where `BinFilters` allow it.
        threads, run: of a `Tile`.
        programs: about the most of those in a launch.
    """

    filters: bool = True
    threads: int = 128
    run: int = 2
    programs: int = 3168  # 24 for each of an H100's multiprocessors


TUNING = Tuning()


class LaunchPlan(NamedTuple):
    """All about a call that does not depend on its sizes."""

    task: Task
    variant: Variant
    spec: Spec
    filters: BinFilters | None
    uses_levels: bool


def plan_for(
    windows: Tensor, nodes: Tensor, spec: Spec, backward: bool, by_windows: bool
) -> LaunchPlan:
    ordered = not backward and torch.are_deterministic_algorithms_enabled()
    flags = backward, by_windows, ordered, windows.ndim == 3, nodes.ndim == 2
    return _plan(spec.key, windows.dtype, windows.device, TUNING, *flags)


@functools.lru_cache(maxsize=1024)
def _plan(
    key: str,
    dtype: torch.dtype,
    device: torch.device,
    tuning: Tuning,
    backward: bool,
    by_windows: bool,
    ordered: bool,
    windows_per_item: bool,
    nodes_per_item: bool,
) -> LaunchPlan:
    spec = spec_from_key(key)
    task, filters, tile = Task.of(spec, dtype, backward, by_windows), None, None
    suits = dtype == torch.float32 and not (by_windows or ordered or windows_per_item)
    if tuning.filters and suits and not torch.version.hip:
        filters = filters_for(spec, device)
    if filters is not None:
        tile = _tile(task, filters, len(spec.axis.bins), tuning)
    variant = Variant(ordered, windows_per_item, nodes_per_item, tile)
    return LaunchPlan(task, variant, spec, filters if tile else None, trace(task).uses("level"))


def _tile(task: Task, filters: BinFilters, bins: int, tuning: Tuning) -> Tile | None:
    """None if the neighbours lie so far off that a frame or a tile is too short for them."""
    threads, run, pools = tuning.threads, tuning.run, len(trace(task).passes) - 1
    filtered, pooled = filters.reach * filters.spacing, POOL_REACH * filters.stride
    halo = -(-(pooled * pools + filtered * task.backward) // run)
    margin = -(-max(filtered, pooled * (pools > 0)) // run) * run
    if 4 * halo > threads or bins <= 2 * margin + 1:
        return None
    frames = -(-(threads - 1) // -(-bins // run)) + 1  # that a tile may touch
    slots = threads * run + 2 * margin * (frames + 1)
    return Tile(threads, run, filters.reach, filters.spacing, filters.stride, halo, margin, slots)


def _registers(task: Task) -> int | None:
    """The most for a thread of a tile. Fewer let more programs run at once, until they spill."""
    need = max(plane.order for plane in task.key.planes) + 2 * task.backward
    return 128 if need <= 4 else 168 if need <= 6 else None


@functools.lru_cache(maxsize=1024)
def _settings(key: str, dtype: torch.dtype, names: tuple[str, ...]) -> tuple[list[int], list[int]]:
    """The printer's `SIZES` that come from a spec; and those of its parameters, as bits."""
    spec = spec_from_key(key)
    bins, rows, parameters = spec.axis.bins, spec.rows.count, spec.parameters(dtype)
    first_step = 2 ** (rows.bit_length() - 1)
    sizes = [len(bins), bins.start, parameters.n_fft, rows, int(spec.circular), first_step]
    return sizes, [launching.bits(getattr(parameters, name), dtype) for name in names]


def of_items(tensor: Tensor, ndim: int, *items: slice) -> Tensor:
    """Some items' share, and then some of those, if each item has its own."""
    for some in items if tensor.ndim == ndim else ():
        tensor = tensor[some]
    return tensor


class Passes:
    """The printed kernels of a call, and what they read besides a block's bank.

    Attributes:
        windows: those under which to take the FFTs.
        kept: the numbers that pass through memory for each coefficient, besides the bank.
    """

    def __init__(
        self, plan: LaunchPlan, windows: Tensor, bins_per_radian: Tensor, nodes: Tensor
    ) -> None:
        self.plan, self.last = plan, trace(plan.task).passes[-1]
        with building():
            self.kernels, printed = build_kernels(plan.task, plan.variant)
        self.sizes, self.numbers = _settings(plan.spec.key, plan.task.dtype, printed.parameters)
        self.bins_per_radian, self.nodes = bins_per_radian.contiguous(), nodes.contiguous()
        self.norms = relative_norms(windows) if plan.task.stable else None
        self.windows = kept_for_graphs(plan.filters.window) if plan.filters else windows
        self.slab, self.kept = (printed.kept, 0) if plan.filters else (0, printed.kept)

    @property
    def results(self) -> int:
        """How many gradients by the bank there are: towards the signal, and perhaps the windows."""
        return len(self.last.store)

    def run(
        self, bank: Tensor, planes: Tensor, gradients: list[Tensor], *items: slice
    ) -> Tensor | None:
        """Take a bank through every pass. Backward, this fills `gradients`.

        It returns each coefficient's gradient by `bins_per_radian`, if there is one. A pointer
        that the program does not read is stood in for by the bank.
        """
        plan, filters, (count, _, frames, bins, _) = self.plan, self.plan.filters, bank.shape
        total = count * frames * bins
        first, second = [*gradients, bank, bank][:2]
        totals = bank.new_empty(count, frames * bins) if self.last.total != 0 else None
        levels = torch.linalg.vector_norm(bank, torch.inf, (1, 3, 4)) if plan.uses_levels else bank
        nodes, unit = of_items(self.nodes, 2, *items), of_items(self.bins_per_radian, 1, *items)
        norms = bank if self.norms is None else of_items(self.norms, 2, *items)
        kept = bank.new_empty(self.slab + self.kept * total) if self.slab + self.kept else bank
        arguments = [bank, first, second, kept, bank if totals is None else totals]
        arguments += [planes, nodes, unit, norms, levels]
        sizes = [frames * bins, total, *self.sizes]
        if filters and (tile := plan.variant.tile):
            across = -(-bins // tile.run)
            rounds = -(-count * frames * across // (TUNING.programs * tile.owners))
            height = -(-count * frames // rounds)
            given = [*arguments, *sizes, height, *filters.taps, *self.numbers, tile.threads]
            programs = -(-height * across // tile.owners)
            launching.launch(
                self.kernels[0], programs, given, tile.threads, maxnreg=_registers(plan.task)
            )
            return None
        for kernel in self.kernels:
            threads = (
                total // bins if plan.variant.ordered and kernel is self.kernels[-1] else total
            )
            launching.launch_threads(kernel, threads, [*arguments, *sizes, *self.numbers])
        return totals
