"""`functional.hankel` in Triton, which compiles source text and so cannot run that module itself.

A complex vector is a pair of tensors, and lists are tuples, unrolled at compile time.
"""

import triton
import triton.language as tl

from torch_hosst.functional import hankel

_LARGEST_SHIFT = tl.constexpr(hankel.LARGEST_SHIFT)
_SHIFT_ROWS = tl.constexpr(hankel.SHIFT_MOMENTS - 1)
_SHIFT_DAMPING = tl.constexpr(hankel.SHIFT_DAMPING)
INFINITY = tl.constexpr(float("inf"))


@triton.jit
def add(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return a[0] + b[0], a[1] + b[1]


@triton.jit
def times(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@triton.jit
def less_product(a: tl.tuple, b: tl.tuple, c: tl.tuple) -> tl.tuple:
    """a - b c"""
    return a[0] - b[0] * c[0] + b[1] * c[1], a[1] - b[0] * c[1] - b[1] * c[0]


@triton.jit
def scaled(a: tl.tuple, factor: tl.tensor) -> tl.tuple:
    return a[0] * factor, a[1] * factor


@triton.jit
def conj(a: tl.tuple) -> tl.tuple:
    return a[0], -a[1]


@triton.jit
def power(a: tl.tuple) -> tl.tensor:
    return a[0] * a[0] + a[1] * a[1]


@triton.jit
def reciprocal(a: tl.tuple) -> tl.tuple:
    return scaled(conj(a), 1.0 / power(a))


@triton.jit
def constant(like: tl.tensor, value: tl.constexpr) -> tl.tuple:
    return tl.full(like.shape, value, like.dtype), tl.full(like.shape, 0, like.dtype)


@triton.jit
def factorise(moments: tl.tuple, order: tl.constexpr, tolerance: tl.constexpr) -> tl.tuple:
    """The columns of L from the diagonal down, 1 / D, and where every pivot is sound."""
    rest = ()
    for j in tl.static_range(order):
        row = ()
        for k in tl.static_range(j + 1):
            row = row + (moments[j + k],)
        rest = rest + (row,)
    columns = ()
    inverses = ()
    sound = moments[0][0] > 0
    for p in tl.static_range(order):
        size = power(rest[0][0])
        sound = sound & (size > tolerance * tolerance) & (size < INFINITY)
        inverse = reciprocal(rest[0][0])
        column = (moments[0],)
        smaller = ()
        for j in tl.static_range(1, order - p):
            column = column + (times(rest[j][0], inverse),)
            row = ()
            for k in tl.static_range(1, j + 1):
                row = row + (less_product(rest[j][k], column[j], rest[k][0]),)
            smaller = smaller + (row,)
        rest = smaller
        columns = columns + (column,)
        inverses = inverses + (inverse,)
    return columns, inverses, sound


@triton.jit
def solve(system: tl.tuple, right: tl.tuple, order: tl.constexpr) -> tl.tuple:
    y = ()
    for j in tl.static_range(order):
        total = right[j]
        for p in tl.static_range(j):
            total = less_product(total, system[0][p][j - p], y[p])
        y = y + (total,)
    z = ()
    for back in tl.static_range(order):
        total = times(y[order - 1 - back], system[1][order - 1 - back])
        for q in tl.static_range(back):
            total = less_product(total, system[0][order - 1 - back][q + 1], z[q])
        z = (total,) + z
    return z


@triton.jit
def estimate(
    ratios: tl.tuple,
    order: tl.constexpr,
    split: tl.constexpr,
    general: tl.constexpr,
    tolerance: tl.constexpr,
) -> tl.tuple:
    """The factors, z, and where it is defined. `ratios[split:]` are the D_k."""
    system = factorise(ratios, order, tolerance)
    right = ()
    for j in tl.static_range(order):
        entry = constant(ratios[0][0], 0)
        if j > 0:
            entry = scaled(ratios[j - 1], j)
        if general:
            entry = add(entry, ratios[split + j])
        right = right + (entry,)
    z = solve(system, right, order)
    return system, z, system[2] & (tl.abs(z[0][1]) < _LARGEST_SHIFT)


@triton.jit
def sensitivity(
    system: tl.tuple,
    z: tl.tuple,
    index: tl.constexpr,
    order: tl.constexpr,
    split: tl.constexpr,
    count: tl.constexpr,
    general: tl.constexpr,
) -> tl.tuple:
    """The derivative of z[index] by each of the `count` STFTs."""
    unit = ()
    for j in tl.static_range(order):
        unit = unit + (constant(z[0][0], 1 if j == index else 0),)
    u = solve(system, unit, order)
    slopes = ()
    for k in tl.static_range(count):
        total = constant(z[0][0], 0)
        if k < split:
            if k + 1 < order:
                total = scaled(u[k + 1], k + 1)
            for i in tl.static_range(order):
                if k - i >= 0 and k - i < order:
                    total = less_product(total, u[i], z[k - i])
        elif general and k - split < order:
            total = u[k - split]
        slopes = slopes + (total,)
    return slopes


@triton.jit
def rigid_shift(ratios: tl.tuple, norms: tl.tensor) -> tl.tuple:
    gain = constant(ratios[0][0], 0)[0]
    overlap = constant(gain, 0)
    size = gain + _SHIFT_DAMPING
    weights = ()
    for j in tl.static_range(_SHIFT_ROWS):
        weights = weights + (1.0 / (tl.load(norms + j) * tl.load(norms + j)),)
        gain = gain + power(ratios[j]) * weights[j]
        overlap = add(overlap, scaled(times(conj(ratios[j]), ratios[j + 1]), weights[j]))
    overlap = scaled(overlap, 1.0 / gain)
    rest = ()
    for j in tl.static_range(_SHIFT_ROWS):
        rest = rest + (less_product(ratios[j + 1], ratios[j], overlap),)
        size = size + power(rest[j]) * weights[j]
    slopes = ()
    for j in tl.static_range(_SHIFT_ROWS):
        slopes = slopes + (scaled(conj(rest[j]), -weights[j] / size),)
    return slopes


@triton.jit
def stabilised(
    exact: tl.tuple,
    first: tl.tuple,
    ratios: tl.tuple,
    norms: tl.tensor,
    count: tl.constexpr,
    limit: tl.constexpr,
    fall_back: tl.constexpr,
) -> tl.tuple:
    """Weigh `exact` by the trust in z_0, whose derivatives are `first`."""
    total = constant(ratios[0][0], 0)[0]
    for k in tl.static_range(count):
        total = total + power(first[k]) * tl.load(norms + k) * tl.load(norms + k)
    total = total / (limit * limit)
    weight = 1.0 / (total * total + 1)
    if fall_back:
        rigid = rigid_shift(ratios, norms)
    slopes = ()
    for k in tl.static_range(count):
        slope = scaled(exact[k], weight)
        if fall_back and k < _SHIFT_ROWS:
            slope = add(slope, scaled(rigid[k], 1 - weight))
        slopes = slopes + (slope,)
    return slopes
