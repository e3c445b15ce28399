"""The loop over frames: window, transform and run a stage, one SIMD vector of frames at a time."""

from collections.abc import Iterator

from torch_hosst.functional.statement.pairs import Complex
from torch_hosst.kernels.cpu.arguments import FourierCall
from torch_hosst.kernels.cpu.fft import transform, windowed_pass
from torch_hosst.kernels.cpu.flow import Variable, as_long_as, loop, subroutine, when
from torch_hosst.kernels.cpu.lanes import Memory, Table, Value, read_across, transpose
from torch_hosst.kernels.cpu.padding import read_padded
from torch_hosst.kernels.cpu.tiles import clear, through_stage

# Frames are held as their real parts, then their imaginary parts, each as (n_fft, lanes), rotated
# so that the centre comes first.


def move_run(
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


def _load_complex(
    frames: Memory, rows: list[Memory], start: Value | int, count: Value, n: Value
) -> Value:
    """`move_run` for both parts at once, as far as whole reads go. Returns how far that is."""
    size = 8 // frames.itemsize
    for j in loop(count & -size, step=size):
        for k, vector in enumerate(read_across([row.after((start + j) * 2) for row in rows])):
            frames.write((j + k // 2 + n * (k % 2)) * frames.lanes, vector)
    return count & -size


@subroutine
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
    lanes = frames.lanes
    for to, start, count in ((0, half, n - half), (n - half, 0, half)):
        first, done = frames.after(to * lanes), Variable(n.constant(0))
        rows = [signal.after(starts.read(lane) * parts) for lane in range(lanes)]
        if direction == "load":
            with when(parts.eq(2)):
                done.set(_load_complex(first, rows, start, count, n))
        for part in loop(parts):
            rest, own = first.after((part * n + done.get()) * lanes), [r.after(part) for r in rows]
            move_run(direction, rest, own, done.get() + start, count - done.get(), parts)


def _sample(frames: Memory, j: Value, n: Value, parts: int) -> Complex:
    return Complex(*(frames.read((j + n * p) * frames.lanes, frames.lanes) for p in range(parts)))


@subroutine
def _apply_window(work: Memory, frames: Memory, window: Memory, n: Value, parts: Value) -> None:
    for count in (1, 2):
        with when(parts.eq(count)):
            for j in loop(n):
                work[j] = _sample(frames, j, n, count) * window.factor(j)


@subroutine
def _add_by_frames(total: Memory, work: Memory, window: Memory, n: Value, parts: Value) -> None:
    for count in (1, 2):
        with when(parts.eq(count)):
            for j in loop(n):
                gradient = work[j] * window.factor(j).conj()
                for p, part in enumerate([gradient.real, gradient.imag][:count]):
                    total.add((j + n * p) * total.lanes, part)


@subroutine
def _add_by_window(total: Memory, work: Memory, frames: Memory, n: Value, parts: Value) -> None:
    for count in (1, 2):
        with when(parts.eq(count)):
            for j in loop(n):
                total[j] = total[j] + work[j] * _sample(frames, j, n, count).conj()


def _pack(packed: Table, windows: Table, pairs: Value) -> None:
    """Complex windows, centre first. A real signal lets two share one FFT, as its two parts."""
    n, gain = windows.width, (2 - pairs).to_real(packed) * 0.5
    clear(packed, packed.size)
    for k in loop(windows.count):
        to = packed.row(k.halved().where(pairs > 0, k)).after(k & pairs)
        for j in loop(n):
            at = j + n.halved()
            to.write(j * 2, windows.row(k).read(at.where(at < n, at - n)) * gain)


class Member:
    """One thread of a team, with its scratch."""

    def __init__(self, call: FourierCall, thread: Value) -> None:
        self.call, self.where, self.bank = call, call.frames, call.bank
        room, self.starts = self.bank.rooms.row(thread), call.counters.row(thread + 1)
        shapes = ([self.bank.shapes.row(k).read(j) for j in range(3)] for k in range(5))
        self.kept, self.spectra, self.tile, self.both, self.windows = (
            Table(room.after(start), *shape) for start, *shape in shapes
        )
        self.lanes = room.lanes

    def groups(self) -> Iterator[tuple[Value, Value]]:
        """Each one's first frame and size. Claims get ever shorter, so the threads end together."""
        span, counters = self.call.span, self.call.counters
        shares, stop = (self.bank.rooms.count * 2 - 1) * self.lanes, Variable(span.first)
        for _ in as_long_as(shares.builder, lambda: stop.get() < span.last):
            left = (span.last - span.first - counters.claim(1, 0)).clamp_min(0)
            size = (left // shares).clamp_min(1) * self.lanes
            first = span.first + counters.claim(1, size)
            stop.set((first + size).clamp_max(span.last))
            for group in loop(stop.get(), first, self.lanes):
                yield group, (span.last - group).clamp_max(self.lanes)

    def load(self, group: Value, active: Value) -> None:
        """Fill `spectra` for these frames."""
        raise NotImplementedError

    def pull_back(self, group: Value, active: Value) -> None:
        """From the gradients by the spectra to those by the signal and the windows."""
        raise NotImplementedError


class FourierMember(Member):
    def __init__(self, call: FourierCall, thread: Value) -> None:
        super().__init__(call, thread)
        self.frames, self.by_frames, self.frame_size = (
            self.both.row(0),
            self.both.row(1),
            self.both.width,
        )
        self.is_fused = self.where.parts.eq(1) & self.bank.size.eq(self.where.n)
        _pack(self.windows, self.bank.windows, self.bank.pairs)

    def _lanes(self, group: Value, active: Value) -> Iterator[tuple[Value, Value, Value]]:
        """Each lane, its item, and its frame's start in that. Spare lanes repeat the last frame."""
        for lane in loop(group.constant(self.lanes)):
            item, index = (group + lane.clamp_max(active - 1)).divided(self.where.per_item)
            yield lane, item, index * self.where.hop

    def load(self, group: Value, active: Value) -> None:
        where, n, margin = self.where, self.where.n, self.where.margin
        inside = Variable(group >= 0)
        for lane, item, start in self._lanes(group, active):
            self.starts.write(lane, item * (where.samples - margin * 2) + start - margin)
            inside.set(inside.get() & (start >= margin) & (start <= where.samples - margin - n))
        with when(~inside.get()):
            for lane, item, start in self._lanes(group, active):
                with when(lane < active):
                    lane_start = self.by_frames.after(lane * n * where.parts)
                    read_padded(lane_start, n, where, item, start - margin)
                self.starts.write(lane, lane.clamp_max(active - 1) * n)
        source = where.signal.where(inside.get(), self.by_frames)
        _move_frames("load", self.frames, source, self.starts, n, n.halved(), where.parts)
        self._analyse()

    def _analyse(self) -> None:
        bank, n = self.bank, self.where.n
        for k in loop(self.windows.count):
            work, window = self.spectra.row(k), self.windows.row(k)
            with when(self.is_fused):
                windowed_pass("forward", work, self.frames, window, bank.passes, bank.twiddles)
            with when(~self.is_fused):
                _apply_window(work, self.frames, window, n, self.where.parts)
            transform(work, n, bank, n.constant(1).where(self.is_fused, 0), False)

    def pull_back(self, group: Value, active: Value) -> None:
        bank, where, span, n = self.bank, self.where, self.call.span, self.where.n
        second, by_windows = self.spectra.count - self.windows.count, span.by_windows.size > 0
        at_once = self.is_fused & ((second > 0) | ~by_windows)
        clear(self.by_frames, self.frame_size)
        for k in loop(self.windows.count):
            work, window = self.spectra.row(k), self.windows.row(k)
            transform(work, n, bank, n.constant(1).where(at_once, 0), True)
            with when(at_once):
                windowed_pass("adjoint", work, self.by_frames, window, bank.passes, bank.twiddles)
            with when(~at_once):
                _add_by_frames(self.by_frames, work, window, n, where.parts)
            with when(by_windows):
                own = self.spectra.row(k + second)  # in the second set, if the stage wrote one
                with when(second > 0):
                    transform(own, n, bank, n.constant(0), True)
                _add_by_window(span.by_windows.row(k), own, self.frames, n, where.parts)
        first_item, index = span.first.divided(where.per_item)
        for lane, item, start in self._lanes(group, active):
            self.starts.write(lane, (item - first_item) * where.samples + start - index * where.hop)
        _move_frames("add", self.by_frames, span.by_signal, self.starts, n, n.halved(), where.parts)


def sweep(call: FourierCall, variant: tuple[type[Member], bool]) -> None:
    """A member of a team. Forward, several threads may share one call."""
    (kind, backward), thread = variant, call.counters.claim(0, 1)
    with when(thread < call.bank.rooms.count):
        member = kind(call, thread)
        for group, active in member.groups():
            member.load(group, active)
            frames = call.stage.planes.rows(group, active)
            through_stage(call.stage, frames, member.spectra, member.tile, member.kept, backward)
            if backward:
                member.pull_back(group, active)
