"""What `FSSTN` and the feature layers share: frames, a window, rows and a back end."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.functional.coefficient import ESTIMATORS, KINDS, Plane
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.grids import plan_rows
from torch_hosst.functional.operators import GRADIENTS
from torch_hosst.functional.planes import Spec
from torch_hosst.functional.squeeze import BINNINGS
from torch_hosst.functional.windows import ROOT_2PI, WindowLike, window_shape
from torch_hosst.kernels import BACKENDS, run_planes
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.window import Window


class Variation(NamedTuple):
    """A change of settings for one call, as drawn by an augmentation.

    Attributes:
        order: replaces the highest order.
        stretch: multiplies sigma.
        scale, shift: every frequency f goes to `scale * f + shift` Hz before binning.
    """

    order: int | None = None
    stretch: float = 1.0
    scale: float = 1.0
    shift: float = 0.0


class Analysis(nn.Module):
    """Base of the layers that turn a waveform into planes. A subclass defines `finish`."""

    def __init__(
        self,
        planes: tuple[Plane, ...],
        framing: Framing,
        *,
        window: WindowLike,
        sigma: float | None,
        learn_sigma: bool,
        gain: float,
        mirrored: bool,
        grid: object | None,
        f_min: float | None,
        f_max: float | None,
        binning: str,
        threshold: float,
        gradient: str,
        backend: str,
        estimator: str,
        pool_width: float,
    ) -> None:
        super().__init__()
        self.backend = _checks.one_of("backend", backend, BACKENDS)
        gaussian = window_shape(window) is None
        method = ESTIMATORS[_checks.one_of("estimator", estimator, ESTIMATORS)]
        counts = method.counts([plane.order for plane in planes], gaussian)
        self.window = Window(framing, window, sigma, counts, gain, learn_sigma, method.hermite)
        self.framing = framing = framing.suited_to(self.window.initial)
        rows, nodes = plan_rows(framing, grid, f_min, f_max)
        self.nodes = Constant(nodes)
        self.axis = Constant(nodes[1:-1] * framing.bin_width)
        self.spec = Spec(
            framing,
            rows,
            planes,
            gaussian,
            mirrored,
            hard=_checks.one_of("binning", binning, BINNINGS) == "hard",
            threshold=_checks.positive("threshold", threshold, or_zero=True),
            stable=_checks.one_of("gradient", gradient, GRADIENTS) == "stable",
            reach=framing.n_fft / (ROOT_2PI * self.window.initial),
            estimator=estimator,
            pool_width=_checks.pool_width(pool_width),
        )

    @property
    def order(self) -> int:
        """The highest order in use."""
        return max([plane.order for plane in self.spec.planes])

    @property
    def estimator(self) -> str:
        return self.spec.estimator

    @property
    def n_fft(self) -> int:
        return self.framing.n_fft

    @property
    def hop_length(self) -> int:
        return self.framing.hop_length

    @property
    def sample_rate(self) -> float:
        return self.framing.sample_rate

    @property
    def sigma(self) -> float | Tensor:
        """The window's width in seconds: a number if fixed, a tensor if learnt."""
        return self.window.sigma

    @property
    def frequencies(self) -> Tensor:
        """`(freq,)`: the rows in Hz, ascending."""
        return self.axis.value.clone()

    def times(self, length: int) -> Tensor:
        """`(frames,)`: the frame centres in seconds, for a signal of `length` samples."""
        return self.framing.times(_checks.whole_number("length", length, 0)).to(self.axis.value)

    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames are valid for items of `lengths` samples."""
        return self.framing.valid_frames(torch.as_tensor(lengths))

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Analyse `x` of shape `(..., time)`.

        With `lengths`, the valid samples of each item in a padded batch, every item comes out as
        it would alone, followed by frames of zeros.
        """
        return self.analyse(x, lengths, None)

    def analyse(self, x: Tensor, lengths: Tensor | None, variation: Variation | None) -> Tensor:
        """`forward`, with the settings varied for this call."""
        x = self.framing.waveform(x)
        if lengths is not None:
            lengths = _checks.item_lengths(lengths, x)
        self.check_size(x, self.spec)
        out = self.from_padded(self.framing.pad(x, lengths), variation)
        if lengths is None:
            return out
        valid = torch.arange(out.shape[-1], device=x.device) < self.frame_lengths(lengths)
        for _ in range(out.ndim - valid.ndim):
            valid = valid.unsqueeze(-2)
        return torch.where(valid, out, 0)

    def from_padded(self, padded: Tensor, variation: Variation | None = None) -> Tensor:
        """The output for every whole frame of `(..., samples)`."""
        return self.finish(self.planes(padded, self.spec, variation))

    def finish(self, planes: Tensor) -> Tensor:
        """From `(..., frames, columns)` to the layer's output, each frame on its own."""
        raise NotImplementedError

    def check_size(self, x: Tensor, spec: Spec) -> None:
        self.framing.check_size(x, spec.columns, "the result", "lower f_max, or use Stream")

    def planes(self, padded: Tensor, spec: Spec, variation: Variation | None = None) -> Tensor:
        """Run the back end on a padded signal: `(..., samples)` to `(..., frames, columns)`."""
        nodes = self.nodes(padded)
        if spec.rows != self.spec.rows:  # STFT bins, which need no nodes
            nodes = nodes.new_zeros(spec.rows.count + 2)
        if variation is None:
            windows, width = self.window(padded)
        else:
            spec = self._varied(spec, variation)
            windows, width = self.window(padded, spec.counts, variation.stretch)
            # Moving the rows the opposite way is the same as moving the estimates.
            nodes = (nodes - variation.shift / self.framing.bin_width) / variation.scale
        unit = self.n_fft / ROOT_2PI / (width if self.window.hermite else width.detach())
        parts = (
            torch.view_as_real(padded.resolve_conj()) if padded.is_complex() else padded[..., None]
        )
        signal = parts.reshape(math.prod(padded.shape[:-1]), *parts.shape[-2:])
        out = run_planes(signal, windows, unit, nodes, spec, self.backend)
        return out.reshape(*padded.shape[:-1], *out.shape[1:])

    def _varied(self, spec: Spec, variation: Variation) -> Spec:
        rows, planes = spec.rows, spec.planes
        if variation.scale != 1 or variation.shift != 0:
            rows = rows._replace(first_bin=None)
        if variation.order is not None:
            planes = tuple(
                plane._replace(order=max(variation.order, KINDS[plane.kind].terms))
                if plane.order == self.order > 0
                else plane
                for plane in planes
            )
        return dataclasses.replace(spec, rows=rows, planes=planes)

    def __repr__(self) -> str:
        # The children are plumbing; one line of settings says more.
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        pooling = f", estimator=pooled, pool_width={self.spec.pool_width:g}" * (
            self.estimator == "pooled"
        )
        return (
            f"order={self.order}, n_fft={self.n_fft}, hop_length={self.hop_length}, "
            f"sample_rate={self.sample_rate:g}, window={self.window.extra_repr()}, "
            f"rows={self.spec.rows.count}, gradient={'stable' if self.spec.stable else 'exact'}, "
            f"backend={self.backend}{pooling}"
        )
