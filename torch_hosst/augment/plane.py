"""Augmentations inside the transform. They wrap a layer, and can wrap each other."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.augment.draws import Random, checked_range
from torch_hosst.layers.analysis import Analysis, Variation


class _Varied(Random):
    """Runs `transform` on each item with settings drawn by `vary`."""

    def __init__(self, transform: nn.Module, p: float, generator: torch.Generator | None) -> None:
        super().__init__(p, generator)
        if not isinstance(transform, Analysis | _Varied):
            raise TypeError(
                f"transform must be an FSSTN or a similar layer, got {type(transform).__name__}"
            )
        self.transform = transform

    @property
    def layer(self) -> Analysis:
        """The wrapped layer, which knows the axes."""
        return self.transform.layer if isinstance(self.transform, _Varied) else self.transform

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


class WarpFrequency(_Varied):
    """Move every frequency estimate f to `scale * f + shift` before it is binned.

    Ridges stay as thin as they were, since no picture is interpolated.

    Args:
        transform: an `FSSTN`, a `WSSTN` or a feature layer.
        scale: the range of the factor, drawn uniformly in its logarithm.
        shift: the range of the shift in Hz. Wavelet rows cannot be shifted.
        p: the share of items to change.
        generator: the source of randomness; torch's global one by default.

    Example:
        >>> from torch_hosst import MelFSST
        >>> WarpFrequency(MelFSST(16000, n_mels=40))(torch.randn(4, 8000)).shape
        torch.Size([4, 40, 41])
    """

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
        self.scale = checked_range("scale", scale, positive=True)
        self.shift = checked_range("shift", shift)

    def vary(self, variation: Variation) -> Variation:
        scale, shift = self.log_uniform(*self.scale), self.uniform(*self.shift)
        return variation._replace(
            scale=variation.scale * scale, shift=variation.shift * scale + shift
        )


class Jitter(_Varied):
    """Analyse each item with a window of another width, and perhaps at another order.

    Args:
        transform: an `FSSTN`, a `WSSTN` or a feature layer.
        sigma: the range of the factor on sigma or the cycles, as far as the frame has room.
        orders: the orders to draw from, in place of the layer's highest; none by default.
        p, generator: as for `WarpFrequency`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> Jitter(FSSTN(n_fft=128), orders=[2, 4])(torch.randn(4, 1000)).shape
        torch.Size([4, 65, 32])
    """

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
        self.sigma = checked_range("sigma", sigma, positive=True)
        self.orders = [_checks.whole_number("orders", k, 1, _checks.MAX_ORDER) for k in orders]

    def vary(self, variation: Variation) -> Variation:
        stretch = variation.stretch * self.log_uniform(*self.sigma)
        order = self.orders[self.index(len(self.orders))] if self.orders else variation.order
        return variation._replace(stretch=stretch, order=order)
