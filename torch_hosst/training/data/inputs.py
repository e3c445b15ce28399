"""How a model's recordings are read, the same in training and in `predict`."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst.io import ReadOptions, Recording, read_recording
from torch_hosst.io.clock import NoRateError
from torch_hosst.io.mono import polarities
from torch_hosst.io.resampling import model_length, model_pieces, model_rate
from torch_hosst.io.source import BLOCK, as_iq, in_blocks, within

_TAIL = 0.1  # of a window: less than this at a recording's end gets no window of its own


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What a data module tells a model, and a checkpoint keeps.

    Attributes:
        channels: how many the model takes at once; 0 if it takes each one apart.
        is_mixed: they are mixed into one first.
        chosen: the names or numbers by which they are taken from among a file's others.
        titles: what the training files called them, if anything.
        seconds: the length of a window; None for whole files.
        reading: fields of `ReadOptions`.
    """

    channels: int = 0
    is_mixed: bool = False
    chosen: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    seconds: float | None = None
    reading: tuple[tuple[str, Any], ...] = ()

    @staticmethod
    def from_saved(saved: Mapping[str, Any]) -> "Inputs":
        """Up to 0.3.0 there was one list of names, with a flag for which it was."""
        fields = dict(saved)
        if "names" in fields:
            fields["chosen" if fields.pop("is_chosen") else "titles"] = fields.pop("names")
        return Inputs(**fields)

    def options(self, given: ReadOptions) -> ReadOptions:
        """The training's options, under those that were `given`."""
        typed = {name: value for name, value in vars(given).items() if value not in (None, False)}
        return ReadOptions(**dict(self.reading) | typed)

    def in_order(self, order: Sequence[int] | None) -> "Inputs":
        """With the channels in another order."""
        if order is None:
            return self
        chosen = self.chosen if len(self.chosen) == self.channels else ()
        return dataclasses.replace(
            self,
            channels=len(order),
            chosen=tuple(chosen[k] for k in order) if chosen else self.chosen,
            titles=tuple(self.titles[k] for k in order),
        )


def window_starts(length: int, size: int, step: int = 0, has_all: bool = False) -> list[int]:
    """A window at each `step`, or one after another; and a last one that ends with the signal."""
    starts = list(range(0, max(length - size, 0) + 1, step or size))
    rest = length - starts[-1] - size
    return starts + ([length - size] if rest > (0 if has_all else _TAIL * size) else [])


def _keys(names: Sequence[str]) -> list[str]:
    """Without a unit in brackets, unless that is what tells them apart."""
    bare = [re.sub(r"\s*[(\[].*", "", name).strip().casefold() for name in names]
    return bare if len(set(bare)) == len(bare) else [name.casefold() for name in names]


def _by_name(recording: Recording, names: Sequence[str]) -> Recording | None:
    """A name that no channel has may be a channel's number."""
    keys, rows = _keys(recording.names), []
    for name, key in zip(names, _keys(names), strict=True):
        if keys.count(key) == 1:
            rows.append(keys.index(key))
        elif name.isdecimal() and 1 <= int(name) <= recording.channels:
            rows.append(int(name) - 1)
    if not names or len(rows) < len(names):
        return None
    return _of_rows(recording, rows)


def _of_rows(recording: Recording, rows: list[int]) -> Recording:
    return dataclasses.replace(
        recording,
        channels=len(rows),
        names=tuple(recording.names[row] for row in rows) if recording.names else (),
        blocks=lambda size: (block[rows] for block in recording.blocks(size)),
    )


