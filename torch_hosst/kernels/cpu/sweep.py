"""The loop over frames: window, transform and run a stage, one SIMD vector of frames at a time."""

from typing import Any

import numpy as np
from numba import carray
from numba.extending import register_jitable

from torch_hosst.functional.pairs import Complex
from torch_hosst.kernels.cpu.fft import transform, windowed_pass
from torch_hosst.kernels.cpu.lanes import Memory, Value, emitted, loop, read_across, transpose, when
from torch_hosst.kernels.cpu.padding import read_padded
from torch_hosst.kernels.cpu.team import claim, pointer_to
from torch_hosst.kernels.cpu.tiles import through_stage, zero

# Frames are held as their real parts, then their imaginary parts, each as (n_fft, lanes), rotated
# so that the centre comes first.


def _move_run(
    direction: str,
    frames: Memory,
    rows: list[Memory],
    start: Value | int,
    count: Value,
    step: Value,
) -> None:
    """Transpose `count` samples between the rows of a signal and the lanes of `frames`."""
    lanes = frames.lanes
    size = 16 // frames.itemsize if direction == "load" else lanes
    whole = (count & -size).where(step.eq(1), 0)
    for j in loop(whole, step=size):
        if direction == "load":
            for k, vector in enumerate(read_across([row.after(start + j) for row in rows])):
                frames.write((j + k) * lanes, vector)
        else:
            block = transpose([frames.read((j + k) * lanes, lanes) for k in range(lanes)])
            for row, vector in zip(rows, block, strict=True):
                row.add(start + j, vector)
    for j in loop(count, whole):
        for lane, row in enumerate(rows):
            if direction == "load":
                frames.write(j * lanes + lane, row.read((start + j) * step))
            else:
                row.add((start + j) * step, frames.read(j * lanes + lane, 1))


@emitted
def _move_frames(
    direction: str,
    frames: Memory,
    signal: Memory,
    starts: Memory,
    n: Value,
    half: Value,
    parts: Value,
) -> None:
    """Copy the frames at `starts` out of `signal` ("load"), or add them into it ("add")."""
    for part in loop(parts):
        rows = [signal.after(starts.read(lane) * parts + part) for lane in range(frames.lanes)]
        first = frames.after(part * n * frames.lanes)
        _move_run(direction, first, rows, half, n - half, parts)
        _move_run(direction, first.after((n - half) * frames.lanes), rows, 0, half, parts)


def _sample(frames: Memory, j: Value, n: Value, parts: int) -> Complex:
    return Complex(*(frames.read((j + n * p) * frames.lanes, frames.lanes) for p in range(parts)))


@emitted
def _apply_window(work: Memory, frames: Memory, window: Memory, n: Value, parts: Value) -> None:
    for count in (1, 2):
        with when(parts.eq(count)):
            for j in loop(n):
                work[j] = _sample(frames, j, n, count) * window.factor(j)


@emitted
def _add_by_frames(total: Memory, work: Memory, window: Memory, n: Value, parts: Value) -> None:
    for count in (1, 2):
        with when(parts.eq(count)):
            for j in loop(n):
                gradient = work[j] * window.factor(j).conj()
                for p, part in enumerate([gradient.real, gradient.imag][:count]):
                    total.add((j + n * p) * total.lanes, part)


@emitted
def _add_by_window(total: Memory, work: Memory, frames: Memory, n: Value, parts: Value) -> None:
    for count in (1, 2):
        with when(parts.eq(count)):
            for j in loop(n):
                total[j] = total[j] + work[j] * _sample(frames, j, n, count).conj()


