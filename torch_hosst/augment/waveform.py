"""Augmentations from waveform to waveform, which edit modes."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._signatures import option, takes
from torch_hosst.augment.draws import Learnable, checked_range
from torch_hosst.augment.modes import AllModes, Edit, Finder, OneMode, Parts, ThroughModes, band_of
from torch_hosst.modes.decompose import Decomposition, decompose
from torch_hosst.modes.ridges import extract_ridges


class DropMode(ThroughModes):
    """Remove one mode.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t = torch.arange(2000)
        >>> drop = DropMode(FSSTN(2, n_fft=256), 2, mode=0)
        >>> out = drop(torch.sin(0.5 * t) + torch.sin(2 * t))
        >>> torch.allclose(out[300:1700], torch.sin(2 * t)[300:1700], atol=1e-3)
        True
    """

    @takes(OneMode)
    def __init__(self, options: OneMode) -> None:
        super().__init__(options, options.n_modes, options.mode)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        return -parts.modes[edit.mode]


class _Gain(OneMode):
    gain_db: Learnable = option((-6.0, 6.0), checked_range)
    """The range of the gain."""


class ModeGain(ThroughModes):
    """Re-weigh one mode by a gain drawn from `gain_db`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> louder = ModeGain(fsst, 1, gain_db=(20, 20))(torch.sin(t))
        >>> round(float(louder[500:1500].max()))
        10
    """

    _entries = "mode", "gain_db"

    @takes(_Gain)
    def __init__(self, options: _Gain) -> None:
        super().__init__(options, options.n_modes, options.mode)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        return parts.modes[edit.mode] * (10 ** (edit.amount / 20) - 1)


class _Residual(AllModes):
    gain_db: Learnable = option((-12.0, 6.0), checked_range)
    """The range of the gain."""


class ResidualGain(ThroughModes):
    """Re-weigh all but the modes by a gain drawn from `gain_db`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> noisy = torch.sin(t) + 0.1 * torch.randn(2000)
        >>> cleaner = ResidualGain(fsst, 1, gain_db=(-20, -20))(noisy)
        >>> bool((cleaner - torch.sin(t)).std() < 0.07)
        True
    """

    _entries = ("gain_db",)

    @takes(_Residual)
    def __init__(self, options: _Residual) -> None:
        super().__init__(options, options.n_modes)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        return parts.residual * (10 ** (edit.amount / 20) - 1)


class _Shift(OneMode):
    shift: Learnable | None = option(None, checked_range)
    """The range of the shift in Hz; 1 / sigma each way by default."""


class ShiftMode(ThroughModes):
    """Move one mode by a frequency drawn from `shift`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> moved = ShiftMode(fsst, 1, shift=(0.01, 0.01))(torch.sin(2 * torch.pi * 0.1 * t))
        >>> int(torch.fft.rfft(moved).abs().argmax()) / 2000
        0.11
    """

    _entries = "mode", "shift"

    @takes(_Shift)
    def __init__(self, options: _Shift) -> None:
        super().__init__(options, options.n_modes, options.mode)
        bandwidth = 1 / self.fsst.window.current_sigma()
        if options.shift is None:
            self.shift = (-bandwidth, bandwidth)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        return self.retuned(parts, edit.mode, torch.ones_like(parts.frequency[0]) * edit.amount)


class _Depth(OneMode):
    depth: Learnable = option((0.5, 1.5), checked_range)
    """The range of the factor. 0 makes a steady tone, and 2 doubles a vibrato or a sweep."""


class ScaleModulation(ThroughModes):
    """Scale how far one mode strays from its mean frequency, as far as the hop lets it be seen.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> vibrato = torch.sin(2 * torch.pi * 0.1 * t + 3 * torch.sin(2 * torch.pi * t / 1000))
        >>> steady = ScaleModulation(fsst, 1, depth=(0, 0))(vibrato)
        >>> int(torch.fft.rfft(steady).abs().argmax()) / 2000
        0.1
    """

    _entries = "mode", "depth"

    @takes(_Depth)
    def __init__(self, options: _Depth) -> None:
        super().__init__(options, options.n_modes, options.mode)

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        apart = parts.frequency[edit.mode] - band_of(leader)[edit.mode, 1]
        return self.retuned(parts, edit.mode, (edit.amount - 1) * apart)


class _Mix(_Gain):
    gain_db: Learnable = (-18.0, -6.0)
    """The range of the other item's level over this one's."""


class MixModes(ThroughModes):
    """Add one mode of another item of the batch, from its start. A lone item is left as it is.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> tones = torch.sin(2 * torch.pi * torch.tensor([[0.1], [0.3]]) * t)
        >>> mixed = MixModes(fsst, 1)(tones)
        >>> torch.fft.rfft(mixed).abs().topk(2).indices.tolist()
        [[200, 600], [600, 200]]
    """

    _entries = "other", "mode", "gain_db"

    @takes(_Mix)
    def __init__(self, options: _Mix) -> None:
        super().__init__(options, options.n_modes, options.mode)

    def addition(
        self,
        items: Sequence[Tensor],
        index: int,
        parts: Parts,
        edit: Edit | None = None,
        leaders: Parts | None = None,
    ) -> Tensor:
        item, count = items[index], len(items)
        edit = edit or self._edits(self._drawn(count, True), torch.Size([count])).get(index)
        if edit is None:
            return torch.zeros_like(item)
        mode = parts(edit.other).modes[edit.mode, : len(item)] / _level(items[edit.other])
        gain = _level(item) * item.any() * 10 ** (edit.amount / 20)
        return torch.nn.functional.pad(mode * gain, (0, len(item) - len(mode)))


def _level(x: Tensor) -> Tensor:
    """The root mean square, without gradient; 1 for silence."""
    peak = x.detach().abs().max()
    return torch.where(peak > 0, peak * (x.detach().abs() / peak).square().mean().sqrt(), 1)


class _Harmonics(Finder):
    harmonics: int = field(kw_only=False)
    """How many, the fundamental included."""
    scale: Learnable = option((0.9, 1.1), checked_range, True)
    """The range of the factor, drawn uniformly in its logarithm."""
    f_min: float | None = None
    """Seek the fundamental from this frequency in Hz."""
    f_max: float | None = None
    """Seek it up to this frequency in Hz."""


class ShiftHarmonics(ThroughModes):
    """Multiply the frequencies of a fundamental and its overtones by one factor.

    The length, each harmonic's loudness and the residual stay as they were.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t = torch.arange(4000) / 8000
        >>> voice = sum(torch.sin(2 * torch.pi * 200 * k * t) / k for k in (1, 2, 3))
        >>> higher = ShiftHarmonics(FSSTN(2, sample_rate=8000), 3, scale=(1.1, 1.1))(voice)
        >>> (2 * torch.fft.rfft(higher).abs().topk(3).indices).tolist()
        [220, 440, 660]
    """

    _entries = ("scale",)
    f_min: float | None
    f_max: float | None

    @takes(_Harmonics)
    def __init__(self, options: _Harmonics) -> None:
        super().__init__(options, _checks.whole_number("harmonics", options.harmonics, 1))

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
