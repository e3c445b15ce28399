"""What the commands that work through files share."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.cli.settings import Choice, choose_settings
from torch_hosst.cli.time_axis import TimeAxis
from torch_hosst.io import ReadOptions, Recording, read_recording
from torch_hosst.io.formats.arrays import write_npz
from torch_hosst.io.formats.audio import write_float_wav
from torch_hosst.io.outputs import Names, printable, source_mark
from torch_hosst.layers.stream import streamed
from torch_hosst.layers.tsstn import TSSTN
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.plot import MaxPooledPlane, new_figure, plot_plane

USER_ERRORS = (ValueError, OSError, MemoryError, ImportError)
MOST_PANELS = 8
_COLOURS = ("cyan", "lime", "white", "deepskyblue")
_CHUNK_CELLS = 2**21


def complain(problem: object, about: Path | None = None) -> None:
    if isinstance(problem, OSError) and problem.strerror:
        about, problem = problem.filename or about, problem.strerror
    if isinstance(problem, MemoryError) and "; " not in str(problem):
        problem = "there was not enough memory; take a part with --start and --duration"
    text = " ".join(str(problem).split())
    print(
        printable(f"torch-hosst: {about}: {text}" if about else f"torch-hosst: {text}"),
        file=sys.stderr,
    )


def say_notes(notes: Sequence[str]) -> None:
    for note in notes:
        print(printable(f"  note: {note}"), flush=True)


def for_each_file(
    arguments: argparse.Namespace, work: Callable[[Path, Recording, Names], list[Path]]
) -> int:
    """A file that fails is reported and does not stop the others."""
    if arguments.out.exists() and not arguments.out.is_dir():
        raise ValueError(f"--out {arguments.out} is a file, not a folder")
    names, status = Names(arguments.out, arguments.files), 0
    for path in arguments.files:
        try:
            recording = read_recording(path, ReadOptions.from_flags(arguments))
            size = f"{recording.length:,} samples at {recording.sample_rate:g} Hz"
            channels = f"{recording.channels} channels of " if recording.channels > 1 else ""
            print(printable(f"{path}: {channels}{size}"))
            say_notes(recording.notes)
            for written in work(path, recording, names):
                print(printable(f"  wrote {written}"))
        except USER_ERRORS as error:
            complain(error, path)
            status = 1
        except RuntimeError as error:
            if not _checks.is_out_of_memory(error):
                raise
            complain(MemoryError(), path)
            status = 1
    return status


def analyse_each_file(
    arguments: argparse.Namespace, work: Callable[[Path, Recording, Choice, Names], list[Path]]
) -> int:
    """`for_each_file`, with the settings of a transform chosen and printed."""

    def analyse(path: Path, recording: Recording, names: Names) -> list[Path]:
        choice = choose_settings(recording, arguments)
        say_notes(choice.detrended.notes)
        print(f"  {choice.flags()}", flush=True)
        return work(path, recording, choice, names)

    return for_each_file(arguments, analyse)


def check_real(recording: Recording) -> None:
    if recording.dtype.kind == "c":
        raise ValueError("this command takes real signals, and this one is complex")


def own_endings(path: Path, recording: Recording, label: str) -> list[str]:
    """The ending of a result in the recording's own format, then those that it may fall back on."""
    return [label + end for end in (recording.suffix or path.suffix, ".wav", ".npz")]


def write_like(
    recording: Recording, samples: np.ndarray, target: Path, scratch: Callable[[Path], Path]
) -> Path:
    """In the recording's format, or with a warning in one that can hold the samples."""
    rate = recording.sample_rate
    try:
        recording.write(scratch(target), samples)
    except OverflowError as error:
        scratch(target).unlink(missing_ok=True)
        as_sound = recording.is_sound and rate == round(rate) < 2**31
        other = target.with_suffix(".wav" if as_sound else ".npz")
        if as_sound:
            parts = [samples.real, samples.imag] if np.iscomplexobj(samples) else [samples]
            write_float_wav(scratch(other), np.concatenate(parts), rate)
        else:
            write_npz(scratch(other), samples.squeeze(), rate, recording.start)
        kind = "floating-point WAV" if as_sound else ".npz"
        complain(f"warning: {error}, so this part is written as {kind}", target)
        return other
    return target


