"""The base of the layers whose bank is STFTs."""

from typing import Any

from torch import Tensor

from torch_hosst.functional.coefficient import ESTIMATORS, Plane
from torch_hosst.functional.grids import plan_rows
from torch_hosst.functional.planes import Spec
from torch_hosst.functional.windows import ROOT_2PI, window_shape
from torch_hosst.layers.analysis import Analysis, Variation
from torch_hosst.layers.constant import Constant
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
        self, like: Tensor, counts: tuple[int, int] | None, stretch: float
    ) -> tuple[Tensor, Tensor]:
        window = self.window
        if window.is_held(counts, stretch):
            return window.family.forward(like), self.unit.forward(like)
        windows, width = window(like, counts, stretch)
        width = width if window.hermite else width.detach()
        return windows, width.reciprocal() * (self.n_fft / ROOT_2PI)

    def moved_back(self, nodes: Tensor, variation: Variation) -> Tensor:
        return (nodes - variation.shift / self.framing.bin_width) / variation.scale

    def bank_repr(self) -> str:
        return (
            f"n_fft={self.n_fft}, hop_length={self.hop_length}, "
            f"sample_rate={self.sample_rate:g}, window={self.window.extra_repr()}"
        )
