"""One way in for every kind of file."""

import datetime
import math
import os
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.io.formats import (
    arrays,
    audio,
    edf,
    media,
    physionet,
    power,
    radio,
    seismic,
    tdms,
    uff,
)
from torch_hosst.io.formats.containers import HDF5_MARK
from torch_hosst.io.formats.text import layout, lvm, workbook
from torch_hosst.io.formats.text.rows import NotTextError
from torch_hosst.io.recording import ReadOptions, Recording, seconds_or_date
from torch_hosst.io.source import Source, as_recording

_Reader = Callable[[Path, ReadOptions], Source]
_KINDS: dict[str, tuple[_Reader, tuple[str, ...]]] = {
    "WAV, FLAC, Ogg, MP3 and other audio": (audio.read_audio, audio.SUFFIXES),
    "the sound in MP4, WebM and the like": (media.read_media, media.SUFFIXES),
    "columns of text": (layout.read_text, layout.SUFFIXES),
    "Excel and OpenDocument workbooks": (workbook.read_workbook, workbook.SUFFIXES),
    ".npy, .npz, .mat, HDF5": (arrays.read_arrays, arrays.SUFFIXES),
    "TDMS": (tdms.read_tdms, tdms.SUFFIXES),
    "LVM": (lvm.read_lvm, (".lvm",)),
    "EDF, BDF": (edf.read_edf, edf.SUFFIXES),
    "WFDB": (physionet.read_wfdb, physionet.SUFFIXES),
    "UFF": (uff.read_uff, uff.SUFFIXES),
    "COMTRADE": (power.read_comtrade, power.SUFFIXES),
    "miniSEED": (seismic.read_miniseed, seismic.MINISEED_SUFFIXES),
    "SAC": (seismic.read_sac, (".sac",)),
    "SigMF": (radio.read_sigmf, radio.SIGMF_SUFFIXES),
    "I/Q samples named .cf32, .cs16, .cs8 or .cu8": (radio.read_raw, tuple(radio.RAW_TYPES)),
}
_READERS = {suffix: reader for reader, suffixes in _KINDS.values() for suffix in suffixes}
_OTHERS = {
    b"SQLite format": "an SQLite database",
    b"PAR1": "a Parquet table",
    b"ARROW1": "an Arrow table",
}
_ARCHIVES = (b"PK\3\4", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf")
# What to look for in a folder. A SigMF pair is one recording, as is a COMTRADE pair.
SUFFIXES = frozenset(_READERS) - {".sigmf-data", ".cfg"}


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def _reader(path: Path) -> _Reader:
    named = _READERS.get(path.suffix.lower())
    if named not in (None, layout.read_text, lvm.read_lvm):
        assert named is not None
        return named
    if physionet.has_header(path):
        return physionet.read_wfdb
    if lvm.MARK.encode() in (head := _head(path))[:64].replace(b"\0", b""):
        return lvm.read_lvm
    if power.config_of(path):
        return power.read_comtrade
    if uff.is_uff(head):
        return uff.read_uff
    if named:  # LabVIEW can leave out its headers.
        return layout.read_text
    if seismic.is_miniseed(head):
        return seismic.read_miniseed
    if head.startswith(HDF5_MARK):
        return arrays.read_arrays
    return audio.read_audio if audio.is_audio(path) else layout.read_text


def source_files(path: Path) -> list[Path]:
    """Every file on which the reading of this one may depend."""
    if path.suffix.lower() == ".hea" or physionet.has_header(path):
        return physionet.record_files(path)
    pairs = ((".sigmf-meta", ".sigmf-data"), (".cfg", ".dat"), (".CFG", ".DAT"))
    suffixes = next((pair for pair in pairs if path.suffix in pair), ())
    return [each for each in map(path.with_suffix, suffixes) if each.exists()] or [path]


def read_recording(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Recording:
    """Open a file of any kind that the command reads, to be taken piece by piece.

    A file that could be read in more than one way raises a ValueError, which names the cause and
    the option that settles it. What was assumed is in the result's `notes`.

    Example:
        >>> import pathlib, tempfile, numpy
        >>> path = pathlib.Path(tempfile.mkdtemp(), "sensor.npz")
        >>> numpy.savez(path, x=numpy.zeros(2500), sample_rate=500)
        >>> [block.shape for block in read_recording(path).blocks(1000)]
        [(1, 1000), (1, 1000), (1, 500)]
    """
    path, options = Path(path), options or ReadOptions()
    for flag, value in (("--sample-rate", options.sample_rate), ("--duration", options.duration)):
        if value is not None:
            _checks.positive(flag, value)
    if isinstance(options.start, float) and not math.isfinite(options.start):
        raise ValueError(f"--start must be finite, got {options.start}")
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise ValueError("this is a folder; name the files in it")
    if status.st_size == 0:
        raise ValueError("the file is empty")
    try:
        return as_recording(_reader(path)(path, options), options)
    except NotTextError as error:
        if path.suffix.lower() in _READERS and not error.is_binary:
            raise
        head = _head(path)
        kind = next((name for mark, name in _OTHERS.items() if head.startswith(mark)), None)
        cure = "; if it is an archive, unpack it" if head.startswith(_ARCHIVES) else ""
        if path.suffix.lower() in _READERS and not (cure or kind):
            cure = "; if it is text, see --encoding"
        what = f"{kind}, and " if kind else ""
        raise ValueError(
            f"this is {what}not a kind of file that can be read{cure}. "
            "Read it with its own library and "
            "pass the array: to a layer as torch.as_tensor(x), or to the command in a file from "
            f"numpy.savez(name, x=x, sample_rate=rate). The kinds are: {'; '.join(_KINDS)}"
        ) from None


def load(
    path: str | os.PathLike[str],
    *,
    sample_rate: float | None = None,
    column: str | int | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    ignore_times: bool = False,
    interpolate: bool = False,
    key: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    start: float | str | datetime.datetime | None = None,
    duration: float | None = None,
    iq: bool = False,
) -> tuple[Tensor, float]:
    """A recording of any kind that the command reads, as `(channels, time)`, and its sample rate.

    Audio and I/Q come in single precision, and most else in double. Whatever had to be assumed or
    filled in is told as a warning. A file that could be read in two ways raises a ValueError.

    The other arguments are as for `ReadOptions`: the command's reading flags, with underscores.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "rig.csv"
        >>> _ = path.write_text("time (ms),force\\n0,1.5\\n2,1.7\\n4,1.6\\n")
        >>> load(path)
        (tensor([[1.5000, 1.7000, 1.6000]], dtype=torch.float64), 500.0)
    """
    options: dict[str, Any] = {name: value for name, value in locals().items() if name != "path"}
    for name in ("column", "time_column", "key"):
        options[name] = None if options[name] is None else str(options[name])
    if isinstance(start, str):
        options["start"] = seconds_or_date(start)
    recording = read_recording(path, ReadOptions(**options))
    for note in recording.notes:
        _checks.warn(f"{os.fspath(path)}: {note}")
    return torch.from_numpy(recording.samples().copy()), recording.sample_rate
