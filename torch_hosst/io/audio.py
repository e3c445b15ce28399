"""Audio files, through libsndfile."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_hosst.io.recording import ReadOptions, Recording
from torch_hosst.io.table import filled

SUFFIXES = (
    ".wav",
    ".flac",
    ".ogg",
    ".oga",
    ".opus",
    ".mp3",
    ".aif",
    ".aiff",
    ".au",
    ".caf",
    ".w64",
)
_BLOCK = 2**16


def _open(path: Path, *arguments: Any, **settings: Any) -> Any:
    import soundfile

    class Sequential(soundfile.SoundFile):
        # soundfile otherwise seeks after every read, and each seek in an MP3 loses samples.
        def seekable(self) -> bool:
            return False

    # As bytes, a name that is not valid in the locale's encoding still opens.
    return Sequential(path if os.name == "nt" else os.fsencode(path), *arguments, **settings)


def is_audio(path: Path) -> bool:
    try:
        with _open(path):
            return True
    except (RuntimeError, TypeError):
        return False


def _unreadable(error: RuntimeError) -> ValueError:
    return ValueError(f"cannot read it as audio: {getattr(error, 'error_string', error)}")


def _write(target: Path, samples: np.ndarray, rate: int, form: dict[str, str]) -> None:
    try:
        with _open(target, "w", rate, len(samples), **form) as file:
            for start in range(0, samples.shape[1], _BLOCK):
                file.write(samples[:, start : start + _BLOCK].T)
    except RuntimeError as error:
        raise OSError(
            f"cannot write {form['format']}: {getattr(error, 'error_string', error)}"
        ) from error


def write_float_wav(target: Path, samples: np.ndarray, sample_rate: float) -> None:
    _write(target, samples, round(sample_rate), {"format": "WAV", "subtype": "FLOAT"})


def read_audio(path: Path, options: ReadOptions) -> Recording:
    try:
        with _open(path) as file:
            rate, count = file.samplerate, file.channels
            form = {"format": file.format, "subtype": file.subtype, "endian": file.endian}
    except RuntimeError as error:
        raise _unreadable(error) from error
    if options.sample_rate not in (None, rate):
        raise ValueError(f"the file's sample rate is {rate} Hz; leave out --sample-rate")
    chosen = slice(None)
    if options.column not in (None, "all"):
        if options.column not in [str(k + 1) for k in range(count)]:
            raise ValueError(f"--channel must be from 1 to {count} or all, got {options.column}")
        chosen = slice(int(options.column) - 1, int(options.column))
    dtype = np.dtype(np.float64 if form["subtype"] == "DOUBLE" else np.float32)

    def blocks(size: int) -> Iterator[np.ndarray]:
        try:
            with _open(path) as file:
                while len(block := file.read(size, dtype=dtype.name, always_2d=True)):
                    yield np.ascontiguousarray(block.T[chosen])
        except RuntimeError as error:
            raise _unreadable(error) from error

    def write(target: Path, samples: np.ndarray) -> None:
        chosen_form = dict(form)
        if form["subtype"] not in ("FLOAT", "DOUBLE") and np.abs(samples).max() > 1:
            if form["format"] in ("WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "CAF"):
                chosen_form["subtype"] = "FLOAT"  # A mode can be louder than the mixture.
            elif form["subtype"].startswith("PCM"):
                raise OverflowError(f"{form['format']} cannot hold samples beyond full scale")
        if form["format"] == "WAVEX":
            chosen_form["endian"] = (
                "FILE"  # libsndfile reads it big-endian, but cannot write it so.
            )
        _write(target, samples, rate, chosen_form)

    # A header's length can be wrong, as in MP3, so count. This also finds damage before any work.
    length, whole = 0, True
    for block in blocks(_BLOCK):
        bad = np.flatnonzero(~np.isfinite(block).all(0))
        if len(bad) and not options.interpolate:
            raise ValueError(
                f"sample {length + bad[0] + 1} is NaN or infinite; --interpolate fills such samples"
            )
        length, whole = length + block.shape[1], whole and not len(bad)
    if length == 0:
        raise ValueError("the file holds no samples")
    if not whole:
        samples = np.stack([filled(channel) for channel in next(blocks(length))])
        return Recording.in_memory(samples, rate, 0.0, write)
    return Recording(
        sample_rate=float(rate),
        start=0.0,
        channels=len(range(count)[chosen]),
        length=length,
        dtype=dtype,
        blocks=blocks,
        write=write,
    )
