"""Augmentations from waveform to waveform, which edit single modes."""

import math

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.augment.draws import Random, checked_range
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.modes.decompose import Decomposition, decompose


class _ThroughModes(Random):
    """Decomposes each item, up to its length, and adds what `change` returns."""

    def __init__(
        self,
        fsst: FSSTN,
        n_modes: int,
        mode: int | None,
        half_width: float | None,
        p: float,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__(p, generator)
        if not isinstance(fsst, FSSTN):
            raise TypeError(f"fsst must be an FSSTN, got {type(fsst).__name__}")
        self.fsst, self.half_width = fsst, half_width
        self.n_modes = _checks.whole_number("n_modes", n_modes, 1, fsst.spec.rows.count)
        self.mode = mode if mode is None else _checks.whole_number("mode", mode, 0, n_modes - 1)

    def change(self, parts: Decomposition) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        if not self.training:
            return x
        signal = self.fsst.framing.waveform(x)
        size = signal.shape[-1]
        items = signal.reshape(-1, size)
        each = [size] * len(items)
        if lengths is not None:
            each = _checks.item_lengths(lengths, x).expand(*x.shape[:-1], 1).flatten().tolist()
        changed = []
        for item, length in zip(items, each, strict=True):
            if self.acts():
                change = self.change(
                    decompose(item[:length], self.fsst, self.n_modes, self.half_width)
                )
                change = change if item.is_complex() else change.real
                item = item + torch.nn.functional.pad(change, (0, size - length))
            changed.append(item)
        return torch.stack(changed).view(x.shape).to(x.dtype) if changed else x

    def pick(self) -> int:
        return self.index(self.n_modes) if self.mode is None else self.mode

    def retuned(self, parts: Decomposition, mode: int, shift: Tensor) -> Tensor:
        """The change that adds `shift` Hz to a mode, muting it where it would leave the band."""
        framing, analytic = self.fsst.framing, parts.analytic[mode]
        # Summed in float64, as float32 would lose the phase within seconds. MPS has no float64.
        steps = shift.cpu().double() / framing.sample_rate
        phase = 2 * math.pi * ((steps.cumsum(0) - steps / 2) % 1)
        moved = (parts.frequency[mode] + shift) / framing.bin_width
        inside = (moved >= framing.band[0]) & (moved <= framing.band[1])
        turn = torch.polar(inside.to(shift.dtype), phase.to(shift.dtype).to(shift.device))
        return analytic * (turn - 1)


class DropMode(_ThroughModes):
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


class ModeGain(_ThroughModes):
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


class ResidualGain(_ThroughModes):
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


class ShiftMode(_ThroughModes):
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


class ScaleModulation(_ThroughModes):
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
