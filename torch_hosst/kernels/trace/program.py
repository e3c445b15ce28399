"""Run the statement on symbols, and cut the trace into passes over a frame's bins.

Besides arithmetic, a back end must supply these operations:

| op          | argument | tag         | result                                               |
|-------------|----------|-------------|------------------------------------------------------|
| "stft"      |          | k, part     | a part of STFT k                                     |
| "number"    |          | name        | a `RuntimeParameters`, "bins_per_radian" or "stride" |
| "norm"      |          | k           | window k's relative norm                             |
| "bin_index" |          |             | the bin                                              |
| "gather"    | a row    | plane, j    | the gradient by share j of what went to that row     |
| "kept"      |          | slot        | a value that an earlier pass kept                    |
| "pool"      | decay    | slot, taps  | `BinContext.pool` of such a value                    |

with "level", "search" and "node" as in `BinContext`. It must also carry out each pass's `keep`,
`scatter`, `store` and `total`.
"""

import functools
from typing import Any, NamedTuple

import torch

from torch_hosst.functional.statement.coefficient import KernelKey, contributions, has_twin
from torch_hosst.functional.statement.context import BinContext
from torch_hosst.functional.statement.operands import RuntimeParameters, Taps
from torch_hosst.functional.statement.pairs import Complex
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.trace.graph import Graph, Node, ancestors, plain, pull_back


class Task(NamedTuple):
    """All that a kernel is specialised on."""

    key: KernelKey
    dtype: torch.dtype
    backward: bool
    stable: bool
    by_windows: bool
    damped: bool

    @staticmethod
    def of(spec: Spec, dtype: torch.dtype, backward: bool, by_windows: bool) -> "Task":
        stable = backward and spec.is_stable
        differs = by_windows and (stable or spec.layout.follows_width)
        return Task(spec.kernel_key, dtype, backward, stable, differs, backward and spec.damped)


class Pass(NamedTuple):
    """What is done for every bin of a frame before the next pass begins.

    Attributes:
        steps: in order. One from an earlier pass is to be read from where that kept it.
        keep: the values that later passes read.
        scatter: for each plane, as from `contributions`.
        store: the gradient by each STFT: one set, or a second towards the windows if that differs.
        total: if it is not 0, its sum over all coefficients is the gradient by `bins_per_radian`.
    """

    steps: list[Node]
    keep: list[Node]
    scatter: list[tuple[Any, list[Any]]]
    store: list[list[Complex]]
    total: Any


class Program(NamedTuple):
    """`slots` numbers the values that are kept, and `odd` are those that change sign with -f."""

    passes: list[Pass]
    slots: dict[Node, int]
    odd: set[Node]

    def uses(self, op: str) -> bool:
        return any(node.op == op for each in self.passes for node in each.steps)


class _Symbols(BinContext):
    def __init__(self, task: Task) -> None:
        self.make = make = Graph().make
        self.layout, count = task.key.layout, task.key.layout.size
        self.stfts = [Complex(*(make("stft", tag=(k, p)) for p in (0, 1))) for k in range(count)]
        self.norms = [make("norm", tag=k) for k in range(count * task.stable)]
        self.changes = {
            source: [v.map(functools.partial(make, "change", tag=source)) for v in self.stfts]
            for source in (False, True)[: task.backward + (task.stable and task.by_windows)]
        }
        self.bin_index = make("bin_index")
        self.bins_per_radian = make("number", tag="bins_per_radian")
        self.parameters = RuntimeParameters(
            *(make("number", tag=name) for name in RuntimeParameters._fields)
        )
        self.limits, self.is_damped = torch.finfo(task.dtype), task.damped
        self.twinned = has_twin(self) if task.key.layout.axis.has_twins else None

    def level(self) -> Any:
        return self.make("level")

    def stride(self) -> Any:
        return self.make("number", tag="stride")

    def pool(self, x: Any, decay: Any, taps: Taps) -> Any:
        if not isinstance(x, Complex):
            return self.make("pool", x, decay, tag=(taps, False, self.twinned))
        imag = self.make("pool", x.imag, decay, tag=(taps, True, self.twinned))
        return Complex(self.pool(x.real, decay, taps), imag)

    def search(self, frequency: Any) -> Any:
        return self.make("search", frequency)

    def node(self, index: Any) -> Any:
        return self.make("node", index)


@functools.cache
def trace(task: Task) -> Program:
    context = _Symbols(task)
    leaves = [part for stft in context.stfts for part in (stft.real, stft.imag)]
    found = contributions(context, task.key)
    if not task.backward:
        return _schedule([(plain(row), [*map(plain, shares)]) for row, shares in found], [], 0.0)
    seeds = [
        (share, context.make("gather", plain(row), tag=(plane, j)))
        for plane, (row, shares) in enumerate(found)
        for j, share in enumerate(shares)
    ]
    by_unit = task.by_windows and task.key.layout.follows_width
    sets = [
        pull_back(seeds, leaves + [context.bins_per_radian] * by_unit, source)
        for source in context.changes
    ]
    store = [[Complex(*parts[k : k + 2]) for k in range(0, len(leaves), 2)] for parts in sets]
    return _schedule([], store, sets[0][-1] if by_unit else 0.0)


def _schedule(
    scatter: list[tuple[Any, list[Any]]], store: list[list[Complex]], total: Any
) -> Program:
    """From the last pass back. What needs no neighbour is worked out again rather than kept."""
    results = [value for row, shares in scatter for value in (row, *shares)]
    results += [total, *(part for each in store for z in each for part in (z.real, z.imag))]
    last = max((node.depth for node in ancestors(results)), default=0)
    passes: list[Pass] = []
    kept: dict[Node, None] = {}
    odd: set[Node] = set()
    for depth in range(last, -1, -1):

        def needs(node: Node, depth: int = depth) -> list[Node]:
            return [] if 0 < node.depth < depth else node.inputs[node.op == "pool" :]

        keep = [node for node in kept if node.depth == depth]
        steps = ancestors(results if depth == last else keep, needs)
        for node in steps:
            if 0 < node.depth < depth:
                kept[node] = None
            elif node.op == "pool":
                kept[node.args[0]] = None
                odd |= {node.args[0]} if node.tag[1] else set()
        ending = (scatter, store, total) if depth == last else ([], [], 0.0)
        passes.insert(0, Pass(steps, keep, *ending))
    slots = {node: k for k, node in enumerate(node for each in passes for node in each.keep)}
    return Program(passes, slots, odd)


def run_steps(program: Program, depth: int, backend: Any, as_written: bool = False) -> Any:
    """Have `backend` do each step of a pass; returns a function from an operand to its result.

    It is called as `backend.step(op, tag, arguments)`. The order of the steps keeps few values
    alive, which suits a GPU; that of the statement keeps more of a CPU's units busy.
    """
    values: dict[Any, Any] = {}

    def value(operand: Any) -> Any:
        return values[operand] if isinstance(operand, Node) else backend.constant(float(operand))

    steps = program.passes[depth].steps
    for node in sorted(steps, key=lambda node: node.index) if as_written else steps:
        if 0 < node.depth < depth:
            values[node] = backend.step("kept", program.slots[node], [])
        elif node.op == "pool":
            tag = program.slots[node.args[0]], node.tag[0]
            values[node] = backend.step("pool", tag, [value(node.args[1])])
        else:
            values[node] = backend.step(node.op, node.tag, [value(arg) for arg in node.args])
    return value
