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
_KNOCK = 10  # times the usual frame's peak
_LINE = 0.45  # of a frame's norm, which its peak reaches only if that is a line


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


class MaxPooledPlane:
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


def _has_equal_ratios(axis: np.ndarray) -> bool:
    """Whether the rows are a wavelet transform's, perhaps with their mirror images before them."""
    if len(axis) % 2 == 0 and np.array_equal(axis, -axis[::-1]):
        axis = axis[len(axis) // 2 :]
    if len(axis) < 3 or axis[0] <= 0 or axis[-1] < 1.2 * axis[0]:
        return False
    steps = np.log(axis[1:] / axis[:-1])
    return bool(steps.max() < 1.01 * steps.min())


def _log_axis(ax: Axes, hertz: np.ndarray) -> tuple[Any, Any]:
    """Returns the functions from Hz to the axis, and back."""
    from matplotlib.ticker import LogLocator, NullFormatter

    if (hertz == 0).any():
        raise ValueError("a logarithmic axis has no place for the row at 0 Hz; crop it")
    if hertz[0] > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(
            LogLocator(subs=(1,) if hertz[-1] > 2000 * hertz[0] else (1, 2, 5))
        )
        ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        ax.set_yscale("symlog", linthresh=float(np.abs(hertz).min()), linscale=0.02)
    ax.yaxis.set_major_formatter("{x:g}")
    scale = ax.yaxis.get_transform()
    return lambda values: scale.transform(values.astype(np.float64)), scale.inverted().transform


def _draw_cone(ax: Axes, times: np.ndarray, cone: np.ndarray, edges: list[np.ndarray]) -> None:
    if cone.shape != times.shape:
        raise ValueError(
            f"cone must have an entry for each of {len(times)} frames, got {cone.shape}"
        )
    (low, high), (start, stop) = (axis[[0, -1]] for axis in edges)
    style: Any = {"facecolor": "none", "edgecolor": (1, 1, 1, 0.5), "hatch": "//", "linewidth": 0.6}
    ax.fill_between(times, (-cone).clip(low, high), cone.clip(low, high), **style)
    ax.set(xlim=(start, stop), ylim=(low, high))


def _brightest(size: np.ndarray) -> float:
    """The peak, unless that is a brief event which would hide lines that last."""
    if not size.any():
        return 0.0
    tops = size.max(0)
    usual, norms = np.quantile(tops, 0.9), np.linalg.norm(size / tops.max(), axis=0) * tops.max()
    has_lines = np.median(tops - _LINE * norms) > 0
    return float(2 * usual if has_lines and tops.max() > _KNOCK * usual else tops.max())


def plot_plane(
    tfr: Tensor,
    frequencies: Tensor,
    times: Tensor,
    *,
    ax: Axes | None = None,
    dynamic_range: float = 45.0,
    title: str | None = None,
    log_frequency: bool | None = None,
    cone: Tensor | None = None,
) -> QuadMesh:
    """Draw the magnitude of `(freq, frames)` in dB below its peak, and return the artist.

    Where cells are smaller than pixels, each pixel shows the largest of its cells. Averaging or
    skipping them would make one-row ridges fade or break. If a knock is far louder than lines that
    last, those set the scale.

    Args:
        tfr: complex values or magnitudes.
        frequencies, times: the axes, in Hz and seconds, from the layer that made `tfr`.
        ax: where to draw; pyplot's current axes by default.
        dynamic_range: dB from the darkest colour to the brightest.
        title: shown as plain text.
        log_frequency: use a logarithmic axis. By default, if the rows ascend in equal ratios.
        cone: `(frames,)` in Hz, from `WSSTN.cone`. What lies below it is hatched.

    Example:
        >>> import torch
        >>> from matplotlib.figure import Figure
        >>> from torch_hosst import FSSTN
        >>> fsst, x = FSSTN(2, n_fft=128, sample_rate=1000), torch.sin(torch.arange(1000))
        >>> artist = plot_plane(fsst(x), fsst.frequencies, fsst.times(1000), ax=Figure().subplots())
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
    peak = _brightest(size[axes[0] != 0]) or size.max() or 1.0
    if log_frequency is None:
        log_frequency = _has_equal_ratios(axes[0])
    forth, back = _log_axis(ax, axes[0]) if log_frequency else (np.asarray, np.asarray)
    box, edges, axes[0] = ax.get_window_extent(), [], forth(axes[0])
    for dimension, pixels in enumerate((box.height, box.width)):
        fine = _edges(axes[dimension])
        starts = _group_starts(fine, pixels / _PIXELS_A_CELL)
        size = np.maximum.reduceat(size, starts, dimension)
        edges.append(fine[[*starts, -1]])
    edges[0] = back(edges[0])
    decibels = 20 * np.log10(np.maximum(size / peak, 1e-12))
    mesh = ax.pcolormesh(
        *edges[::-1], decibels, vmin=-dynamic_range, vmax=0, cmap="magma", rasterized=True
    )
    if cone is not None:
        _draw_cone(ax, axes[1], _numpy(cone), edges)
    ax.set(xlabel="time (s)", ylabel="frequency (Hz)")
    if title is not None:
        ax.set_title(title, parse_math=False)
    return mesh
