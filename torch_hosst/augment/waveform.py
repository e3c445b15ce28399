"""Augmentations from waveform to waveform, which edit modes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.augment.draws import checked_range
from torch_hosst.augment.modes import ThroughModes
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.modes.decompose import Decomposition, decompose
from torch_hosst.modes.ridges import extract_ridges


class DropMode(ThroughModes):
    """Remove one mode.

    Args:
        fsst: the transform that finds the modes.
        n_modes: how many to look for.
        mode: which to edit, counting up in frequency from 0; drawn by default.
        half_width: as for `decompose`.
        p: the share of items to change.
        generator: the source of randomness; torch's global one by default.

    Example:
        >>> t = torch.arange(2000)
        >>> drop = DropMode(FSSTN(2, n_fft=256), 2, mode=0)
        >>> out = drop(torch.sin(0.5 * t) + torch.sin(2 * t))
        >>> torch.allclose(out[300:1700], torch.sin(2 * t)[300:1700], atol=1e-3)
        True
    """

    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        mode: int | None = None,
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)

    def change(self, parts: Decomposition) -> Tensor:
        return -parts.modes[self.pick()]


class ModeGain(ThroughModes):
    """Re-weigh one mode by a gain drawn from `gain_db`. The rest is as for `DropMode`."""

    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        gain_db: tuple[float, float] = (-6.0, 6.0),
        mode: int | None = None,
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)
        self.gain_db = checked_range("gain_db", gain_db)

    def change(self, parts: Decomposition) -> Tensor:
        return parts.modes[self.pick()] * (10 ** (self.uniform(*self.gain_db) / 20) - 1)


class ResidualGain(ThroughModes):
    """Re-weigh all but the modes by a gain drawn from `gain_db`. The rest is as for `DropMode`."""

    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        gain_db: tuple[float, float] = (-12.0, 6.0),
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, None, half_width, p, generator)
        self.gain_db = checked_range("gain_db", gain_db)

    def change(self, parts: Decomposition) -> Tensor:
        return parts.residual * (10 ** (self.uniform(*self.gain_db) / 20) - 1)


class ShiftMode(ThroughModes):
    """Move one mode by a frequency drawn from `shift`, in Hz. The rest is as for `DropMode`.

    By default the range is 1 / sigma each way.
    """

    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        shift: tuple[float, float] | None = None,
        mode: int | None = None,
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)
        bandwidth = 1 / fsst.window.current_sigma()
        self.shift = checked_range("shift", (-bandwidth, bandwidth) if shift is None else shift)

    def change(self, parts: Decomposition) -> Tensor:
        mode = self.pick()
        shift = torch.full_like(parts.frequency[mode], self.uniform(*self.shift))
        return self.retuned(parts, mode, shift)


class ScaleModulation(ThroughModes):
    """Scale how far one mode strays from its mean frequency, by a factor drawn from `depth`.

    0 makes it a steady tone and 2 doubles a vibrato or a sweep. The hop must be short enough for
    the ridge to follow the modulation. The rest is as for `DropMode`.
    """

    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        depth: tuple[float, float] = (0.5, 1.5),
        mode: int | None = None,
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)
        self.depth = checked_range("depth", depth)

    def change(self, parts: Decomposition) -> Tensor:
        mode = self.pick()
        size, frequency = parts.analytic[mode].detach().abs(), parts.frequency[mode]
        weight = (size / size.max().clamp(min=torch.finfo(size.dtype).tiny)).square() + 1e-12
        mean = (frequency * weight).sum() / weight.sum()
        return self.retuned(parts, mode, (self.uniform(*self.depth) - 1) * (frequency - mean))


class MixModes(ThroughModes):
    """Add one mode of another item of the batch, from its start. The rest is as for `DropMode`.

    `gain_db` is the range of that item's level over this one's. A lone item is left as it is.
    """

    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        gain_db: tuple[float, float] = (-18.0, -6.0),
        mode: int | None = None,
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)
        self.gain_db = checked_range("gain_db", gain_db)

    def addition(
        self, items: Sequence[Tensor], index: int, parts: Callable[[int], Decomposition]
    ) -> Tensor:
        item = items[index]
        if len(items) == 1:
            return torch.zeros_like(item)
        other = (index + 1 + self.index(len(items) - 1)) % len(items)
        mode = parts(other).modes[self.pick(), : len(item)] / _level(items[other])
        gain = _level(item) * item.any() * 10 ** (self.uniform(*self.gain_db) / 20)
        return torch.nn.functional.pad(mode * gain, (0, len(item) - len(mode)))


def _level(x: Tensor) -> Tensor:
    """The root mean square, without gradient; 1 for silence."""
    peak = x.detach().abs().max()
    return torch.where(peak > 0, peak * (x.detach().abs() / peak).square().mean().sqrt(), 1)


class ShiftHarmonics(ThroughModes):
    """Multiply the frequencies of a fundamental and its overtones by one factor.

    The length, each harmonic's loudness and the residual stay as they were.

    Args:
        fsst: the transform that finds them. Its window must keep the harmonics apart.
        harmonics: how many, the fundamental included.
        scale: the range of the factor, drawn uniformly in its logarithm.
        f_min, f_max: seek the fundamental in this band, in Hz.
        half_width, p, generator: as for `DropMode`.

    Example:
        >>> t = torch.arange(4000) / 8000
        >>> voice = sum(torch.sin(2 * torch.pi * 200 * k * t) / k for k in (1, 2, 3))
        >>> higher = ShiftHarmonics(FSSTN(2, sample_rate=8000), 3, scale=(1.1, 1.1))(voice)
        >>> (2 * torch.fft.rfft(higher).abs().topk(3).indices).tolist()
        [220, 440, 660]
    """

    def __init__(
        self,
        fsst: FSSTN,
        harmonics: int,
        *,
        scale: tuple[float, float] = (0.9, 1.1),
        f_min: float | None = None,
        f_max: float | None = None,
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        harmonics = _checks.whole_number("harmonics", harmonics, 1)
        super().__init__(fsst, harmonics, None, half_width, p, generator)
        self.scale = checked_range("scale", scale, positive=True)
        self.f_min, self.f_max = f_min, f_max

    def parts(self, x: Tensor) -> Decomposition:
        # Under this window, harmonics any closer would merge.
        lowest = 1 / self.fsst.window.current_sigma() if self.f_min is None else self.f_min
        options: dict[str, Any] = {
            "harmonics": min(self.n_modes, 3),
            "f_min": lowest,
            "f_max": self.f_max,
        }
        pitch = extract_ridges(self.fsst(x.detach()), self.fsst.frequencies, **options)
        ridges = pitch * torch.arange(1, self.n_modes + 1, device=x.device)[:, None]
        return decompose(x, self.fsst, self.n_modes, self.half_width, ridges=ridges)

    def change(self, parts: Decomposition) -> Tensor:
        shifts = (self.log_uniform(*self.scale) - 1) * parts.frequency
        return torch.stack([self.retuned(parts, *each) for each in enumerate(shifts)]).sum(0)
