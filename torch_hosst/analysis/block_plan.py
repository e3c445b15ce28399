"""The blocks in which a signal is squeezed along time. Any gives the same result, at some cost."""

import dataclasses
import functools
import math
from typing import NamedTuple

from torch_hosst.functional.banks.framing import Framing, next_fast_len
from torch_hosst.functional.scatter.grids import Rows
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.functional.statement.planes import Spec

_SIZES = 1.5, 2, 3, 4, 6, 8, 11  # of a block, in its margins
_FFT, _OFF_BINS = 0.3, 4.0  # in coefficients: the cost of a sample's FFT, and of one off the bins


class Block(NamedTuple):
    """Its `columns`, and those at each end that are only its `margin`.

    Its spectrum has a bin at every row once it is padded to `fineness` times its length. With 0,
    each row is moved to its place on its own.
    """

    columns: int
    margin: int
    fineness: int

    @property
    def kept(self) -> int:
        return self.columns - 2 * self.margin


def fast_count(count: float) -> int:
    return math.ceil(count) if count <= 8 else next_fast_len(count)


def _cheapest(
    rows: int, n_fft: int, hop: int, spacing: int, margin: int, count: int, is_whole: bool
) -> Block:
    wanted = [(2 * margin * each, margin) for each in _SIZES]
    blocks = [Block(fast_count(size), margin, 0) for size, _ in wanted]
    if n_fft:
        if is_whole and count <= wanted[-1][0]:
            wanted.append((count, 0))
        unit = n_fft // math.gcd(n_fft, hop)
        units = [unit >> k for k in range(6) if unit % 2**k == 0] + [1]
        sizes = {(u * fast_count(n / u), m) for n, m in wanted for u in units if u < 2 * n}
        blocks += [Block(n, m, n_fft // math.gcd(n_fft, n * hop)) for n, m in sorted(sizes)]

    def cost(block: Block) -> float:
        fine = block.fineness
        made = math.ceil(rows / fine) * fine if fine else rows * _OFF_BINS
        column = made * spacing + _FFT * hop * (fine or 1)
        return column * block.columns * math.ceil(count / block.kept)

    return min(blocks, key=cost)


@functools.lru_cache(maxsize=256)
def plan_block(
    like: Spec,
    plane: Plane,
    rows: int,
    n_fft: int,
    hop: int,
    margin: int,
    count: int,
    is_whole: bool,
) -> tuple[Block, Spec]:
    """The cheapest block for `count` columns, and the spec for its spectrum.

    The `rows` are consecutive bins of `n_fft`, unless that is 0. Columns that cover the whole
    signal can be one block, with no margins.
    """
    assert like.delays is not None
    spacing = like.delays.spacing
    block = _cheapest(rows, n_fft, hop, spacing, margin, count, is_whole)
    size, first = block.columns * spacing, block.margin - block.columns // 2
    kept = Rows(block.kept, first, 0.0, 0.0)
    if not plane.moves:  # It stays on the bins, which run backward in time.
        bins = (block.kept - 1) * spacing + 1
        kept = Rows(bins, 1 - first * spacing - bins, 0.0, 0.0)
    stride = block.columns * hop * block.fineness // n_fft if block.fineness else size
    framing = Framing(size, stride, onesided=False, center=False)
    return block, dataclasses.replace(like, framing=framing, rows=kept, planes=(plane,))
