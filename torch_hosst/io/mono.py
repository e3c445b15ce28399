"""Mixing channels into one, so that a microphone that was wired backwards cancels nothing."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_OPPOSED = -0.5  # a correlation


def polarities(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """`(channels, 1)`: -1 for each channel that opposes the loudest, and otherwise 1."""
    products: Any = 0.0
    for block in blocks:
        centred = block - block.mean(1, np.result_type(block, float), keepdims=True)
        products = products + (centred @ centred.conj().T).real
    sizes = np.sqrt(np.diag(products))
    is_opposed = products[sizes.argmax()] < _OPPOSED * sizes * sizes.max()
    return np.where(is_opposed, -1, 1).astype(np.int8)[:, None]


def mono(x: Tensor) -> Tensor:
    """`(channels, time)` to `(time,)`."""
    return x[0] if len(x) == 1 else (x * torch.from_numpy(polarities([x.numpy()]))).mean(0)
