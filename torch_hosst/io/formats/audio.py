"""Audio files, through libsndfile. What that cannot read whole goes to `media`."""

import contextlib
import functools
import io
import mmap
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst.io.clock import StatedRate, settle
from torch_hosst.io.formats import unfinished
from torch_hosst.io.formats.media import read_media
from torch_hosst.io.recording import ReadOptions, UnwritableError
from torch_hosst.io.source import BLOCK, Source, chosen_channels, reading_as, within

SUFFIXES: tuple[str, ...] = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3")
SUFFIXES += (".aif", ".aiff", ".au", ".caf", ".w64")
# These sample types do not clip.
_UNBOUNDED = ("FLOAT", "DOUBLE", "VORBIS", "OPUS", "MPEG_LAYER_III")
_EXACT_SEEKS = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_PLAIN_HEADER = 44  # bytes
_MP3_PADDING, _MP3_TAG = 3 * 1152, 128  # the samples and the bytes that a decoder may leave unread


@functools.cache
def _sequential() -> Any:
    import soundfile

    class Sequential(soundfile.SoundFile):
        # soundfile otherwise seeks after every read, and each seek in an MP3 loses samples.
        def seekable(self) -> bool:
            return False

        # soundfile searches a table for these names at each use.
        format = functools.cached_property(soundfile.SoundFile.format.fget)
        subtype = functools.cached_property(soundfile.SoundFile.subtype.fget)

    return Sequential


def _open(file: Any, *arguments: Any, **settings: Any) -> Any:
    if isinstance(file, Path) and os.name != "nt":
        file = os.fsencode(file)  # So a name that is not valid in the locale's encoding opens.
    return _sequential()(file, *arguments, **settings)


def is_audio(path: Path) -> bool:
    try:
        with _open(path):
            return True
    except (RuntimeError, TypeError):
        return False


