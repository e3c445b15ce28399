"""One way in for every kind of file."""

import os
from pathlib import Path

from torch_hosst import _checks
from torch_hosst.io import arrays, audio, text
from torch_hosst.io.recording import ReadOptions, Recording

SUFFIXES = frozenset({*audio.SUFFIXES, *arrays.SUFFIXES, *text.SUFFIXES})


def read_recording(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Recording:
    """Open audio, text columns, or a .npy, .npz, .mat or HDF5 file.

    A file that could be read in more than one way raises a ValueError, which names the cause and
    the option that settles it.
    """
    path, options = Path(path), options or ReadOptions()
    if options.sample_rate is not None:
        _checks.positive("--sample-rate", options.sample_rate)
    if path.is_dir():
        raise ValueError("this is a folder; name the files in it")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    suffix = path.suffix.lower()
    if suffix in arrays.SUFFIXES:
        return arrays.read_arrays(path, options)
    if suffix in audio.SUFFIXES or (suffix not in text.SUFFIXES and audio.is_audio(path)):
        return audio.read_audio(path, options)
    return text.read_text(path, options)
