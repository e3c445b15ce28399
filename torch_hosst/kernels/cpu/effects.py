"""One pass of a program as a graph of its own, which ends in the nodes that write its results.

| op        | arguments          | tag        | meaning                                          |
|-----------|--------------------|------------|--------------------------------------------------|
| "cells"   | a row              | plane      | where that lies in the tile, for each lane       |
| "bracket" | a frequency        | 0, 1 or 2  | "search", or the node of that row or of the next |
| "gather"  | cells              | as before  |                                                  |
| "shares"  | n shares           | k          | all n of lane k, then of lane k + n, and so on   |
| "scatter" | cells, n "shares"  |            | add them there                                   |
| "put"     | a row, n shares    | plane      | the same, if the row is alike in every lane      |
| "take"    | such a row         | plane, j   | "gather" for it                                  |
| "keep"    | a value            | slot       | hold it for a later pass                         |
| "total"   | a value            |            | add it to the gradient by `bins_per_radian`      |
| "store"   | two parts, or four | a spectrum | write the gradients by the STFTs that it holds   |
"""

from typing import Any

from torch_hosst.kernels.trace.graph import Graph, Node, ancestors
from torch_hosst.kernels.trace.program import Program, run_steps

_BY_LANE = frozenset(["stft", "level", "kept", "pool", "gather", "take"])


def is_alike(node: Node) -> bool:
    """Whether it is the same in every lane, as the row of a plane that does not move is."""
    return _BY_LANE.isdisjoint(each.op for each in ancestors([node]))


def still_planes(program: Program) -> set[int]:
    rows = [*enumerate(row for row, _ in program.passes[-1].scatter)]
    rows += [
        (n.tag[0], n.args[0]) for each in program.passes for n in each.steps if n.op == "gather"
    ]
    return {plane for plane, row in rows if is_alike(row)}


class _Copy(Graph):
    """A back end for `run_steps`. It hands each minus sign on, until a sum takes it in for free."""

    constant = float

    def __init__(self) -> None:
        super().__init__()
        self.brackets: dict[Node, Node] = {}  # from a row that was searched for to its node

    def step(self, op: str, tag: Any, args: list[Any]) -> Any:
        signs = [-1 if isinstance(arg, Node) and arg.op == "neg" else 1 for arg in args]
        if op in ("add", "sub", "mul") and -1 in signs:
            a, b = (arg * sign for arg, sign in zip(args, signs, strict=True))
            if op == "mul":
                return a * b * (signs[0] * signs[1])
            if (signs[0] == signs[1]) == (op == "add"):
                return (a + b) * signs[0]
            return a - b if signs[0] > 0 else b - a
        if op == "search":
            row, *nodes = (self.make("bracket", *args, tag=k) for k in range(3))
            self.brackets |= dict(zip((row, row + 1.0), nodes, strict=True))
            return row
        if op == "node":
            return self.brackets[args[0]]
        if op == "gather" and is_alike(args[0]):
            return self.make("take", *args, tag=tag)
        args = [self.make("cells", args[0], tag=tag[0])] if op == "gather" else args
        return self.make(op, *args, tag=tag)


def effects_of(program: Program, depth: int, spectra: int, packed: bool) -> list[Node]:
    """Each of the `spectra` holds one STFT, or two if `packed`."""
    graph, this = _Copy(), program.passes[depth]
    value, size = run_steps(program, depth, graph, as_written=True), 4 if packed else 2
    effects = [graph.make("keep", value(node), tag=program.slots[node]) for node in this.keep]
    effects += [graph.make("total", value(this.total))] if this.total != 0 else []
    for plane, (row, shares) in enumerate(this.scatter):
        if is_alike(row):
            effects.append(graph.make("put", value(row), *map(value, shares), tag=plane))
            continue
        cells = graph.make("cells", value(row), tag=plane)
        by_lane = [graph.make("shares", *map(value, shares), tag=k) for k in range(len(shares))]
        effects.append(graph.make("scatter", cells, *by_lane))
    for which, gradients in enumerate(this.store):
        parts = [value(part) for z in gradients for part in (z.real, z.imag)]
        for k in range(spectra):
            effects.append(graph.make("store", *parts[k * size :][:size], tag=which * spectra + k))
    return effects
