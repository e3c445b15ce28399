"""What the loops over frames are called with, and how that is handed to compiled code.

An array's field holds NumPy's array on the way in, and a `Table` while the loop is being emitted.
"""

import itertools
from typing import Annotated, Any, NamedTuple

import numpy as np

from torch_hosst.kernels.cpu.lanes import WHOLE, Memory, Table

Reals = Annotated[Any, "real"]
Indices = Annotated[Any, "whole"]


class FrameLocations(NamedTuple):
    """Where frames lie in `signal`, which is `(items, samples - 2 margin, parts)`, flattened."""

    signal: Reals
    n: Any  # samples in a frame
    hop: Any
    per_item: Any
    samples: Any  # of an item, with its padding
    margin: Any
    parts: Any  # 1 if real, 2 if complex
    sources: Indices  # of the padding


class Stage(NamedTuple):
    """A compiled stage and its settings. `planes` is the result, or backward its gradient."""

    address: Any
    planes: Reals
    rows: Any
    span: Any  # the rows of a plane in the tile, with its guards and some to spare
    widths: Indices
    slots: Indices
    nodes: Reals
    sizes: Indices
    reals: Reals


class Span(NamedTuple):
    """The frames `first` to `last`, numbered through the whole batch, and their gradients.

    `by_signal` begins at frame `first`, and counts the padding. An empty gradient is not wanted.
    """

    first: Any
    last: Any
    by_signal: Reals
    by_windows: Reals


class FourierTables(NamedTuple):
    windows: Reals
    pairs: Any  # whether two windows share an FFT
    size: Any  # of the FFT
    passes: Indices
    twiddles: Reals
    chirps: Reals
    rooms: Reals  # a row of scratch for each thread
    shapes: Indices  # of the tables in such a row


class FourierCall(NamedTuple):
    """Row 0 of `counters` counts threads, and the frames claimed. Each thread has a further row."""

    frames: FrameLocations
    stage: Stage
    bank: FourierTables
    span: Span
    counters: Indices


class WaveletTables(NamedTuple):
    """The filters and their layout, and then one thread's scratch."""

    windows: Reals
    levels: Indices
    shape: Indices
    wide: Reals
    stretch: Reals
    smoothed: Reals
    by_smoothed: Reals
    work: Reals
    spectra: Reals
    tile: Reals
    kept: Reals


class WaveletCall(NamedTuple):
    frames: FrameLocations
    stage: Stage
    bank: WaveletTables
    span: Span


class PackedArray(list[int]):
    """An array as compiled code gets it: its address, its rows and their length.

    Those that serve many calls are converted once, to save time on a short clip.
    """

    def __init__(self, array: np.ndarray) -> None:
        super().__init__((array.ctypes.data, len(array), array.size // (len(array) or 1)))
        self.array = array


NOTHING = PackedArray(np.zeros(0))


def packed(group: Any) -> list[int]:
    """Its fields as integers."""
    found: list[int] = []
    for field in group:
        if (kind := type(field)) is PackedArray:
            found += field
        elif kind is np.ndarray:
            found += field.ctypes.data, len(field), field.size // (len(field) or 1)
        elif hasattr(kind, "_fields"):
            found += packed(field)
        else:
            found.append(field)
    return found


def unpacked(group: Any, fields: Memory, real: Any) -> Any:
    """The inverse, in the emitted code."""
    places = itertools.count()

    def taken(kind: Any) -> Any:
        if kind is Any:
            return fields.read(next(places))
        if hasattr(kind, "_fields"):
            return kind(*map(taken, kind.__annotations__.values()))
        memory = fields.pointed_to(next(places), real if kind == Reals else WHOLE)
        return Table(memory, taken(Any), taken(Any))

    return taken(group)
