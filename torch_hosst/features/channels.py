"""From planes to a network's channels, whichever bank made them."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._signatures import option
from torch_hosst.features.floor import RunningFloor, checked_floor
from torch_hosst.features.running import RunningFrames, frame_peaks, offset_block
from torch_hosst.functional.channels import ChannelLayout, finish_channels
from torch_hosst.functional.levels import unit_peak, within_range
from torch_hosst.functional.offsets import (
    block_sums,
    levelled,
    may_have_offset,
    without_running_offset,
)
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.ops import can_look, run_without_gradient
from torch_hosst.layers.analysis import Analysis, Variation
from torch_hosst.layers.options import Fused
from torch_hosst.layers.stream import FrameRange, FrameSource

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


def _names(name: str, channels: Sequence[str]) -> tuple[str, ...]:
    is_list = isinstance(channels, Collection) and not isinstance(channels, str)
    if not is_list or not all(isinstance(each, str) for each in channels) or not len(channels):
        raise ValueError(f"{name} must be a list of at least one name, got {channels!r}")
    return tuple(channels)


class ChannelOptions(Fused):
    channels: Sequence[str] = option(CHANNELS, _names)
    """The names, in the order wanted. A number after one sets its order, as in "squeezed4"."""
    order: int = option(2, _checks.whole_number, 0, _checks.MAX_ORDER)
    """Of the channels whose names have no number."""
    gradient: str | None = "stable"
    floor: float | str = option("noise", checked_floor)
    """The energy below which channels fade to zero. "noise" sets it for each item, just above that
    item's noise, and so ignores units and loudness. "running" does the same for each frame from the
    frames before it, so the layer can stream. As a number, a tone of amplitude 1 has about 0.1."""
    keep_offset: bool = False
    """Under "noise" or "running" a constant offset is removed first, since it would raise the
    floor. Keep it where the level is the signal."""
    link_channels: bool = False
    """Take the input as `(..., channels, time)`, and give an item's channels one floor, so that
    their levels relative to each other survive. A floor that is a number always keeps them."""
    learn_gains: bool = False
    """Multiply each channel by a parameter. All but the spectrogram's start at zero, so a network
    takes up the others only as far as they help it."""

    def usual_estimator(self) -> str:
        wanted = [_plane(name, self.order) for name in self.channels]
        pools = any(plane.order > 1 or plane.kind == "coherence" for plane in wanted)
        return "pooled" if pools else "pointwise"

    def planes(self) -> tuple[Plane, ...]:
        wanted = [_plane(name, self.order) for name in self.channels]
        if self.estimator == "pointwise" and any(plane.kind == "coherence" for plane in wanted):
            raise ValueError("the channel 'coherence' needs estimator='pooled'")
        if self.learn_gains and _SPECTROGRAM not in wanted:
            raise ValueError("learn_gains starts from the channel 'spectrogram', so list that too")
        weighted = isinstance(self.floor, str) or any(plane.kind != "energy" for plane in wanted)
        own = [plane for plane in wanted if plane.kind != _ALONG_TIME]
        return tuple(dict.fromkeys([*own, _SPECTROGRAM] if weighted else own))


class Channels(Analysis):
    """Base of `FSSTFeatures` and `WSSTFeatures`."""

    _along_time: Any  # the class that makes the plane of "impulses"

    keep_offset = True

    def set_channels(self, options: ChannelOptions) -> None:
        self.channels, self.floor, order = tuple(options.channels), options.floor, options.order
        self.link_channels, self.keep_offset = options.link_channels, options.keep_offset
        wanted = [_plane(name, order) for name in self.channels]
        late = [plane for plane in dict.fromkeys(wanted) if plane.kind == _ALONG_TIME]
        makers = [self._along_time(self, plane.order) for plane in late]
        self.impulses: Any = nn.ModuleList(makers)
        self.context = max([self.context, *(each.context for each in makers)])
        planes = (*self.spec.planes, *late)
        self.sources = [planes.index(plane) for plane in wanted]
        self.weights = planes.index(_SPECTROGRAM) if _SPECTROGRAM in planes else 0
        opened = torch.tensor([float(name == "spectrogram") for name in self.channels])
        self.gains = nn.Parameter(opened) if options.learn_gains else None

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "gains"):  # as in format version 1
            self.gains = None
        if not hasattr(self, "impulses"):
            self.impulses = nn.ModuleList()

    @property
    def order(self) -> int:
        """The highest order in use."""
        return max([plane.order for plane in [*self.spec.planes, *self.impulses]])

    @property
    def columns(self) -> int:
        return (len(self.spec.planes) + len(self.impulses)) * len(self.axis.original)

    def planes_of(
        self,
        x: Tensor,
        spec: Spec,
        lengths: Tensor | None = None,
        variation: Variation | None = None,
        *,
        is_padded: bool = False,
        span: FrameRange | None = None,
    ) -> Tensor:
        out = super().planes_of(x, spec, lengths, variation, is_padded=is_padded, span=span)
        late = [each(self, x, lengths, variation, is_padded, span) for each in self.impulses]
        return torch.cat([out, *late], -1) if late else out

    def _each(self, planes: Tensor) -> Tensor:
        return planes.unflatten(-1, (len(self.spec.planes) + len(self.impulses), -1))

    def links(self, x: Tensor) -> bool:
        return self.link_channels and x.ndim > 1

    def check_streams(self) -> None:
        if self.floor == "noise":
            raise ValueError(
                "floor='noise' needs the whole item, so cannot stream; train and stream with "
                "floor='running', or give a number"
            )

    def frame_source(self) -> FrameSource:
        return RunningFrames(self) if self.floor == "running" else super().frame_source()

    def analyse(self, x: Tensor, lengths: Tensor | None, variation: Variation | None) -> Tensor:
        if not isinstance(self.floor, str):
            return super().analyse(x, lengths, variation)
        x, lengths = self.checked_input(x, lengths)
        is_linked = self.links(x)
        if is_linked and x.ndim == 2 and lengths is not None and len(lengths) > 1:
            raise ValueError(
                f"with link_channels, shape {tuple(x.shape)} is the channels of one item, and "
                "lengths is for several; give (batch, channels, time)"
            )
        x = self._levelled(x, lengths, is_linked)
        planes = self.planes_of(x, self.spec, lengths, variation)
        planes = planes if lengths is None else self.without_padding(planes.mT, lengths).mT
        if self.floor == "noise":
            return self.finish(planes, None, is_linked)
        peaks = frame_peaks(self.framing.pad(x.detach(), lengths), self.framing, is_linked)
        return self.finish(planes, RunningFloor(is_linked)(self.energy(planes), peaks))

    def _levelled(self, x: Tensor, lengths: Tensor | None, is_linked: bool) -> Tensor:
        """With a peak near 1, and no offset unless that is to be kept."""
        if self.floor == "running":
            if not self.keep_offset:
                size = offset_block(self.framing)
                x = without_running_offset(x, block_sums(x, lengths, size), size)
            x = within_range(x, lengths, is_linked)
        is_done = self.floor == "running" or self.keep_offset
        if is_done or can_look(x):
            x = run_without_gradient(unit_peak, self.backend, x, lengths, is_linked)
            if is_done or not may_have_offset(x, lengths):
                return x
        return run_without_gradient(levelled, self.backend, x, lengths, is_linked)

    def energy(self, planes: Tensor) -> Tensor:
        """The plane by which the others are weighed, and the floor is measured."""
        return self._each(planes)[..., self.weights, :]

    def finish(self, planes: Tensor, floor: Any = None, is_linked: bool = False) -> Tensor:
        """`floor` is one that has been measured already."""
        fades = isinstance(self.floor, str)
        kinds = [plane.kind == "energy" for plane in self.spec.planes] + [True] * len(self.impulses)
        layout = ChannelLayout(tuple(kinds), tuple(self.sources), self.weights, fades)
        arguments = planes, floor if fades else self.floor, layout, is_linked
        return self.weighted(run_without_gradient(finish_channels, self.backend, *arguments).mT)

    def weighted(self, out: Tensor) -> Tensor:
        """`(..., channels, freq, frames)` times the learnt gains, if there are any."""
        return out if self.gains is None else out * self.gains.to(out)[:, None, None]

    def extra_repr(self) -> str:
        gains = ", learn_gains=True" * (self.gains is not None)
        gains += ", keep_offset=True" * (self.keep_offset and isinstance(self.floor, str))
        gains += ", link_channels=True" * self.link_channels
        return f"channels={list(self.channels)}, floor={self.floor}{gains}, {super().extra_repr()}"
