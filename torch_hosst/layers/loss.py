"""A distance between waveforms, measured on their squeezed planes."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._choices import Backend, EstimatorName, Gradient
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.layers.spectrogram import FSSTSpectrogram

_FLOOR = 1e-6  # Energy, for a target whose peak is 1.


class FSSTLoss(nn.Module):
    """A multi-resolution distance between an estimate and a target, both `(..., time)`.

    It ignores phase, is zero for equal signals, and does not change if both are scaled alike.

    Args:
        order: 0 to 16. Order 0 is the plain spectrogram.
        n_ffts: The resolutions, each with the default sigma and hop of `FSSTN`.
        distance: With "transport" it is how far each frame's energy must move along frequency, as a
            share of the band, plus the frames' relative difference in level. That pulls a mode
            towards its target from any distance. "pointwise" compares magnitudes and their
            logarithms cell by cell, and sees a mode only where it already overlaps the target.
        reduction: One of "mean", "sum" and "none", over the leading axes.

    The other arguments are as for `FSSTSpectrogram`.

    Example:
        >>> t, loss = torch.arange(4000), FSSTLoss()
        >>> target, near, far = torch.sin(0.5 * t), torch.sin(0.6 * t), torch.sin(t)
        >>> bool(loss(near, target) < loss(far, target))
        True
    """

    def __init__(
        self,
        order: int = 2,
        *,
        n_ffts: Sequence[int] = (256, 512, 1024),
        distance: Literal["transport", "pointwise"] = "transport",
        reduction: Literal["mean", "sum", "none"] = "mean",
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = "stable",
        onesided: bool = True,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        if not n_ffts:
            raise ValueError("n_ffts must hold at least one frame length")
        self.distance = _checks.one_of("distance", distance, ("transport", "pointwise"))
        self.reduction = _checks.one_of("reduction", reduction, ("mean", "sum", "none"))
        shared: dict[str, Any] = {"order": order, "estimator": estimator, "pool_width": pool_width}
        shared |= {"gradient": gradient, "onesided": onesided, "backend": backend}
        self.transforms = nn.ModuleList(
            FSSTSpectrogram(n, hop_length=n // 4, normalized=True, pad_mode="constant", **shared)
            for n in n_ffts
        )

    def forward(self, estimate: Tensor, target: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The loss. What lies beyond `lengths`, the valid samples of each item, does not count."""
        estimate = _checks.tensor("estimate", estimate, ("time",))
        target = _checks.tensor("target", target, ("time",))
        if estimate.shape != target.shape:
            raise ValueError(
                f"estimate and target must have one shape, got {tuple(estimate.shape)} and "
                f"{tuple(target.shape)}"
            )
        size = target.abs()
        if lengths is not None:
            size = mask_padding(size, _checks.item_lengths(lengths, size))
        peak = size.amax(-1, keepdim=True)
        peak = torch.where(peak > 0, peak, 1)
        compare = _transport if self.distance == "transport" else _pointwise
        losses = [
            compare(transform(estimate / peak, lengths), transform(target / peak, lengths))
            for transform in self.transforms
        ]
        loss = torch.stack(losses).mean(0)
        return loss if self.reduction == "none" else getattr(loss, self.reduction)()

    def extra_repr(self) -> str:
        return f"distance={self.distance}, reduction={self.reduction}"


def _level(energy: Tensor) -> Tensor:
    """A square root that is zero, and smooth, at zero."""
    return energy / (energy + _FLOOR).sqrt()


def _transport(estimate: Tensor, target: Tensor) -> Tensor:
    totals = [energy.sum(-2, keepdim=True) for energy in (estimate, target)]
    surplus = estimate / (totals[0] + _FLOOR) - target / (totals[1] + _FLOOR)
    moved = surplus.cumsum(-2).abs().mean(-2, keepdim=True)
    ours, theirs = _level(totals[0]), _level(totals[1])
    shape = (moved * theirs).sum((-2, -1)) / (theirs.sum((-2, -1)) + _FLOOR)
    # Squared, so that near the right level its gradient does not drown the other term's.
    level = (ours - theirs).square().sum((-2, -1))
    return shape + level / ((ours.square() + theirs.square()).sum((-2, -1)) + _FLOOR)


def _pointwise(estimate: Tensor, target: Tensor) -> Tensor:
    ours, theirs = _level(estimate), _level(target)
    linear = (ours - theirs).abs().sum((-2, -1)) / ((ours + theirs).sum((-2, -1)) + _FLOOR)
    ours, theirs = ours.log1p(), theirs.log1p()
    return linear + (ours - theirs).abs().sum((-2, -1)) / ((ours + theirs).sum((-2, -1)) + _FLOOR)
