"""What the fit gives: modes that are held only where they live."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_hosst.modes.fit.constants import FADED, NEARBY, NEGLIGIBLE
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.planes import maximum_filter


class ModeSamples(NamedTuple):
    """A mode at each sample of `span`. All is zero where it is not `active`."""

    span: slice
    wave: np.ndarray
    amplitude: np.ndarray
    frequency: np.ndarray
    active: np.ndarray


def _is_active(amplitude: np.ndarray, step: int) -> np.ndarray:
    """Everywhere but in the faint ends, as far as those hold next to none of the energy."""
    nearby = maximum_filter(amplitude[None, ::step], 0, NEARBY)[0].repeat(step)[: len(amplitude)]
    shares = amplitude / (nearby + 1e-100)
    faint = np.flatnonzero((shares < FADED) & (amplitude > 0))
    faint, active = faint[shares[faint].argsort()], amplitude > 0
    active[faint[np.cumsum(amplitude[faint] ** 2) < NEGLIGIBLE * (amplitude @ amplitude)]] = False
    return active


class FitResult(NamedTuple):
    """One signal's modes in order of mean frequency. Time is in samples.

    Attributes:
        modes: each a list of pieces, which are of the signal over `scale`.
        weights: those that each piece was fitted with.
        band: in which they were sought, in cycles a sample.
        dropouts: where nothing was recorded, so that no mode lives.
        lines: the frequencies of clear lines that the modes leave.
    """

    modes: list[list[Mode]]
    scale: float
    sigma: int
    weights: dict[Mode, np.ndarray]
    band: tuple[float, float]
    dropouts: Sequence[slice] = ()
    lines: Sequence[float] = ()

    def sampled(self, index: int) -> ModeSamples:
        """Where pieces overlap, their waves and amplitudes add up."""
        pieces = self.modes[index]
        first, stop = min(p.span.start for p in pieces), max(p.span.stop for p in pieces)
        wave = np.zeros(stop - first, pieces[0].wave.dtype)
        (amplitude, moment) = np.zeros((2, stop - first))
        for piece in pieces:
            at = slice(piece.span.start - first, piece.span.stop - first)
            size = np.abs(piece.samples(piece.amplitude)) + 1e-30
            wave[at] += piece.wave
            amplitude[at] += size
            moment[at] += size * piece.sampled_frequency(self.band)
        active = _is_active(amplitude, pieces[0].step)
        for hole in self.dropouts:
            active[max(hole.start - first, 0) : max(hole.stop - first, 0)] = False
        frequency, scale = moment * active / (amplitude + 1e-100), active * self.scale
        return ModeSamples(slice(first, stop), wave * scale, amplitude * scale, frequency, active)
