"""The energy below which a front end fades to zero."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.levels import recent

_LOG_SCALE = 0.2  # Brings 60 dB above the floor to about 2.8.
_ABOVE_NOISE = 3.0
_LOWEST = 1e-5  # of the mean energy
_TINY = 1e-18  # for a waveform whose peak is 1
HISTORY = 256  # frames; a power of two
_FAINT = 1e-10  # of the square of a frame's largest sample


def checked_floor(
    name: str, floor: float | str, names: tuple[str, ...] = ("noise", "running")
) -> float | str:
    if isinstance(floor, str) and floor.strip().isalpha():
        return _checks.one_of(f"{name}, if not a number,", floor, names)
    return _checks.positive(name, floor)


def compressed(energy: Tensor, floor: Tensor | float) -> Tensor:
    return _LOG_SCALE * torch.log1p(energy / floor)


def _excess(logs: Tensor, first: Tensor) -> Tensor:
    return torch.nn.functional.softplus(logs - first - 2)


def _floor(mean: Callable[[Callable[[Tensor], Tensor]], Tensor], least: Any) -> tuple[Tensor, Any]:
    """A few times the typical cell's energy; and the least that a cell counts as.

    That is a geometric mean, taken again with the cells far above the first one held down. Unlike
    a median it needs no sort, and its gradient is spread over the cells. `mean` averages a function
    of the energy, and is called three times.
    """
    lowest = _LOWEST * mean(lambda energy: energy) + least
    last: list[Any] = [None, None]

    def logs(energy: Tensor) -> Tensor:
        if energy is not last[0]:
            last[:] = energy, (energy + lowest).log()
        return last[1]

    first = mean(logs)
    return _ABOVE_NOISE * (first - mean(lambda energy: _excess(logs(energy), first))).exp(), lowest


def noise_floor(energy: Tensor, is_linked: bool = False) -> Tensor:
    """`(..., 1, 1)` from `(..., frames, rows)`; if `is_linked`, one for all of the axis before.

    Frames that are silent, as padding is, or not finite do not count.
    """
    totals, over = energy.detach().sum(-1, keepdim=True), (-3, -2) if is_linked else -2
    counts = (totals > 0) & totals.isfinite()
    energy = torch.where(counts, energy, 0)
    shares = counts.to(energy.dtype)
    shares = shares / (shares.sum(over, keepdim=True).clamp(min=1) * energy.shape[-1])

    def mean(function: Callable[[Tensor], Tensor]) -> Tensor:
        return (function(energy).sum(-1, keepdim=True) * shares).sum(over, keepdim=True)

    return _floor(mean, _TINY)[0]


def noise_floor_in_pieces(pieces: Callable[[], Iterable[Tensor]], is_linked: bool) -> Tensor:
    """`noise_floor` of finite frames that are too many to hold, in three passes."""
    over = (-3, -2) if is_linked else -2

    def mean(function: Callable[[Tensor], Tensor]) -> Tensor:
        total = count = torch.zeros((), dtype=torch.float64, device="cpu")
        for energy in pieces():
            counts = energy.sum(-1, keepdim=True) > 0
            sums = function(energy).mean(-1, keepdim=True).where(counts, 0).sum(over, keepdim=True)
            total, count = total + sums.cpu().double(), count + counts.sum(over, keepdim=True).cpu()
        return (total / count.clamp(min=1)).to(energy)

    return _floor(mean, _TINY)[0]


class RunningFloor:
    """`noise_floor` with each of its means taken over the last `HISTORY` frames.

    It takes a signal's frames in any number of calls. `past` has what each frame added to the four
    running sums: its weight, and under that weight its energy, logarithm and excess.
    """

    def __init__(self, is_linked: bool) -> None:
        self.is_linked, self.past = is_linked, list[Tensor]()

    def rescale(self, factor: Tensor) -> None:
        """From now on energies are `factor` times as large."""
        if self.past:
            weight, energy, logs, excess = self.past
            logs = logs + weight * factor.clamp(min=torch.finfo(factor.dtype).tiny).log()
            self.past = [weight, energy * factor, logs, excess]

    def __call__(self, energy: Tensor, peaks: Tensor) -> Tensor:
        """`(..., frames, 1)` from `(..., frames, rows)` and the largest sample in each frame.

        When a sound begins, the window's tail meets it first. Only those samples can tell that such
        a frame is faint.
        """
        level = energy.detach().mean(-1, keepdim=True)
        faint = _FAINT * peaks.square() + 1e4 * torch.finfo(level.dtype).tiny
        energy, level = (torch.where(level.isfinite(), each, 0) for each in (energy, level))
        weight, earlier, self.past = level / (level + faint), self.past, []

        def total(values: Tensor) -> Tensor:
            values, known = values.sum(-3, keepdim=True) if self.is_linked else values, 0
            if earlier:
                known = earlier[0].shape[-2]
                values = torch.cat([earlier[len(self.past)], values], -2)
            self.past.append(values.detach()[..., 1 - HISTORY :, :])
            return recent(values, torch.add, HISTORY)[..., known:, :]

        count = total(weight).clamp(min=_FAINT)

        def mean(function: Callable[[Tensor], Tensor]) -> Tensor:
            return total(function(energy).mean(-1, keepdim=True) * weight) / count

        return torch.maximum(*_floor(mean, faint))
