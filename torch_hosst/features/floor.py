"""The energy below which a front end fades to zero."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_hosst import _checks

_LOG_SCALE = 0.2  # Brings 60 dB above the floor to about 2.8.
_ABOVE_NOISE = 3.0
_LOWEST = 1e-5  # of the mean energy
_TINY = 1e-18  # for a waveform whose peak is 1


def checked_floor(name: str, floor: float | str) -> float | str:
    if isinstance(floor, str) and floor.strip().isalpha():
        return _checks.one_of(f"{name}, if not a number,", floor, ("noise",))
    return _checks.positive(name, floor)


def compressed(energy: Tensor, floor: Tensor | float) -> Tensor:
    return _LOG_SCALE * torch.log1p(energy / floor)


def noise_floor(energy: Tensor) -> Tensor:
    """`(..., 1, 1)` from `(..., frames, rows)`: a few times the typical cell's energy.

    That is a geometric mean, taken again with the cells far above the first one held down. Unlike
    a median it needs no sort, and its gradient is spread over the cells. Frames that are silent, as
    padding is, or not finite do not count.
    """
    totals = energy.detach().sum(-1, keepdim=True)
    counts = (totals > 0) & totals.isfinite()
    energy = torch.where(counts, energy, 0)
    shares = counts.to(energy.dtype)
    shares = shares / (shares.sum(-2, keepdim=True).clamp(min=1) * energy.shape[-1])

    def mean(values: Tensor) -> Tensor:
        return (values.sum(-1, keepdim=True) * shares).sum(-2, keepdim=True)

    lowest = _LOWEST * mean(energy) + _TINY
    logs = (energy + lowest).log()
    first = mean(logs)
    return _ABOVE_NOISE * (first - mean(_excess(logs, first))).exp()


def _excess(logs: Tensor, first: Tensor) -> Tensor:
    return torch.nn.functional.softplus(logs - first - 2)


def noise_floor_in_pieces(pieces: Callable[[], Iterable[Tensor]]) -> Tensor:
    """`noise_floor` of finite frames that are too many to hold, in three passes."""

    def mean(function: Callable[[Tensor], Tensor]) -> Tensor:
        total = count = torch.zeros((), dtype=torch.float64, device="cpu")
        for energy in pieces():
            counts = energy.sum(-1, keepdim=True) > 0
            sums = function(energy).mean(-1, keepdim=True).where(counts, 0).sum(-2, keepdim=True)
            total, count = total + sums.cpu().double(), count + counts.sum(-2, keepdim=True).cpu()
        return (total / count.clamp(min=1)).to(energy)

    lowest = _LOWEST * mean(lambda energy: energy) + _TINY
    first = mean(lambda energy: (energy + lowest).log())
    excess = mean(lambda energy: _excess((energy + lowest).log(), first))
    return _ABOVE_NOISE * (first - excess).exp()
