"""Augmentations inside the transform. They wrap a layer, and can wrap each other."""

import math
from collections.abc import Sequence
from dataclasses import field
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._signatures import option, takes
from torch_hosst.augment.draws import Draws, Random, Range, checked_range
from torch_hosst.layers.analysis import Analysis, Variation, rewrap

_SHOWN = ("frequencies", "times", "frame_lengths", "sample_rate", "hop_length", "n_fft", "cone")


class _Wrapping(Draws):
    transform: nn.Module = field(kw_only=False)
    """An `FSSTN`, a `WSSTN`, a feature layer, or another of these wrappers."""


class _Varied(Random):
    """Runs `transform` on each item with settings drawn by `vary`, and shows its axes."""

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

    def vary(self, variation: Variation) -> Variation:
        raise NotImplementedError

    def _draw(self) -> Variation:
        variation = self.transform._draw() if isinstance(self.transform, _Varied) else Variation()
        return self.vary(variation) if self.acts() else variation

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        x = self.layer.framing.waveform(x)
        if not self.training or x.numel() == 0:
            return self.transform(x, lengths)
        items = x.reshape(-1, x.shape[-1])
        each: Sequence[Tensor | None] = [None] * len(items)
        if lengths is not None:
            each = _checks.item_lengths(lengths, x).expand(*x.shape[:-1], 1).flatten().unbind()
        planes = [
            self.layer.analyse(item, length, self._draw())
            for item, length in zip(items, each, strict=True)
        ]
        return torch.stack(planes).reshape(*x.shape[:-1], *planes[0].shape)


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

    def vary(self, variation: Variation) -> Variation:
        scale, shift = self.log_uniform(*self.scale), self.uniform(*self.shift)
        return variation._replace(
            scale=variation.scale * scale, shift=variation.shift * scale + shift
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

    def vary(self, variation: Variation) -> Variation:
        stretch = variation.stretch * self.log_uniform(*self.sigma)
        order = self.orders[self.index(len(self.orders))] if self.orders else variation.order
        return variation._replace(stretch=stretch, order=order)