def _links(path: Path) -> list[Any]:
    """An Ogg file can be several joined end to end, and libsndfile would stop after the first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts, at = [], 0
        while (at := data.find(b"OggS\0\2" + bytes(8), at) + 1) > 0:  # a stream's first page
            if data[at + 17 : at + 21] == bytes(4):
                starts.append(at - 1)
        if len(starts) < 2:
            return [path]
        return [data[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]


def _stops_short(path: Path) -> bool:
    """libsndfile ends an MP3 where its first header says, or at a guess if that says nothing."""
    with path.open("rb") as raw, _open(raw) as file:
        with contextlib.suppress(RuntimeError):  # The guess can be too long as well.
            file.seek(max(0, file.frames - 1))
            file.read(1)
        return path.stat().st_size - raw.tell() > _MP3_TAG + raw.tell() * _MP3_PADDING / max(
            file.frames, 1
        )


def _whole_sound(path: Path, file: Any) -> tuple[int, int] | None:
    """The first byte and the frames of the sound, if it goes on past what the header counts."""
    width = unfinished.WIDTHS.get(file.subtype, 0) * file.channels
    if not width or file.format not in unfinished.BYTE_ORDERS:
        return None
    if (size := path.stat().st_size) - file.frames * width <= _PLAIN_HEADER:
        return None
    with path.open("rb", buffering=0) as raw, _open(raw) as again:
        again.seek(0)
        start = raw.tell()
    has_more = unfinished.has_sound_from(path, start + file.frames * width)
    return (start, (size - start) // width) if has_more else None


def _can_write(rate: int, channels: int, form: dict[str, str]) -> bool:
    try:
        with _open(io.BytesIO(), "w", rate, channels, **form) as file:
            file.write(np.zeros((1, channels)))
    except (RuntimeError, ValueError):
        return False
    return True


def _write(target: Path, samples: np.ndarray, sample_rate: float, form: dict[str, str]) -> None:
    """Write in `form`, or as floating point in its container if only that keeps the samples."""
    rate, floating = round(sample_rate), form | {"subtype": "FLOAT"}
    clips = form["subtype"] not in _UNBOUNDED and np.abs(samples).max() > 1
    forms = [floating] if clips else [form, floating]  # A mode can be louder than the mixture.
    usable = [f for f in forms if rate == sample_rate and _can_write(rate, len(samples), f)]
    if not usable:
        what = "samples beyond full scale" if clips else f"this signal at {sample_rate:g} Hz"
        raise UnwritableError(f"{form['format']} cannot hold {what}")
    try:
        with _open(target, "w", rate, len(samples), **usable[0]) as file:
            for start in range(0, samples.shape[1], BLOCK):
                file.write(samples[:, start : start + BLOCK].T)
    except RuntimeError as error:
        raise OSError(
            f"cannot write {form['format']}: {getattr(error, 'error_string', error)}"
        ) from error


def write_float_wav(target: Path, samples: np.ndarray, sample_rate: float) -> None:
    _write(target, samples, sample_rate, {"format": "WAV", "subtype": "FLOAT"})


def read_audio(path: Path, options: ReadOptions) -> Source:
    @contextlib.contextmanager
    def opened(link: Any) -> Iterator[Any]:
        if longer:
            order = unfinished.BYTE_ORDERS[form["format"]] if own_order == "FILE" else own_order
            with (
                unfinished.Headless(path, longer[0]) as raw,
                _open(raw, "r", rate, count, form["subtype"], order, "RAW") as file,
            ):
                yield file
        else:
            with _open(io.BytesIO(link) if isinstance(link, bytes) else link) as file:
                yield file

    with reading_as("audio"):
        with _open(path) as file:
            rate, count, length = file.samplerate, file.channels, file.frames
            # libsndfile reads WAVEX big-endian, but cannot write it so.
            endian = "FILE" if file.format == "WAVEX" else file.endian
            form = {"format": file.format, "subtype": file.subtype, "endian": endian}
            seeks, whole = file.subtype.startswith(_EXACT_SEEKS), None
            dtype = "float64" if file.subtype == "DOUBLE" else "float32"
            notes, own_order = [], file.endian
            if longer := _whole_sound(path, file):
                notes.append(
                    f"its header counts {length:,} samples, but all {longer[1]:,} were read"
                )
                length = longer[1]
            elif re.search(r"(data|SSND|Data Size) *: \d+ \(should be", file.extra_info):
                notes.append(
                    f"its header gives another length; the {length:,} samples there were read"
                )
            if (
                seeks and length < BLOCK and not longer
            ):  # Opening a short file again would double its time.
                whole = file.read(length, dtype=dtype, always_2d=True)
        links = _links(path) if form["format"] == "OGG" else [path]
        for link in links[1:]:
            with opened(link) as file:
                if (file.samplerate, file.channels) != (rate, count):
                    raise ValueError("it joins streams of different sample rates or channels")
        is_cut = form["format"] == "MP3" and _stops_short(path)

    def write(target: Path, samples: np.ndarray) -> None:
        _write(target, samples, clock.rate, form)

    if is_cut:
        source = read_media(path, options, "an MP3 whose header does not give its length", write)
        clock = source.clock
        return source
    clock = settle(options, length if seeks else None, [StatedRate(rate)])
    chosen = chosen_channels(count, options)
    skipped = clock.rows.start * seeks

    def decoded() -> Iterator[np.ndarray]:
        if whole is not None:
            yield whole[skipped:].T[chosen]
        for link in links if whole is None else ():
            with reading_as("audio"), opened(link) as file:
                if skipped:
                    file.seek(skipped)
                while len(block := file.read(BLOCK, dtype=dtype, always_2d=True)):
                    yield block.T[chosen]

    if len(links) > 1:
        notes.append(f"joined {len(links)} chained streams")
    return Source(
        clock, lambda: within(decoded(), clock.rows, skipped), write, is_sound=True, notes=notes
    )
