"""What the statement computes with: tensors in plain torch, and symbols in a trace."""

from typing import Any, NamedTuple, TypeAlias

Operand: TypeAlias = Any

POOL_REACH = 5  # neighbours on each side


class RuntimeParameters(NamedTuple):
    """What kernels read at run time. Frequencies are in bins.

    The circle of frequencies is cut at `seam`, and destinations are kept from `floor` to `ceiling`.
    Along time, bins are moments; none moves by more than `farthest`, and each is `rows_per_bin`.
    """

    n_fft: Operand
    seam: Operand = 0.0
    floor: Operand = 0.0
    ceiling: Operand = 0.0
    first_row: Operand = 0.0
    rows: Operand = 0.0
    twin_weight: Operand = 1.0
    inverse_threshold: Operand = 0.0
    inverse_reach: Operand = 1.0
    pool_width: Operand = 1.0
    growth: Operand = 0.0
    ridge: Operand = 0.0
    farthest: Operand = 0.0
    rows_per_bin: Operand = 1.0


class Taps(NamedTuple):
    """A pool's weight for the neighbour m: exp(-decay m^2) m^power d^bend r^tilt.

    Between wavelets, r = exp(spacing m) is the neighbour's frequency over the coefficient's, and
    d = (r - 1) / spacing. If `flipped`, m is counted downwards.
    """

    power: int = 0
    bend: int = 0
    tilt: int = 0
    flipped: bool = False

    def weight(self, m: Operand, decay: Operand, spacing: Operand) -> Operand:
        m = -m if self.flipped else m
        exponent = decay * -(m * m)
        weight = (exponent + spacing * (m * self.tilt) if self.tilt else exponent).exp()
        for _ in range(self.power):
            weight = weight * m
        for _ in range(self.bend):
            weight = weight * (((spacing * m).exp() - 1.0) * spacing.reciprocal())
        return weight
