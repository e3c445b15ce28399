"""The energy below which a front end fades to zero."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.channels import TINY, typical_energy
from torch_hosst.functional.levels import magnitudes, recent

HISTORY = 256  # frames; a power of two
_FAINT = 1e-10  # of the square of a frame's largest sample


def checked_floor(
    name: str, floor: float | str, names: tuple[str, ...] = ("noise", "running")
) -> float | str:
    if isinstance(floor, str) and floor.strip().isalpha():
        return _checks.one_of(f"{name}, if not a number,", floor, names)
    return _checks.positive(name, floor)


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

    return typical_energy(mean, TINY)[0]


class RunningFloor:
    """`noise_floor` with each of its means taken over the last `HISTORY` frames.

    It takes a signal's frames in any number of calls. `past` has what each frame added to the four
    running sums: its weight, and under that weight its energy, logarithm and excess.
    """

    def __init__(self, is_linked: bool) -> None:
        self.is_linked = is_linked
        self.past: list[Tensor] = []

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

        return torch.maximum(*typical_energy(mean, faint))


def frame_peaks(padded: Tensor, framing: Framing, is_linked: bool) -> Tensor:
    """`(..., frames, 1)`: the largest sample of each frame, in the whole hops that end with it."""
    size, hop = min(framing.hop_length, framing.n_fft), framing.hop_length
    hops, rest = divmod(framing.n_fft, size)
    peaks = magnitudes(padded)[..., rest:].unfold(-1, size, hop).amax(-1, keepdim=True)
    peaks = peaks.amax(-3, keepdim=True) if is_linked else peaks
    return recent(peaks, torch.maximum, hops)[..., hops - 1 :, :]


def offset_block(framing: Framing) -> int:
    """The samples in a block of the running offset. Frame 0 waits for two of them anyway."""
    return (framing.n_fft - framing.margin) // 2
