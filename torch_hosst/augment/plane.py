"""Augmentations inside the transform. They wrap a layer, and can wrap each other."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.frames import Variation
from torch_hosst.augment.draws import Random, fixed_range, item_shape, spread
from torch_hosst.augment.labels import Draw, entries, flat, part_of, prefixed
from torch_hosst.layers.transform import Transform, rewrap

_SHOWN = ("frequencies", "times", "frame_lengths", "sample_rate", "hop_length", "n_fft", "cone")


class _Varied(Random):
    """Runs `transform` with settings that `vary` draws for each item, and shows its axes."""

    transform: "Transform | _Varied"
    _entries: tuple[str, ...]

    def __init__(self, transform: nn.Module, p: float, generator: torch.Generator | None) -> None:
        super().__init__(p, generator)
        if not isinstance(transform, Transform | _Varied):
            kind = type(transform).__name__
            raise TypeError(f"transform must be an FSSTN or a similar layer, got {kind}")
        self.transform = transform

    @property
    def layer(self) -> Transform:
        """The wrapped layer, which knows the axes."""
        return self.transform.layer if isinstance(self.transform, _Varied) else self.transform

    def __getattr__(self, name: str) -> Any:
        return getattr(self.layer, name) if name in _SHOWN else super().__getattr__(name)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        rewrap(state, prefix, 1)
        super()._load_from_state_dict(state, prefix, *rest)

    def _amounts(self, acts: Tensor, first: Tensor, second: Tensor) -> Draw:
        """From whether it acts on each item, and two uniform numbers."""
        raise NotImplementedError

    def vary(self, variation: Variation, draws: Any = None) -> Variation:
        """`draws` has this module's `_entries`, for a flat batch."""
        raise NotImplementedError

    def draw(self, x: Tensor, lengths: Tensor | None = None) -> Draw:
        """What a call on this batch would draw. In `eval()` that is no change.

        The entries of a wrapper inside this one begin with "transform.".
        """
        x = self.layer.framing.waveform(x)
        shape = item_shape(x.shape[: -1 - (self.layer.link_channels and x.ndim > 1)], lengths)
        inner = self.transform.draw(x, lengths) if isinstance(self.transform, _Varied) else {}
        choices = getattr(self, "orders", ())
        # The host groups the items by their order, so it has to know them.
        device = "cpu" if choices else x.device
        draws = (self.draws if self.training else torch.ones)(shape.numel(), 3, device=device).T
        acts = draws[0] < self.p
        amounts = self._amounts(acts.to(x.device), *draws[1:].to(x.real))
        if choices:
            drawn = (draws[2] * len(choices)).long().clamp(max=len(choices) - 1)
            amounts["order"] = torch.tensor(choices, device="cpu")[drawn].where(acts, 0)
        return Draw(
            prefixed("transform", inner) | {k: v.reshape(shape) for k, v in amounts.items()}
        )

    def _variation(self, draw: Any, x: Tensor, is_own: bool) -> tuple[Variation, Tensor | None]:
        """Also each signal's order, if they are drawn; 0 keeps the layer's."""
        variation, orders, shape = Variation(), None, x.shape[:-1]
        names = [*self._entries, *(["order"] if getattr(self, "orders", ()) else [])]
        amounts = dict(
            zip(names, (flat(v, shape) for v in entries(draw, names, shape)), strict=True)
        )
        if isinstance(self.transform, _Varied):
            variation, orders = self.transform._variation(part_of("transform", draw), x, is_own)
        if "order" in amounts:
            drawn = amounts.pop("order").cpu()
            orders = drawn if orders is None else drawn.where(drawn > 0, orders)
        amounts = {name: values.to(x.real) for name, values in amounts.items()}
        if not is_own and not all(
            v.isfinite().all() for v in (amounts[names[0]].log(), *amounts.values())
        ):
            raise ValueError(f"the draw must be finite, and its {names[0]} positive")
        return self.vary(variation, amounts | {"is_given": not is_own}), orders

    def forward(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        *,
        draw: Mapping[str, Tensor] | None = None,
        like: Tensor | None = None,
    ) -> Tensor:
        """The wrapped layer's output, with its settings varied for each item.

        Args:
            x: `(..., time)`.
            lengths: the valid samples of each item in a padded batch.
            draw: what `draw` gave, to do just that, in `eval()` too.
            like: changes nothing, since the variation does not depend on the signal.
        """
        x, is_own = self.layer.framing.waveform(x), draw is None
        is_idle = not self.training or (self.p == 0 and self.transform is self.layer)
        if x.numel() == 0 or (is_own and is_idle):
            return self.transform(x, lengths)
        variation, orders = self._variation(self.draw(x, lengths) if is_own else draw, x, is_own)
        item_shape = x.shape[-1 - (self.layer.link_channels and x.ndim > 1) :]
        if lengths is not None:
            lengths = (
                _checks.item_lengths(lengths, x)
                .expand(*x.shape[:-1], 1)
                .reshape(-1, *item_shape[:-1])
            )
        if orders is None:
            out = self._varied_output(x.reshape(-1, *item_shape), lengths, variation)
        else:
            out = self._by_order(x.reshape(-1, *item_shape), lengths, variation, orders)
        return out.reshape(*x.shape[: -len(item_shape)], *out.shape[1:])

    def _varied_output(self, x: Tensor, lengths: Tensor | None, variation: Variation) -> Tensor:
        return self.layer.output_of(self.layer.frames_of(x, lengths, variation))

    def _by_order(
        self, items: Tensor, lengths: Tensor | None, variation: Variation, orders: Tensor
    ) -> Tensor:
        """A call for each order, since that shapes the kernel."""
        orders = orders.view(len(items), -1)[:, 0]
        (values, counts), ranking = orders.unique(return_counts=True), orders.argsort(stable=True)
        ranking, planes = ranking.to(items.device), []
        for order, some in zip(values.tolist(), ranking.split(counts.tolist()), strict=True):
            own: Any = [
                each.reshape(len(items), -1)[some].flatten() if isinstance(each, Tensor) else each
                for each in variation[1:]
            ]
            ends = None if lengths is None else lengths[some]
            planes.append(self._varied_output(items[some], ends, Variation(order or None, *own)))
        return torch.cat(planes)[ranking.argsort()]


