"""The kernels of `functional.banks.octaves.wavelet_bank`, and of its adjoints.

A row of `levels` holds one part of one item: level 0, then level 1, and so on. Level l keeps every
2^min(l, `twos`)-th sample, since no frame reads those in between. Sums are made `chunk` terms at a
time, along a first axis, and never as products of matrices, so TF32 has no say in them.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl


class Geometry(NamedTuple):
    """A block of frames, the `levels` that it reads, and the filters; see `Octaves` for theirs."""

    size: Any  # samples of level 0
    row_step: Any
    first: Any  # frame
    frames: Any
    margin: Any  # This and the rest are read from memory.
    hop: Any
    twos: Any  # the power of two in the hop, as far as any level uses it
    parts: Any
    count: Any  # of windows
    moments: Any  # how many of those are of g
    window_step: Any
    per_item: Any  # 1 if each item has its own windows
    deepest: Any
    octaves: Any
    density: Any
    skipped: Any
    bins: Any
    taps: Any
    width: Any


_SPAN = ["size", "row_step", "start", "frames"]


@triton.jit
def fill_table(out: tl.tensor, values: tl.constexpr, count: tl.constexpr) -> None:
    """Numbers that are part of the code, so need no copy from the host and no tensor that lasts."""
    for k in tl.static_range(count):
        tl.store(out + k, tl.full((), values[k], out.dtype.element_ty))


@triton.jit
def _start(level: tl.tensor, size: tl.tensor, twos: tl.tensor) -> tl.tuple:
    """Where a level begins in its row, and the logarithm of its step."""
    shift, size = tl.minimum(level, twos), size.to(tl.int64)
    return 2 * size - ((2 * size) >> shift) + (level - shift) * (size >> shift), shift


@triton.jit(
    do_not_specialize=["levels", "size", "row_step", "margin", "twos", "source", "target", "tiles"]
)
def smooth(
    levels: tl.tensor,
    half_band: tl.tensor,
    size: tl.tensor,
    row_step: tl.tensor,
    margin: tl.tensor,
    twos: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    tiles: tl.tensor,
    reach: tl.constexpr,
    chunk: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """Add the half-band filter of one level to the next; or to the one before, as its adjoint."""
    row = levels + (tl.program_id(0) // tiles).to(tl.int64) * row_step
    cell = (tl.program_id(0) % tiles).to(tl.int64) * block + tl.arange(0, block)
    start, shift = _start(source, size, twos)
    end, end_shift = _start(target, size, twos)
    inside = cell < (size >> end_shift)
    sample = ((cell - (margin >> end_shift)) << end_shift) + (margin >> shift << shift)
    total = tl.full((chunk, block), 0, levels.dtype.element_ty)
    for k in range(0, reach + 2, chunk):
        tap = 2 * (k + tl.arange(0, chunk))[:, None] - reach
        is_tap = tap <= reach + 2
        tap = tl.where(tap > reach, 0, tap)  # The even taps are zero, but for the centre.
        at = sample[None, :] + (tap << tl.minimum(source, target))
        there = is_tap & inside[None, :] & (at >= 0) & (at < size) & (at >> shift << shift == at)
        weight = tl.load(half_band + tl.abs(tap).to(tl.int64))
        total += tl.load(row + start + (at >> shift), there, 0) * weight
    tl.store(row + end + cell, tl.load(row + end + cell, inside, 0) + tl.sum(total, 0), inside)


@triton.jit
def _place(index: tl.tensor, sizes: tl.tuple) -> tl.tuple:
    """Split a program's number into four, the quickest first; the last has no bound."""
    rest = index // sizes[0]
    outer = rest // sizes[1]
    return index % sizes[0], rest % sizes[1], outer % sizes[2], outer // sizes[2]


@triton.jit
def _folded(row: tl.tensor, centre: tl.tensor, apart: tl.tensor, valid: tl.tensor) -> tl.tuple:
    after, before = tl.load(row + centre + apart, valid, 0), tl.load(row + centre - apart, valid, 0)
    return after + before, after - before


