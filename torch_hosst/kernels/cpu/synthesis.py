"""`functional.banks.synthesis.synthesise` without gradient, with a frame in each lane."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.statement.pairs import Complex
from torch_hosst.kernels.cpu.arguments import NOTHING, FourierTables, Indices, Reals
from torch_hosst.kernels.cpu.build import build_loop
from torch_hosst.kernels.cpu.fft import plan_fft, transform
from torch_hosst.kernels.cpu.flow import Variable, as_long_as, loop
from torch_hosst.kernels.cpu.job import aligned, as_array, launch, strided_rows
from torch_hosst.kernels.cpu.lanes import VECTOR_BYTES, Memory, Value, read_across, transpose
from torch_hosst.kernels.cpu.tiles import clear
from torch_hosst.kernels.threads import native_team


class SynthesisCall(NamedTuple):
    """Threads claim whole signals. `bank` has one window, and scratch for each thread."""

    pairs: Reals  # a row for each frame
    weights: Reals
    sources: Indices  # for each signal, its first row in each of those
    slots: Indices  # of each bin in the FFT's buffer
    out: Reals
    claims: Indices
    bank: FourierTables
    frames: Any
    hop: Any


def _load(call: SynthesisCall, work: Memory, signal: Value, first: Value) -> None:
    """Spare lanes repeat the last frame, and the last bins overlap those before them."""
    block, bins, starts = 16 // work.itemsize, call.slots.count, call.sources.row(signal)
    frames = [(first + lane).clamp_max(call.frames - 1) for lane in range(work.lanes)]
    pairs, weights = (
        [table.row(starts.read(k) + frame) for frame in frames]
        for k, table in enumerate((call.pairs, call.weights))
    )
    clear(work, call.bank.size * (2 * work.lanes))
    for start in loop(bins, step=block):
        at = start.clamp_max(bins - block)
        parts = [v for k in (0, block) for v in read_across([r.after(at * 2 + k) for r in pairs])]
        for k, weight in enumerate(read_across([row.after(at) for row in weights])):
            work[call.slots.read(at + k)] = Complex(*parts[2 * k : 2 * k + 2]) * weight


def _add(call: SynthesisCall, work: Memory, staged: Memory, out: Memory, parts: int) -> None:
    """The window's samples, whose centre comes first in `work`, to a row of `out` for each lane."""
    window, lanes = call.bank.windows, work.lanes
    n = window.width
    for j in loop(n):
        at = j - n.halved()
        value = work[at.where(at >= 0, at + n)] * window.read(j)
        for k, part in enumerate([value.real, value.imag][:parts]):
            staged.write((j * parts + k) * lanes, part)
    for j in loop(n * parts, step=lanes):
        block = transpose([staged.read((j + k) * lanes, lanes) for k in range(lanes)])
        for lane, vector in enumerate(block):
            out.write(_pitch(n, parts, lanes) * lane + j, vector)


def _pitch(n: Any, parts: int, lanes: int) -> Any:
    """The numbers of a frame, in an odd count of whole vectors, which spreads them in the cache."""
    return ((n * parts + (lanes - 1)) & -(2 * lanes)) + lanes * 3


def _emit(call: SynthesisCall, parts: int) -> None:
    bank, lanes, n = call.bank, call.out.lanes, call.bank.windows.width
    work, pitch = bank.rooms.row(call.claims.claim(0, 1)), _pitch(n, parts, lanes)
    staged = work.after(bank.size * (2 * lanes))
    waves, signal = staged.after(pitch * lanes), Variable(call.claims.claim(1, 1))
    for _ in as_long_as(n.builder, lambda: signal.get() < call.out.count):
        for first in loop(call.frames, step=lanes):
            _load(call, work, signal.get(), first)
            transform(work, n, bank, n.constant(0), True)
            _add(call, work, staged, waves, parts)
            for lane in loop((call.frames - first).clamp_max(lanes)):
                out = call.out.row(signal.get()).after((first + lane) * call.hop * parts)
                wave, whole = waves.after(pitch * lane), n * parts & -lanes
                for j in loop(whole, step=lanes):
                    out.add(j, wave.read(j, lanes))
                for j in loop(n * parts, whole):
                    out.add(j, wave.read(j, 1))
        signal.set(call.claims.claim(1, 1))


def _first_rows(tensor: Tensor, batch: torch.Size) -> np.ndarray:
    rows = np.arange(math.prod(tensor.shape[:-2]), dtype=np.int64) * tensor.shape[-2]
    return np.broadcast_to(rows.reshape(tensor.shape[:-2]), batch).ravel()


def synthesise(
    pairs: Tensor, weights: Tensor, window: Tensor, framing: Framing, real: bool
) -> Tensor | None:
    """None for complex weights, or for very few bins."""
    (frames, bins), n_fft, hop = (pairs.shape[-2], framing.bins), framing.n_fft, framing.hop_length
    if weights.is_complex() or bins < 4:
        return None
    weights = weights.expand(*weights.shape[:-2], frames, bins)
    batch = torch.broadcast_shapes(pairs.shape[:-2], weights.shape[:-2])
    values = strided_rows(pairs)
    dtype, parts = values.array.dtype, 1 if real else 2
    plan, lanes = plan_fft(n_fft, dtype), VECTOR_BYTES // dtype.itemsize
    out = np.zeros((math.prod(batch), ((frames - 1) * hop + n_fft) * parts), dtype)
    team = (len(out) > 1 and native_team()) or (0, 1)
    rooms = aligned((team[1], 2 * lanes * (plan.size + _pitch(n_fft, parts, lanes))), dtype)
    scaled = (as_array(window) / n_fft).astype(dtype)[None]
    tables = plan.size, plan.passes, plan.twiddles, plan.chirps
    call = SynthesisCall(
        pairs=values,
        weights=strided_rows(weights.to(pairs.dtype)),
        sources=np.stack([_first_rows(each, batch) for each in (pairs, weights)], 1),
        slots=plan.slots[np.arange(framing.first_bin, framing.first_bin + bins) % n_fft],
        out=out,
        claims=np.zeros(2, np.int64),
        bank=FourierTables(scaled, 0, *tables, rooms, NOTHING),
        frames=frames,
        hop=hop,
    )
    launch(build_loop(_emit, SynthesisCall, dtype, parts), call, team)
    signals = torch.from_numpy(out).view(*batch, -1, parts)
    return signals[..., 0] if real else torch.view_as_complex(signals)
