"""Resampling each item by a factor of its own, through a table of a windowed sinc."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.devices import block_size
from torch_hosst.functional.filters.kaiser import kaiser_sinc
from torch_hosst.functional.vocoder.batch import places

PHASES = 128  # rows of a table, between which it is interpolated
_REACH, _CUTOFF, _BETA = 32, 0.465, 7.0  # It keeps 85% of the lower band, and stops 70 dB.
_STEPS = 48  # filters in an octave, so that items share them
_AT_ONCE = 2**21, 2**25  # products, on a CPU and elsewhere


def filter_numbers(speeds: np.ndarray) -> np.ndarray:
    """Each item's filter, which is as much longer as it is to be played faster."""
    return np.ceil(_STEPS * np.log2(speeds.clip(1)) - 1e-9).astype(np.int64)


@functools.cache
def table_of(number: int) -> np.ndarray:
    """`(PHASES + 1, taps)`. Tap `taps / 2 - 1` is for the sample at or before the place."""
    stretch = 2 ** (number / _STEPS)
    half = 8 * math.ceil(_REACH * stretch / 8)
    apart = np.arange(1 - half, half + 1) - np.arange(PHASES + 1)[:, None] / PHASES
    # A new thread has none of the caller's modes, whose tensors could not be kept.
    with ThreadPoolExecutor(1) as thread:
        table = thread.submit(
            lambda: kaiser_sinc(torch.from_numpy(apart / stretch), _CUTOFF, _REACH, _BETA).numpy()
        ).result()
    return table / table.sum(-1, keepdims=True)  # An offset comes through exactly.


def resampler(
    x: Tensor, speed: Tensor, values: np.ndarray, lengths: np.ndarray
) -> tuple[Callable[[int, int], Tensor], int]:
    """For `(items, channels, time)`: from a first new sample and a count to those; and a count that
    is not too much at once. Beyond its ends, an item holds its value."""
    numbers, which = np.unique(filter_numbers(values), return_inverse=True)
    taps = table_of(numbers[-1]).shape[1]
    tables = [np.pad(t, ((0, 0), [(taps - t.shape[1]) // 2] * 2)) for t in map(table_of, numbers)]
    table = torch.from_numpy(np.concatenate(tables)).to(x.dtype).to(x.device)
    rows, last = torch.as_tensor(np.stack([which * (PHASES + 1), lengths - 1]), device=x.device)
    offsets = torch.arange(1 - taps // 2, taps // 2 + 1, device=x.device)

    def block(first: int, size: int) -> Tensor:
        whole, fraction = places(torch.arange(first, first + size, device=x.device), speed[:, None])
        phase = (fraction.detach() * PHASES).long().clamp(0, PHASES - 1)
        share, phase = (fraction * PHASES - phase)[..., None], phase + rows[:, None]
        index = (whole[..., None] + offsets).clamp(min=0).minimum(last[:, None, None])
        near = x.gather(-1, index.flatten(1)[:, None].expand(-1, x.shape[1], -1))
        weights = table[phase].lerp(table[phase + 1], share)
        return (torch.unflatten(near, -1, (size, -1)) * weights[:, None]).sum(-1)

    return block, max(block_size(x, *_AT_ONCE) // (x.shape[:2].numel() * taps), 16)
