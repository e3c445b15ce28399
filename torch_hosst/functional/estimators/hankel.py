"""The order-N estimator of one STFT coefficient (the paper's section III).

Let V_k and D_k be the STFTs with windows u^k g and u^k g', and let the signal be exp(p(u)) with
p a polynomial of degree N. Integrating by parts gives, for j = 0 .. N-1,

    sum_k V_{j+k} z_k = j V_{j-1} + D_j,    where    p'(u) = i xi - sum_k z_k u^k

and xi is the bin's angular frequency. Eliminating this Hankel system row by row is the paper's
recursion for x_{k,j} and y_j; substituting back yields its modulation operators.

Everything here is arithmetic on complex operands; see `context`. All STFTs come divided by V_0.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch_hosst.functional.statement.operands import Operand

PIVOT_TOLERANCE = 16  # A pivot under this many machine epsilons is rounding noise.
LARGEST_SHIFT = 1e6  # Beyond this, in units of 1 / s, an estimate counts as undefined.
TRUSTED_SENSITIVITY = 2 * math.sqrt(2 * math.pi)  # 2 / sigma, as an angular frequency in 1 / s
TRUSTED_FOR_WINDOW = 12 * TRUSTED_SENSITIVITY
SHIFT_MOMENTS = 4  # `rigid_shift` reads V_0 .. V_3.
SHIFT_DAMPING = 1e-3  # Keeps `rigid_shift` bounded on clicks, which have no frequency.


def power(value: Operand) -> Operand:
    return value.real * value.real + value.imag * value.imag


class Hankel:
    """The LDL^T factors of H[j, k] = moments[j + k]. They serve every order up to `size`."""

    def __init__(self, moments: Sequence[Operand], size: int) -> None:
        self.moments = moments
        rest = [[moments[j + k] for k in range(j + 1)] for j in range(size)]
        self.pivots: list[Operand] = []
        self._inverses: list[Operand] = []
        self._lower: list[list[Operand]] = [[] for _ in range(size)]
        for p in range(size):
            self.pivots.append(rest[p][p])
            self._inverses.append(rest[p][p].reciprocal())
            for j in range(p + 1, size):
                self._lower[j].append(rest[j][p] * self._inverses[p])
                for k in range(p + 1, j + 1):
                    rest[j][k] = rest[j][k] - self._lower[j][p] * rest[k][p]

    def solve(self, right: Sequence[Operand]) -> list[Operand]:
        """Solve the leading system of the size of `right`."""
        size, z = len(right), list(right)
        for j in range(size):
            for p in range(j):
                z[j] = z[j] - self._lower[j][p] * z[p]
        for j in range(size - 1, -1, -1):
            z[j] = z[j] * self._inverses[j]
            for p in range(size - 1, j, -1):
                z[j] = z[j] - self._lower[p][j] * z[p]
        return z

    def coefficients(self, order: int, derivatives: Sequence[Operand] = ()) -> list[Operand]:
        """z_0 .. z_{order - 1}."""
        return self.solve(right_side(self.moments, derivatives, order))

    def is_regular(self, least: float, most: float, usable: Operand = True) -> Operand:
        """The paper's condition in floating point: each pivot's square lies between these."""
        for size in [power(pivot) for pivot in self.pivots[1:]]:
            usable = (size > least) & (size < most) & usable
        return usable


def or_tone(moments: Sequence[Operand], defined: Operand) -> list[Operand]:
    """`moments`, but where they are not `defined` those of a pure tone, which are safe to solve.

    Masking the solution is not enough, since autograd would multiply its zeros by infinities.
    """
    tone = [0.0 if k % 2 else float(math.prod(range(1, k, 2))) for k in range(len(moments))]
    return [moments[0], *[moments[k].where(defined, tone[k]) for k in range(1, len(moments))]]


def right_side(
    moments: Sequence[Operand], derivatives: Sequence[Operand], order: int
) -> list[Operand]:
    """j V_{j-1} + D_j.

    From order 2 up, the Gaussian passes no `derivatives`. Its D_j is minus column 1 of H, so
    leaving it out only adds a real constant to z_1.
    """
    right = [moments[max(j - 1, 0)] * j for j in range(order)]
    return [r + derivatives[j] for j, r in enumerate(right)] if derivatives else right


class Sensitivity(NamedTuple):
    """The complex derivatives of one number by each V_k and each D_k."""

    moments: list[Operand]
    derivatives: list[Operand]


def sensitivity(
    system: Hankel, z: Sequence[Operand], index: int, with_derivatives: bool
) -> Sensitivity:
    """Differentiate z[index] in closed form. `with_derivatives` says that the D_k took part."""
    order = len(z)
    u = system.solve([float(j == index) for j in range(order)])
    by_moment = []
    for k in range(2 * order - 1):
        total = u[k + 1] * (k + 1) if k + 1 < order else 0.0
        for i in range(max(0, k - order + 1), min(k + 1, order)):
            total = total - u[i] * z[k - i]
        by_moment.append(total)
    return Sensitivity(by_moment, u if with_derivatives else [])


def trust(exact: Sensitivity, norms: Sensitivity, limit: float) -> Operand:
    """Near 1 where noise barely moves z_0, near 0 beside the estimator's poles."""
    total = 0.0
    for slopes, sizes in ((exact.moments, norms.moments), (exact.derivatives, norms.derivatives)):
        for k, slope in enumerate(slopes):
            total = total + power(slope) * (sizes[k] * sizes[k])
    ratio: Operand = total * limit**-2
    return (ratio * ratio + 1).reciprocal()


