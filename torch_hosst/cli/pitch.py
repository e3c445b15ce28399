"""`torch-hosst pitch`: each file's pitch as a table, and drawn on its squeezed plane."""

import argparse
import collections
import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_hosst.cli.files import Analysed, Overlay, check_real, for_each_file, say_notes
from torch_hosst.cli.settings import Choice, checked_device
from torch_hosst.functional.banks.framing import next_fast_len
from torch_hosst.functional.filters.trend import SEGMENT
from torch_hosst.io import Recording
from torch_hosst.io.mono import polarities
from torch_hosst.io.outputs import Names, atomic_files
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.layers.stream import Stream
from torch_hosst.pitch.decimate import LEAST_RATE
from torch_hosst.pitch.track import joined
from torch_hosst.pitch.tracker import HIGHEST, LOWEST, Pitch
from torch_hosst.survey.drift import Detrended
from torch_hosst.survey.window import loudest_excerpt

_CHUNK = 60  # seconds
_FEWEST_FRAMES = 10  # of a tone that is worth a note
_MOST_FRAMES = 4000  # in the picture


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--f-min", type=float, default=50.0, metavar="HZ", help="from 30 (default: 50)")
    add("--f-max", type=float, default=1100.0, metavar="HZ", help="up to 2000 (default: 1100)")
    add("--hop-length", "--hop", type=int, help="samples between frames (default: 10 ms)")
    add("--weights", type=Path, metavar="FILE", help="a pitch.npz that fit wrote")
    add("--device", default="cpu", help="such as cuda (default: cpu)")


def _tracker(arguments: argparse.Namespace, sample_rate: float, finer: int = 1) -> Pitch:
    options = {name: getattr(arguments, name) for name in ("f_min", "f_max", "weights")}
    hop = arguments.hop_length and arguments.hop_length * finer
    return Pitch(sample_rate, hop_length=hop, **options).to(arguments.device)


def _one_voice(recording: Recording, f_min: float) -> Recording:
    """The channels' mean, at a sample rate that the tracker takes."""
    check_real(recording)
    rate = recording.sample_rate
    if rate <= 2 * f_min:
        raise ValueError(
            f"a sample rate of {rate:g} Hz cannot hold a pitch of {f_min:g} Hz or more"
        )
    signs = np.ones((1, 1), np.int8)
    if recording.channels > 1:
        signs = polarities(recording.blocks(SEGMENT))
        turned = ", ".join(str(k + 1) for k in np.flatnonzero(signs < 0))
        how = f", with the sign of channel {turned} reversed" if turned else ""
        say_notes([f"the channels are mixed{how}; --channel takes one"])
    mixed = dataclasses.replace(
        recording,
        channels=1,
        blocks=lambda size: ((x * signs).mean(0, keepdims=True) for x in recording.blocks(size)),
    )
    if (finer := math.ceil(LEAST_RATE / rate)) == 1:
        return mixed
    samples = np.fft.irfft(np.fft.rfft(mixed.samples()), finer * mixed.length) * finer
    finer_one = Recording.in_memory(samples, finer * rate, recording.start, recording.write)
    return dataclasses.replace(finer_one, date=recording.date)


def _backdrop(voice: Recording, sung: np.ndarray, device: torch.device) -> Choice:
    """A plane that parts the harmonics of these pitches, and shows the first few."""
    low, high = np.percentile(sung, (10, 99)) if len(sung) else (100, 300)
    rate, sigma, top = voice.sample_rate, float(np.clip(3 / low, 0.02, 0.08)), min(3.5 * high, 3900)
    settings: dict[str, Any] = {"sample_rate": rate, "sigma": sigma, "f_max": top}
    settings["n_fft"] = next_fast_len(rate * max(5 * sigma, 250 / top))
    settings["hop_length"] = max(round(sigma * rate / 5), voice.length // _MOST_FRAMES)
    layer = FSSTN(4, **settings).to(device)
    return Choice(settings, layer, device, top, Detrended(voice), None)


def _beyond_range(arguments: argparse.Namespace, voice: Recording) -> list[str]:
    """A note if the loudest stretch has a pitch that the range leaves out."""
    x, rate = loudest_excerpt(voice.blocks(SEGMENT)), voice.sample_rate
    track = Pitch(rate, f_min=LOWEST, f_max=HIGHEST, weights=arguments.weights)(x)
    found = track.frequency[track.voiced]
    if len(found) < _FEWEST_FRAMES:  # It may be a tone that no range reaches.
        window = torch.hann_window(size := min(len(x), round(rate / 8)))
        power = (
            torch.stft(x, size, max(size // 12, 1), window=window, return_complex=True).abs() ** 2
        )
        peaks, rows = power.max(0)
        is_tone = (peaks > 0.2 * power.sum(0)) & (peaks > 0.01 * peaks.max()) & (rows > 1)
        found = rows[is_tone] * rate / size
    notes = []
    for flag, side, limit, outside in (
        ("--f-max", "above", HIGHEST, found[found > 1.03 * arguments.f_max]),
        ("--f-min", "below", LOWEST, found[found < 0.97 * arguments.f_min]),
    ):
        if len(outside) >= max(_FEWEST_FRAMES, len(found) / 4):
            said = f"there is a tone near {outside.median():.0f} Hz, {side} {flag}"
            notes.append(f"{said}, which can go as far as {limit} Hz")
    return notes


def _track(
    arguments: argparse.Namespace, path: Path, recording: Recording, names: Names
) -> list[Path]:
    voice, device = _one_voice(recording, arguments.f_min), torch.device(arguments.device)
    pitch = _tracker(arguments, voice.sample_rate, voice.length // recording.length)
    stream, blocks = Stream(pitch), voice.blocks(round(_CHUNK * voice.sample_rate))
    parts = [stream.push(torch.from_numpy(block[0]).to(device)) for block in blocks]
    hertz, confidence, voiced = (each.cpu().numpy() for each in joined([*parts, stream.flush()]))
    times = np.arange(len(hertz)) * pitch.hop_length / voice.sample_rate
    median = f", at a median of {np.median(hertz[voiced]):.1f} Hz" if voiced.any() else ""
    print(f"  {voiced.mean():.0%} of {len(hertz):,} frames are voiced{median}", flush=True)
    if voiced.mean() < 0.5:
        say_notes(_beyond_range(arguments, voice))

    analysed = Analysed(path, voice, _backdrop(voice, hertz[voiced], device))
    collections.deque(analysed.pieces(), 0)
    endings = ("_pitch.csv", "_pitch.png")
    stem = names.stem(path, endings)
    table, picture = (names.folder / (stem + ending) for ending in endings)
    with atomic_files() as scratch:
        columns = np.column_stack([times + voice.start, hertz, confidence, voiced])
        header = "time_s,frequency_hz,confidence,voiced"
        np.savetxt(scratch(table), columns, "%.15g,%.7g,%.4f,%d", header=header, comments="")
        line = Overlay(0, 0, times, np.where(voiced, hertz, np.nan), "pitch")
        analysed.save_picture(scratch(picture), [line])
    return [table, picture]


def run(arguments: argparse.Namespace) -> int:
    checked_device(arguments.device)
    _tracker(arguments, LEAST_RATE)  # A wrong flag is named once, before any file is read.
    return for_each_file(arguments, functools.partial(_track, arguments))
