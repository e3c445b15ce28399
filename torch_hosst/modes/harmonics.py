"""How well each row of a plane would do as the fundamental of a stack of harmonics."""

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.devices import on_device

_SPREAD = 0.02  # of its frequency, by which an overtone may miss
_FLOOR = 0.3  # of the frame's peak: an overtone this strong doubles the score


def _strongest_near(size: Tensor, hertz: np.ndarray, at: np.ndarray, reach: np.ndarray) -> Tensor:
    """For each frequency `at`, the largest of `(..., rows)` within `reach` of it; or zero."""
    low, high = hertz.searchsorted(at - reach), hertz.searchsorted(at + reach, "right")
    found = size.new_zeros(*size.shape[:-1], len(at))
    for step in range(int((high - low).max())):
        index = on_device(np.minimum(low + step, high - 1).clip(0), size, torch.int64)
        found = found.maximum(size.index_select(-1, index))
    return found * on_device(low < high, size)


def salience(size: Tensor, hertz: np.ndarray, band: slice, harmonics: int) -> Tensor:
    """`(items, frames, rows in band)`, with a peak of 1: a row's size, raised by its overtones.

    A sum over harmonics would credit half the true frequency with every second one. In a product, a
    row that is empty itself stays low, however strong its multiples are.
    """
    in_band, spacing = hertz[band], np.gradient(hertz)[band] if len(hertz) > 1 else 0.0
    floor = _FLOOR * size.amax(-1, keepdim=True) + 1e-30
    scores = size[..., band].contiguous()
    for k in range(2, harmonics + 1):
        reach = k * np.maximum(0.6 * spacing, _SPREAD * np.abs(in_band))
        scores = scores * (1 + _strongest_near(size, hertz, k * in_band, reach) / floor)
    return scores / scores.amax((1, 2), keepdim=True).clamp(min=1e-30)
