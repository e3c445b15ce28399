"""`torch-hosst transform`: a .npz and a picture for each file."""

import argparse
import shutil
from pathlib import Path

import numpy as np

from torch_hosst._checks import format_bytes
from torch_hosst.cli.files import Analysed, analyse_each_file
from torch_hosst.cli.settings import Choice
from torch_hosst.io import Recording
from torch_hosst.io.outputs import Names, atomic_files
from torch_hosst.io.transforms import is_saved_transform, write_transform
from torch_hosst.layers.wsstn import WSSTN

_LARGEST_RESULT = 50e9  # bytes


def _check_room(recording: Recording, choice: Choice, folder: Path) -> None:
    layer = choice.layer
    cells = (
        recording.channels * len(layer.frequencies) * layer.framing.frame_count(recording.length)
    )
    size = cells * np.result_type(recording.dtype, np.complex64).itemsize
    free = shutil.disk_usage(
        next(p for p in (folder, *folder.absolute().parents) if p.exists())
    ).free
    if size > min(free, _LARGEST_RESULT):
        limit = "{} are free" if size > free else "the limit is {}"
        limit = limit.format(format_bytes(min(free, _LARGEST_RESULT)))
        finer = "--voices" if isinstance(layer, WSSTN) else f"--n-fft (now {layer.n_fft})"
        raise ValueError(
            f"the result would take {format_bytes(size)} and {limit}; raise --hop-length (now "
            f"{layer.hop_length}), or lower {finer} or --f-max"
        )


def _transform(path: Path, recording: Recording, choice: Choice, names: Names) -> list[Path]:
    _check_room(recording, choice, names.folder)
    stem = names.stem(
        path, (".npz", ".png"), lambda p: p.suffix == ".npz" and not is_saved_transform(p)
    )
    arrays, picture = names.folder / f"{stem}.npz", names.folder / f"{stem}.png"
    analysed = Analysed(path, recording, choice)
    pieces = (piece.squeeze(0).cpu().numpy() for piece in analysed.pieces())
    with atomic_files() as scratch:
        times = analysed.times + recording.start
        made = choice.settings, choice.detrended.removed, type(choice.layer).__name__
        write_transform(scratch(arrays), pieces, analysed.frequencies, times, *made)
        analysed.save_picture(scratch(picture))
    return [arrays, picture]


def run(arguments: argparse.Namespace) -> int:
    return analyse_each_file(arguments, _transform)
