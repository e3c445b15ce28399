"""Saved transforms: .npz files that NumPy opens too."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst._migrations import old_settings
from torch_hosst.io.archives import write_frames

# A file gets the lowest version that can build its transform again: 2 added wavelets, and 3 the
# adaptive window and squeezing along time.
FORMAT_VERSION = 3
_KEYS = ("tfr", "frequencies", "times", "settings", "format_version")


@dataclasses.dataclass(frozen=True, eq=False)
class SavedTransform:
    """What `torch-hosst transform` wrote.

    Attributes:
        tfr: complex `(freq, frames)`, or `(channels, freq, frames)`.
        frequencies: `(freq,)` in Hz.
        times: `(frames,)` in seconds, on the recording's own clock.
        settings: the arguments that build the transform again, as in `FSSTN(**settings)`.
        transform: which class that is: "FSSTN", "TSSTN" or "WSSTN".
        detrended: for each channel that lost a slow part before the transform, its `channel` from
            0, its `offset` (two numbers if complex), and the `cutoff` in Hz below which drift went
            too, or 0.

    Example:
        >>> import torch_hosst
        >>> saved = load_transform("out/voice.npz")  # doctest: +SKIP
        >>> layer = getattr(torch_hosst, saved.transform)(**saved.settings)  # doctest: +SKIP
    """

    tfr: Tensor
    frequencies: Tensor
    times: Tensor
    settings: dict[str, Any]
    detrended: Sequence[dict[str, Any]] = ()
    transform: str = "FSSTN"


def load_transform(path: str | os.PathLike[str]) -> SavedTransform:
    """Load a .npz file that `torch-hosst transform` wrote, as a `SavedTransform`.

    Example:
        >>> from torch_hosst.plot import plot_plane
        >>> saved = load_transform("out/voice.npz")  # doctest: +SKIP
        >>> plot_plane(saved.tfr, saved.frequencies, saved.times)  # doctest: +SKIP
    """
    if not is_saved_transform(Path(path)):
        Path(path).stat()
        raise ValueError(f"{path} is not a transform saved by torch-hosst, or it is damaged")
    with np.load(path, allow_pickle=False) as file:
        version = int(file["format_version"])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this torch_hosst reads up to "
                f"{FORMAT_VERSION}; upgrade it"
            )
        tfr, frequencies, times = (torch.from_numpy(file[key]) for key in _KEYS[:3])
        settings = json.loads(str(file["settings"]))
        detrended = json.loads(str(file["detrended"])) if "detrended" in file else ()
        kind = str(file.get("transform", "FSSTN"))
    return SavedTransform(
        tfr, frequencies, times, settings | old_settings(settings), detrended, kind
    )


def is_saved_transform(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return {f"{key}.npy" for key in _KEYS} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def write_transform(
    path: Path,
    pieces: Iterable[np.ndarray],
    frequencies: np.ndarray,
    times: np.ndarray,
    settings: dict[str, Any],
    detrended: Sequence[dict[str, Any]] = (),
    transform: str = "FSSTN",
) -> None:
    """Write pieces `(..., freq, frames)` as they come, so that the whole is never in memory."""
    with zipfile.ZipFile(path, "w") as archive:
        write_frames(archive, "tfr", pieces, len(times))
        is_adaptive = isinstance(settings.get("sigma"), str | list | tuple)
        version = 3 if is_adaptive else {"FSSTN": 1, "WSSTN": 2, "TSSTN": 3}[transform]
        small = (frequencies, times, json.dumps(settings), version)
        extra = [("detrended", json.dumps(detrended))] if detrended else []
        if transform != "FSSTN":
            extra.append(("transform", transform))
        for key, value in [*zip(_KEYS[1:], small, strict=True), *extra]:
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                np.save(file, np.asarray(value))
