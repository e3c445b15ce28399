"""What is done alike for every format, once a reader has found the samples and their clock."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst.io.clock import Clock
from torch_hosst.io.gaps import bridged
from torch_hosst.io.recording import ReadOptions, Recording

BLOCK = 2**16  # samples that a reader takes from disk at a time


@dataclasses.dataclass(frozen=True)
class Source:
    """A reader's result.

    Attributes:
        clock: from `settle`.
        pieces: yields the rows `clock.rows` of the chosen channels, as floats `(channels, time)`.
            NaN marks a missing value.
        write, suffix, is_sound, notes, names: as in `Recording`.
        where: names a row of the file, for a message.
    """

    clock: Clock
    pieces: Callable[[], Iterable[np.ndarray]]
    write: Callable[[Path, np.ndarray], None]
    suffix: str | None = None
    is_sound: bool = False
    notes: Sequence[str] = ()
    where: Callable[[int], str] = lambda row: f"sample {row + 1}"
    names: Sequence[str | None] = ()


@contextlib.contextmanager
def reading_as(kind: str) -> Iterator[None]:
    """Each library has exceptions of its own for a damaged file; make them all ValueErrors."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        reason = getattr(error, "error_string", None) or error
        raise ValueError(f"cannot read it as {kind}: {reason}") from error


def spans(rows: slice, size: int = BLOCK) -> Iterator[tuple[int, int]]:
    return ((at, min(at + size, rows.stop)) for at in range(rows.start, rows.stop, size))


def within(pieces: Iterable[np.ndarray], rows: slice, at: int = 0) -> Iterator[np.ndarray]:
    """Those `rows` of a stream whose first piece begins at row `at`. It is read no further."""
    for piece in pieces:
        part = piece[:, max(0, rows.start - at) : None if rows.stop is None else rows.stop - at]
        if part.shape[1]:
            yield part
        at += piece.shape[1]
        if rows.stop is not None and at >= rows.stop:
            return


def with_neighbours(
    blocks: Iterable[np.ndarray], margin: int
) -> Iterator[tuple[np.ndarray, int, int]]:
    """Each block with `margin` samples of those beside it; then where it starts, and its length.

    Every block but the last must be at least as long as the margin.
    """
    before = None
    for block, after in itertools.pairwise(itertools.chain(blocks, [None])):
        assert block is not None
        before = block[:, :0] if before is None else before
        beyond = block[:, :0] if after is None else after[:, :margin]
        yield np.concatenate([before, block, beyond], 1), before.shape[1], block.shape[1]
        before = block[:, max(0, block.shape[1] - margin) :]


def in_blocks(pieces: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same samples, `size` at a time."""
    held, count = [], 0
    for piece in pieces:
        held.append(piece)
        count += piece.shape[1]
        if count >= size:
            joined, count = np.concatenate(held, 1), count % size
            whole = joined.shape[1] - count
            yield from (joined[:, at : at + size] for at in range(0, whole, size))
            held = [joined[:, whole:]]
    if count:
        yield np.concatenate(held, 1)


def as_floats(array: np.ndarray) -> np.ndarray:
    single = array.dtype.kind in "fc" and array.real.dtype.itemsize <= 4
    kinds = (np.complex64, np.complex128) if np.iscomplexobj(array) else (np.float32, np.float64)
    return array.astype(kinds[not single])


def chosen_channels(count: int, options: ReadOptions) -> slice | list[int]:
    """For channels without names, which are all taken unless some are asked for."""
    if options.column is None or options.column == "all":
        return slice(None)
    numbers = [each.strip() for each in options.column.split(",")]
    if not set(numbers) <= {str(k + 1) for k in range(count)}:
        raise ValueError(f"--channel must be from 1 to {count} or all, got {options.column}")
    return [int(number) - 1 for number in numbers]


def _filled(values: np.ndarray, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    good = np.isfinite(values)
    if not good.any():
        raise ValueError("every value is missing")
    return np.interp(at, times[good], values[good]).astype(values.dtype)


def _mended(samples: np.ndarray, clock: Clock) -> np.ndarray:
    """Interpolate linearly across missing values, and from uneven times to even ones."""
    times = at = np.arange(samples.shape[1])
    if clock.times is not None:
        order = np.argsort(clock.times, kind="stable")
        samples, times = samples[:, order], clock.times[order] * clock.rate
        at = np.arange(int(times[-1] + 1e-6) + 1)
    return np.stack([_filled(channel, times, at) for channel in samples])


def as_iq(recording: Recording) -> Recording:
    if recording.dtype.kind == "c":
        return recording
    if recording.channels != 2:
        raise ValueError(f"--iq needs two channels, I and Q, and there are {recording.channels}")
    return dataclasses.replace(
        recording,
        channels=1,
        names=(),
        dtype=np.result_type(recording.dtype, np.complex64),
        blocks=lambda size: (block[:1] + 1j * block[1:] for block in recording.blocks(size)),
        write=lambda target, z: recording.write(target, np.concatenate([z.real, z.imag])),
    )


def as_recording(source: Source, options: ReadOptions) -> Recording:
    """Read the part through once: a header's length can be wrong, and damage shows before work."""
    clock, length, missing, first_missing = source.clock, 0, 0, ""
    for piece in source.pieces():
        finite = np.isfinite(piece)
        bad: Any = [] if finite.all() else np.flatnonzero(~finite.all(0))
        if len(bad) and not missing:
            first_missing = source.where(clock.rows.start + length + int(bad[0]))
        length, missing = length + piece.shape[1], missing + len(bad)
    if length == 0:
        raise ValueError(f"the file holds no samples{' from --start on' if options.start else ''}")
    if missing and not options.interpolate:
        raise ValueError(
            f"{first_missing} has a missing, NaN or infinite value ({missing} in all); "
            "--interpolate fills them"
        )
    notes, pieces = [*source.notes, *clock.notes], source.pieces
    if missing:
        notes.append(f"filled {missing:,} missing values, from {first_missing}")
    if length == piece.shape[1]:  # A short recording need not be read twice.
        pieces = lambda: [piece]  # noqa: E731
    if clock.gaps:
        unfilled, length = pieces, length + sum(count for _, count in clock.gaps)
        pieces = lambda: bridged(unfilled(), clock.gaps)  # noqa: E731
    if missing or clock.times is not None:
        mended = _mended(np.concatenate(list(pieces()), 1), clock)
        length, pieces = mended.shape[1], lambda: [mended]
    if options.duration is not None and length + 2 < options.duration * clock.rate:
        notes.append(f"only {length / clock.rate:g} s of --duration {options.duration:g} are there")
    recording = Recording(
        sample_rate=float(clock.rate),
        start=float(clock.start.seconds),
        date=clock.start.date,
        channels=len(piece),
        length=length,
        dtype=piece.dtype,
        blocks=lambda size: in_blocks(pieces(), size),
        write=source.write,
        suffix=source.suffix,
        is_sound=source.is_sound,
        notes=tuple(notes),
        names=tuple(map(str, source.names)) if all(source.names) else (),
    )
    return as_iq(recording) if options.iq else recording
