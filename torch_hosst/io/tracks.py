"""Files of several tracks, each with its own rate and times: choosing some, and lining them up."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.io.clock import Clock, StatedRate, same_rate, settle
from torch_hosst.io.gaps import settle_gaps
from torch_hosst.io.part import Origin
from torch_hosst.io.recording import ReadOptions
from torch_hosst.io.source import BLOCK, chosen_channels, in_blocks
from torch_hosst.io.table import choose_key, choose_named


class Stretch(NamedTuple):
    """So many even samples, from `start` seconds after the file's origin."""

    start: float
    length: int
    remark: str = ""  # what else changes there


class Track(NamedTuple):
    """Channels that share a clock.

    Attributes:
        titles: for each channel, the names that it answers to.
        rate: in Hz, or 0 if the file does not say.
        stretches: returns them in the order of the track's rows. Only a chosen track is asked.
        read: yields those rows of those channels, as floats `(channels, time)`.
        group: the name by which `--key` picks it.
    """

    titles: Sequence[Sequence[str]]
    rate: float
    stretches: Callable[[], Sequence[Stretch]]
    read: Callable[[slice, list[int]], Iterable[np.ndarray]]
    group: str = ""


class AlignedTracks(NamedTuple):
    """The chosen channels on one clock. `chosen` gives each one's track and its place in that."""

    clock: Clock
    pieces: Callable[[], Iterable[np.ndarray]]
    chosen: list[tuple[int, int]]
    names: list[str]


def _choose(tracks: Sequence[Track], options: ReadOptions) -> list[tuple[int, int]]:
    every = [(t, c) for t, track in enumerate(tracks) for c in range(len(track.titles))]
    groups = list(dict.fromkeys(track.group for track in tracks))
    is_named = options.column is not None and any(
        options.column in tracks[t].titles[c] for t, c in every
    )
    if options.column and options.column in groups and not is_named:
        return [(t, c) for t, c in every if tracks[t].group == options.column]
    if options.key is not None and any(groups):
        group = choose_key(groups, options.key, "tracks")
        every = [(t, c) for t, c in every if tracks[t].group == group]
    titles = [tracks[t].titles[c] for t, c in every]
    if every[0][0] == every[-1][0] and (options.column is None or not any(map(any, titles))):
        return [every[k] for k in np.arange(len(every))[chosen_channels(len(every), options)]]
    return [every[k] for k in choose_named(titles, options)]


def _common_rate(tracks: Sequence[Track]) -> float:
    if any(
        each.rate != tracks[0].rate and not (each.rate and same_rate(tracks[0].rate, each.rate))
        for each in tracks
    ):
        names = {each.rate: each.titles[0][0] for each in tracks}
        listed = ", ".join(f"{name} at {rate:.9g} Hz" for rate, name in names.items())
        raise ValueError(f"the sample rates differ ({listed}); choose one channel with --column")
    return tracks[0].rate


def _places(stretches: Sequence[Stretch], first: float, rate: float) -> np.ndarray:
    """`(stretches, 2)`: where each starts and stops, in samples after `first`."""
    starts = np.array([round((each.start - first) * rate) for each in stretches], np.int64)
    return np.column_stack([starts, starts + [each.length for each in stretches]])


def _covered(places: np.ndarray) -> np.ndarray:
    """The same, in order, with those that touch made one."""
    places = places[places[:, 0].argsort()]
    reached = np.maximum.accumulate(places[:, 1])
    is_new = np.r_[True, places[1:, 0] > reached[:-1]]
    return np.column_stack([places[is_new, 0], reached[np.roll(is_new, -1)]])