def _joined(parts: Sequence[Recording], names: Sequence[str], rate: float) -> Recording:
    """Channels that were read apart, and may each have a rate of its own."""
    if np.ptp([part.start for part in parts]) > 1 / min(part.sample_rate for part in parts):
        raise ValueError(f"the channels {', '.join(names)} do not start together")
    length = min(model_length(part, rate) for part in parts)

    def blocks(size: int) -> Iterator[np.ndarray]:
        streams = ((piece.numpy() for piece in model_pieces(p, rate, BLOCK)) for p in parts)
        even = [in_blocks(within(stream, slice(0, length)), size) for stream in streams]
        return map(np.concatenate, zip(*even, strict=True))

    count = sum(part.channels for part in parts)
    return dataclasses.replace(
        parts[0],
        sample_rate=model_rate(parts[0], rate),
        channels=count,
        length=length,
        dtype=np.dtype(np.complex64 if any(p.dtype.kind == "c" for p in parts) else np.float32),
        blocks=blocks,
        names=tuple(names) * (count == len(names)),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def _chosen(
    path: str | Path, options: ReadOptions, names: Sequence[str], rate: float | None
) -> Recording:
    has_numbers = any(name.isdecimal() for name in names)
    try:
        whole = read_recording(path, dataclasses.replace(options, column="all"))
    except ValueError:  # The fault may lie in a channel that is not wanted.
        if has_numbers:
            raise
    else:
        if found := _by_name(whole, names):
            return found
        if has_numbers:
            raise ValueError(f"it has {whole.channels} channels, so not {', '.join(names)}")
    parts = [read_recording(path, dataclasses.replace(options, column=name)) for name in names]
    return _joined(parts, names, rate or max(part.sample_rate for part in parts))


def _read(path: str | Path, options: ReadOptions, inputs: Inputs, rate: float | None) -> Recording:
    if options.column is not None or not inputs.channels or inputs.is_mixed:
        return read_recording(path, options)
    if not inputs.chosen:
        return read_recording(path, dataclasses.replace(options, column="all"))
    chosen = _chosen(path, dataclasses.replace(options, iq=False), inputs.chosen, rate)
    return as_iq(chosen) if options.iq else chosen


def _mixed(recording: Recording) -> Recording:
    signs = polarities(recording.blocks(16 * BLOCK))
    return dataclasses.replace(
        recording,
        channels=1,
        names=(),
        blocks=lambda size: ((b * signs).mean(0, keepdims=True) for b in recording.blocks(size)),
    )


def open_recording(
    path: str | Path,
    options: ReadOptions,
    inputs: Inputs,
    rate: float | None,
    may_lack_rate: bool = False,
) -> Recording:
    """With the channels that were chosen, or mixed. `rate` is the model's, if known."""
    try:
        recording = _read(path, options, inputs, rate)
    except NoRateError:
        if not may_lack_rate or rate is None:
            raise
        recording = _read(path, dataclasses.replace(options, sample_rate=rate), inputs, rate)
        note = f"it states no sample rate, so it is taken to be at {rate:g} Hz"
        recording = dataclasses.replace(recording, notes=(*recording.notes, note))
    if inputs.is_mixed:
        return _mixed(recording) if recording.channels > 1 else recording
    return recording


def _unit(title: str) -> str:
    return re.sub(r"^[^(\[]*|[()\[\]\s]", "", title)


def _rows_for(titles: Sequence[str], count: int, wanted: Inputs, whose: str) -> list[int] | None:
    """Of the wanted channels, among `count` that have these titles; None to take them as they are.

    Channels that have no names, or that were chosen by number, go by their order.
    """
    is_by_name = titles and wanted.titles and not any(map(str.isdecimal, wanted.chosen))
    if not is_by_name and wanted.channels in (0, count):
        return None
    keys, rows = _keys(titles), []
    for title, key in zip(wanted.titles, _keys(wanted.titles), strict=True):
        same = [k for k, each in enumerate(keys) if each == key and k not in rows]
        if is_by_name and same and len({_unit(title), _unit(titles[same[0]])} - {""}) < 2:
            rows.append(same[0])
    if len(rows) < wanted.channels:
        ours, theirs = (f" ({', '.join(each)})" if each else "" for each in (titles, wanted.titles))
        cure = "; to take them as they come, choose them by number" * (count >= wanted.channels)
        raise ValueError(
            f"it has {count} channel{'s' * (count != 1)}{ours}, and {whose} has "
            f"{wanted.channels}{theirs}{cure}"
        )
    return None if rows == list(range(count)) else rows


def with_channels(recording: Recording, inputs: Inputs, whose: str) -> Recording:
    """Those of `whose`, matched by name and unit. Any others are left out."""
    rows = _rows_for(recording.names, recording.channels, inputs, whose)
    return recording if rows is None else _of_rows(recording, rows)


def channel_order(found: Inputs, wanted: Inputs, whose: str) -> list[int] | None:
    """The same for data that has been read already."""
    if not wanted.titles or any(map(str.isdecimal, found.chosen)):
        return None
    return _rows_for(found.titles, found.channels, dataclasses.replace(wanted, chosen=()), whose)
