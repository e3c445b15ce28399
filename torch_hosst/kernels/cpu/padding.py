"""Reading a signal as if it were padded, without a padded copy; and clearing a batch's padding."""

import functools

import numpy as np
import torch
from torch import Tensor

from torch_hosst._checks import per_item
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.kernels.cpu.arguments import FrameLocations
from torch_hosst.kernels.cpu.flow import loop, when
from torch_hosst.kernels.cpu.lanes import Memory, Value
from torch_hosst.kernels.cpu.tiles import copy

_WORTH_A_SLICE = 2**11  # numbers in an item


@functools.lru_cache(maxsize=8)
def padding_sources(framing: Framing, length: int) -> np.ndarray:
    """The sample that stands at each place before the signal, and then after it; none if zeros."""
    if framing.pad_mode == "constant":
        return np.zeros(0, np.int64)
    steps = torch.arange(framing.margin, device="cpu")
    places = torch.cat([steps - framing.margin, steps + length])
    return framing.source(places, torch.full_like(places, length)).numpy()


def read_padded(
    out: Memory, count: Value, where: FrameLocations, item: Value, start: Value
) -> None:
    """`count` samples from `start` of an item, which may lie up to the margin outside it."""
    parts, length = where.parts, where.samples - where.margin * 2
    low, high = (-start).clamp(0, count), (length - start).clamp(0, count)
    samples = where.signal.after(item * length * parts)
    copy(out.after(low * parts), samples.after((start + low) * parts), (high - low) * parts)
    for begin, end, base in ((0, low, where.margin), (high, count, where.margin - length)):
        for i in loop(end, begin):
            for part in loop(parts):
                out.write(i * parts + part, out.splat(0.0).lane(0))
                with when(where.sources.count > 0):
                    out.write(
                        i * parts + part,
                        samples.read(where.sources.read(base + start + i) * parts + part),
                    )


def without_padding(padded: np.ndarray, margin: int, sources: np.ndarray) -> np.ndarray:
    """The adjoint of padding, on `(batch, samples, parts)`."""
    if not margin:
        return padded
    inner = padded[:, margin:-margin].copy()
    if len(sources):
        ends = np.concatenate([padded[:, :margin], padded[:, -margin:]], 1)
        np.add.at(inner.swapaxes(0, 1), sources, ends.swapaxes(0, 1))
    return inner


def mask_padding(x: Tensor, lengths: Tensor | None) -> Tensor | None:
    """A copy with each item's end cleared, which needs no mask. None if the items are small."""
    if lengths is None or x.numel() < _WORTH_A_SLICE * lengths.numel():
        return None
    out, ends = x.clone(), per_item(lengths, x).numpy(force=True)[..., 0]
    varying = [axis for axis, size in enumerate(ends.shape) if size > 1]
    items = np.moveaxis(out.numpy(), varying, range(len(varying)))
    for index, end in np.ndenumerate(ends.squeeze()):
        items[index][..., end:] = 0
    return out
