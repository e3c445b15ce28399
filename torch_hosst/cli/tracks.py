"""Fitted modes as a recording's waveforms, a table of tracks, and lines in its picture."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torch_hosst.cli.files import Line
from torch_hosst.io import Recording

if TYPE_CHECKING:
    from torch_hosst.modes.fit.find import Found


class Separated(NamedTuple):
    """What was `found` in each channel of a recording, in a `band` in cycles a sample."""

    recording: Recording
    found: "list[Found]"
    band: tuple[float, float]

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
                hertz = piece.sampled_frequency(self.band)[at] * rate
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
