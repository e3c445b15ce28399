"""The analyser whose bank is STFTs under one window."""

from __future__ import annotations  # torch 2.8 cannot compile a nested function's `|`.

from typing import Any

from torch import Tensor

from torch_hosst.analysis.analyser import FilterBank
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.fine_rows import FineRows
from torch_hosst.analysis.frames import Frames, Variation
from torch_hosst.analysis.settings import Settings
from torch_hosst.analysis.window import Window
from torch_hosst.functional.banks.axes import axis_of
from torch_hosst.functional.banks.windows import NARROWEST, ROOT_2PI, window_shape
from torch_hosst.functional.scatter.grids import plan_rows
from torch_hosst.functional.statement.coefficient import Plane, layout_for
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.gaussian import Gaussian, gaussian_windows


class Fourier(FilterBank):
    """Makes these `planes`.

    Args:
        planes, settings: what to make, and how.
        gain: of the window. With None, a ridge is as high as its mode's amplitude.
        zeros: samples of silence to add at each end.
        is_mel: the rows keep torchaudio's values, so are not interpolated between the bins.
        learnt_range: the factor each way by which a learnt sigma may leave its start.
        **fields: of the `Spec`, in place of those that follow from the settings.
    """

    def __init__(
        self,
        planes: tuple[Plane, ...],
        settings: Settings,
        gain: float | None = None,
        *,
        zeros: int = 0,
        is_mel: bool = False,
        learnt_range: float | None = None,
        **fields: Any,
    ) -> None:
        settings = settings.suited_to(planes)
        framing = settings.framing(settings.frame_size(), zeros)
        n_fft, gaussian = framing.n_fft, window_shape(settings.window) is None
        usual: dict[str, Any] = settings.spec_fields() | {"mirrored": gain is None}
        layout = layout_for(planes, usual["estimator"], type(axis_of(framing)), gaussian)
        window = Window(
            framing, settings, layout.counts, gain or 1 / n_fft, layout.hermite, learnt_range
        )
        usual["reach"] = n_fft / (ROOT_2PI * window.initial)
        if gaussian and not settings.learn_sigma:
            usual["fixed_gaussian"] = window.initial, window.gain
        framing = framing.suited_to(window.initial)
        rows, nodes = plan_rows(framing, settings.grid, settings.f_min, settings.f_max)
        spec = Spec(framing, rows, planes, gaussian, **usual | fields)
        fine = None if is_mel or rows.first_bin is not None else FineRows.of(spec, nodes)
        super().__init__(spec, nodes[1:-1] * framing.bin_width, nodes, fine, settings.backend)
        self.window, self.is_mel, self.n_fft = window, is_mel, n_fft
        self.bins_per_radian = Constant(n_fft / ROOT_2PI / window.width.original)

    def forward(self, frames: Frames, spec: Spec | None = None) -> Tensor:
        if self.is_mel and frames.signal.is_complex():
            raise ValueError(
                "mel rows are all positive, so a complex signal would lose its negative "
                "frequencies; use FSSTFeatures or a preset with n_mels=None, or give a grid"
            )
        return super().forward(frames, spec)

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

        # The kernel makes only Gaussians whose learnt width has its whole range.
        if window.shape is not None or window.narrowest != NARROWEST:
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

    def describe(self, window: str) -> str:
        framing = self.framing
        return (
            f"n_fft={self.n_fft}, hop_length={framing.hop_length}, "
            f"sample_rate={framing.sample_rate:g}, window={window}"
        )

    def extra_repr(self) -> str:
        return self.describe(self.window.extra_repr())
