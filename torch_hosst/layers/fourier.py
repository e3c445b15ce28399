"""The base of the layers whose bank is STFTs."""

from __future__ import annotations  # torch 2.8 cannot compile a nested function's `|`.

import dataclasses
from typing import Any

from torch import Tensor

from torch_hosst.functional.banks.axes import axis_of
from torch_hosst.functional.banks.windows import ROOT_2PI, window_shape
from torch_hosst.functional.scatter.grids import plan_rows
from torch_hosst.functional.statement.coefficient import Plane, layout_for
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels.gaussian import Gaussian, gaussian_windows
from torch_hosst.layers.adaptive.widths import blended_widths
from torch_hosst.layers.adaptive.window import AdaptiveWindow
from torch_hosst.layers.analysis import Analysis, Variation
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.fine_rows import FineRows
from torch_hosst.layers.options import Fourier
from torch_hosst.layers.stream import FrameRange
from torch_hosst.layers.window import Window


class FourierAnalysis(Analysis):
    """With an `adaptive` window, `window` and `spec` are those of its longest width."""

    has_mel_rows = False
    adaptive: AdaptiveWindow | None

    def __init__(
        self, planes: tuple[Plane, ...], options: Fourier, gain: float | None = None, pad: int = 0
    ) -> None:
        """With no `gain`, a ridge is as high as its mode's amplitude."""
        super().__init__(options.backend)
        framing = options.framing(options.frame_size(), pad)
        if widths := blended_widths(options.sigma, framing):
            if options.learn_sigma:
                raise ValueError(
                    "learn_sigma trains one width, and an adaptive window chooses among fixed ones "
                    "for each cell; give a single sigma, or leave learn_sigma off"
                )
            options = dataclasses.replace(options, sigma=widths[-1])
        gaussian, fields = window_shape(options.window) is None, options.spec_fields()
        layout = layout_for(planes, fields["estimator"], type(axis_of(framing)), gaussian)
        self.window = Window(
            framing, options, layout.counts, gain or 1 / framing.n_fft, layout.hermite
        )
        self.framing = framing = framing.suited_to(self.window.initial)
        rows, nodes = plan_rows(framing, options.grid, options.f_min, options.f_max)
        self.nodes = Constant(nodes)
        self.axis = Constant(nodes[1:-1] * framing.bin_width)
        reach = framing.n_fft / (ROOT_2PI * self.window.initial)
        if gaussian and not options.learn_sigma:
            fields["fixed_gaussian"] = self.window.initial, self.window.gain
        self.spec = Spec(framing, rows, planes, gaussian, gain is None, reach=reach, **fields)
        self.fine = None if rows.first_bin is not None else FineRows.of(self.spec, nodes)
        self._hold_bins_per_radian()
        self.adaptive = None
        if widths:
            self.adaptive = AdaptiveWindow(FourierAnalysis, widths, self.spec, nodes, options, gain)
            self.context = self.adaptive.context

    def use_spec(self, **changes: Any) -> None:
        self.spec = dataclasses.replace(self.spec, **changes)
        self.fine = self.fine and FineRows.of(self.spec, self.nodes.original)

    def use_mel_rows(self) -> None:
        """They keep torchaudio's values, so are not interpolated where they are finer than bins."""
        self.fine, self.has_mel_rows = None, True
        for member in self.adaptive.members if self.adaptive else ():
            member.use_mel_rows()

    def planes_of(
        self,
        x: Tensor,
        spec: Spec,
        lengths: Tensor | None = None,
        variation: Variation | None = None,
        *,
        is_padded: bool = False,
        span: FrameRange | None = None,
    ) -> Tensor:
        if self.has_mel_rows and x.is_complex():
            raise ValueError(
                "mel rows are all positive, so a complex signal would lose its negative "
                "frequencies; use FSSTFeatures or a preset with n_mels=None, or give a grid"
            )
        if self.adaptive is None:
            return super().planes_of(x, spec, lengths, variation, is_padded=is_padded, span=span)
        padded, whole = self.padded_items(x, lengths, is_padded)
        rows = self.moved_back(self.adaptive.row_bins(x), variation or Variation())
        out = self.adaptive(padded, span or whole, rows, variation)
        return out.reshape(*x.shape[:-1], *out.shape[1:])

    def local_sigma(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The width in seconds that each cell of the plane has: `(..., freq, frames)`.

        Where an adaptive window blends several, it is their geometric mean. `lengths` are as for
        `forward`.

        Example:
            >>> import torch
            >>> from torch_hosst import FSSTN
            >>> t = torch.arange(4096) / 1024
            >>> close_tones = torch.cos(2 * torch.pi * 100 * t) + torch.cos(2 * torch.pi * 110 * t)
            >>> vibrato = torch.cos(2 * torch.pi * 350 * t + 15 * torch.sin(2 * torch.pi * 4 * t))
            >>> fsst = FSSTN(n_fft=1024, sample_rate=1024, sigma="adaptive")
            >>> (fsst.local_sigma(close_tones + vibrato)[[100, 350], 8] > 0.1).tolist()
            [True, False]
        """
        x, lengths = self.checked_input(x, lengths)
        shape = *x.shape[:-1], self.framing.frame_count(x.shape[-1]), self.spec.rows.count
        if self.adaptive is None:
            out = (self.window.samples(x) / self.sample_rate).expand(shape)
        else:
            out = self.adaptive.local_sigma(*self.padded_items(x, lengths)).reshape(shape)
        return self.without_padding(out.mT, lengths)

    def _hold_bins_per_radian(self) -> None:
        width = self.window.width
        self.bins_per_radian = Constant(self.n_fft / ROOT_2PI / width.original).to(width.value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "adaptive"):  # as in earlier releases
            self.adaptive = None
        if (
            "bins_per_radian" not in self._modules
        ):  # Earlier releases had none, or called it "unit".
            self._modules.pop("unit", None)
            self._hold_bins_per_radian()

    @property
    def n_fft(self) -> int:
        return self.framing.n_fft

    @property
    def sigma(self) -> float | Tensor | tuple[float, ...]:
        """The width in seconds. It is a tensor if learnt, and a tuple if the window adapts."""
        return self.adaptive.widths if self.adaptive else self.window.sigma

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
        window = self.window.extra_repr()
        if self.adaptive:
            widths = ", ".join(f"{each:.4g}" for each in self.adaptive.widths)
            window = f"{self.window.name}, sigma=adaptive among ({widths}) s"
        return (
            f"n_fft={self.n_fft}, hop_length={self.hop_length}, "
            f"sample_rate={self.sample_rate:g}, window={window}"
        )
