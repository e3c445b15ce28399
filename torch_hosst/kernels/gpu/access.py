"""How a printed kernel finds things in memory. Every offset is 64-bit."""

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
def cell(
    line: tl.tensor, row: tl.tensor, rows: tl.tensor, circular: tl.tensor, width: tl.constexpr
) -> tl.tuple:
    """The address of a row in one frame of a plane, and whether there is such a row."""
    row = tl.where(row == -1, row + circular * rows, row)
    return line + (row * width).to(tl.int64), (row >= 0) & (row < rows)


@triton.jit
def neighbour(
    index: tl.tensor, step: tl.tensor, n_fft: tl.tensor, onesided: tl.constexpr
) -> tl.tuple:
    """`fold_bins` of `index + step`, as a distance from `index`."""
    there = (index + step + 8 * n_fft) % n_fft
    mirrored = 2 * there > (n_fft if onesided else 2 * n_fft)
    return (tl.where(mirrored, n_fft - there, there) - index).to(tl.int64), mirrored
