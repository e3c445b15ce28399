"""The analysis window of a layer: its shape, and its width, fixed or learnt."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.learnt_width import HasLogit, between, logit_at
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.windows import (
    NARROWEST,
    SPAN,
    sigma_in_samples,
    window_family,
    window_shape,
)


class Window(HasLogit):
    """Gives the windows u^k g and u^k g' of `window_family`, times a fixed `gain`.

    A learnt sigma is a sigmoid, on a log scale, between `NARROWEST` and the widest window that
    fits the frame, and within any `learnt_range` of its start. No step of an optimiser can take it
    outside.
    """

    def __init__(
        self,
        framing: Framing,
        settings: Settings,
        counts: tuple[int, ...],
        gain: float,
        hermite: bool = False,
        learnt_range: float | None = None,
    ) -> None:
        super().__init__()
        window, sigma, learn_sigma = settings.window, settings.sigma, settings.learn_sigma
        if isinstance(sigma, str | Sequence):
            raise ValueError(
                f"sigma={sigma!r} blends squeezed planes, and this layer has one window's STFTs; "
                "give one width, or use FSSTN"
            )
        self.framing, self.counts, self.gain, self.hermite = framing, counts, gain, hermite
        self.shape = window_shape(window)
        self.name = window if isinstance(window, str | tuple | list) else "custom"
        self.widest = framing.n_fft / (3.0 if self.shape is None else SPAN)
        if sigma is not None:
            self.initial = sigma_in_samples(sigma, framing, self.shape)
        elif learn_sigma and self.shape is not None:
            self.initial = 0.95 * self.widest  # A sigmoid cannot start at its end.
        else:
            self.initial = framing.n_fft / SPAN
        self.narrowest = NARROWEST
        if learn_sigma and learnt_range:
            self.narrowest = max(NARROWEST, self.initial / learnt_range)
            self.widest = min(self.widest, self.initial * learnt_range)
        width = torch.tensor(self.initial, dtype=torch.float64, device="cpu")
        self.width = Constant(width)
        with torch.inference_mode(False):
            self.family = Constant(
                gain * window_family(self.shape, width, framing.n_fft, counts, hermite)
            )
        self.sigma_logit = self._logit() if learn_sigma else None

    def _logit(self) -> nn.Parameter:
        if not self.narrowest < self.initial < self.widest:
            rate = self.framing.sample_rate
            raise ValueError(
                f"a learnt sigma must start between {NARROWEST / rate:.4g} and "
                f"{self.widest / rate:.4g} s, got {self.initial / rate:.4g}; change it or n_fft"
            )
        return logit_at(self.narrowest, self.widest, self.initial)

    def samples(self, like: Tensor) -> Tensor:
        """sigma in samples, in the precision of `like` and on its device."""
        return self._samples(like, self.sigma_logit)

    def _samples(self, like: Tensor, logit: Tensor | None) -> Tensor:
        width = self.width(like)
        if logit is None:
            return width
        return between(self.narrowest, self.widest, logit.to(width))

    @property
    def sigma(self) -> float | Tensor:
        """sigma in seconds: a number if fixed, a tensor with a gradient if learnt."""
        width = self.initial if self.sigma_logit is None else self.samples(self.width.value)
        return width / self.framing.sample_rate

    @torch.no_grad()
    def current_sigma(self) -> float:
        """sigma in seconds as a number, which waits for the device if it is learnt."""
        return float(self.sigma)

    def is_held(self, counts: tuple[int, ...] | None, stretch: Tensor | float) -> bool:
        """Whether the windows are those in `family`."""
        is_fixed = self.sigma_logit is None and not isinstance(stretch, Tensor) and stretch == 1
        return is_fixed and (counts or self.counts) == self.counts

    def forward(
        self, like: Tensor, counts: tuple[int, ...] | None = None, stretch: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The windows, and sigma in samples. `stretch` scales sigma, as far as the frame allows."""
        if self.is_held(counts, stretch):
            return self.family(like), self.width(like)
        return self.remade(like, self.sigma_logit, counts or self.counts, stretch)

    def remade(
        self, like: Tensor, logit: Tensor | None, counts: tuple[int, ...], stretch: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        width = self._samples(like, logit)
        if isinstance(stretch, Tensor) or stretch != 1:
            width = (width * stretch).clamp(NARROWEST, max(self.widest, self.initial))
        family = window_family(self.shape, width, self.framing.n_fft, counts, self.hermite)
        return self.gain * family, width

    def extra_repr(self) -> str:
        start = "learnt from " if self.sigma_logit is not None else ""
        return f"{self.name}, sigma={start}{self.initial / self.framing.sample_rate:.4g} s"