@register_jitable
def _pack(packed: np.ndarray, windows: np.ndarray, pairs: int) -> None:
    """Complex windows, centre first. A real signal lets two share one FFT, as its two parts."""
    count, n = windows.shape
    zero(packed, packed.size)
    for k in range(count):
        to, gain = (packed[k // 2, k % 2 :], 0.5) if pairs else (packed[k, 0:], 1.0)
        for j in range(n):
            to[2 * j] = gain * windows[k, j + n // 2 - (n if j >= n - n // 2 else 0)]


@register_jitable
def _table(room: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return carray(pointer_to(room[shape[0] :]), (shape[1], shape[2]))


@register_jitable
def _groups(cursor: np.ndarray, last: int, lanes: int, shares: int) -> tuple[int, int]:
    """Claim a range of frames. Ranges get ever shorter, so that the threads end together."""
    size = max(1, (last - claim(cursor, 0)) // (shares * lanes)) * lanes
    first = claim(cursor, size)
    return first, min(first + size, last)


def sweep(pointer: Any) -> None:
    """A member of a team, given a `FourierCall`. Forward, several threads may share one."""
    call = pointer[0]
    where, stage, bank, counters = call.frames, call.stage, call.bank, call.counters
    first, last, by_windows = call.span.first, call.span.last, call.span.by_windows
    signal, n, hop, parts, margin = where.signal, where.n, where.hop, where.parts, where.margin
    count, samples, rooms, shapes = where.per_item, where.samples, bank.rooms, bank.shapes
    size, passes, twiddles, chirps = bank.size, bank.passes, bank.twiddles, bank.chirps
    thread = claim(counters[0], 1)
    if thread >= len(rooms):
        return
    room, starts = rooms[thread], counters[1 + thread]
    kept, spectra, tile = _table(room, shapes[0]), _table(room, shapes[1]), _table(room, shapes[2])
    both, windows = _table(room, shapes[3]), _table(room, shapes[4])
    frames, by_frames = both[0], both[1]
    _pack(windows, bank.windows, bank.pairs)
    lanes, length = len(tile), samples - 2 * margin
    is_fused = parts == 1 and size == n
    origin = first // count * samples + first % count * hop
    group = stop = 0
    while True:
        group += lanes
        if group >= stop:
            group, stop = _groups(counters[0, 1:], last - first, lanes, 2 * len(rooms) - 1)
            group, stop = group + first, stop + first
        if group >= last:
            return
        active = min(lanes, last - group)
        is_inside = True
        for lane in range(lanes):
            # Spare lanes repeat the last frame. Their results are not stored.
            item, index = divmod(group + min(lane, active - 1), count)
            starts[lane] = item * length + index * hop - margin
            is_inside &= margin <= index * hop <= samples - margin - n
        for lane in range(0 if is_inside else lanes):
            item, index = divmod(group + min(lane, active - 1), count)
            samples_of = signal[item * length * parts :][: length * parts]
            frame = by_frames[lane * n * parts :]
            start = index * hop - margin
            read_padded(frame[: n * parts], samples_of, start, parts, margin, where.sources)
            starts[lane] = lane * n
        _move_frames("load", frames, signal if is_inside else by_frames, starts, n, n // 2, parts)
        for k in range(len(windows)):
            if is_fused:
                windowed_pass("forward", spectra[k], frames, windows[k], passes, twiddles)
            else:
                _apply_window(spectra[k], frames, windows[k], n, parts)
            transform(spectra[k], n, size, passes[int(is_fused) :], twiddles, chirps, 1)

        through_stage(stage, stage.planes[group : group + active], spectra, tile, kept[0])
        if not stage.backward:
            continue

        zero(by_frames, by_frames.size)
        for k in range(len(windows)):
            own = k + len(spectra) - len(windows)  # in the second set, if the stage wrote one
            at_once = is_fused and (own != k or not by_windows.size)
            transform(spectra[k], n, size, passes[int(at_once) :], twiddles, chirps, -1)
            if at_once:
                windowed_pass("adjoint", spectra[k], by_frames, windows[k], passes, twiddles)
            else:
                _add_by_frames(by_frames, spectra[k], windows[k], n, parts)
            if by_windows.size:
                if own != k:
                    transform(spectra[own], n, size, passes, twiddles, chirps, -1)
                _add_by_window(by_windows[k], spectra[own], frames, n, parts)
        for lane in range(lanes):
            item, index = divmod(group + min(lane, active - 1), count)
            starts[lane] = item * samples + index * hop - origin
        _move_frames("add", by_frames, call.span.by_signal, starts, n, n // 2, parts)
