"""The pooled estimator: one local polynomial, fitted to a coefficient and its neighbours.

Let V_k be the STFT with window h_k(u) g(u), for the Hermite polynomials h_k, and D that with g'.
The first equation of `hankel` holds with the same unknowns at every frequency that a mode reaches.
At a distance m from the coefficient, as an angular frequency in units of 1 / s, it reads

    m V_0 + i D = sum_k c_k V_k,    where    p'(u) = i xi + i sum_k c_k h_k(u).

The c_k are found by weighted least squares over the neighbours, as in the distribution derivative
method (Betser, 2009). The normal matrix is positive, so the estimate has no poles.

A wavelet r times as high has a unit of time r times as short. Its windows are u^k g in its own u,
which the coefficient's unit turns into r^-k V_k and r D, and m is r - 1 times the own frequency.
"""

from collections.abc import Sequence

from torch_hosst.functional.banks.axes import DelayAxis
from torch_hosst.functional.estimators.hankel import LARGEST_SHIFT, power
from torch_hosst.functional.estimators.pointwise import Estimate
from torch_hosst.functional.statement.context import BinContext
from torch_hosst.functional.statement.operands import Operand
from torch_hosst.functional.statement.pairs import as_complex, times_i

# Terms 2, 3 and all later ones count by a quarter if they explain this many times the noise. Later
# terms leave so few equations spare that noise alone would often pass a lower bar.
THRESHOLDS = (10.0, 30.0, 100.0)
BAR_GROWTH = 4.0  # for each further term that is judged in one lot
DOUBTFUL_PIVOT, PIVOT_DECAY = 0.15, 3.0  # of its diagonal entry, for pivot 1; and for each later
TONE_PIVOT = 0.02  # of its diagonal entry
LEAST_DIAGONAL = 0.1  # of the first entry
RIDGE = 8  # machine epsilons of its diagonal entry, added to each pivot


def window_counts(orders: Sequence[int], gaussian: bool) -> tuple[int, int]:
    """How many windows h_k g these orders need, and whether g'."""
    top = max(orders)
    return max(top, 1), int(1 in orders if gaussian else top > 0)


def _positive_part(x: Operand) -> Operand:
    """With no gradient at 0, where cancellation often lands. That of `clamp` varies with torch."""
    return x.where(x > 0, 0.0)


def _normal_equations(
    context: BinContext, order: int, with_derivatives: bool, step: Operand
) -> tuple[list[list[Operand]], list[Operand], Operand, Operand]:
    """G's lower triangle; b; the left side's energy; and the part of that which m V_0 brings.

    Here m counts neighbours, which lie `step` apart.
    """
    relative = step * (1 / context.parameters.pool_width)
    decay = relative * relative * 0.5
    # Products of the STFTs as they stand could leave the range of floating point.
    scale = (context.level() + context.limits.tiny).reciprocal()
    v = [stft * scale for stft in context.stfts[:order]]
    products = [[v[j].conj() * v[k] for k in range(j)] + [power(v[j])] for j in range(order)]

    def pool(x: Operand, distance: int, tilt: int) -> Operand:
        return context.pool(x, decay, context.layout.axis.taps(distance, tilt))

    gram = [[pool(x, 0, -j - k) for k, x in enumerate(row)] for j, row in enumerate(products)]
    right = [pool(row[0], 1, -j) for j, row in enumerate(products)]
    right[0] = as_complex(right[0], v[0])
    total = spread = pool(products[0][0], 2, 0)
    if with_derivatives:
        d = context.derivative() * scale * step.reciprocal()
        mixed = [stft.conj() * d for stft in v]
        right = [times_i(pool(x, 0, 1 - j)) + right[j] for j, x in enumerate(mixed)]
        total = total - 2 * pool(mixed[0], 1, 1).imag + pool(power(d), 0, 2)
    return gram, right, total, spread


def trust(pivots: Sequence[Operand]) -> Operand:
    """The weight of the stable gradient, from each later pivot over its diagonal entry.

    At a plosive or a drum hit the normal matrix is nearly singular, and the exact gradient has a
    spike that the faintest noise changes. This is near 0 there, and near 1 on a mode.
    """
    weight: Operand = 1.0
    for j, pivot in enumerate(pivots):
        square = pivot * pivot
        weight = square * (square + (DOUBTFUL_PIVOT / PIVOT_DECAY**j) ** 2).reciprocal() * weight
    return weight


