"""Augmentations inside the transform. They wrap a layer, and can wrap each other."""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._signatures import option, takes
from torch_hosst.augment.draws import Draws, Random, Range, checked_range, spread
from torch_hosst.layers.analysis import Analysis, Variation, rewrap

_SHOWN = ("frequencies", "times", "frame_lengths", "sample_rate", "hop_length", "n_fft", "cone")


class _Wrapping(Draws):
    transform: nn.Module = field(kw_only=False)
    """An `FSSTN`, a `WSSTN`, a feature layer, or another of these wrappers."""


class _Varied(Random):
    """Runs `transform` with settings that `vary` draws for each item, and shows its axes."""

    transform: "Analysis | _Varied"

    def __init__(self, options: _Wrapping) -> None:
        super().__init__(options)
        if not isinstance(self.transform, Analysis | _Varied):
            kind = type(self.transform).__name__
            raise TypeError(f"transform must be an FSSTN or a similar layer, got {kind}")

    @property
    def layer(self) -> Analysis:
        """The wrapped layer, which knows the axes."""
        return self.transform.layer if isinstance(self.transform, _Varied) else self.transform

    def __getattr__(self, name: str) -> Any:
        return getattr(self.layer, name) if name in _SHOWN else super().__getattr__(name)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        rewrap(state, prefix, 1)
        super()._load_from_state_dict(state, prefix, *rest)

    def vary(self, variation: Variation, draws: Any = None) -> Variation:
        """`draws` are three tensors: whether it acts on each item, and two uniform numbers."""
        raise NotImplementedError

    def _draw(self, items: Tensor) -> tuple[Variation, Tensor | None]:
        """Also each item's order, if they are drawn; 0 keeps the layer's."""
        variation, orders = Variation(), None
        if isinstance(self.transform, _Varied):
            variation, orders = self.transform._draw(items)
        choices = getattr(self, "orders", ())
        # The host groups the items by their order, so it has to know them.
        draws = self.draws(len(items), 3, device="cpu" if choices else items.device).T
        acts = draws[0] < self.p
        if choices:
            drawn = torch.tensor(choices, device="cpu")[(draws[2] * len(choices)).long()]
            orders = torch.where(acts, drawn, 0 if orders is None else orders)
        return self.vary(variation, (acts.to(items.device), *draws[1:].to(items.real))), orders

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        x = self.layer.framing.waveform(x)
        if not self.training or x.numel() == 0 or (self.p == 0 and self.transform is self.layer):
            return self.transform(x, lengths)
        items = x.reshape(-1, x.shape[-1])
        if lengths is not None:
            lengths = _checks.item_lengths(lengths, x).expand(*x.shape[:-1], 1).flatten()
        variation, orders = self._draw(items)
        if orders is None:
            out = self.layer.analyse(items, lengths, variation)
        else:
            out = self._by_order(items, lengths, variation, orders)
        return out.reshape(*x.shape[:-1], *out.shape[1:])

    def _by_order(
        self, items: Tensor, lengths: Tensor | None, variation: Variation, orders: Tensor
    ) -> Tensor:
        """A call for each order, since that shapes the kernel."""
        (values, counts), ranking = orders.unique(return_counts=True), orders.argsort(stable=True)
        ranking, planes = ranking.to(items.device), []
        for order, some in zip(values.tolist(), ranking.split(counts.tolist()), strict=True):
            own: Any = [each[some] if isinstance(each, Tensor) else each for each in variation[1:]]
            ends = None if lengths is None else lengths[some]
            planes.append(self.layer.analyse(items[some], ends, Variation(order or None, *own)))
        return torch.cat(planes)[ranking.argsort()]


class _Warp(_Wrapping):
    scale: Range = option((0.9, 1.1), checked_range, True)
    """The range of the factor, drawn uniformly in its logarithm."""
    shift: Range = option((0.0, 0.0), checked_range)
    """The range of the shift in Hz. Wavelet rows cannot be shifted."""


class WarpFrequency(_Varied):
    """Move every frequency estimate f to `scale * f + shift` before it is binned.

    Ridges stay as thin as they were, since no picture is interpolated.

    Example:
        >>> from torch_hosst import MelFSST
        >>> WarpFrequency(MelFSST(16000, n_mels=40))(torch.randn(4, 8000)).shape
        torch.Size([4, 40, 41])
    """

    scale: Range
    shift: Range

    @takes(_Warp)
    def __init__(self, options: _Warp) -> None:
        super().__init__(options)

    def vary(self, variation: Variation, draws: Any = None) -> Variation:
        scale = spread(self.scale, draws[1], log=True).where(draws[0], 1)
        shift = spread(self.shift, draws[2]).where(draws[0], 0)
        (least, most, far), (low, high) = variation.bounds, self.scale
        low, high = min(low, 1), max(high, 1)
        return variation._replace(
            scale=variation.scale * scale,
            shift=variation.shift * scale + shift,
            bounds=(least * low, most * high, far * high + max(map(abs, self.shift))),
        )


class _Jitter(_Wrapping):
    sigma: Range = option((1 / math.sqrt(1.5), math.sqrt(1.5)), checked_range, True)
    """The range of the factor on sigma or the cycles, as far as the frame has room."""
    orders: Sequence[int] = ()
    """The orders to draw from, in place of the layer's highest; none by default."""


class Jitter(_Varied):
    """Analyse each item with a window of another width, and perhaps at another order.

    Example:
        >>> from torch_hosst import FSSTN
        >>> Jitter(FSSTN(n_fft=128), orders=[2, 4])(torch.randn(4, 1000)).shape
        torch.Size([4, 65, 32])
    """

    sigma: Range

    @takes(_Jitter)
    def __init__(self, options: _Jitter) -> None:
        super().__init__(options)
        highest = _checks.MAX_ORDER
        self.orders = [_checks.whole_number("orders", k, 1, highest) for k in options.orders]

    def vary(self, variation: Variation, draws: Any = None) -> Variation:
        stretch = spread(self.sigma, draws[1], log=True).where(draws[0], 1)
        return variation._replace(stretch=variation.stretch * stretch)
