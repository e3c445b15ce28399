"""The sound in m4a and other containers, through PyAV."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from torch_hosst._extras import require
from torch_hosst.io.clock import Stated, settle
from torch_hosst.io.recording import ReadOptions, UnwritableError
from torch_hosst.io.source import Source, chosen_channels, reading_as, within

SUFFIXES = (".m4a", ".aac", ".mp4", ".mov", ".3gp", ".webm", ".mka", ".wma")
# Playlists, which would open other files and addresses, are not among these.
_CONTAINERS = {"format_whitelist": "mov,aac,mp3,matroska,asf,wav,ogg,flac"}


def _refuse(target: Path, samples: np.ndarray) -> None:
    raise UnwritableError("this format is only read")


def read_media(
    path: Path,
    options: ReadOptions,
    kind: str | None = None,
    write: Callable[[Path, np.ndarray], None] = _refuse,
) -> Source:
    av = require("av", "media", f"reading {kind or path.suffix}")

    def frames() -> Iterator[tuple[int, np.ndarray]]:
        with (
            reading_as("audio"),
            path.open("rb") as file,
            av.open(file, container_options=_CONTAINERS) as container,
        ):
            if not container.streams.audio:
                raise ValueError("it has no sound track")
            to_floats = av.AudioResampler("fltp")
            for frame in container.decode(audio=0):
                for floats in to_floats.resample(frame):
                    yield frame.sample_rate, floats.to_ndarray()

    rate, first = next(frames(), (0, np.empty((0, 0))))
    clock = settle(options, None if rate else 0, [Stated(rate or 1)])
    chosen = chosen_channels(len(first), options)

    def decoded() -> Iterator[np.ndarray]:
        for frame_rate, samples in frames():
            if (frame_rate, len(samples)) != (rate, len(first)):
                raise ValueError("its sample rate or its channels change part of the way through")
            yield samples[chosen]

    return Source(clock, lambda: within(decoded(), clock.rows), write, is_sound=True)
