"""Reading a signal as if it were padded, so that no padded copy of the whole is made."""

import functools

import numpy as np
import torch
from numba.extending import register_jitable

from torch_hosst.functional.framing import Framing


@functools.lru_cache(maxsize=8)
def padding_sources(framing: Framing, length: int) -> np.ndarray:
    """The sample that stands at each place before the signal, and then after it; none if zeros."""
    if framing.pad_mode == "constant":
        return np.zeros(0, np.int64)
    steps = torch.arange(framing.margin, device="cpu")
    places = torch.cat([steps - framing.margin, steps + length])
    return framing.source(places, torch.full_like(places, length)).numpy()


@register_jitable
def read_padded(
    out: np.ndarray, item: np.ndarray, start: int, parts: int, margin: int, sources: np.ndarray
) -> None:
    """Fill `out` from sample `start` of an item, which may lie up to `margin` outside it."""
    size, first = len(item), start * parts
    low, high = min(max(-first, 0), len(out)), min(max(size - first, 0), len(out))
    inside, to = item[first + low :], out[low:high]
    for i in range(len(to)):
        to[i] = inside[i]
    for begin, end, base in ((0, low, margin), (high, len(out), margin - size // parts)):
        to = out[begin:end]
        for i in range(len(to)):
            to[i] = 0
        for i in range(begin // parts, end // parts if len(sources) else 0):
            for part in range(parts):
                out[i * parts + part] = item[sources[base + start + i] * parts + part]


def without_padding(padded: np.ndarray, margin: int, sources: np.ndarray) -> np.ndarray:
    """The adjoint of padding, on `(batch, samples, parts)`."""
    if not margin:
        return padded
    inner = padded[:, margin:-margin].copy()
    if len(sources):
        ends = np.concatenate([padded[:, :margin], padded[:, -margin:]], 1)
        np.add.at(inner.swapaxes(0, 1), sources, ends.swapaxes(0, 1))
    return inner
