"""The base of the layers whose bank is STFTs."""

from __future__ import annotations  # torch 2.8 cannot compile a nested function's `|`.

from typing import Any

from torch import Tensor

from torch_hosst.functional.banks.axes import axis_of
from torch_hosst.functional.banks.windows import ROOT_2PI, window_shape
from torch_hosst.functional.scatter.grids import plan_rows
from torch_hosst.functional.statement.coefficient import Plane, layout_for
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.gaussian import Gaussian, gaussian_windows
from torch_hosst.layers.analysis import Analysis, Variation
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.fine_rows import FineRows
from torch_hosst.layers.options import Fourier
from torch_hosst.layers.window import Window


class FourierAnalysis(Analysis):
    has_mel_rows = False

    def __init__(
        self, planes: tuple[Plane, ...], options: Fourier, gain: float | None = None, pad: int = 0
    ) -> None:
        """With no `gain`, a ridge is as high as its mode's amplitude."""
        super().__init__(options.backend)
        framing = options.framing(options.n_fft, pad)
        gaussian = window_shape(options.window) is None
        layout = layout_for(planes, options.estimator, type(axis_of(framing)), gaussian)
        self.window = Window(
            framing, options, layout.counts, gain or 1 / framing.n_fft, layout.hermite
        )
        self.framing = framing = framing.suited_to(self.window.initial)
        rows, nodes = plan_rows(framing, options.grid, options.f_min, options.f_max)
        self.nodes = Constant(nodes)
        self.axis = Constant(nodes[1:-1] * framing.bin_width)
        reach = framing.n_fft / (ROOT_2PI * self.window.initial)
        fields = options.spec_fields()
        self.spec = Spec(framing, rows, planes, gaussian, gain is None, reach=reach, **fields)
        self.fine = None if rows.first_bin is not None else FineRows.of(self.spec, nodes)
        self._hold_bins_per_radian()

    def use_mel_rows(self) -> None:
        """They keep torchaudio's values, so are not interpolated where they are finer than bins."""
        self.fine, self.has_mel_rows = None, True

    def planes_of(self, x: Tensor, *arguments: Any, **options: Any) -> Tensor:
        if self.has_mel_rows and x.is_complex():
            raise ValueError(
                "mel rows are all positive, so a complex signal would lose its negative "
                "frequencies; use FSSTFeatures or a preset with n_mels=None, or give a grid"
            )
        return super().planes_of(x, *arguments, **options)

    def _hold_bins_per_radian(self) -> None:
        width = self.window.width
        self.bins_per_radian = Constant(self.n_fft / ROOT_2PI / width.original).to(width.value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if (
            "bins_per_radian" not in self._modules
        ):  # Earlier releases had none, or called it "unit".
            self._modules.pop("unit", None)
            self._hold_bins_per_radian()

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
            return window.family.forward(like), self.bins_per_radian.forward(like)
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
