"""Augmentations from waveform to waveform, which edit modes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._migrations import keeps_arguments
from torch_hosst.augment.draws import Learnable, checked_range
from torch_hosst.augment.modes import Edit, Parts, ThroughModes, band_of
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.modes.decompose import Decomposition, decompose
from torch_hosst.modes.ridges import extract_ridges


class DropMode(ThroughModes):
    """Remove one mode.

    Args:
        fsst: The transform that finds the modes. Its window must keep them apart.
        n_modes: How many to look for.
        mode: Which mode to take, counting up in frequency from 0; drawn by default.
        half_width: As for `decompose`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t = torch.arange(2000)
        >>> drop = DropMode(FSSTN(2, n_fft=256), 2, mode=0)
        >>> out = drop(torch.sin(0.5 * t) + torch.sin(2 * t))
        >>> torch.allclose(out[300:1700], torch.sin(2 * t)[300:1700], atol=1e-3)
        True
    """

    @keeps_arguments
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

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        return -parts.modes[edit.mode]


class ModeGain(ThroughModes):
    """Re-weigh one mode by a gain drawn from `gain_db`.

    Args:
        fsst: The transform that finds the modes. Its window must keep them apart.
        n_modes: How many to look for.
        mode: Which mode to take, counting up in frequency from 0; drawn by default.
        gain_db: The range of the gain.
        half_width: As for `decompose`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> louder = ModeGain(fsst, 1, gain_db=(20, 20))(torch.sin(t))
        >>> round(float(louder[500:1500].max()))
        10
    """

    _entries = "mode", "gain_db"

    @keeps_arguments
    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        mode: int | None = None,
        gain_db: Learnable = (-6.0, 6.0),
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)
        self.gain_db = checked_range("gain_db", gain_db)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        return parts.modes[edit.mode] * (10 ** (edit.amount / 20) - 1)


class ResidualGain(ThroughModes):
    """Re-weigh all but the modes by a gain drawn from `gain_db`.

    Args:
        fsst: The transform that finds the modes. Its window must keep them apart.
        n_modes: How many to look for.
        gain_db: The range of the gain.
        half_width: As for `decompose`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> noisy = torch.sin(t) + 0.1 * torch.randn(2000)
        >>> cleaner = ResidualGain(fsst, 1, gain_db=(-20, -20))(noisy)
        >>> bool((cleaner - torch.sin(t)).std() < 0.07)
        True
    """

    _entries = ("gain_db",)

    @keeps_arguments
    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        gain_db: Learnable = (-12.0, 6.0),
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, None, half_width, p, generator)
        self.gain_db = checked_range("gain_db", gain_db)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        return parts.residual * (10 ** (edit.amount / 20) - 1)


class ShiftMode(ThroughModes):
    """Move one mode by a frequency drawn from `shift`.

    Args:
        fsst: The transform that finds the modes. Its window must keep them apart.
        n_modes: How many to look for.
        mode: Which mode to take, counting up in frequency from 0; drawn by default.
        shift: The range of the shift in Hz; 1 / sigma each way by default.
        half_width: As for `decompose`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> moved = ShiftMode(fsst, 1, shift=(0.01, 0.01))(torch.sin(2 * torch.pi * 0.1 * t))
        >>> int(torch.fft.rfft(moved).abs().argmax()) / 2000
        0.11
    """

    _entries = "mode", "shift"

    moves = True

    @keeps_arguments
    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        mode: int | None = None,
        shift: Learnable | None = None,
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)
        bandwidth = 1 / fsst.window.current_sigma()
        self.shift = checked_range("shift", (-bandwidth, bandwidth) if shift is None else shift)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        return self.retuned(parts, edit.mode, torch.ones_like(parts.frequency[0]) * edit.amount)


class ScaleModulation(ThroughModes):
    """Scale how far one mode strays from its mean frequency, as far as the hop lets it be seen.

    Args:
        fsst: The transform that finds the modes. Its window must keep them apart.
        n_modes: How many to look for.
        mode: Which mode to take, counting up in frequency from 0; drawn by default.
        depth: The range of the factor. 0 makes a steady tone, and 2 doubles a vibrato or a sweep.
        half_width: As for `decompose`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> vibrato = torch.sin(2 * torch.pi * 0.1 * t + 3 * torch.sin(2 * torch.pi * t / 1000))
        >>> steady = ScaleModulation(fsst, 1, depth=(0, 0))(vibrato)
        >>> int(torch.fft.rfft(steady).abs().argmax()) / 2000
        0.1
    """

    _entries = "mode", "depth"

    moves = True

    @keeps_arguments
    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        mode: int | None = None,
        depth: Learnable = (0.5, 1.5),
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)
        self.depth = checked_range("depth", depth)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        apart = parts.frequency[edit.mode] - band_of(leader)[edit.mode, 1]
        return self.retuned(parts, edit.mode, (edit.amount - 1) * apart)


class MixModes(ThroughModes):
    """Add one mode of another item of the batch, from its start. A lone item is left as it is.

    Args:
        fsst: The transform that finds the modes. Its window must keep them apart.
        n_modes: How many to look for.
        mode: Which mode to take, counting up in frequency from 0; drawn by default.
        gain_db: The range of the other item's level over this one's.
        half_width: As for `decompose`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> tones = torch.sin(2 * torch.pi * torch.tensor([[0.1], [0.3]]) * t)
        >>> mixed = MixModes(fsst, 1)(tones)
        >>> torch.fft.rfft(mixed).abs().topk(2).indices.tolist()
        [[200, 600], [600, 200]]
    """

    _entries = "other", "mode", "gain_db"

    @keeps_arguments
    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        *,
        mode: int | None = None,
        gain_db: Learnable = (-18.0, -6.0),
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(fsst, n_modes, mode, half_width, p, generator)
        self.gain_db = checked_range("gain_db", gain_db)

    def addition(
        self, items: Sequence[Tensor], index: int, parts: Parts, edit: Edit, leaders: Parts
    ) -> Tensor:
        item = items[index]
        mode = parts(edit.other).modes[edit.mode, : len(item)] / _level(items[edit.other])
        gain = _level(item) * item.any() * 10 ** (edit.amount / 20)
        return torch.nn.functional.pad(mode * gain, (0, len(item) - len(mode)))


def _level(x: Tensor) -> Tensor:
    """The root mean square, without gradient; 1 for silence."""
    peak = x.detach().abs().max()
    return torch.where(peak > 0, peak * (x.detach().abs() / peak).square().mean().sqrt(), 1)


class ShiftHarmonics(ThroughModes):
    """Multiply the frequencies of a fundamental and its overtones by one factor.

    The length, each harmonic's loudness and the residual stay as they were.

    Args:
        fsst: The transform that finds the modes. Its window must keep them apart.
        harmonics: How many, the fundamental included.
        scale: The range of the factor, drawn uniformly in its logarithm.
        f_min: Seek the fundamental from this frequency in Hz.
        f_max: Seek it up to this frequency in Hz.
        half_width: As for `decompose`.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t = torch.arange(4000) / 8000
        >>> voice = sum(torch.sin(2 * torch.pi * 200 * k * t) / k for k in (1, 2, 3))
        >>> higher = ShiftHarmonics(FSSTN(2, sample_rate=8000), 3, scale=(1.1, 1.1))(voice)
        >>> (2 * torch.fft.rfft(higher).abs().topk(3).indices).tolist()
        [220, 440, 660]
    """

    _entries = ("scale",)

    moves = True

    @keeps_arguments
    def __init__(
        self,
        fsst: FSSTN,
        harmonics: int,
        *,
        scale: Learnable = (0.9, 1.1),
        f_min: float | None = None,
        f_max: float | None = None,
        half_width: float | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        count = _checks.whole_number("harmonics", harmonics, 1)
        super().__init__(fsst, count, None, half_width, p, generator)
        self.scale, self.f_min, self.f_max = checked_range("scale", scale, True), f_min, f_max

    def parts(self, x: Tensor) -> Decomposition:
        # Under this window, harmonics any closer would merge.
        lowest = 1 / self.fsst.window.current_sigma() if self.f_min is None else self.f_min
        band: dict[str, Any] = {"f_min": lowest, "f_max": self.f_max}
        plane, judged = self.fsst(x.detach()), min(self.n_modes, 3)
        pitch = extract_ridges(plane, self.fsst.frequencies, harmonics=judged, **band)
        ridges = pitch * torch.arange(1, self.n_modes + 1, device=x.device)[:, None]
        return decompose(x, self.fsst, self.n_modes, self.half_width, ridges=ridges)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        shifts = (edit.amount - 1) * parts.frequency
        return torch.stack([self.retuned(parts, *each) for each in enumerate(shifts)]).sum(0)
