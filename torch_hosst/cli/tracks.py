"""Fitted modes as a recording's waveforms, a table of tracks, and lines in its picture."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torch_hosst.cli.files import Overlay
from torch_hosst.io import Recording

if TYPE_CHECKING:
    from torch_hosst.modes.fit.result import FitResult


_COLUMNS = (
    *("channel", "mode", "start_s", "end_s", "frequency_hz", "amplitude"),
    *("fundamental", "harmonic"),
)


class Separated(NamedTuple):
    """What was `found` in each channel of a recording."""

    recording: Recording
    found: "list[FitResult]"

    def waves(self, modes: slice) -> np.ndarray:
        """The sum of those modes, `(channels, time)`."""
        out = np.zeros((self.recording.channels, self.recording.length), self.recording.dtype)
        for channel, each in zip(out, self.found, strict=True):
            for mode in map(each.sampled, range(len(each.modes))[modes]):
                channel[mode.span] += mode.wave
        return out

    def _tracks(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]:
        """Channel, mode, and at each knot and the last sample: seconds, Hz and amplitude."""
        rate = self.recording.sample_rate
        for channel, each in enumerate(self.found):
            for k, pieces in enumerate(each.modes):
                mode = each.sampled(k)
                first, last = np.flatnonzero(mode.active)[[0, -1]]
                at = np.r_[first : last : pieces[0].step, last]
                times = (mode.span.start + at) / rate
                yield channel, k, times, mode.frequency[at] * rate, mode.amplitude[at]

    def lines(self) -> list[Overlay]:
        """Without the faint ends of each mode, where its frequency means little."""
        return [
            Overlay(channel, k, times, np.where(size > 0.05 * size.max(), hertz, np.nan))
            for channel, k, times, hertz, size in self._tracks()
        ]

    def write_table(self, target: Path) -> None:
        from torch_hosst.modes.fit.notes import overtones

        stacks = [overtones(each.modes) for each in self.found]
        with target.open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(_COLUMNS)
            for channel, k, times, hertz, size in self._tracks():
                ends = (f"{self.recording.start + time:.16g}" for time in times[[0, -1]])
                means = (f"{np.average(v, weights=size**2 + 1e-300):.7g}" for v in (hertz, size))
                base, number = stacks[channel].get(k, (k, 1))
                table.writerow([channel + 1, k + 1, *ends, *means, base + 1, number])

    def doubts(self) -> list[str]:
        """A sentence, if the modes leave clear lines."""
        worst = max(self.found, key=lambda each: len(each.lines))
        if not worst.lines:
            return []
        rate = self.recording.sample_rate
        places = ", ".join(f"{line * rate:.4g}" for line in worst.lines[:3])
        longer = min(4 * worst.sigma, self.recording.length / 3) / rate
        return [
            f"the residual still holds clear lines, at {places} Hz; try --sigma {longer:.2g}, "
            "or --f-min and --f-max round them"
        ]
