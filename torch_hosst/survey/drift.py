"""`--detrend auto`: a recording of any length without its offset and drift."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_hosst.functional.filters.trend import SEGMENT, Trend, find_trends
from torch_hosst.io import Recording
from torch_hosst.io.source import in_blocks, with_neighbours
from torch_hosst.survey.pulses import pulse_period
from torch_hosst.survey.window import BEATS, WIDEST, slow_oscillation

_BLOCK = 2**20  # samples
_MUCH = 0.2  # of the power: a drift that holds less may be rumble, and is not looked at again


class Detrended(NamedTuple):
    """What is left of a recording; what was `removed`, for the saved file; and that in words."""

    recording: Recording
    removed: Sequence[dict[str, Any]] = ()
    notes: Sequence[str] = ()


def _pieces(recording: Recording, trends: Sequence[Trend | None]) -> Iterator[np.ndarray]:
    """Each block is filtered with enough of its neighbours to equal the whole."""
    reach = max(trend.reach for trend in trends if trend)
    for wide, start, size in with_neighbours(recording.blocks(max(_BLOCK, reach)), reach):
        channels = zip(torch.from_numpy(wide), trends, strict=True)
        kept = [trend.remove(x) if trend else x for x, trend in channels]
        yield torch.stack(kept)[:, start : start + size].numpy()


def _trends(recording: Recording, sigma: float, excerpt: torch.Tensor) -> list[Trend | None]:
    """What repeats is no drift, though the window may be too short to resolve it."""
    period = pulse_period(excerpt, sigma) or 0
    trends = find_trends(recording.blocks(SEGMENT), sigma, 1 / max(sigma, BEATS * period))
    cutoff = max(trend.cutoff if trend else 0 for trend in trends)
    widest = min(WIDEST, recording.length / 3)
    if not cutoff or period or 8 * sigma > widest:
        return trends
    is_much = Trend(0, cutoff).remove(excerpt).var() < (1 - _MUCH) * excerpt.var()
    if not is_much or slow_oscillation(excerpt, cutoff):  # A steady line gets a note of its own.
        return trends
    # Low notes, such as a drum's, look like a drift only under a short window.
    slower = find_trends(recording.blocks(SEGMENT), widest, 0.5)
    return [
        trend if wide and wide.cutoff else wide for trend, wide in zip(trends, slower, strict=True)
    ]


def without_trends(recording: Recording, sigma: float, excerpt: torch.Tensor) -> Detrended:
    """For a window of `sigma` samples."""
    trends = _trends(recording, sigma, excerpt)
    if not any(trends):
        return Detrended(recording)
    removed, notes = [], []
    for channel, trend in enumerate(trends):
        if trend is None:
            continue
        cutoff, is_complex = trend.cutoff * recording.sample_rate, recording.dtype.kind == "c"
        offset = trend.offset if is_complex else trend.offset.real
        stored = [offset.real, offset.imag] if is_complex else offset
        removed.append({"channel": channel, "offset": stored, "cutoff": cutoff})
        notes.append(
            f"removed an offset of {offset:.4g}"
            + (f" and the drift below {cutoff:.3g} Hz" if cutoff else "")
            + (f" from channel {channel + 1}" if len(trends) > 1 else "")
        )
    notes[-1] += "; --detrend none keeps that"
    detrended = dataclasses.replace(
        recording, blocks=lambda size: in_blocks(_pieces(recording, trends), size)
    )
    return Detrended(detrended, removed, notes)
