"""Symbols that note each operation done to them, and reverse differentiation of those notes."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch_hosst.functional.statement.pairs import Complex

TRUTHS = ("lt", "le", "gt", "ge", "and", "invert")  # the operations that give a truth value
GATHERS = (
    "pool",
    "total",
    "peak",
)  # of other cells; the last two give every cell of a row one value


class Graph:
    """Holds each distinct operation once, so a repeated expression costs nothing."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}

    def make(self, op: str, *args: Any, tag: Any = None) -> Any:
        """The result of `op`, which may be a plain number. `tag` is what is fixed beforehand."""
        folded = _fold(op, args)
        if folded is not None:
            return folded
        if (op, args, tag) not in self.nodes:
            node = Node(self, op, args, tag)
            node.index, self.nodes[op, args, tag] = len(self.nodes), node
        return self.nodes[op, args, tag]


def _fold(op: str, args: tuple[Any, ...]) -> Any:
    if op in ("add", "sub", "mul", "neg") and not any(isinstance(arg, Node) for arg in args):
        return getattr(operator, op)(*args)
    if op in ("add", "sub") and 0 in args:
        return args[0] if args[1] == 0 else args[1] if op == "add" else -args[1]
    if op == "mul":
        for factor, other in (args, args[::-1]):
            if factor in (0, 1, -1):
                return 0.0 if factor == 0 else other if factor == 1 else -other
    if op == "where" and args[0] == args[2]:
        return args[0]
    return args[0].args[0] if op == "neg" and args[0].op == "neg" else None


def plain(operand: Any) -> Any:
    return operand.plain if isinstance(operand, Node) else operand


def _method(op: str, swap: bool = False) -> Callable[..., Any]:
    def method(self: Node, *others: Any) -> Any:
        if others and isinstance(others[0], Complex):
            return NotImplemented
        return self.graph.make(op, *((*others, self) if swap else (self, *others)))

    return method


class Node:
    """A real number or a truth value, with the methods of `torch.Tensor` that statements may use.

    Attributes:
        plain: the same value, without the steps that only steer the gradient.
        depth: how many times in a row other cells were read on the way to it.
    """

    index: int
    requires_grad = False

    def __init__(self, graph: Graph, op: str, args: tuple[Any, ...], tag: Any) -> None:
        self.graph, self.op, self.args, self.tag = graph, op, args, tag
        self.inputs = [arg for arg in args if isinstance(arg, Node)]
        self.depth: int = max([arg.depth for arg in self.inputs], default=0) + (op in GATHERS)
        values = tuple(map(plain, args))
        self.plain: Any = self
        if op in ("detach", "change"):
            self.plain = values[0] if op == "detach" else 0.0
        elif values != args:
            self.plain = graph.make(op, *values, tag=tag)

    __add__, __radd__, __neg__ = _method("add"), _method("add", True), _method("neg")
    __sub__, __rsub__ = _method("sub"), _method("sub", True)
    __mul__, __rmul__ = _method("mul"), _method("mul", True)
    __lt__, __le__, __gt__, __ge__ = _method("lt"), _method("le"), _method("gt"), _method("ge")
    __and__, __invert__, where = _method("and"), _method("invert"), _method("where")
    abs, floor, exp, detach = _method("abs"), _method("floor"), _method("exp"), _method("detach")
    reciprocal, rsqrt, log = _method("reciprocal"), _method("rsqrt"), _method("log")
    clamp, log1p = _method("clamp"), _method("log1p")

    @property
    def is_truth(self) -> bool:
        return self.op in TRUTHS

    def __truediv__(self, other: Node) -> Any:
        return self * other.reciprocal()

    def __rtruediv__(self, other: float) -> Any:
        return self.reciprocal() * other

    def __bool__(self) -> bool:
        raise TypeError("a statement cannot branch on a value; use `where`")


def ancestors(
    nodes: Iterable[Any], needs: Callable[[Node], Sequence[Node]] = lambda node: node.inputs
) -> list[Node]:
    """`nodes` and all that they need. Each comes as late as it can, so few are held at once."""
    found: dict[Node, None] = {}
    pending = [(node, False) for node in nodes if isinstance(node, Node)][::-1]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            found[node] = None
        elif node not in found:
            pending += [(node, True), *((each, False) for each in reversed(needs(node)))]
    return list(found)


@functools.cache
def trace_statement(statement: Callable[..., Sequence[Any]], count: int) -> list[Node]:
    """Its results, from so many operands, each of which has its number as its tag."""
    graph = Graph()
    return [each.plain for each in statement(*(graph.make("operand", tag=k) for k in range(count)))]


def _only(condition: Node, by: Any) -> Any:
    return condition.graph.make("where", by, condition, 0.0)


def _through_pool(node: Node, by: Any, x: Any, decay: Any) -> Sequence[Any]:
    """The adjoint is a pool too. In a one-sided STFT, a bin shares its gradient with its twin."""
    make, (taps, x_is_odd, twinned) = node.graph.make, node.tag
    is_odd = x_is_odd != bool(taps.power % 2)
    shared = by if twinned is None else make("where", by, twinned, 0.0 if is_odd else by * 2)
    back = make("pool", shared, decay, tag=(taps._replace(flipped=True), is_odd, twinned))
    back = back if twinned is None else make("where", back, twinned, back * 0.5)
    wider = taps._replace(power=taps.power + 2)
    return back, -by * make("pool", x, decay, tag=(wider, x_is_odd, twinned))


# From a node, the gradient by it and its arguments' values, to the gradients by those arguments.
_RULES: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda node, by, a, b: (by, by),
    "sub": lambda node, by, a, b: (by, -by),
    "mul": lambda node, by, a, b: (by * b, by * a),
    "neg": lambda node, by, a: (-by,),
    "abs": lambda node, by, a: (node.graph.make("where", by, a >= 0, -by),),
    "exp": lambda node, by, a: (by * node.plain,),
    "log": lambda node, by, a: (by * a.reciprocal(),),
    "log1p": lambda node, by, a: (by / (a + 1.0),),
    "total": lambda node, by, a: (node.graph.make("total", by),),
    "reciprocal": lambda node, by, a: (-(by * node.plain) * node.plain,),
    "rsqrt": lambda node, by, a: (by * node.plain * node.plain * node.plain * -0.5,),
    "clamp": lambda node, by, a, low, high: (_only((a >= low) & (a <= high), by), 0.0, 0.0),
    "change": lambda node, by, a: (by,),
    "where": lambda node, by, a, test, b: (
        _only(test, by),
        0.0,
        node.graph.make("where", 0.0, test, by),
    ),
    "pool": _through_pool,
}


def pull_back(seeds: Sequence[tuple[Any, Any]], leaves: Sequence[Node], source: Any) -> list[Any]:
    """The gradient by each leaf, given that by each output. Only `source`'s changes count."""
    nodes, active = ancestors(output for output, _ in seeds), set(leaves)
    for node in nodes:
        is_open = node.op in _RULES and (node.op != "change" or node.tag == source)
        if is_open and not active.isdisjoint(node.inputs):
            active.add(node)
    gradients: dict[Any, Any] = {}

    def credit(pairs: Iterable[tuple[Any, Any]]) -> None:
        for operand, gradient in pairs:
            if operand in active:
                gradients[operand] = gradients.get(operand, 0.0) + gradient

    credit(seeds)
    for node in reversed(nodes):
        if node.op in _RULES and gradients.get(node, 0.0) != 0:
            rule = _RULES[node.op](node, gradients[node], *map(plain, node.args))
            credit(zip(node.args, rule, strict=True))
    return [gradients.get(leaf, 0.0) for leaf in leaves]