@triton.jit
def _by_sums(
    cell: tl.tensor, k: tl.tensor, moments: tl.tensor, part: tl.tensor, valid: tl.tensor
) -> tl.tuple:
    """From the gradient by a coefficient to those by one part's even and odd sums."""
    real = tl.load(cell + part, valid, 0)
    imag = tl.load(cell + (1 - part), valid, 0) * (1 - 2 * part)
    is_odd = tl.where(k < moments, k, k - moments + 1) % 2 == 1
    return tl.where(is_odd, imag, real), tl.where(is_odd, real, imag)


@triton.jit
def _geometry(
    fixed: tl.tensor, size: tl.tensor, row_step: tl.tensor, first: tl.tensor, frames: tl.tensor
) -> Geometry:
    # Triton would compile again for a tuple of arguments whenever one of them became 1.
    return Geometry(
        size,
        row_step,
        first,
        frames,
        tl.load(fixed + 0),
        tl.load(fixed + 1),
        tl.load(fixed + 2),
        tl.load(fixed + 3),
        tl.load(fixed + 4),
        tl.load(fixed + 5),
        tl.load(fixed + 6),
        tl.load(fixed + 7),
        tl.load(fixed + 8),
        tl.load(fixed + 9),
        tl.load(fixed + 10),
        tl.load(fixed + 11),
        tl.load(fixed + 12),
        tl.load(fixed + 13),
        tl.load(fixed + 14),
    )


@triton.jit
def _octave(g: Geometry, octave: tl.tensor) -> tl.tuple:
    """Where frame 0's centre lies in a row; the steps to the next frame and to the next tap; where
    the octave's table begins; and how many taps it has."""
    depth = g.deepest - octave
    start, shift = _start(tl.maximum(depth, 0), g.size, g.twos)
    hop = (g.hop >> shift).to(tl.int64)
    centre = start + (g.margin >> shift) + g.first * hop
    spacing = 1 << (tl.maximum(depth, 0) - shift)
    table = (tl.maximum(-depth, 0) * 2 * g.density).to(tl.int64) * g.width
    return centre, hop, spacing.to(tl.int64), table, tl.where(depth < 0, g.width, g.taps)


@triton.jit
def _cell(
    g: Geometry, item: tl.tensor, k: tl.tensor, frame: tl.tensor, index: tl.tensor
) -> tl.tensor:
    """A coefficient's place in the bank, which is `(items, count, frames, bins, 2)`."""
    return 2 * (((item.to(tl.int64) * g.count + k) * g.frames + frame) * g.bins + index)


@triton.jit
def _window(g: Geometry, item: tl.tensor, k: tl.tensor) -> tl.tensor:
    return (item.to(tl.int64) * g.per_item * g.count + k) * g.window_step


@triton.jit(do_not_specialize=[*_SPAN, "levels", "windows"])
def fill_bank(
    fixed: tl.tensor,
    size: tl.tensor,
    row_step: tl.tensor,
    start: tl.tensor,
    frames: tl.tensor,
    levels: tl.tensor,
    bank: tl.tensor,
    windows: tl.tensor,
    chunk: tl.constexpr,
    tile: tl.constexpr,
) -> None:
    """A program does a tile of frames by filters, for one octave of one window of one item."""
    g = _geometry(fixed, size, row_step, start, frames)
    sizes = (tl.cdiv(g.density, tile), tl.cdiv(g.frames, tile), g.octaves)
    across, along, octave, which = _place(tl.program_id(0), sizes)
    item, k = which // g.count, which % g.count
    frame, some = along * tile + tl.arange(0, tile), across * tile + tl.arange(0, tile)
    centre, hop, spacing, table, taps = _octave(g, octave)
    table = windows + (_window(g, item, k) + table + some.to(tl.int64) * g.width)
    side = g.density.to(tl.int64) * g.width
    is_odd = tl.where(k < g.moments, k, k - g.moments + 1) % 2
    real = tl.full((tile, tile), 0, bank.dtype.element_ty)
    imag, part = real, g.parts * 0
    while part < g.parts:
        row = levels + (item * g.parts + part).to(tl.int64) * g.row_step
        even = tl.full((chunk, tile, tile), 0, bank.dtype.element_ty)
        odd, done = even, taps * 0
        while done < taps:
            m = (done + tl.arange(0, chunk))[:, None]
            there = (m < taps) & (frame < g.frames)[None, :]
            plus, minus = _folded(row, (centre + frame * hop)[None, :], m * spacing, there)
            own, is_tap = table[None, :] + m.to(tl.int64), (m < taps) & (some < g.density)[None, :]
            even += plus[:, :, None] * tl.load(own, is_tap, 0)[:, None, :]
            odd += minus[:, :, None] * tl.load(own + side, is_tap, 0)[:, None, :]
            done += chunk
        first = tl.sum(tl.where(is_odd == 1, odd, even), 0)
        second = tl.sum(tl.where(is_odd == 1, even, odd), 0)
        real += tl.where(part == 0, first, -second)
        imag += tl.where(part == 0, second, first)
        part += 1
    index = octave * g.density + some - g.skipped
    is_bin = (some < g.density) & (index >= 0) & (index < g.bins)
    valid = (frame < g.frames)[:, None] & is_bin[None, :]
    cell = bank + _cell(g, item, k, frame[:, None], index[None, :])
    tl.store(cell, real, valid)
    tl.store(cell + 1, imag, valid)


