"""Pools for a run of bins that are each other's neighbours, so that one load serves several."""

from collections.abc import Sequence

from torch_hosst.functional.statement.operands import POOL_REACH, Taps
from torch_hosst.kernels.cpu.flow import loop
from torch_hosst.kernels.cpu.lanes import VECTOR_BYTES, Memory, Value

RUN = 256 // VECTOR_BYTES  # bins


class NeighbourSums:
    """Those that have the same weights. `members` gives each one's slot, and its result's place."""

    def __init__(
        self, taps: Taps, decay: Value, spacing: Value, members: Sequence[tuple[int, int]]
    ) -> None:
        self.taps, self.members = taps, members
        self.is_symmetric = not (taps.bend or taps.tilt)
        reach = range(0 if self.is_symmetric else -POOL_REACH, POOL_REACH + 1)
        self.weights = {m: taps.weight(m, decay, spacing) for m in reach if m}

    def run(self, kept: Memory, step: Value, held: Memory, places: int) -> None:
        """`kept` begins at the first bin, and the next is a `step` on. Always does a whole run."""
        lanes, table = kept.lanes, kept.table([n for member in self.members for n in member])
        weights = {m: kept.splat(weight) for m, weight in self.weights.items()}
        for member in loop(step.constant(len(self.members))):
            source = kept.after(table.read(2 * member) * lanes)
            target = held.after(table.read(2 * member + 1) * lanes)
            near = {k: source.read(step * k, lanes) for k in range(-POOL_REACH, RUN + POOL_REACH)}
            totals = [near[k] * (self.taps.power + self.taps.bend == 0) for k in range(RUN)]
            for k in range(RUN):
                for m, weight in weights.items():
                    term = near[k + m]
                    if self.is_symmetric:
                        term = term - near[k - m] if self.taps.power % 2 else term + near[k - m]
                    totals[k] = totals[k] + term * weight
                target.write(k * places * lanes, totals[k])
