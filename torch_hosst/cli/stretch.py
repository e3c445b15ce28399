"""`torch-hosst stretch`: each file faster, slower, higher or lower, in its own format."""

import argparse
import functools
from pathlib import Path
from typing import Any

import torch

from torch_hosst.cli.files import check_real, for_each_file, own_endings, write_like
from torch_hosst.cli.settings import checked_device
from torch_hosst.io import Recording
from torch_hosst.io.outputs import Names, atomic_files, source_mark
from torch_hosst.vocoder.stretch import RATES, SEMITONES, pitch_shift, time_stretch


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rate", type=float, metavar="R", help="0.25 to 4; above 1 is faster")
    add("--semitones", type=float, metavar="N", help="-24 to 24; above 0 is higher")
    add("--keep-formants", action="store_true", help="leave a voice's timbre where it was")
    add("--sigma", type=float, metavar="SECONDS", help="the window's width (default: chosen)")
    add("--device", default="cpu", help="such as cuda (default: cpu)")


def _stretch(
    arguments: argparse.Namespace, path: Path, recording: Recording, names: Names
) -> list[Path]:
    check_real(recording)
    x = torch.from_numpy(recording.samples()).to(arguments.device)
    options: dict[str, Any] = {"sample_rate": recording.sample_rate, "sigma": arguments.sigma}
    if arguments.semitones is not None:
        keep = arguments.keep_formants
        x = pitch_shift(x, arguments.semitones, keep_formants=keep, link_channels=True, **options)
    if arguments.rate is not None:
        x = time_stretch(x, arguments.rate, link_channels=True, **options)[0]
    endings = own_endings(path, recording, "_stretched")
    target = names.folder / (names.stem(path, endings) + endings[0])
    with atomic_files() as scratch:
        scratch(names.note_for(target)).write_text(source_mark(path))
        return [write_like(recording, x.cpu().numpy(), target, scratch)]


def run(arguments: argparse.Namespace) -> int:
    if arguments.rate is None and arguments.semitones is None:
        raise ValueError("give --rate, --semitones or both")
    if arguments.keep_formants and arguments.semitones is None:
        raise ValueError("--keep-formants is for a shift; give --semitones too")
    for name, (low, high) in (("rate", RATES), ("semitones", SEMITONES)):
        if (value := getattr(arguments, name)) is not None and not low <= value <= high:
            raise ValueError(f"--{name} must be from {low:g} to {high:g}, got {value:g}")
    checked_device(arguments.device)
    return for_each_file(arguments, functools.partial(_stretch, arguments))