@triton.jit(do_not_specialize=[*_SPAN, "windows"])
def pull_samples(
    fixed: tl.tensor,
    size: tl.tensor,
    row_step: tl.tensor,
    start: tl.tensor,
    frames: tl.tensor,
    by_taps: tl.tensor,
    by_bank: tl.tensor,
    windows: tl.tensor,
    chunk: tl.constexpr,
    tile: tl.constexpr,
    span: tl.constexpr,
) -> None:
    """To `(rows, octaves, frames, 2, width)`: the gradient by each sample after, and before, a
    centre. A program does a tile of frames by taps."""
    g = _geometry(fixed, size, row_step, start, frames)
    sizes = (tl.cdiv(g.width, span), tl.cdiv(g.frames, tile), g.octaves)
    across, along, octave, row = _place(tl.program_id(0), sizes)
    item, part = row // g.parts, row % g.parts
    frame, m = along * tile + tl.arange(0, tile), across * span + tl.arange(0, span)
    _, _, _, table, taps = _octave(g, octave)
    even = tl.full((chunk, tile, span), 0, by_bank.dtype.element_ty)
    odd, done, side = even, g.count * 0, g.density.to(tl.int64) * g.width
    while (done < g.count * g.density) & (across * span < taps):
        turn = (done + tl.arange(0, chunk))[:, None]
        k, some = turn // g.density, turn % g.density
        index = octave * g.density + some - g.skipped
        is_bin = (k < g.count) & (index >= 0) & (index < g.bins)
        at = by_bank + _cell(g, item, k, frame[None, :], index)
        by_even, by_odd = _by_sums(at, k, g.moments, part, is_bin & (frame < g.frames)[None, :])
        own = windows + (_window(g, item, k) + table + some.to(tl.int64) * g.width + m[None, :])
        there = is_bin & (m < taps)[None, :]
        even += by_even[:, :, None] * tl.load(own, there, 0)[:, None, :]
        odd += by_odd[:, :, None] * tl.load(own + side, there, 0)[:, None, :]
        done += chunk
    line = (row.to(tl.int64) * g.octaves + octave) * g.frames + frame
    cell = by_taps + (line[:, None] * 2 * g.width + m[None, :])
    valid = (frame < g.frames)[:, None] & (m < taps)[None, :]
    tl.store(cell, tl.sum(even + odd, 0), valid)
    tl.store(cell + g.width, tl.sum(even - odd, 0), valid)