def rigid_shift(moments: Sequence[Operand], norms: Sequence[Operand]) -> list[Operand]:
    """The derivative of z_0 if the local signal could only change its gain and its frequency.

    Multiplying the signal by 1 + a + b u adds a V_j + b V_{j+1} to V_j and -b to z_0, at every
    order. Fitting a and b to the changes of three STFTs by least squares recovers a true shift
    exactly, and an overdetermined fit has no poles for noise to hit.
    """
    rows = range(SHIFT_MOMENTS - 1)
    weights = [(norms[j] * norms[j]).reciprocal() for j in rows]
    gain: Operand = sum(power(moments[j]) * weights[j] for j in rows)
    overlap: Operand = sum(moments[j].conj() * moments[j + 1] * weights[j] for j in rows)
    overlap = overlap * gain.reciprocal()
    rest = [moments[j + 1] - moments[j] * overlap for j in rows]
    size: Operand = sum(power(rest[j]) * weights[j] for j in rows)
    scale = -(size + SHIFT_DAMPING).reciprocal()
    return [rest[j].conj() * (weights[j] * scale) for j in rows]


def stable_sensitivity(
    system: Hankel,
    z: Sequence[Operand],
    index: int,
    with_derivatives: bool,
    moments: Sequence[Operand],
    norms: Sensitivity,
    by_window: bool,
) -> Sensitivity:
    """What `gradient="stable"` uses in place of `sensitivity`.

    It is the exact derivative where the estimate is well conditioned. Towards the poles it fades
    to `rigid_shift` for the frequency, and to zero for the higher terms and at order 1.

    For a change of the window it fades much later, and always to zero. The gradient by sigma is a
    sum over every coefficient, in which noise averages out but a bias would not.
    """
    first = sensitivity(system, z, 0, with_derivatives)
    weight = trust(first, norms, TRUSTED_FOR_WINDOW if by_window else TRUSTED_SENSITIVITY)
    exact = sensitivity(system, z, index, with_derivatives) if index else first
    by_moment = [slope * weight for slope in exact.moments]
    if index == 0 and len(z) > 1 and not by_window:
        for k, slope in enumerate(rigid_shift(moments, norms.moments)):
            by_moment[k] = by_moment[k] + slope * (1 - weight)
    return Sensitivity(by_moment, [slope * weight for slope in exact.derivatives])
