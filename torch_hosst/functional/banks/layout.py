"""Which windows a bank has, in what order, and along which frequency axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from torch_hosst.functional.banks.axes import Axis

_Item = TypeVar("_Item")


@dataclass(frozen=True)  # torch 2.8 cannot compile a named tuple's properties.
class Layout:
    """A bank holds the STFTs with windows P_k(u) g(u), and then those with P_k(u) g'(u).

    Attributes:
        moments: how many windows of g there are.
        derivatives: how many of g'.
        axis: the kind of its bins.
        gaussian: whether g' = -u g may be used, so that orders from 2 up need no window of g'.
        follows_width: under differentiation the unit of u follows the window's width. Otherwise it
            is held constant.
        stored: the STFTs are read from memory, as a `Bank` holds them, and not made from a signal.
    """

    moments: int
    derivatives: int
    axis: type[Axis]
    gaussian: bool = True
    follows_width: bool = False
    stored: bool = False

    @property
    def counts(self) -> tuple[int, int]:
        return self.moments, self.derivatives

    @property
    def size(self) -> int:
        return self.moments + self.derivatives

    @property
    def hermite(self) -> bool:
        """Whether P_k is Hermite's polynomial. Otherwise it is u^k."""
        return self.follows_width and self.axis.is_uniform

    def split(self, values: Sequence[_Item]) -> tuple[list[_Item], list[_Item]]:
        """From a value for each window to those for g and those for g'."""
        return list(values[: self.moments]), list(values[self.moments :])

    def polynomials(self, count: int) -> list[list[float]]:
        """For each P_k, its coefficients of 1, u, u^2, ..."""
        if not self.hermite:
            return [[float(j == k) for j in range(count)] for k in range(count)]
        rows = [[0.0] * count, [1.0] + [0.0] * (count - 1)]  # orthonormal under exp(-u^2)
        for k in range(1, count):
            up, down = math.sqrt(2 / k), math.sqrt((k - 1) / k)
            raised = [0.0, *rows[-1][:-1]]
            rows.append([up * a - down * b for a, b in zip(raised, rows[-2], strict=True)])
        return rows[1:]

    def expansion(self, power: int) -> list[float]:
        """The weights of P_0 .. P_power that sum to u^power."""
        if power >= self.moments:
            raise ValueError(
                f"this bank has no moment {power}; give the plane's Kind moments={power + 1}"
            )
        rows, weights = self.polynomials(power + 1), [0.0] * (power + 1)
        for k in range(power, -1, -1):
            higher = sum([weights[j] * rows[j][k] for j in range(k + 1, power + 1)])
            weights[k] = (float(k == power) - higher) / rows[k][k]
        return weights

    @property
    def parities(self) -> list[bool]:
        """For each window, whether reversing time negates it, besides conjugating it."""
        return [k % 2 == 1 for k in range(self.moments)] + [
            k % 2 == 0 for k in range(self.derivatives)
        ]