@triton.jit(do_not_specialize=[*_SPAN, "by_levels", "tiles"])
def add_to_levels(
    fixed: tl.tensor,
    size: tl.tensor,
    row_step: tl.tensor,
    start: tl.tensor,
    frames: tl.tensor,
    by_levels: tl.tensor,
    by_taps: tl.tensor,
    tiles: tl.tensor,
    chunk: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """A thread gathers all that `pull_samples` has for one sample of one level."""
    g = _geometry(fixed, size, row_step, start, frames)
    tile, level, _, row = _place(tl.program_id(0), (tiles, tl.maximum(g.deepest, 0) + 1, 1))
    octave = tl.maximum(g.deepest - level, 0)
    stop = tl.where(level > 0, g.deepest - level + 1, g.octaves)
    centre, hop, spacing, _, taps = _octave(g, octave)
    reach = tl.where((level > 0) | (g.deepest >= g.octaves - 1), taps, g.width) * spacing
    span = (g.frames - 1) * hop + reach
    lowest = tile.to(tl.int64) * block - reach + 1
    places = lowest + tl.arange(0, block)  # from the centre of the block's first frame
    total, place = tl.full((chunk, block), 0, by_taps.dtype.element_ty), places[None, :]
    while (octave < tl.minimum(stop, g.octaves)) & (lowest < span):
        used, line = _octave(g, octave)[4], (row.to(tl.int64) * g.octaves + octave) * g.frames
        # Try each frame in reach, or each tap, whichever are the fewer.
        by_frames, done = hop >= spacing, reach * 0
        while done <= tl.where(by_frames, 2 * used * spacing // hop + 1, 2 * used):
            turn = (done + tl.arange(0, chunk))[:, None]
            frame = tl.maximum(place - used * spacing, 0) // hop + turn
            m = tl.where(by_frames, (place - frame * hop) // spacing, turn - used)
            frame = tl.where(by_frames, frame, (place - m * spacing) // hop)
            valid = (frame * hop + m * spacing == place) & (tl.abs(m) < used)
            valid = valid & (frame >= 0) & (frame < g.frames)
            at = by_taps + ((line + frame) * 2 * g.width + tl.abs(m))
            total += tl.load(at, valid & (m >= 0), 0) + tl.load(at + g.width, valid & (m <= 0), 0)
            done += chunk
        octave += 1
    cell = by_levels + (row.to(tl.int64) * g.row_step + centre + places)
    inside = (places < span) & (g.deepest - level < g.octaves)
    tl.store(cell, tl.load(cell, inside, 0) + tl.sum(total, 0), inside)


@triton.jit(do_not_specialize=[*_SPAN, "levels"])
def pull_windows(
    fixed: tl.tensor,
    size: tl.tensor,
    row_step: tl.tensor,
    start: tl.tensor,
    frames: tl.tensor,
    by_tables: tl.tensor,
    by_bank: tl.tensor,
    levels: tl.tensor,
    chunk: tl.constexpr,
    tile: tl.constexpr,
    span: tl.constexpr,
) -> None:
    """To `(items, count, octaves, 2, density, width)`. A program does a tile of filters by taps."""
    g = _geometry(fixed, size, row_step, start, frames)
    sizes = (tl.cdiv(g.width, span), tl.cdiv(g.density, tile), g.octaves)
    across, along, octave, which = _place(tl.program_id(0), sizes)
    item, k = which // g.count, which % g.count
    some, m = along * tile + tl.arange(0, tile), across * span + tl.arange(0, span)
    centre, hop, spacing, _, taps = _octave(g, octave)
    index = octave * g.density + some - g.skipped
    is_bin = (some < g.density) & (index >= 0) & (index < g.bins)
    even = tl.full((chunk, tile, span), 0, by_bank.dtype.element_ty)
    odd, done = even, g.frames * 0
    while (done < g.frames * g.parts) & (across * span < taps):
        turn = (done + tl.arange(0, chunk))[:, None]
        frame, part = turn // g.parts, turn % g.parts
        row = levels + (item * g.parts + part).to(tl.int64) * g.row_step
        there = (frame < g.frames) & (m < taps)[None, :]
        plus, minus = _folded(row, centre + frame * hop, (m * spacing)[None, :], there)
        at = by_bank + _cell(g, item, k, frame, index[None, :])
        by_even, by_odd = _by_sums(at, k, g.moments, part, (frame < g.frames) & is_bin[None, :])
        even += by_even[:, :, None] * plus[:, None, :]
        odd += by_odd[:, :, None] * minus[:, None, :]
        done += chunk
    line = (which.to(tl.int64) * g.octaves + octave) * 2 * g.density + some
    cell = by_tables + (line[:, None] * g.width + m[None, :])
    valid = (some < g.density)[:, None] & (m < g.width)[None, :]
    tl.store(cell, tl.sum(even, 0), valid)
    tl.store(cell + g.density.to(tl.int64) * g.width, tl.sum(odd, 0), valid)