class WarpFrequency(_Varied):
    """Move every frequency estimate f to `scale * f + shift` before it is binned.

    Ridges stay as thin as they were, since no picture is interpolated.

    Args:
        transform: An `FSSTN`, a `WSSTN`, a feature layer, or another of these wrappers.
        scale: The range of the factor, drawn uniformly in its logarithm.
        shift: The range of the shift in Hz. Wavelet rows cannot be shifted.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import MelFSST
        >>> WarpFrequency(MelFSST(16000, n_mels=40))(torch.randn(4, 8000)).shape
        torch.Size([4, 40, 41])
    """

    _entries, moves = ("scale", "shift"), True

    @keeps_arguments
    def __init__(
        self,
        transform: nn.Module,
        *,
        scale: tuple[float, float] = (0.9, 1.1),
        shift: tuple[float, float] = (0.0, 0.0),
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(transform, p, generator)
        self.scale, self.shift = fixed_range("scale", scale, True), fixed_range("shift", shift)

    def _amounts(self, acts: Tensor, first: Tensor, second: Tensor) -> Draw:
        scale = spread(self.scale, first, log=True).where(acts, 1)
        return Draw(scale=scale, shift=spread(self.shift, second).where(acts, 0))

    def vary(self, variation: Variation, draws: Any = None) -> Variation:
        scale, shift, (least, most, far) = draws["scale"], draws["shift"], variation.bounds
        scales, shifts = [1, *self.scale], list(self.shift)
        if draws["is_given"]:
            scales, shifts = scales + scale.tolist(), shifts + shift.tolist()
        low, high = min(scales), max(scales)
        return variation._replace(
            scale=variation.scale * scale,
            shift=variation.shift * scale + shift,
            bounds=(least * low, most * high, far * high + max(map(abs, shifts))),
        )


class Jitter(_Varied):
    """Analyse each item with a window of another width, and perhaps at another order.

    Args:
        transform: An `FSSTN`, a `WSSTN`, a feature layer, or another of these wrappers.
        sigma: The range of the factor on sigma or the cycles, as far as the frame has room.
        orders: The orders to draw from, in place of the layer's highest; none by default.
        p: The share of items to change.
        generator: The source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import FSSTN
        >>> Jitter(FSSTN(n_fft=128), orders=[2, 4])(torch.randn(4, 1000)).shape
        torch.Size([4, 65, 32])
    """

    _entries = ("sigma",)

    @keeps_arguments
    def __init__(
        self,
        transform: nn.Module,
        *,
        sigma: tuple[float, float] = (1 / math.sqrt(1.5), math.sqrt(1.5)),
        orders: Sequence[int] = (),
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(transform, p, generator)
        self.sigma = fixed_range("sigma", sigma, True)
        self.orders = [_checks.whole_number("orders", k, 1, _checks.MAX_ORDER) for k in orders]

    def _amounts(self, acts: Tensor, first: Tensor, second: Tensor) -> Draw:
        return Draw(sigma=spread(self.sigma, first, log=True).where(acts, 1))

    def vary(self, variation: Variation, draws: Any = None) -> Variation:
        return variation._replace(stretch=variation.stretch * draws["sigma"])
