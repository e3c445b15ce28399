"""The base of the layers whose bank is STFTs."""

from typing import Any

from torch import Tensor

from torch_hosst.functional.coefficient import ESTIMATORS, Plane
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.grids import plan_rows
from torch_hosst.functional.planes import Spec
from torch_hosst.functional.windows import ROOT_2PI, WindowLike, window_shape
from torch_hosst.layers.analysis import Analysis, Variation, checked_options
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.window import Window


class FourierAnalysis(Analysis):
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
        super().__init__(backend)
        options = checked_options(binning, threshold, gradient, estimator, pool_width)
        gaussian, method = window_shape(window) is None, ESTIMATORS[estimator]
        counts = method.counts([plane.order for plane in planes], gaussian)
        self.window = Window(framing, window, sigma, counts, gain, learn_sigma, method.hermite)
        self.framing = framing = framing.suited_to(self.window.initial)
        rows, nodes = plan_rows(framing, grid, f_min, f_max)
        self.nodes = Constant(nodes)
        self.axis = Constant(nodes[1:-1] * framing.bin_width)
        reach = framing.n_fft / (ROOT_2PI * self.window.initial)
        self.spec = Spec(framing, rows, planes, gaussian, mirrored, reach=reach, **options)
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
