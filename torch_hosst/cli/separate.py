"""`torch-hosst decompose` without `--modes`: as many modes as there are, each where it lives."""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from torch_hosst import _checks
from torch_hosst.cli.files import Line
from torch_hosst.cli.settings import Choice
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.separation.separate import search_band

if TYPE_CHECKING:
    from torch_hosst.separation.item import Found

_BYTES_A_SAMPLE = 600  # of working memory


class Separated:
    """The modes of each channel of a recording."""

    def __init__(self, choice: Choice, arguments: argparse.Namespace) -> None:
        from tqdm import tqdm

        from torch_hosst.separation.item import find_modes
        from torch_hosst.separation.octaves import find_by_octaves

        self.recording = recording = choice.steady.recording
        rate, cure = (
            recording.sample_rate,
            "take a part with --start and --duration, or give --modes",
        )
        size = _BYTES_A_SAMPLE * recording.length
        _checks.fits_in_memory(size, torch.device("cpu"), "separating this recording", cure)
        band = search_band(arguments.f_min, arguments.f_max, rate, recording.dtype.kind == "c")
        sigma, detrends = arguments.sigma and arguments.sigma * rate, arguments.detrend == "auto"
        self.found: list[Found] = []
        form = "separating: {percentage:3.0f}%|{bar}| {elapsed}"
        with tqdm(total=recording.channels, bar_format=form, delay=1, leave=False) as bar:

            def tell(share: float) -> None:
                bar.update(len(self.found) + share - bar.n)

            for x in recording.samples():
                if isinstance(choice.layer, WSSTN):
                    found = find_by_octaves(x, choice.layer, band, None, tell, detrends)
                else:
                    found = find_modes(x, band, sigma, None, tell, detrends)
                self.found.append(found)
        self.most = max(len(each.modes) for each in self.found)

    def waves(self, modes: slice) -> np.ndarray:
        """The sum of those modes, `(channels, time)`."""
        out = np.zeros((self.recording.channels, self.recording.length), self.recording.dtype)
        for channel, each in zip(out, self.found, strict=True):
            for (piece,) in each.modes[modes]:
                channel[piece.span] += piece.wave * each.scale
        return out

    def _tracks(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]:
        """Channel, mode, and at each knot and the last sample: seconds, Hz and amplitude."""
        rate = self.recording.sample_rate
        for channel, each in enumerate(self.found):
            for k, (piece,) in enumerate(each.modes):
                at = np.r_[0 : piece.length - 1 : piece.step, piece.length - 1]
                hertz = piece.samples(piece.phase, True)[at] * rate / (2 * np.pi)
                size = np.abs(piece.samples(piece.amplitude)[at]) * each.scale
                yield channel, k, (piece.span.start + at) / rate, hertz, size

    def lines(self) -> list[Line]:
        """Without the faint ends of each mode, where its frequency means little."""
        return [
            Line(channel, k, times, np.where(size > 0.05 * size.max(), hertz, np.nan))
            for channel, k, times, hertz, size in self._tracks()
        ]

    def write_table(self, target: Path) -> None:
        with target.open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(["channel", "mode", "start_s", "end_s", "frequency_hz", "amplitude"])
            for channel, k, times, hertz, size in self._tracks():
                ends = (f"{self.recording.start + time:.16g}" for time in times[[0, -1]])
                means = (np.average(v, weights=size**2 + 1e-300) for v in (hertz, size))
                table.writerow([channel + 1, k + 1, *ends, *(f"{mean:.7g}" for mean in means)])
