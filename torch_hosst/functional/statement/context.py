"""All that the work on one STFT coefficient may read, and how plain torch supplies it.

That work is arithmetic on operands, which behave like tensors. Plain torch runs it on tensors of
`(..., bins)`. The kernels are printed from a trace of it, made with symbols in their place.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.scatter.squeeze import Grid
from torch_hosst.functional.statement.operands import POOL_REACH, Operand, RuntimeParameters, Taps


class BinContext:
    """One coefficient's inputs. Time is in units of s = sigma / sqrt(2 pi).

    Attributes:
        layout: which windows the bank has. `moment` and `derivative` read them by name.
        stfts: the coefficient under each window, in the layout's order.
        changes: if not empty, derivatives are to be given in closed form. Each entry lists, for
            every STFT, an operand that is zero but carries its gradient: that towards the window
            alone under the key True, and the rest under False.
        norms: for the stable gradient, each window's norm relative to g's; otherwise empty.
        is_damped: the pooled estimator is to give its stable gradient.
        bin_index: the coefficient's bin.
        bins_per_radian: the bins in an angular frequency of 1 / s.
        limits: the precision's `torch.finfo`.
    """

    layout: Layout
    stfts: Sequence[Operand]
    changes: dict[bool, Sequence[Operand]]
    norms: Sequence[Operand]
    is_damped = False
    bin_index: Operand
    bins_per_radian: Operand
    parameters: RuntimeParameters
    limits: torch.finfo

    def moment(self, power: int) -> Operand:
        """V_k, the STFT with the window u^k g, whichever windows the estimator asked for."""
        terms = zip(self.stfts[: power + 1], self.layout.expansion(power), strict=True)
        first, *others = [stft if c == 1 else stft * c for stft, c in terms if c]
        return sum(others, first)

    def derivative(self) -> Operand:
        """D_0, the STFT with the window g'."""
        return self.layout.split(self.stfts)[1][0]

    def level(self) -> Operand:
        """About the largest magnitude in the frame's STFTs, without gradient."""
        raise NotImplementedError

    def stride(self) -> Operand:
        """The bins from one neighbour to the next: `pool_stride`."""
        raise NotImplementedError

    def pool(self, x: Operand, decay: Operand, taps: Taps) -> Operand:
        """The weighted sum of x[m] over the neighbours -POOL_REACH .. POOL_REACH.

        A statement has one `decay`. For a real signal, `x` at a negative frequency must be the
        conjugate of `x` at the positive one. Beyond the outermost wavelets it is zero.
        """
        raise NotImplementedError

    def search(self, frequency: Operand) -> Operand:
        """The index of the last of the grid's nodes 0 .. rows that is not above `frequency`."""
        raise NotImplementedError

    def node(self, index: Operand) -> Operand:
        raise NotImplementedError


def pool_stride(bins_per_radian: Operand, parameters: RuntimeParameters) -> Operand:
    """Steps of about half the weights' deviation, so that any frame has as many neighbours."""
    stride = (bins_per_radian.detach() * (parameters.pool_width * 0.5) + 0.6).floor()
    return stride.clamp(0, parameters.n_fft // (2 * POOL_REACH)).clamp(1, parameters.n_fft)


def fold_bins(index: Any, n_fft: Any, onesided: Any) -> tuple[Any, Any]:
    """Where any place along an STFT's bins is held, and whether as its conjugate."""
    index = index % n_fft
    mirrored = (2 * index > n_fft) & onesided
    return index + mirrored * (n_fft - 2 * index), mirrored


class TensorContext(BinContext):
    """Every coefficient at once."""

    def __init__(
        self,
        stfts: Sequence[Operand],
        layout: Layout,
        bin_index: Tensor,
        bins_per_radian: Tensor,
        parameters: RuntimeParameters,
        nodes: Tensor | None = None,
    ) -> None:
        self.stfts, self.layout, self.parameters = stfts, layout, parameters
        self.bin_index, self.bins_per_radian, self.grid = bin_index, bins_per_radian, Grid(nodes)
        self.changes, self.norms, self.limits = {}, [], torch.finfo(bin_index.dtype)

    def stabilise(self, norms: Tensor, by_window: Sequence[Operand]) -> None:
        """Ask for the stable gradient. `by_window` are the STFTs, differentiable in that alone."""
        self.norms = list((norms.mT[..., None, None] if norms.ndim == 2 else norms).unbind())
        changes = [stft - stft.detach() for stft in self.stfts]
        self.changes = {False: changes}
        if by_window:
            part = [stft - stft.detach() for stft in by_window]
            self.changes = {False: [a - b for a, b in zip(changes, part, strict=True)], True: part}

    def level(self) -> Tensor:
        parts = [part.detach().abs() for stft in self.stfts for part in (stft.real, stft.imag)]
        return torch.stack(parts).amax(0).amax(-1, keepdim=True)

    def stride(self) -> Tensor:
        return pool_stride(self.bins_per_radian, self.parameters)

    def pool(self, x: Operand, decay: Operand, taps: Taps) -> Operand:
        steps = torch.arange(-POOL_REACH, POOL_REACH + 1, device=self.bin_index.device)[:, None]
        stride, is_per_item = self.stride(), self.bins_per_radian.ndim > 0
        if is_per_item:  # Each item has its own window.
            stride, decay = stride[..., None], decay[..., None]
        places = torch.arange(self.bin_index.shape[-1], device=steps.device) + steps * stride.long()
        index, mirrored = fold_bins(places, self.parameters.n_fft, self.layout.axis.has_twins)
        weights = taps.weight(
            steps.to(self.bin_index.dtype), decay, stride * self.parameters.growth
        )

        is_there = None if self.layout.axis.is_uniform else index == places

        def pooled(part: Tensor, weights: Tensor) -> Any:
            # Tap by tap, so that nothing is larger than the result.
            total = None
            for k, weight in enumerate(weights.unbind(-2)):
                near = part.gather(-1, index[..., k, :].expand_as(part))
                near = near if is_there is None else near.where(is_there[..., k, :], 0)
                total = near * weight if total is None else torch.addcmul(total, near, weight)
            return total

        if isinstance(x, Tensor) and not x.is_complex():
            return pooled(x, weights)
        parts = pooled(x.real, weights), pooled(x.imag, torch.where(mirrored, -weights, weights))
        return torch.complex(*parts) if isinstance(x, Tensor) else type(x)(*parts)

    def search(self, frequency: Tensor) -> Tensor:
        return self.grid.search(frequency)

    def node(self, index: Tensor) -> Tensor:
        return self.grid.node(index)
