"""A recording in even stretches with gaps between them: what the flags do there, in any format."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from torch_hosst.io.clock import MOST_GROWTH, Clock, overruled, same_rate
from torch_hosst.io.part import Origin, offset
from torch_hosst.io.recording import ReadOptions

_BLOCK = 2**16  # samples of a gap that are filled at a time


def settle_gaps(
    options: ReadOptions, rate: float, origin: Origin, spans: np.ndarray, remarks: Mapping[int, str]
) -> Clock:
    """`spans`, `(n, 2)`, count samples from the origin. The file's rows fill them in turn.

    `remarks` say what else changes where a stretch starts.
    """
    notes, rows = list[str](), np.r_[0, np.diff(spans)[:, 0].cumsum()]
    begin = round(offset(options, origin, spans[-1, 1] / rate, notes) * rate)
    first = min(int(spans[:, 1].searchsorted(begin, "right")), len(spans) - 1)
    wanted = spans[-1, 1] if options.duration is None else max(1, round(options.duration * rate))
    if begin < spans[first, 0]:
        notes.append(
            f"--start lies in a gap, so the part begins at {origin.name(spans[first, 0] / rate)}"
        )
        begin = begin if begin + wanted > spans[first, 0] else int(spans[first, 0])
    part = spans[first : max(spans[:, 0].searchsorted(begin + wanted), first + 1)].clip(
        begin, begin + wanted
    )
    lengths, missing = np.diff(part)[:, 0], part[1:, 0] - part[:-1, 1]
    row, start = int(rows[first] + part[0, 0] - spans[first, 0]), origin.later(part[0, 0] / rate)
    taken, asked = slice(row, row + int(lengths.sum())), options.sample_rate or rate
    if not len(missing):
        notes += [] if same_rate(asked, rate) else [overruled(asked, rate, "the file")]
        return Clock(asked, start, taken, tuple(notes))

    said = f"a gap of {missing[0] / rate:.6g} s at {origin.name(part[0, 1] / rate)}"
    said += f", where the time jumps and {remarks[part[1, 0]]}" if part[1, 0] in remarks else ""
    if len(missing) > 1:
        said += f", and {len(missing) - 1:,} more"
    others = "--ignore-times joins the stretches, and --start and --duration take one"
    if (part[-1, 1] - part[0, 0]) * asked / rate > MOST_GROWTH * lengths.sum():
        raise ValueError(f"there is {said}, which is too much to fill; {others}")
    if not options.interpolate:
        raise ValueError(f"there is {said}; --interpolate fills it, {others}")
    notes.append(f"filled {said}")
    if same_rate(asked, rate):
        gaps = zip(lengths.cumsum().tolist(), missing.tolist(), strict=False)
        return Clock(rate, start, taken, tuple(notes), gaps=tuple(gaps))
    times = (np.concatenate([np.arange(*each) for each in part]) - part[0, 0]) / rate
    return Clock(asked, start, taken, (*notes, f"resampled at {asked:g} Hz"), times)


def bridged(pieces: Iterable[np.ndarray], gaps: Sequence[tuple[int, int]]) -> Iterator[np.ndarray]:
    """With a straight line across each gap, which is a row and the samples missing before it."""
    ahead, done, last = list(gaps)[::-1], 0, np.zeros(0)
    for piece in pieces:
        while ahead and ahead[-1][0] < done + piece.shape[1]:
            row, count = ahead.pop()
            if row > done:
                yield (last := piece[:, : row - done])
            piece, done = piece[:, row - done :], row
            for at in range(0, count, _BLOCK):
                shares = np.arange(at + 1, min(at + _BLOCK, count) + 1) / (count + 1)
                yield (last[:, -1:] + (piece[:, :1] - last[:, -1:]) * shares).astype(piece.dtype)
        yield (last := piece)
        done += piece.shape[1]