def _tone_share(pivot: Operand, diagonal: Operand) -> Operand:
    """Along time: 1 on a steady tone, which leaves pivot 1 empty, and next to 0 on a pulse."""
    square = pivot * diagonal.reciprocal() * (1 / TONE_PIVOT)
    square = square * square
    return (square * square + 1).reciprocal()


def _damped(value: Operand, weight: Operand) -> Operand:
    """The same value, with its gradient times the weight."""
    return value.detach() + (value - value.detach()) * weight


def estimate(context: BinContext, order: int, with_derivatives: bool, terms: int) -> Estimate:
    """The first `terms` of z, and the coherence. `with_derivatives` says that D takes part.

    From order 2 up the Gaussian can do without it, as in `hankel.right_side`.
    """
    step = context.stride() * context.bins_per_radian.reciprocal()
    gram, right, total, spread = _normal_equations(context, order, with_derivatives, step)
    rounding = context.limits.eps**2  # of the frame's level

    # G = L D L^H and L y = b. Term j explains gains[j] of the total, beyond the terms before it.
    lower: list[list[Operand]] = []
    inverses: list[Operand] = []
    y: list[Operand] = []
    gains: list[Operand] = []
    pivots: list[Operand] = []
    extra = context.parameters.ridge
    for j in range(order):
        row: list[Operand] = []  # of L D
        for k in range(j):
            row.append(gram[j][k] - sum([row[i] * lower[k][i].conj() for i in range(k)]))
        lower.append([row[k] * inverses[k] for k in range(j)])
        pivot = gram[j][j] - sum([(row[k] * lower[j][k].conj()).real for k in range(j)])
        if j == 1 and context.layout.axis is DelayAxis:
            extra = extra * _tone_share(pivot, gram[1][1] + gram[0][0] * LEAST_DIAGONAL + rounding)
        ridge = gram[j][j] * (j and extra + RIDGE * context.limits.eps) + rounding
        if j and context.is_damped:
            # A click at the frame's centre empties the odd windows' entries, pivots and all.
            diagonal = gram[j][j] + gram[0][0] * LEAST_DIAGONAL + rounding
            pivots.append((_positive_part(pivot) * diagonal.reciprocal()).detach())
        inverses.append((_positive_part(pivot) + ridge).reciprocal())
        y.append(right[j] - sum([lower[j][k] * y[k] for k in range(j)]))
        gains.append(power(y[j]) * inverses[j])
    # In float64, what rounding and the ridge leave over is not noise. In float32 it could hide real
    # noise from a fit of many terms, so the later ones must stand out from it.
    is_double, leftover = context.limits.bits == 64, total * (RIDGE * context.limits.eps)
    residual = _positive_part(total - sum(gains) - leftover * (2 * is_double))
    unsure = leftover * (0.5 * (not is_double))

    # The order follows the noise. From the top down to the chirp rate, a term fades unless it and
    # those kept above it explain enough, and what it would have explained then counts as noise.
    c: list[Operand] = [0.0] * order
    noise, explained = residual, 0.0
    for j in range(order - 1, -1, -1):
        weight = inverses[j]
        if j >= 2:
            bar = (noise + unsure if j >= 4 else noise) * THRESHOLDS[min(j, 4) - 2]
            doubt = bar * (gains[j] + explained + rounding).reciprocal()
            if order > 4:  # Many small terms may together explain far more than noise could.
                bar = (residual + unsure) * (THRESHOLDS[-1] * BAR_GROWTH ** (order - 1 - j))
                lot: Operand = sum(gains[j:]) + rounding
                jointly = bar * lot.reciprocal()
                doubt = doubt.where(doubt < jointly, jointly)
            share = (doubt + 1).reciprocal()
            weight, kept = weight * (share * share), gains[j] * (share * share)
            noise, explained = noise + (gains[j] - kept), explained + kept
        c[j] = y[j] * weight - sum([lower[k][j].conj() * c[k] for k in range(j + 1, order)])

    basis = context.layout.polynomials(order)
    polynomial = [
        sum([c[k] * row[i] for k, row in enumerate(basis) if row[i]]) for i in range(terms)
    ]
    z = [times_i(term) * -step for term in polynomial]
    defined = (z[0].imag.abs() < LARGEST_SHIFT) & (gram[0][0] > 0)
    coherence = (spread - residual) * (spread + rounding).reciprocal()
    coherence = coherence.where(defined & (coherence > 0), 0.0)
    z = [term.where(defined, 0) for term in z]
    if pivots:
        weight = trust(pivots).where(defined, 0.0)
        z, coherence = [_damped(term, weight) for term in z], _damped(coherence, weight)
    return Estimate(z, defined, coherence)
