"""The base of the layers whose bank is STFTs."""

from __future__ import annotations  # torch 2.8 cannot compile a nested function's `|`.

from typing import Any

from torch import Tensor

from torch_hosst.functional.coefficient import ESTIMATORS, Plane
from torch_hosst.functional.grids import plan_rows
from torch_hosst.functional.planes import Spec
from torch_hosst.functional.windows import ROOT_2PI, window_shape
from torch_hosst.kernels.gaussian import Gaussian, gaussian_windows
from torch_hosst.layers.analysis import Analysis, Variation
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.fine_rows import FineRows
from torch_hosst.layers.options import Fourier
from torch_hosst.layers.window import Window


class FourierAnalysis(Analysis):
    def __init__(
        self, planes: tuple[Plane, ...], options: Fourier, gain: float | None = None, pad: int = 0
    ) -> None:
        """With no `gain`, a ridge is as high as its mode's amplitude."""
        super().__init__(options.backend)
        framing, method = options.framing(options.n_fft, pad), ESTIMATORS[options.estimator]
        gaussian = window_shape(options.window) is None
        counts = method.counts([plane.order for plane in planes], gaussian)
        self.window = Window(framing, options, counts, gain or 1 / framing.n_fft, method.hermite)
        self.framing = framing = framing.suited_to(self.window.initial)
        rows, nodes = plan_rows(framing, options.grid, options.f_min, options.f_max)
        self.nodes = Constant(nodes)
        self.axis = Constant(nodes[1:-1] * framing.bin_width)
        reach = framing.n_fft / (ROOT_2PI * self.window.initial)
        fields = options.spec_fields()
        self.spec = Spec(framing, rows, planes, gaussian, gain is None, reach=reach, **fields)
        self.fine = None if rows.first_bin is not None else FineRows.of(self.spec, nodes)
        self._hold_unit()

    def _hold_unit(self) -> None:
        width = self.window.width
        self.unit = Constant(self.n_fft / ROOT_2PI / width.original).to(width.value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "unit" not in self._modules:  # Format version 1 had none.
            self._hold_unit()

    @property
    def n_fft(self) -> int:
        return self.framing.n_fft

    @property
    def sigma(self) -> float | Tensor:
        """The window's width in seconds: a number if fixed, a tensor if learnt."""
        return self.window.sigma

    def windows(
        self, like: Tensor, counts: tuple[int, int] | None, stretch: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        window = self.window
        if window.is_held(counts, stretch):
            return window.family.forward(like), self.unit.forward(like)
        wanted = counts or window.counts

        def plain(logit: Tensor | None) -> tuple[Tensor, Tensor]:
            windows, width = window.remade(like, logit, wanted, stretch)
            width = width if window.hermite else width.detach()
            return windows, width.reciprocal() * (self.n_fft / ROOT_2PI)

        if window.shape is not None:
            return plain(window.sigma_logit)
        shape = Gaussian(
            self.n_fft, wanted, window.hermite, window.gain, window.initial, window.widest
        )
        return gaussian_windows(like, window.sigma_logit, stretch, shape, self.backend, plain)

    def moved_back(self, nodes: Tensor, variation: Variation) -> Tensor:
        scale, shift = (
            each[:, None] if isinstance(each, Tensor) else each
            for each in (variation.scale, variation.shift)
        )
        return (nodes - shift / self.framing.bin_width) / scale if variation.moves else nodes

    def bank_repr(self) -> str:
        return (
            f"n_fft={self.n_fft}, hop_length={self.hop_length}, "
            f"sample_rate={self.sample_rate:g}, window={self.window.extra_repr()}"
        )
