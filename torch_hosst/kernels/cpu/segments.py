"""Cut a pass into segments, each of which becomes a short loop over a run of bins.

One bin's work is a long chain, in which each division waits for the last. A processor looks ahead
by only some dozens of operations, so in a single loop it would mostly stand idle. In a short loop
it works on several bins at once, at the price of the values that go through memory in between.
"""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch_hosst.kernels.trace.graph import Node, ancestors

_VARYING = ("stft", "bin_index", "kept", "pool", "cells", "shares")
_MADE_ANEW = ("stft", "bin_index", "kept", "neg")  # Holding these would cost as much.
_TOGETHER = ("gather", "shares", "bracket")  # Such steps share their shuffles.

# Roughly, in cycles: how long an operation takes up the processor, and when its result is ready.
_USUAL = (0.4, 4)
_TIMES = {
    **dict.fromkeys(("and", "invert", "abs", "where"), (0.4, 1)),
    **dict.fromkeys(("lt", "le", "gt", "ge"), (0.4, 1)),
    "reciprocal": (1, 11),
    "rsqrt": (2, 25),
    "gather": (4, 25),
    "bracket": (6, 40),
    "log": (8, 70),
}
_LOAD, _STORE, _LOOP = 0.3, 0.7, 2.0
_WAITING = 24  # operations that can wait for their operands at once
_LONGEST = 120  # steps in a segment


class Segment(NamedTuple):
    """`loads` and `saves` give the place of each value that comes in, and that goes on."""

    nodes: list[Node]
    loads: dict[Node, int]
    saves: dict[Node, int]


class Schedule(NamedTuple):
    """How to do a pass.

    Attributes:
        fixed: what is the same for every bin.
        pools: these come before any segment, each to its place.
        segments: in order. A node that none lists is worked out wherever it is needed.
        merged: the sums of two products that are to be added to their one user a term at a time.
        places: how many values are held at most.
    """

    fixed: list[Node]
    pools: dict[Node, int]
    segments: list[Segment]
    merged: set[Node]
    places: int


class _Step(NamedTuple):
    """`node` is worked out from `operands`, by a chain of `size` operations."""

    node: Node
    operands: list[Node]
    size: int


def schedule(effects: Sequence[Node]) -> Schedule:
    """For the nodes that write a pass's results; see `effects_of`."""
    nodes = _in_order(effects)
    fixed: dict[Node, None] = {}
    users = collections.defaultdict(list)
    for node in nodes:
        if node.op not in _VARYING and node not in effects and all(n in fixed for n in node.inputs):
            fixed[node] = None
        for operand in node.inputs:
            users[operand].append(node.op)
    terms = [node for node in nodes if node not in fixed and users[node] in (["add"], ["sub"])]
    products = {node for node in terms if node.op == "mul"}
    merged = {n for n in terms if n.op in ("add", "sub") and products.issuperset(n.args)}
    inline = products | merged | {node for node in nodes if node.op in _MADE_ANEW}

    def step(node: Node) -> _Step:
        inner = ancestors([node], lambda n: n.inputs if n is node or n in inline else [])[:-1]
        operands = [n for n in inner if n not in inline and n not in fixed]
        return _Step(node, operands, max(1, len(products.intersection(inner))))

    pools = {node: k for k, node in enumerate(node for node in nodes if node.op == "pool")}
    elsewhere = {*inline, *fixed, *pools}
    steps = [step(node) for node in nodes if node not in elsewhere]
    last_use = {operand: k for k, each in enumerate(steps) for operand in each.operands}
    segments, held, places = [], dict(pools), len(pools)
    for start, stop in itertools.pairwise(_cuts(steps, last_use)):
        made, taken = [each.node for each in steps[start:stop]], set(held.values())
        loads = {n: held[n] for each in steps[start:stop] for n in each.operands if n in held}
        free = itertools.filterfalse(taken.__contains__, itertools.count())
        saves = {node: next(free) for node in made if last_use.get(node, 0) >= stop}
        held = {node: place for node, place in (held | saves).items() if last_use[node] >= stop}
        places = max([places, *(place + 1 for place in saves.values())])
        segments.append(Segment(made, loads, saves))
    return Schedule(list(fixed), pools, segments, merged, places)


def _in_order(effects: Sequence[Node]) -> list[Node]:
    """As the statement has them, which keeps independent steps side by side.

    A "store" stays at the end, since it overwrites what "stft" reads.
    """
    nodes, place = ancestors(effects), dict[Node, int]()
    for node in nodes:
        is_eager = node.op in ("keep", "total", "cells", "shares")
        place[node] = max([place[n] for n in node.inputs], default=0) if is_eager else node.index
    return ancestors(sorted(nodes, key=place.__getitem__))


def _cuts(steps: list[_Step], last_use: dict[Node, int]) -> list[int]:
    """The borders between segments that make the estimated time least."""
    best: list[tuple[float, list[int]]] = [(0.0, [0]), *[(math.inf, [])] * len(steps)]
    place = {step.node: k for k, step in enumerate(steps)}
    ending = [
        [place.get(n, -1) for n in step.operands if last_use[n] == k]
        for k, step in enumerate(steps)
    ]
    for start, first in enumerate(step.node.op for step in steps):
        if start and steps[start - 1].node.op == first and first in _TOGETHER:
            continue
        ready: dict[Node, float] = {}
        busy, waits, loads, saved = 0.0, 0.0, 0, 0
        for k in range(start, min(start + _LONGEST, len(steps))):
            node, operands, size = steps[k]
            # A scatter's addresses must be known early, or later loads would queue behind it.
            if (node.op == "scatter") != (first == "scatter"):
                break
            if any(n.op == "cells" and place[n] >= start for n in operands):
                break  # A lane is quicker to load than to extract.
            cost, delay = _TIMES.get(node.op, _USUAL)
            loads += sum(operand not in ready for operand in operands)
            begin = max([busy, *(ready.setdefault(operand, 0.0) for operand in operands)])
            waits += (begin - busy) * size + delay * (size - 1)
            ready[node], busy = begin + delay * size, busy + cost * size
            saved += (node in last_use) - sum(made >= start for made in ending[k])
            time = _LOOP + busy + _LOAD * loads + _STORE * saved + waits / _WAITING
            if best[start][0] + time < best[k + 1][0]:
                best[k + 1] = (best[start][0] + time, [*best[start][1], k + 1])
    return best[-1][1]
