"""One way in for every kind of file."""

import math
import os
import stat
from collections.abc import Callable
from pathlib import Path

from torch_hosst import _checks
from torch_hosst.io import arrays, audio, edf, media, radio, seismic
from torch_hosst.io.recording import ReadOptions, Recording
from torch_hosst.io.source import Source, as_recording
from torch_hosst.io.text import layout

_Reader = Callable[[Path, ReadOptions], Source]
_READERS: dict[str, _Reader] = {
    **dict.fromkeys(arrays.SUFFIXES, arrays.read_arrays),
    **dict.fromkeys(audio.SUFFIXES, audio.read_audio),
    **dict.fromkeys(edf.SUFFIXES, edf.read_edf),
    **dict.fromkeys(media.SUFFIXES, media.read_media),
    **dict.fromkeys(radio.RAW_SUFFIXES, radio.read_raw),
    **dict.fromkeys(radio.SIGMF_SUFFIXES, radio.read_sigmf),
    **dict.fromkeys(seismic.SUFFIXES, seismic.read_seismic),
    **dict.fromkeys(layout.SUFFIXES, layout.read_text),
}
# What to look for in a folder. A SigMF pair is one recording.
SUFFIXES = frozenset(_READERS) - {".sigmf-data"}


def _by_contents(path: Path) -> _Reader:
    if seismic.is_miniseed(path):
        return seismic.read_seismic
    return audio.read_audio if audio.is_audio(path) else layout.read_text


def read_recording(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Recording:
    """Open audio, text columns, arrays, EDF, BDF, miniSEED, SAC or an I/Q recording.

    A file that could be read in more than one way raises a ValueError, which names the cause and
    the option that settles it. What was assumed is in the result's `notes`.
    """
    path, options = Path(path), options or ReadOptions()
    for flag, value in (("--sample-rate", options.sample_rate), ("--duration", options.duration)):
        if value is not None:
            _checks.positive(flag, value)
    if not math.isfinite(options.start or 0):
        raise ValueError(f"--start must be finite, got {options.start}")
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise ValueError("this is a folder; name the files in it")
    if status.st_size == 0:
        raise ValueError("the file is empty")
    reader = _READERS.get(path.suffix.lower()) or _by_contents(path)
    return as_recording(reader(path, options), options)
