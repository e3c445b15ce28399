"""From planes to a network's channels, whichever bank made them."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.analysis.analyser import Analyser
from torch_hosst.analysis.floor import RunningFloor, checked_floor, frame_peaks, offset_block
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.heads import Head, without_padding
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.channels import ChannelLayout, finish_channels
from torch_hosst.functional.levels import unit_peak, within_range
from torch_hosst.functional.offsets import (
    block_sums,
    levelled,
    may_have_offset,
    without_running_offset,
)
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.kernels.adjoints import run_with_gradient
from torch_hosst.kernels.ops import can_look, run_without_gradient

CHANNELS = ("spectrogram", "squeezed", "offset", "chirp")
_SPECTROGRAM = Plane("energy", 0)
_KINDS = {"squeezed": "energy", "offset": "offset", "chirp": "chirp", "coherence": "coherence"}
_KINDS["impulses"] = _ALONG_TIME = "impulses"  # It comes from a pass of its own.


def _plane(name: str, order: int) -> Plane:
    if name == "spectrogram":
        return _SPECTROGRAM
    match = re.fullmatch(f"({'|'.join(_KINDS)})([0-9]*)", name)
    if match is None:
        raise ValueError(
            "a channel is 'spectrogram', or 'squeezed', 'offset', 'chirp', 'coherence' or "
            f"'impulses' with an optional order as in 'squeezed4'; got {name!r}"
        )
    lowest = 2 if match[1] == "chirp" else 1
    chosen = int(match[2]) if match[2] else order
    chosen = _checks.whole_number(
        f"the order of channel {name!r}", chosen, lowest, _checks.MAX_ORDER
    )
    return Plane(_KINDS[match[1]], chosen)


def checked_names(channels: Sequence[str]) -> tuple[str, ...]:
    is_list = isinstance(channels, Collection) and not isinstance(channels, str)
    if not is_list or not all(isinstance(each, str) for each in channels) or not len(channels):
        raise ValueError(f"channels must be a list of at least one name, got {channels!r}")
    return tuple(channels)


class Channels(Head):
    """The head of `FSSTFeatures` and `WSSTFeatures`, with their arguments.

    Attributes:
        planes: those that it needs from the pass over the bank.
        impulses: those squeezed along time, which come after them.
    """

    def __init__(
        self,
        channels: Sequence[str],
        order: int,
        floor: float | str,
        keep_offset: bool,
        link_channels: bool,
        learn_gains: bool,
        backend: str,
    ) -> None:
        super().__init__()
        self.channels, self.floor = checked_names(channels), checked_floor("floor", floor)
        self.keep_offset, self.link_channels = keep_offset, link_channels
        self.is_framewise = not isinstance(self.floor, str)
        wanted = [_plane(name, _checks.order(order, 0)) for name in self.channels]
        if learn_gains and _SPECTROGRAM not in wanted:
            raise ValueError("learn_gains starts from the channel 'spectrogram', so list that too")
        on_bank = [plane for plane in wanted if plane.kind != _ALONG_TIME]
        if not self.is_framewise or any(plane.kind != "energy" for plane in wanted):
            on_bank.append(_SPECTROGRAM)
        self.planes = tuple(dict.fromkeys(on_bank))
        self.impulses = tuple(plane for plane in dict.fromkeys(wanted) if plane not in self.planes)
        planes = (*self.planes, *self.impulses)
        self.layout = ChannelLayout(
            is_energy=tuple(plane.kind in ("energy", _ALONG_TIME) for plane in planes),
            sources=tuple(planes.index(plane) for plane in wanted),
            weights=planes.index(_SPECTROGRAM) if _SPECTROGRAM in planes else 0,
            fades=not self.is_framewise,
        )
        self.backend = backend
        opened = torch.tensor([float(name == "spectrogram") for name in self.channels])
        self.gains = nn.Parameter(opened) if learn_gains else None

    def suited(self, settings: Settings) -> Settings:
        """With the estimator that these channels call for."""
        settings = settings.suited_to((*self.planes, *self.impulses))
        if settings.estimator == "pointwise" and any(p.kind == "coherence" for p in self.planes):
            raise ValueError("the channel 'coherence' needs estimator='pooled'")
        return settings

    def links(self, x: Tensor) -> bool:
        return self.link_channels and x.ndim > 1

    def forward(self, analyser: Analyser, frames: Frames) -> Tensor:
        if self.is_framewise:
            return self.finish(analyser.forward(frames))
        x, lengths, bank = frames.signal, frames.lengths, analyser.bank
        is_linked = self.links(x)
        if is_linked and x.ndim == 2 and lengths is not None and len(lengths) > 1:
            raise ValueError(
                f"with link_channels, shape {tuple(x.shape)} is the channels of one item, and "
                "lengths is for several; give (batch, channels, time)"
            )
        x = self._levelled(x, lengths, is_linked, bank.framing)
        planes = analyser.forward(frames.with_signal(x))
        planes = planes if lengths is None else without_padding(planes.mT, lengths, bank).mT
        if self.floor == "noise":
            return self.finish(planes, None, is_linked)
        peaks = frame_peaks(bank.framing.pad(x.detach(), lengths), bank.framing, is_linked)
        return self.finish(planes, RunningFloor(is_linked)(self.energy(planes), peaks))

    def _levelled(
        self, x: Tensor, lengths: Tensor | None, is_linked: bool, framing: Framing
    ) -> Tensor:
        """With a peak near 1, and no offset unless that is to be kept."""
        if self.floor == "running":
            if not self.keep_offset:
                size = offset_block(framing)
                x = without_running_offset(x, block_sums(x, lengths, size), size)
            x = within_range(x, lengths, is_linked)
        is_done = self.floor == "running" or self.keep_offset
        if is_done or can_look(x):
            x = run_without_gradient(unit_peak, self.backend, x, lengths, is_linked)
            if is_done or not may_have_offset(x, lengths):
                return x
        return run_with_gradient(levelled, self.backend, x, lengths, is_linked)

    def energy(self, planes: Tensor) -> Tensor:
        """The plane by which the others are weighed, and the floor is measured."""
        return torch.unflatten(planes, -1, (len(self.layout.is_energy), -1))[
            ..., self.layout.weights, :
        ]

    def finish(self, planes: Tensor, floor: Any = None, is_linked: bool = False) -> Tensor:
        """`floor` is one that has been measured already."""
        arguments = planes, self.floor if self.is_framewise else floor, self.layout, is_linked
        return self.weighted(run_with_gradient(finish_channels, self.backend, *arguments).mT)

    def weighted(self, out: Tensor) -> Tensor:
        """`(..., channels, freq, frames)` times the learnt gains, if there are any."""
        return out if self.gains is None else out * self.gains.to(out)[:, None, None]

    def extra_repr(self) -> str:
        flags = {
            "learn_gains": self.gains is not None,
            "keep_offset": self.keep_offset and not self.is_framewise,
            "link_channels": self.link_channels,
        }
        chosen = [f"{name}=True" for name, is_on in flags.items() if is_on]
        return ", ".join([f"channels={list(self.channels)}", f"floor={self.floor}", *chosen])
