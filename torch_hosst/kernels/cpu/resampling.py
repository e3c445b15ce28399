"""`functional.filters.resampling.resampler`, its slope and its adjoint. This loads numba."""

import functools
import itertools

import numpy as np

from torch_hosst.functional.filters.resampling import PHASES, filter_numbers, table_of
from torch_hosst.kernels.jit import loop
from torch_hosst.kernels.threads import run_tasks

VALUES, SLOPES, ADJOINT = range(3)
_TASK = 2**15  # new samples


@functools.cache
def _table(number: int, dtype: np.dtype) -> np.ndarray:
    """`(PHASES, 2, taps)`: each row, and the step from it to the next."""
    table = table_of(number)
    return np.stack([table[:-1], np.diff(table, axis=0)], 1).astype(dtype)


@loop(fast=True)
def _stretch(
    old: np.ndarray, new: np.ndarray, table: np.ndarray, speed: float, first: int, mode: int
) -> None:
    """The `new` samples from `first` on, and all the `old` ones of the same signal."""
    taps, start = table.shape[2], int(first * speed)
    span = np.zeros(int((first + len(new) - 1) * speed) - start + taps + 1, old.dtype)
    before, last, count = start + 1 - taps // 2, len(old) - 1, np.uint64(taps)
    for k in range(0 if mode == ADJOINT else len(span)):
        span[k] = old[min(max(before + k, 0), last)]
    for n in range(len(new)):
        place = int((first + n) * speed * PHASES)
        share = old.dtype.type((first + n) * speed * PHASES - place)
        # Views would count references, and signed indices would be checked for wrapping round.
        at, phase = np.uint64(place // PHASES - start), np.uint64(place % PHASES)
        total = old.dtype.type(0)
        if mode == VALUES:
            for k in range(count):
                total += span[at + k] * (table[phase, 0, k] + share * table[phase, 1, k])
            new[n] = total
        elif mode == SLOPES:
            for k in range(count):
                total += span[at + k] * table[phase, 1, k]
            new[n] = total * PHASES * (first + n)
        else:
            total = new[n]
            for k in range(count):
                span[at + k] += total * (table[phase, 0, k] + share * table[phase, 1, k])
    for k in range(len(span) if mode == ADJOINT else 0):
        old[min(max(before + k, 0), last)] += span[k]


@loop()
def _some(
    old: np.ndarray,
    new: np.ndarray,
    table: np.ndarray,
    items: np.ndarray,
    speeds: np.ndarray,
    sizes: np.ndarray,
    part: tuple[int, int],
    mode: int,
) -> None:
    for item in items:
        for first in range(part[0], min(part[1], sizes[1, item]), _TASK):
            stop = min(first + _TASK, sizes[1, item])
            for channel in range(old.shape[1]):
                signal, out = old[item, channel, : sizes[0, item]], new[item, channel, first:stop]
                if speeds[item] != 1 or mode == SLOPES:
                    _stretch(signal, out, table, speeds[item], first, mode)
                elif mode == VALUES:
                    out[:] = signal[first:stop]
                else:
                    signal[first:stop] = out


def resample(
    old: np.ndarray, new: np.ndarray, speeds: np.ndarray, sizes: np.ndarray, mode: int
) -> None:
    """Both are `(items, channels, time)`, and `sizes` has their lengths.

    It fills `new` with `VALUES` or their `SLOPES` by the speed, or adds the `ADJOINT` to `old`.
    """
    numbers, count = filter_numbers(speeds), new.shape[-1]
    together, length = max(1, _TASK // new[0].size), count if mode == ADJOINT else _TASK
    tasks = []
    for number in np.unique(numbers).tolist():
        items, table = np.flatnonzero(numbers == number), _table(number, old.dtype)
        for k, first in itertools.product(range(0, len(items), together), range(0, count, length)):
            tasks.append((table, items[k : k + together], speeds, sizes, (first, first + length)))
    run_tasks(lambda: lambda task: _some(old, new, *task, mode), tasks)
