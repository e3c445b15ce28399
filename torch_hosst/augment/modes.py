"""What the augmentations that edit modes share."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import field

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.augment.draws import Draws, Random
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.modes.decompose import Decomposition, decompose

_WORTH_A_BATCH = 0.3  # From this `p` up, it is quicker to decompose all items at once.


class Finder(Draws):
    fsst: FSSTN = field(kw_only=False)
    """The transform that finds the modes. Its window must keep them apart."""
    half_width: float | None = None
    """As for `decompose`."""


class AllModes(Finder):
    n_modes: int = field(kw_only=False)
    """How many to look for."""


class OneMode(AllModes):
    mode: int | None = None
    """Which to edit, counting up in frequency from 0; drawn by default."""


class ThroughModes(Random):
    """Decomposes each item, up to its length, and adds what `change` returns."""

    fsst: FSSTN
    half_width: float | None

    def __init__(self, options: Finder, n_modes: int, mode: int | None = None) -> None:
        super().__init__(options)
        if not isinstance(self.fsst, FSSTN):
            raise TypeError(f"fsst must be an FSSTN, got {type(self.fsst).__name__}")
        self.n_modes = _checks.whole_number("n_modes", n_modes, 1, self.fsst.spec.rows.count)
        self.mode = mode if mode is None else _checks.whole_number("mode", mode, 0, n_modes - 1)

    def change(self, parts: Decomposition) -> Tensor:
        raise NotImplementedError

    def parts(self, x: Tensor) -> Decomposition:
        return decompose(x, self.fsst, self.n_modes, self.half_width)

    def addition(
        self, items: Sequence[Tensor], index: int, parts: Callable[[int], Decomposition]
    ) -> Tensor:
        """What to add to one of the items, which are without their padding."""
        return self.change(parts(index))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        if not self.training:
            return x
        signal = self.fsst.framing.waveform(x)
        size = signal.shape[-1]
        items = signal.reshape(-1, size)
        each = [size] * len(items)
        if lengths is not None:
            each = _checks.item_lengths(lengths, x).expand(*x.shape[:-1], 1).flatten().tolist()
        changed, valid = [], [item[:length] for item, length in zip(items, each, strict=True)]

        @functools.cache
        def together(length: int) -> tuple[list[int], Decomposition]:
            peers = [k for k, other in enumerate(each) if other == length]
            return peers, self.parts(torch.stack([valid[k] for k in peers]))

        def parts(index: int) -> Decomposition:
            if self.p < _WORTH_A_BATCH:
                return self.parts(valid[index])
            peers, found = together(each[index])
            return Decomposition(*(field[peers.index(index)] for field in found))

        for index, (item, length) in enumerate(zip(items, each, strict=True)):
            if self.acts():
                change = self.addition(valid, index, parts)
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
