"""How a model's recordings are read, the same in training and in `predict`."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst.io import ReadOptions, Recording, read_recording
from torch_hosst.io.clock import NoRateError
from torch_hosst.io.mono import polarities
from torch_hosst.io.resampling import model_length, model_pieces
from torch_hosst.io.source import BLOCK, as_iq, in_blocks, within

_TAIL = 0.1  # of a window: less than this at a recording's end gets no window of its own


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What a data module tells a model, and a checkpoint keeps.

    Attributes:
        channels: how many the model takes at once; 0 if it takes each one apart.
        is_mixed: they are mixed into one first.
        names: of those channels, if the training files had names or some were chosen.
        is_chosen: files have others too, from which these are taken.
        seconds: the length of a window; None for whole files.
        reading: fields of `ReadOptions`.
    """

    channels: int = 0
    is_mixed: bool = False
    names: tuple[str, ...] = ()
    is_chosen: bool = False
    seconds: float | None = None
    reading: tuple[tuple[str, Any], ...] = ()

    def options(self, given: ReadOptions) -> ReadOptions:
        """The training's options, under those that were `given`."""
        typed = {name: value for name, value in vars(given).items() if value not in (None, False)}
        return ReadOptions(**dict(self.reading) | typed)


def window_starts(length: int, size: int, has_all: bool = False) -> list[int]:
    """One window after another, and a last one that ends with the signal."""
    starts = list(range(0, max(length - size, 0) + 1, size))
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
    return dataclasses.replace(
        recording,
        channels=len(rows),
        names=tuple(recording.names[row] for row in rows) if keys else (),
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
        sample_rate=rate,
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
    if not inputs.is_chosen:
        whole = read_recording(path, dataclasses.replace(options, column="all"))
        return (_by_name(whole, inputs.names) if whole.names else None) or whole
    chosen = _chosen(path, dataclasses.replace(options, iq=False), inputs.names, rate)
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
    path: str | Path, options: ReadOptions, inputs: Inputs, rate: float | None
) -> Recording:
    """With the channels that the model takes, in its order. `rate` is the model's, if known."""
    try:
        recording = _read(path, options, inputs, rate)
    except NoRateError:
        if not inputs.channels or inputs.is_mixed or rate is None:
            raise
        recording = _read(path, dataclasses.replace(options, sample_rate=rate), inputs, rate)
        note = f"it states no sample rate, so it is taken to be at {rate:g} Hz"
        recording = dataclasses.replace(recording, notes=(*recording.notes, note))
    if inputs.is_mixed:
        return _mixed(recording) if recording.channels > 1 else recording
    return recording


def check_channels(recording: Recording, inputs: Inputs, whose: str) -> Recording:
    """Refuse other channels than those of `whose`. If they only bear other names, note that."""
    found, wanted = (
        f" ({', '.join(each)})" if each else "" for each in (recording.names, inputs.names)
    )
    ours, theirs = _keys(recording.names), [] if inputs.is_chosen else _keys(inputs.names)
    is_moved = any(a != b and a in theirs for a, b in zip(ours, theirs, strict=False))
    if inputs.channels and (recording.channels != inputs.channels or is_moved):
        count = "1 channel" if recording.channels == 1 else f"{recording.channels} channels"
        raise ValueError(f"it has {count}{found}, and {whose} has {inputs.channels}{wanted}")
    if ours and theirs and found.casefold() != wanted.casefold():
        note = f"its channels{found} are taken for those of {whose}{wanted}"
        return dataclasses.replace(recording, notes=(*recording.notes, note))
    return recording
