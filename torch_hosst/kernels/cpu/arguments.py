"""What the loops over frames are called with. Each array's annotation gives its numba type."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types

Row = Annotated[np.ndarray, "real", 1]
Table = Annotated[np.ndarray, "real", 2]
Indices = Annotated[np.ndarray, "whole", 1]
IndexTable = Annotated[np.ndarray, "whole", 2]


class Frames(NamedTuple):
    """Where frames lie in `signal`, which is `(items, samples - 2 margin, parts)`, flattened."""

    signal: Row
    n: int  # samples in a frame
    hop: int
    per_item: int
    samples: int  # of an item, with its padding
    margin: int
    parts: int  # 1 if real, 2 if complex
    sources: Indices  # of the padding


class Stage(NamedTuple):
    """A compiled stage and its settings. `planes` is the result, or backward its gradient."""

    address: int
    backward: int
    planes: Table
    rows: int
    widths: IndexTable
    slots: IndexTable
    nodes: Row
    sizes: Indices
    reals: Row


class Span(NamedTuple):
    """The frames `first` to `last`, numbered through the whole batch, and their gradients.

    `by_signal` begins at frame `first`, and counts the padding. An empty gradient is not wanted.
    """

    first: int
    last: int
    by_signal: Row
    by_windows: Table


class FourierBank(NamedTuple):
    windows: Table
    pairs: int  # whether two windows share an FFT
    size: int  # of the FFT
    passes: IndexTable
    twiddles: Row
    chirps: Row
    rooms: Table  # a row of scratch for each thread
    shapes: IndexTable  # of the tables in such a row


class FourierCall(NamedTuple):
    """Row 0 of `counters` counts threads, and the frames claimed. Each thread has a further row."""

    frames: Frames
    stage: Stage
    bank: FourierBank
    span: Span
    counters: IndexTable


class WaveletBank(NamedTuple):
    """The filters and their layout, and then one thread's scratch."""

    windows: Table
    levels: IndexTable
    shape: Indices
    wide: Table
    stretch: Row
    smoothed: Table
    by_smoothed: Table
    work: Row
    spectra: Table
    tile: Table
    kept: Row


def numba_type(kind: Any, real: Any) -> Any:
    if kind is int:
        return types.int64
    if hasattr(kind, "_fields"):
        fields = [numba_type(each, real) for each in kind.__annotations__.values()]
        return types.NamedTuple(fields, kind)
    element, axes = kind.__metadata__
    return types.Array(real if element == "real" else types.int64, axes, "C")
