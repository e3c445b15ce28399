"""Where a fitted mode is really several: at pauses, at new attacks and at changes of note."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torch_hosst.modes.fit import constants as tuned
from torch_hosst.modes.fit.constants import KNOTS
from torch_hosst.modes.fit.mode import Mode
from torch_hosst.modes.fit.planes import RATES, maximum_filter
from torch_hosst.modes.fit.splines import middles
from torch_hosst.survey.pulses import runs

_TURNS = 2, 6  # knots that half of a change takes: in a dry recording, and in a room
_SIDE = 6  # times that, to show how things are on one side


def _sides(values: np.ndarray, turn: int) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the values before it and those after it, sorted."""
    windows = np.sort(
        sliding_window_view(np.pad(values, (_SIDE + 1) * turn, "reflect"), _SIDE * turn)
    )
    return windows[: len(values)], windows[(_SIDE + 2) * turn :][: len(values)]


def _steepest(holds: np.ndarray, slope: np.ndarray, turn: int) -> list[int]:
    """One place for each stretch in which a change shows."""
    holds[: 4 * turn] = holds[-4 * turn :] = False
    stretches = runs(maximum_filter(holds[None], 0, turn)[0]).tolist()
    return [start + int(slope[start:stop].argmax()) for start, stop in stretches]


def _attacks(size: np.ndarray, turn: int) -> list[int]:
    before, after = _sides(size, turn)
    soon = np.r_[maximum_filter(size[None], 0, turn)[0, turn:], np.zeros(turn)]
    is_struck = (soon > tuned.ATTACK * before[:, -2]) & (soon > 0.7 * after[:, -1])
    return _steepest(is_struck, np.diff(size, append=size[-1]), turn)


def _steps(frequency: np.ndarray, sigma: int, turn: int) -> list[int]:
    """Where it goes from one steady frequency to another."""
    before, after = _sides(frequency, turn)
    step = np.abs(after[:, _SIDE * turn // 2] - before[:, _SIDE * turn // 2])
    spread = np.maximum(*(side[:, -1 - turn // 2] - side[:, turn // 2] for side in (before, after)))
    least = np.maximum(tuned.CLOSE / 4 / sigma, tuned.LEAST_STEP * np.abs(frequency))
    usual = np.sort(step)[len(step) // 4]  # A frequency that wanders is full of such steps.
    is_step = step > np.maximum(least, tuned.SUDDEN * np.maximum(spread, tuned.SUDDEN * usual))
    return _steepest(is_step, np.abs(np.gradient(frequency)), turn)


def _changes(size: np.ndarray, frequency: np.ndarray, sigma: int) -> list[int]:
    found = _attacks(size, _TURNS[0]) if len(size) > 8 * _TURNS[0] else []
    for turn in (each for each in _TURNS if len(size) > 8 * each):
        steps = _steps(frequency, sigma, turn)
        found += [at for at in steps if all(abs(at - other) > 2 * turn for other in found)]
    return found


def active_intervals(
    mode: Mode, sigma: int, band: tuple[float, float], known: Sequence[int] = ()
) -> list[tuple[int, int]]:
    """The first and last-but-one interval of each part. It is also cut at `known` intervals."""
    size, frequency = np.abs(middles(mode.amplitude)), mode.frequency
    active = size > tuned.SURE * middles(mode.deviation)
    active &= size > tuned.FAINT * maximum_filter(size[None], 0, tuned.NEARBY)[0]
    active &= (frequency > band[0]) & (frequency < band[1])
    # A sweep twice as fast as any that is sought is a fit that has come loose.
    active &= np.abs(np.diff(frequency, prepend=frequency[0])) * KNOTS * sigma < 2 * RATES[-1]
    active[1:-1] |= active[:-2] & active[2:]
    found: list[tuple[int, int]] = []
    for start, stop in runs(active).tolist():
        cuts = [start + at for at in _changes(size[start:stop], frequency[start:stop], sigma)]
        edges = [start]
        for cut in sorted([*cuts, *known]):
            if edges[-1] + KNOTS < cut < stop - KNOTS:
                edges.append(cut)
        found += itertools.pairwise([*edges, stop])
    return found
