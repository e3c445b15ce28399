"""The sound in m4a and other containers, through PyAV."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.part import Origin, offset
from torch_hosst.io.recording import ReadOptions, UnwritableError
from torch_hosst.io.source import Source, reading_as, within
from torch_hosst.io.tracks import Stretch, Track, line_up

SUFFIXES = (".m4a", ".aac", ".mp4", ".mov", ".3gp", ".webm", ".mka", ".mkv", ".wma")
# Playlists, which would open other files and addresses, are not among these.
_CONTAINERS = {"format_whitelist": "mov,aac,mp3,matroska,asf,wav,ogg,flac"}
_JITTER = 0.01, 0.75  # A frame may be off its time by so many seconds, or by this share of a frame.


def _refuse(target: Path, samples: np.ndarray) -> None:
    raise UnwritableError("this format is only read")


def read_media(
    path: Path,
    options: ReadOptions,
    kind: str | None = None,
    write: Callable[[Path, np.ndarray], None] = _refuse,
) -> Source:
    av = require("av", "media", f"reading {kind or path.suffix}")

    # Up to PyAV 18, a tag that is not UTF-8 is an error unless this is given.
    lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        with (
            reading_as("audio"),
            path.open("rb") as file,
            av.open(file, container_options=_CONTAINERS, **lenient) as container,
        ):
            yield container

    def frames(track: int) -> Iterator[Any]:
        with opened() as container:
            yield from container.decode(audio=track)

    def stretches(track: int) -> list[Stretch]:
        """Only as far as the part that is wanted."""
        found, due, longest, rows = list[Stretch](), 0.0, 0.0, 0
        begin = offset(options, Origin(), math.inf, [])
        for frame in frames(track):
            time = due if frame.time is None else frame.time
            seconds = frame.samples / frame.sample_rate
            longest = max(longest, seconds)
            if not found or abs(time - due) > max(_JITTER[0], _JITTER[1] * longest):
                found.append(Stretch(time, 0))
            found[-1] = found[-1]._replace(length=found[-1].length + frame.samples)
            due, rows = time + seconds, rows + frame.samples
            if (
                rows / max(frame.sample_rate, options.sample_rate or 0)
                > begin + (options.duration or math.inf) + 1
            ):
                break
        return [each._replace(start=each.start - found[0].start * (count == 1)) for each in found]

    def decoded(track: int, channels: list[int]) -> Iterator[np.ndarray]:
        # Interleaved, since PyAV before 18.1.1 crashes on eight planes.
        to_floats, shape = av.AudioResampler("flt"), None
        for frame in frames(track):
            shape = shape or (frame.sample_rate, frame.layout.nb_channels)
            if (frame.sample_rate, frame.layout.nb_channels) != shape:
                raise ValueError("its sample rate or its channels change part of the way through")
            for floats in to_floats.resample(frame):
                yield floats.to_ndarray().reshape(-1, shape[1]).T[channels]

    def described(track: int) -> Track:
        first, name = next(frames(track), None), f"track {track + 1}"
        width = first.layout.nb_channels if first else 0
        names = [name] if width == 1 else [f"{name} channel {k + 1}" for k in range(width)]
        return Track(
            [[each if count > 1 else ""] for each in names],
            first.sample_rate if first else 0,
            functools.partial(stretches, track),
            lambda rows, channels: within(decoded(track, channels), rows),
            name,
        )

    with opened() as container:
        if not (count := len(container.streams.audio)):
            raise ValueError("it has no sound track")
    lined = line_up([described(track) for track in range(count)], options, Origin())
    return Source(lined.clock, lined.pieces, write, is_sound=True)
