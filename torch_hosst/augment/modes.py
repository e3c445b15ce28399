"""What the augmentations that edit modes share."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.augment.draws import Random, item_shape, spread
from torch_hosst.augment.labels import Draw, entries, flat
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.modes.decompose import Decomposition, decompose, decompose_like

_WORTH_A_BATCH = 0.3  # From this `p` up, it is quicker to decompose all items at once.
_CHOICES = ("mode", "other")


def band_of(parts: Decomposition) -> Tensor:
    """`(n_modes, 3)`: each mode's lowest frequency while it sounds, its mean and its highest."""
    size, frequency = parts.analytic.detach().abs(), parts.frequency
    peak = size.amax(-1, keepdim=True).clamp(min=torch.finfo(size.dtype).tiny)
    weight = (size / peak).square() + 1e-12
    mean = (frequency * weight).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
    low, high = frequency.where(weight > 0.01, mean).aminmax(dim=-1)
    return torch.stack([low, mean[:, 0], high], -1)


class Edit(NamedTuple):
    """One item's part of a draw: which mode, by how much, and of which other item."""

    mode: int = 0
    amount: Any = 0.0
    other: int = 0


Parts = Callable[[int], Decomposition]


class ThroughModes(Random):
    """Decomposes each item, up to its length, and adds what `_change` returns.

    A subclass names the `_entries` of its draw, in the order in which they are drawn. One that is
    not "mode" or "other" is the amount, and has its range under the same name.
    """

    _entries: tuple[str, ...] = ("mode",)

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
        self.n_modes = _checks.whole_number("n_modes", n_modes, 1, self.fsst.spec.rows.count)
        self.mode = mode if mode is None else _checks.whole_number("mode", mode, 0, n_modes - 1)

    @property
    def moves_a_mode(self) -> bool:
        """If so, labels can follow only once the modes are known."""
        return self._entries[-1] in ("shift", "depth")

    def _change(self, parts: Decomposition, edit: Edit, leader: Decomposition) -> Tensor:
        """Linear in `parts`. All else comes from the `leader`, which are those of `like`."""
        raise NotImplementedError

    def parts(self, x: Tensor) -> Decomposition:
        return decompose(x, self.fsst, self.n_modes, self.half_width)

    def addition(
        self, items: Sequence[Tensor], index: int, parts: Parts, edit: Edit, leaders: Parts
    ) -> Tensor:
        """What to add to one of the items, which are without their padding."""
        return self._change(parts(index), edit, leaders(index))

    def _drawn(self, count: int) -> Draw:
        """Item by item, and nothing more for one that is passed over."""
        columns: dict[str, list[Any]] = {name: [] for name in ("acts", *self._entries)}
        for index in range(count):
            acts = self.acts() and (count > 1 or "other" not in columns)
            columns["acts"].append(acts)
            for name in self._entries:
                if name == "other":
                    value: Any = (index + 1 + self.index(count - 1)) % count if acts else index
                else:
                    value = acts and (self.pick() if name == "mode" else self.uniform())
                columns[name].append(value)
        draw = Draw(acts=torch.tensor(columns.pop("acts"), dtype=torch.bool, device="cpu"))
        for name, column in columns.items():
            # A learnt range keeps its own precision, since its device may lack float64.
            dtype = getattr(getattr(self, name, None), "dtype", torch.float64)
            dtype = torch.long if name in _CHOICES else dtype
            draw[name] = torch.tensor(column, dtype=dtype, device="cpu")
            if name not in _CHOICES:
                amounts = spread(getattr(self, name), draw[name], log=name == "scale")
                draw[name] = amounts.where(draw["acts"], float(name in ("scale", "depth")))
        return draw

    def _shared_draw(self, signals: torch.Size, lengths: Tensor | None) -> Draw:
        """An item's channels share it, and each is mixed with the same channel of the other."""
        shape = item_shape(signals, lengths)
        draw = Draw({name: each.view(shape) for name, each in self._drawn(shape.numel()).items()})
        if "other" in draw:
            channels = signals[len(shape) :]
            places = torch.arange(channels.numel(), device="cpu").view(channels)
            draw["other"] = (
                draw["other"].view(shape + (1,) * len(channels)) * places.numel() + places
            )
        return draw

    def _edits(self, draw: Mapping[str, Tensor], shape: torch.Size) -> dict[int, Edit]:
        """By the place in a flat batch of each item that is to change."""
        acts, *others = (flat(v, shape) for v in entries(draw, ("acts", *self._entries), shape))
        fields: dict[str, Any] = {}
        for name, values in zip(self._entries, others, strict=True):
            limit = {"mode": self.n_modes, "other": len(acts)}.get(name)
            if limit is not None and not all(0 <= each < limit for each in values.tolist()):
                raise ValueError(f"the draw's {name} must be from 0 to {limit - 1}")
            fields[name if limit else "amount"] = (
                values if values.requires_grad else values.tolist()
            )
        return {
            index: Edit(**{name: values[index] for name, values in fields.items()})
            for index in acts.nonzero()[:, 0].tolist()
        }

    def _valid(self, x: Tensor, lengths: Tensor | None) -> list[Tensor]:
        items = self.fsst.framing.waveform(x).reshape(-1, x.shape[-1])
        if lengths is None:
            return list(items)
        each = _checks.item_lengths(lengths, x).expand(*x.shape[:-1], 1).flatten().tolist()
        return [item[:length] for item, length in zip(items, each, strict=True)]

    def _finder(self, items: list[Tensor], like: tuple[list[Tensor], Parts] | None = None) -> Parts:
        """Each item's parts, which are found when they are first asked for."""

        @functools.cache
        def found(peers: tuple[int, ...]) -> Decomposition:
            x = torch.stack([items[k] for k in peers])
            if like is None:
                return self.parts(x)
            leaders = Decomposition(*map(torch.stack, zip(*map(like[1], peers), strict=True)))
            led = torch.stack([like[0][k] for k in peers])
            return decompose_like(x, led, leaders, self.fsst, self.half_width)

        def parts(index: int) -> Decomposition:
            size = len(items[index])
            peers = tuple(k for k, item in enumerate(items) if len(item) == size)
            peers = (index,) if self.p < _WORTH_A_BATCH else peers
            return Decomposition(*(field[peers.index(index)] for field in found(peers)))

        return parts

    def draw(self, x: Tensor, lengths: Tensor | None = None) -> Draw:
        """What a call on this batch would draw. In `eval()` that is no change.

        Its entry `acts` says whether each item changes. If a mode moves, `bands` has the lowest,
        mean and highest frequency of each, by which labels are told apart.
        """
        shape, items = x.shape[:-1], self._valid(x.detach(), lengths)
        draw = self._shared_draw(shape, lengths)
        if self.moves_a_mode and items:
            with torch.no_grad():
                bands = [band_of(each) for each in map(self._finder(items), range(len(items)))]
            draw["bands"] = torch.unflatten(torch.stack(bands), 0, (*shape, 1)).squeeze(-3).cpu()
        return draw

    def forward(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        *,
        draw: Mapping[str, Tensor] | None = None,
        like: Tensor | None = None,
    ) -> Tensor:
        """The changed waveforms, of the same shape.

        Args:
            x: `(..., time)`.
            lengths: the valid samples of each item in a padded batch.
            draw: what `draw` gave, to do just that, in `eval()` too.
            like: a mixture that holds `x`, whose very linear change `x` then gets.
        """
        if not self.training and draw is None:
            return x
        items, size = self._valid(x, lengths), x.shape[-1]
        draw = self._shared_draw(x.shape[:-1], lengths) if draw is None else draw
        edits = self._edits(draw, x.shape[:-1])
        led, parts = items, self._finder(items)
        leaders = parts
        if like is not None and like is not x and items:
            led = self._valid(_checks.same_shape("like", like, x).to(items[0].dtype), lengths)
            leaders = self._finder(led)
            parts = self._finder(items, (led, leaders))
        changed = list(self.fsst.framing.waveform(x).reshape(-1, size))
        for index, edit in edits.items():
            change = self.addition(led, index, parts, edit, leaders)
            change = change if x.is_complex() else change.real
            changed[index] = changed[index] + torch.nn.functional.pad(
                change, (0, size - len(change))
            )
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
