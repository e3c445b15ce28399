"""A short statement as Triton source, with sums along a row and with its gradient."""

import itertools
from collections.abc import Mapping, Sequence
from textwrap import indent
from typing import Any

from torch_hosst.kernels.gpu.expression import FORMS, Lines
from torch_hosst.kernels.trace.graph import Graph, Node, ancestors, plain, pull_back

# How a tile's cells are gathered round after round, and then reduced to one.
_REDUCTIONS = {"total": ("{} + {}", "sum"), "peak": ("tl.maximum({}, {})", "max")}


def symbols(*texts: str) -> list[Any]:
    """Operands, each of which is printed as its text."""
    graph = Graph()
    return [graph.make("operand", tag=text) for text in texts]


def gradients(results: Sequence[Node], seeds: Sequence[Node], leaves: Sequence[Node]) -> list[Any]:
    """By the leaves, where `seeds` are those by the results."""
    return pull_back(list(zip(results, seeds, strict=True)), leaves, None)


def printed(values: Sequence[Any], uses: Sequence[str], known: Mapping[Node, str]) -> str:
    """Lines that work out the values, and then put each into the braces of its use."""
    lines, names, values = Lines(), dict(known), [*map(plain, values)]

    def name(value: Any) -> str:
        return names[value] if isinstance(value, Node) else lines.constant(float(value))

    for node in ancestors(values, lambda node: [] if node in known else node.inputs):
        if node.op == "operand":
            names[node] = lines.let(node.tag)
        elif node not in known:
            names[node] = lines.let(FORMS[node.op].format(*map(name, node.args)))
    endings = [use.format(name(value)) for use, value in zip(uses, values, strict=True)]
    return "\n".join(lines.lines + endings)


def reduced(values: Sequence[Any], loop: str) -> tuple[str, dict[Node, str]]:
    """Loops that find every "total" and "peak" that the values need; and the names of those.

    `loop` goes along a row, a tile at a time. It defines `inside`, and has braces for its body.
    """
    wanted = [node for node in ancestors(map(plain, values)) if node.op in _REDUCTIONS]
    lines, known = list[str](), dict[Node, str]()
    for _, group in itertools.groupby(sorted(wanted, key=_depth), _depth):
        names = {node: f"{node.op}{node.index}" for node in group}
        uses = [
            f"{name}s = " + _REDUCTIONS[node.op][0].format(f"{name}s", "tl.where(inside, {}, 0)")
            for node, name in names.items()
        ]
        lines += [f"{name}s = zero" for name in names.values()]
        lines.append(in_loop(loop, printed([node.args[0] for node in names], uses, known)))
        lines += [f"{name} = tl.{_REDUCTIONS[n.op][1]}({name}s)" for n, name in names.items()]
        known |= names
    return "\n".join(lines), known


def in_loop(loop: str, body: str) -> str:
    return loop.format(indent(body, "    "))


def _depth(node: Node) -> int:
    return node.depth
