"""How a printed kernel finds things in memory and in other threads. Every offset is 64-bit."""

import triton
import triton.language as tl


@triton.jit
def search(
    nodes: tl.tensor, frequency: tl.tensor, rows: tl.tensor, first_step: tl.tensor
) -> tl.tensor:
    """`BinContext.search`, by bisection."""
    below, step = tl.full(frequency.shape, 0, tl.int32), first_step
    while step > 0:
        trial = tl.minimum(below + step, rows)
        below = tl.where(tl.load(nodes + trial.to(tl.int64)) <= frequency, trial, below)
        step = step // 2
    return below.to(frequency.dtype)


@triton.jit
def cell(row: tl.tensor, rows: tl.tensor, circular: tl.tensor, width: tl.constexpr) -> tl.tuple:
    """The offset of a row in one frame of a plane, and whether there is such a row."""
    row = tl.where(row == -1, row + circular * rows, row)
    return (row * width).to(tl.int64), (row >= 0) & (row < rows)


@triton.jit
def further(below: tl.tensor, above: tl.tensor, step: tl.tensor, n_fft: tl.tensor) -> tl.tuple:
    """Two places on the circle of bins, each a step further from where they began."""
    below, above = below - step, above + step
    return tl.where(below < 0, below + n_fft, below), tl.where(above < n_fft, above, above - n_fft)


@triton.jit
def folded(
    place: tl.tensor, index: tl.tensor, n_fft: tl.tensor, onesided: tl.constexpr
) -> tl.tuple:
    """`fold_bins` of a place on the circle, as a distance from `index`."""
    held = tl.minimum(place, n_fft - place) if onesided else place
    return (held - index).to(tl.int64), held != place


@triton.jit
def _run_of(start: tl.tensor, count: tl.constexpr) -> tl.tensor:
    """The addresses of `count` numbers, aligned so that one instruction moves them all."""
    size: tl.constexpr = count * start.dtype.element_ty.primitive_bitwidth // 8
    places = start[:, None] + tl.arange(0, count).to(tl.int64)[None, :]
    return tl.multiple_of(places, (size, size))


@triton.jit
def load_two(start: tl.tensor) -> tl.tuple:
    return tl.split(tl.load(_run_of(start, 2)))


@triton.jit
def store_two(start: tl.tensor, a: tl.tensor, b: tl.tensor, mask: tl.tensor) -> None:
    tl.store(_run_of(start, 2), tl.join(a, b), mask[:, None])


@triton.jit
def add_two(start: tl.tensor, a: tl.tensor, b: tl.tensor, mask: tl.tensor) -> None:
    tl.atomic_add(_run_of(start, 2), tl.join(a, b), mask[:, None], sem="relaxed")


@triton.jit
def load_four(start: tl.tensor) -> tl.tuple:
    even, odd = tl.split(tl.reshape(tl.load(_run_of(start, 4)), (start.shape[0], 2, 2)))
    a, c = tl.split(even)
    b, d = tl.split(odd)
    return a, b, c, d


@triton.jit
def store_four(
    start: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor, mask: tl.tensor
) -> None:
    values = tl.reshape(tl.join(tl.join(a, c), tl.join(b, d)), (start.shape[0], 4))
    tl.store(_run_of(start, 4), values, mask[:, None])