class Overlay(NamedTuple):
    """A mode's course, in seconds from the first sample and in Hz."""

    channel: int
    mode: int
    times: np.ndarray
    hertz: np.ndarray
    name: str = ""


class Analysed:
    """A recording's plane, made piece by piece, and its picture."""

    def __init__(self, path: Path, recording: Recording, choice: Choice) -> None:
        self.path, self.recording, self.choice = path, recording, choice
        self.frequencies = choice.layer.axis.original.numpy()
        self.times = choice.layer.framing.times(recording.length).numpy()
        shown = np.flatnonzero(np.abs(self.frequencies) <= choice.busy_band)
        rows = slice(shown[0], shown[-1] + 1) if len(shown) > 1 else slice(None)
        cells = 2**23 // (recording.channels * len(self.frequencies[rows]))
        self.peaks = MaxPooledPlane(self.frequencies, self.times, rows, min(4096, max(256, cells)))

    def pieces(self) -> Iterator[Tensor]:
        """`(channels, freq, frames)`, with a progress bar if it takes a while."""
        yield from self.peaks.watch(streamed(self.choice.layer, self._chunks()))

    def _chunks(self) -> Iterator[Tensor]:
        from tqdm import tqdm

        layer, recording = self.choice.layer, self.choice.detrended.recording
        frames = max(1, _CHUNK_CELLS // (recording.channels * len(self.frequencies)))
        with tqdm(
            total=recording.length, unit=" samples", unit_scale=True, delay=1, leave=False
        ) as bar:
            for block in recording.blocks(min(frames * layer.hop_length, _CHUNK_CELLS)):
                yield torch.from_numpy(block).to(self.choice.device)
                bar.update(block.shape[1])

    def save_picture(self, target: Path, lines: Sequence[Overlay] = ()) -> None:
        """Call after `pieces` has been run through."""
        assert self.peaks.values is not None
        layer = self.choice.layer
        planes, start = self.peaks.values[:MOST_PANELS].mT, self.recording.start
        height = 6.0 if len(planes) == 1 else 3.5 * len(planes)
        figure, axes = new_figure(13, height, len(planes), sharex=True)
        axis = TimeAxis.of(start, self.recording.date, float(self.times[-1]))
        frequencies, times = map(
            torch.from_numpy, (self.peaks.frequencies, axis.at(self.peaks.times))
        )
        cone = None
        if isinstance(layer, WSSTN):
            hertz = layer.cone(self.recording.length).cpu().numpy()
            cone = torch.from_numpy(np.interp(self.peaks.times, self.times, hertz))
        for channel, (plane, ax) in enumerate(zip(planes, axes[:, 0], strict=True)):
            title = f"{printable(self.path.name)}, {layer.estimator} order {layer.order}"
            if isinstance(layer, TSSTN):
                title += " along time"
            if self.recording.channels > 1:
                title += f", channel {channel + 1} of {self.recording.channels}"
            mesh = plot_plane(plane, frequencies, times, ax=ax, title=title, cone=cone)
            figure.colorbar(mesh, ax=ax, label="dB", pad=0.01)
            axis.label(ax)
            overlays = [line for line in lines if line.channel == channel]
            ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # A line may leave the zoom.
            for line in overlays:
                colour = _COLOURS[line.mode % len(_COLOURS)]
                label = line.name or f"mode {line.mode + 1}"
                ax.plot(axis.at(line.times), line.hertz, colour, linewidth=0.8, label=label)
            if 0 < len(overlays) <= 2 * len(_COLOURS):
                ax.legend(loc="upper right", facecolor="0.3", labelcolor="white")
        figure.savefig(target, format="png", metadata={"Source": source_mark(self.path)})
