"""`torch-hosst decompose`: each file's modes in its own format, their ridges, and a picture."""

import argparse
import collections
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.cli.files import Analysed, complain, for_each_file
from torch_hosst.cli.settings import Choice
from torch_hosst.io import Recording
from torch_hosst.io.arrays import write_npz
from torch_hosst.io.audio import write_float_wav
from torch_hosst.io.outputs import Names, atomic_files
from torch_hosst.modes.decompose import check_decomposable, decompose


def _write_ridges(target: Path, times: np.ndarray, ridges: Tensor) -> None:
    channels, modes, _ = ridges.shape
    prefixes = [f"channel_{c + 1}_" if channels > 1 else "" for c in range(channels)]
    header = ["time_s", *(f"{prefix}mode_{k + 1}_hz" for prefix in prefixes for k in range(modes))]
    table = np.column_stack([times, ridges.flatten(0, 1).T.cpu().numpy()])
    formats = ["%.16g", *["%.7g"] * (channels * modes)]
    np.savetxt(target, table, formats, ",", header=",".join(header), comments="")


def _write_part(
    scratch: Callable[[Path], Path], target: Path, recording: Recording, part: Tensor
) -> Path:
    samples, rate = part.cpu().numpy(), recording.sample_rate
    try:
        recording.write(scratch(target), samples)
    except OverflowError as error:
        scratch(target).unlink(missing_ok=True)
        as_sound = recording.is_sound and rate == round(rate) < 2**31
        other = target.with_suffix(".wav" if as_sound else ".npz")
        if as_sound:
            channels = (
                np.concatenate([samples.real, samples.imag]) if part.is_complex() else samples
            )
            write_float_wav(scratch(other), channels, rate)
        else:
            write_npz(scratch(other), samples.squeeze(), rate, recording.start)
        kind = "floating-point WAV" if as_sound else ".npz"
        complain(f"warning: {error}, so this part is written as {kind}", target)
        return other
    return target


def _decompose(
    arguments: argparse.Namespace, path: Path, recording: Recording, choice: Choice, names: Names
) -> list[Path]:
    count = _checks.whole_number("--modes", arguments.modes, 1, choice.layer.spec.rows.count)
    shape = (recording.channels, recording.length)
    check_decomposable(choice.layer, shape, recording.dtype.itemsize, choice.device, count)
    x = torch.from_numpy(choice.steady.recording.samples()).to(choice.device)
    parts = decompose(x, choice.layer, count, arguments.half_width, detrend=False)
    residual = parts.residual
    if choice.steady.removed:
        residual = torch.from_numpy(recording.samples()).to(choice.device) - parts.modes.sum(1)

    suffix = recording.suffix or path.suffix
    labels = [*(f"_mode{k + 1}" for k in range(count)), "_residual"]
    endings = [label + end for label in labels for end in (suffix, ".wav", ".npz")]
    stem = names.stem(path, [*endings, "_ridges.csv", "_modes.png"])
    analysed = Analysed(path, recording, choice)
    collections.deque(analysed.pieces(), 0)
    with atomic_files() as scratch:
        written = [
            _write_part(scratch, names.folder / f"{stem}{label}{suffix}", recording, part)
            for label, part in zip(labels, [*parts.modes.unbind(1), residual], strict=True)
        ]
        ridges, picture = names.folder / f"{stem}_ridges.csv", names.folder / f"{stem}_modes.png"
        _write_ridges(scratch(ridges), analysed.times + recording.start, parts.ridges)
        analysed.save_picture(scratch(picture), parts.ridges)
    return [*written, ridges, picture]


def run(arguments: argparse.Namespace) -> int:
    return for_each_file(arguments, functools.partial(_decompose, arguments))