def _placed(
    track: Track, channels: list[int], places: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """A track at the samples `wanted`. It is missing where it has none, or two that disagree."""
    rows, found = np.r_[0, np.diff(places)[:, 0].cumsum()], []
    for row, (start, stop) in zip(rows, places, strict=False):
        at = slice(*wanted.searchsorted([start, stop]))
        found += [(at, row + wanted[at.start] - start)] if at.start < at.stop else []
    if not found:
        raise ValueError(f"{track.titles[0][0]} has no samples there; choose with --column")
    low, high = min(row for _, row in found), max(row + at.stop - at.start for at, row in found)
    values = np.concatenate(list(track.read(slice(int(low), int(high)), channels)), 1)
    out = np.full((len(values), len(wanted)), np.nan, values.dtype)
    seen = np.zeros(len(wanted), bool)
    for at, row in found:
        some = values[:, row - low :][:, : at.stop - at.start]
        out[:, at], seen[at] = np.where(seen[at] & (out[:, at] != some), np.nan, some), True
    return out


def _from_channels(options: ReadOptions, lead: float, span: float, notes: list[str]) -> ReadOptions:
    """With `--start` counted from channels that begin `lead` seconds into the file."""
    start, duration = options.start, options.duration
    if not isinstance(start, int | float) or not 0 < start < lead + span:
        return options
    if start < lead:
        notes.append(f"--start lies in a gap, so the part begins {lead:.9g} s into the file")
        if duration is not None and start + duration > lead:
            duration -= lead - start
    return dataclasses.replace(options, start=max(start - lead, 0.0), duration=duration)


def line_up(
    tracks: Sequence[Track],
    options: ReadOptions,
    origin: Origin,
    source: str | None = None,
    begins: float | None = None,
) -> AlignedTracks:
    """Choose channels by the flags, and settle their clock. `source` is as in `StatedRate`.

    If the file `begins` before the chosen channels do, `--start` counts from there.
    """
    if not any(track.titles for track in tracks):
        raise ValueError("the file holds no signal")
    chosen = _choose(tracks, options)
    picks = [
        (tracks[t], [c for _, c in some])
        for t, some in itertools.groupby(chosen, lambda pair: pair[0])
    ]
    rate = _common_rate([track for track, _ in picks])
    stretches = [[each for each in track.stretches() if each.length] for track, _ in picks]
    if not all(stretches):
        raise ValueError("the file holds no samples")
    first = max(min(each.start for each in spans) for spans in stretches)
    places = [_places(spans, first, rate or options.sample_rate or 1) for spans in stretches]
    end, origin = min(place[:, 1].max() for place in places), origin.later(first)
    if end <= 0:
        raise ValueError("the channels share no stretch of time; choose one with --column")
    spans, notes = _covered(np.concatenate(places)).clip(0, end), list[str]()
    spans = spans[spans[:, 0] < spans[:, 1]]
    if begins is not None and first > begins:
        options = _from_channels(
            options, first - begins, end / (rate or options.sample_rate or 1), notes
        )
    if any(place.min() < 0 or place.max() > end for place in places):
        notes.append("the channels start or end apart, so only the time that they share is taken")
    are_alike = all(np.array_equal(place, places[0]) for place in places)
    is_in_order = are_alike and (
        options.ignore_times or (places[0][1:, 0] >= places[0][:-1, 1]).all()
    )
    spans = places[0] if is_in_order and options.ignore_times else spans
    remarks = {
        int(at): each.remark
        for at, each in zip(places[0][:, 0], stretches[0], strict=True)
        if each.remark
    }

    if len(spans) > 1 and not options.ignore_times and (rate or options.sample_rate):
        clock = settle_gaps(options, rate or options.sample_rate or 1, origin, spans, remarks)
    else:
        clock = settle(
            options, int(np.diff(spans).sum()), [StatedRate(rate, source)], origin=origin
        )
        if jumps := int((spans[1:, 0] != spans[:-1, 1]).sum()):
            notes.append(
                f"joined {jumps + 1:,} stretches as they are, though the time jumps between them"
            )
    rows = np.cumsum([0, *(each.length for each in stretches[0])])
    for row, each in zip(rows, stretches[0], strict=False):
        if each.remark and clock.rows.start < row < clock.rows.stop:
            notes.append(f"at sample {row + 1:,} {each.remark}")

    def pieces() -> Iterator[np.ndarray]:
        if is_in_order:
            streams = [in_blocks(track.read(clock.rows, some), BLOCK) for track, some in picks]
            yield from map(np.concatenate, zip(*streams, strict=True))
            return
        before = np.r_[0, np.diff(spans)[:, 0].cumsum()]
        wanted = np.arange(clock.rows.start, clock.rows.stop)
        wanted += (spans[:, 0] - before[:-1])[before.searchsorted(wanted, "right") - 1]
        yield np.concatenate(
            [_placed(*pick, place, wanted) for pick, place in zip(picks, places, strict=True)]
        )

    names = [next(iter(tracks[t].titles[c]), "") for t, c in chosen]
    return AlignedTracks(clock._replace(notes=(*notes, *clock.notes)), pieces, chosen, names)
