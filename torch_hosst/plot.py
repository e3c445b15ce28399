"""Pictures of time-frequency planes, with true axes, in which thin ridges survive."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure

__all__ = ["plot_plane"]

_PIXELS_A_CELL = 1.2  # Above 1, so that no cell falls between two pixels.


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, Any]:
    """A figure that needs no display and leaves pyplot's state alone, and its 2-D array of axes."""
    from matplotlib.figure import Figure

    figure = Figure((width, height), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _numpy(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def _edges(centres: np.ndarray) -> np.ndarray:
    centres = centres.astype(np.float64)
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _group_starts(edges: np.ndarray, most: float) -> np.ndarray:
    """Where to cut an axis into groups that each span at least 1 / `most` of it."""
    thinnest, starts = (edges[-1] - edges[0]) / max(most, 1), [0]
    while (start := int(edges.searchsorted(edges[starts[-1]] + thinnest))) < len(edges) - 1:
        starts.append(max(start, starts[-1] + 1))
    if len(starts) > 1 and edges[-1] - edges[starts[-1]] < thinnest * (1 - 1e-9):
        starts.pop()
    return np.array(starts)


class Peaks:
    """A plane of any length, shrunk piece by piece to the largest magnitude in each cell."""

    def __init__(
        self, frequencies: np.ndarray, times: np.ndarray, rows: slice, most: int = 4096
    ) -> None:
        self.rows, self.frequencies = rows, frequencies[rows]
        self.step = math.ceil(len(times) / most)
        count = math.ceil(len(times) / self.step)
        hop = (times[-1] - times[0]) / max(1, len(times) - 1)
        self.times = times[0] + hop * (self.step * np.arange(count) + (self.step - 1) / 2)
        self.values: Tensor | None = None
        self._frames = 0

    def watch(self, pieces: Iterable[Tensor]) -> Iterable[Tensor]:
        """Pass on pieces `(channels, freq, frames)`, taking note of each."""
        for piece in pieces:
            size = piece[:, self.rows].abs().float().cpu().mT
            if self.values is None:
                self.values = size.new_zeros(len(size), len(self.times), size.shape[-1])
            cells = (self._frames + torch.arange(size.shape[1])) // self.step
            self.values.scatter_reduce_(1, cells[:, None].expand_as(size), size, "amax")
            self._frames += size.shape[1]
            yield piece


def plot_plane(
    tfr: Tensor,
    frequencies: Tensor,
    times: Tensor,
    *,
    ax: Axes | None = None,
    dynamic_range: float = 45.0,
    title: str | None = None,
) -> QuadMesh:
    """Draw the magnitude of `(freq, frames)` in dB below its peak, and return the artist.

    Where cells are smaller than pixels, each pixel shows the largest of its cells. Averaging or
    skipping them would make one-row ridges fade or break.

    Args:
        tfr: complex values or magnitudes.
        frequencies, times: the axes, in Hz and seconds, from the layer that made `tfr`.
        ax: where to draw; pyplot's current axes by default.
        dynamic_range: dB from the darkest colour to the brightest.
        title: shown as plain text.
    """
    size = (
        _checks.tensor("tfr", tfr, ("freq", "frames")).detach().abs().nan_to_num(0, 0).cpu().numpy()
    )
    axes = [_numpy(frequencies), _numpy(times)]
    if size.shape != tuple(map(len, axes)):
        raise ValueError(
            f"tfr must be one plane of {len(axes[0])} frequencies by {len(axes[1])} times, "
            f"got shape {size.shape}"
        )
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.gca()
    # A constant offset would otherwise set the scale and hide all else.
    peak = size[axes[0] != 0].max(initial=0) or size.max() or 1.0
    box, edges = ax.get_window_extent(), []
    for dimension, pixels in enumerate((box.height, box.width)):
        fine = _edges(axes[dimension])
        starts = _group_starts(fine, pixels / _PIXELS_A_CELL)
        size = np.maximum.reduceat(size, starts, dimension)
        edges.append(fine[[*starts, -1]])
    decibels = 20 * np.log10(np.maximum(size / peak, 1e-12))
    mesh = ax.pcolormesh(
        *edges[::-1], decibels, vmin=-dynamic_range, vmax=0, cmap="magma", rasterized=True
    )
    ax.set(xlabel="time (s)", ylabel="frequency (Hz)")
    if title is not None:
        ax.set_title(title, parse_math=False)
    return mesh
