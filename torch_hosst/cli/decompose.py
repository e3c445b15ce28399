"""`torch-hosst decompose`: each file's modes in its own format, their ridges, and a picture."""

import argparse
import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.cli.files import (
    Analysed,
    Overlay,
    analyse_each_file,
    own_endings,
    say_notes,
    write_like,
)
from torch_hosst.cli.settings import Choice
from torch_hosst.cli.tracks import Separated
from torch_hosst.io import Recording
from torch_hosst.io.outputs import Names, atomic_files
from torch_hosst.layers.tsstn import TSSTN
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.modes.decompose import check_decomposable, decompose
from torch_hosst.modes.separate import check_separable, fit_each
from torch_hosst.survey.window import search_band

MOST_FILES = 12  # modes that get a file each unasked


def _write_ridges(target: Path, times: np.ndarray, ridges: Tensor) -> None:
    channels, modes, _ = ridges.shape
    prefixes = [f"channel_{c + 1}_" if channels > 1 else "" for c in range(channels)]
    header = ["time_s", *(f"{prefix}mode_{k + 1}_hz" for prefix in prefixes for k in range(modes))]
    table = np.column_stack([times, ridges.flatten(0, 1).T.cpu().numpy()])
    formats = ["%.16g", *["%.7g"] * (channels * modes)]
    np.savetxt(target, table, formats, ",", header=",".join(header), comments="")


def _save(
    analysed: Analysed,
    names: Names,
    labels: Sequence[str],
    parts: Iterable[np.ndarray],
    table: tuple[str, Callable[[Path], None]],
    lines: Sequence[Overlay],
) -> list[Path]:
    """Write each labelled part, then the residual, the table and the picture; all or none."""
    path, recording = analysed.path, analysed.recording
    endings = [own_endings(path, recording, label) for label in (*labels, "_residual")]
    stem = names.stem(path, [*itertools.chain(*endings), table[0], "_modes.png"])
    collections.deque(analysed.pieces(), 0)
    residual, written = recording.samples().copy(), []
    with atomic_files() as scratch:
        for own, part in zip(endings, itertools.chain(parts, [residual]), strict=True):
            written.append(write_like(recording, part, names.folder / (stem + own[0]), scratch))
            residual -= part
        written += [names.folder / f"{stem}{ending}" for ending in (table[0], "_modes.png")]
        table[1](scratch(written[-2]))
        analysed.save_picture(scratch(written[-1]), lines)
    return written


def _showing(choice: Choice, hertz: Tensor) -> Choice:
    """With a picture that is high enough for these modes."""
    return choice._replace(busy_band=max(choice.busy_band, 1.1 * float(hertz.max())))


def _along_ridges(
    arguments: argparse.Namespace, path: Path, recording: Recording, choice: Choice, names: Names
) -> list[Path]:
    assert not isinstance(choice.layer, TSSTN)
    count = _checks.whole_number("--modes", arguments.modes, 1, len(choice.layer.frequencies))
    shape = (recording.channels, recording.length)
    check_decomposable(choice.layer, shape, recording.dtype.itemsize, choice.device, count)
    x = torch.from_numpy(choice.detrended.recording.samples()).to(choice.device)
    options = {"harmonics": arguments.harmonics, "f_min": arguments.f_min, "f_max": arguments.f_max}
    parts = decompose(x, choice.layer, count, arguments.half_width, detrend=False, **options)
    analysed = Analysed(path, recording, _showing(choice, parts.ridges.abs().median(-1).values))
    ridges = parts.ridges.cpu().numpy()
    table = functools.partial(
        _write_ridges, times=analysed.times + recording.start, ridges=parts.ridges
    )
    lines = [Overlay(c, k, analysed.times, ridges[c, k]) for c, k in np.ndindex(ridges.shape[:2])]
    labels = [f"_mode{k + 1}" for k in range(count)]
    modes = parts.modes.cpu().numpy().swapaxes(0, 1)
    return _save(analysed, names, labels, modes, ("_ridges.csv", table), lines)


def _separate(
    arguments: argparse.Namespace, path: Path, recording: Recording, choice: Choice, names: Names
) -> list[Path]:
    from tqdm import tqdm

    rate = recording.sample_rate
    check_separable(recording.length, "take a part with --start and --duration, or give --modes")
    band = search_band(arguments.f_min, arguments.f_max, rate, recording.dtype.kind == "c")
    sigma = arguments.sigma * rate if isinstance(arguments.sigma, float) else None
    form = "separating: {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=recording.channels, bar_format=form, delay=1, leave=False) as bar:
        found = fit_each(
            recording.samples(),
            band,
            choice.layer if isinstance(choice.layer, WSSTN) else sigma,
            detrend=arguments.detrend == "auto",
            progress=lambda done: bar.update(done - bar.n),
        )
    separated, most = Separated(recording, found), max(len(each.modes) for each in found)
    groups = {f"_mode{k + 1}": slice(k, k + 1) for k in range(most)}
    said = f"  modes found: {', '.join(str(len(each.modes)) for each in found)}"
    widths = (f"{each.sigma / rate:.3g}" for each in found)
    said += f", under a sigma of {'at most ' if arguments.wavelet else ''}{', '.join(widths)} s"
    if most > MOST_FILES and not arguments.write_all:
        groups = {"_modes": slice(None)}
        said += "; their sum is written, and --write-all gives each a file"
    print(said, flush=True)
    say_notes(separated.doubts())
    parts, table = map(separated.waves, groups.values()), ("_tracks.csv", separated.write_table)
    return _save(
        Analysed(path, recording, choice), names, list(groups), parts, table, separated.lines()
    )


def run(arguments: argparse.Namespace) -> int:
    _checks.whole_number("--harmonics", arguments.harmonics, 1)
    if arguments.modes is None and (arguments.harmonics > 1 or arguments.half_width is not None):
        raise ValueError("--harmonics and --half-width are for ridges; give --modes too")
    work = _separate if arguments.modes is None else _along_ridges
    return analyse_each_file(arguments, functools.partial(work, arguments))
