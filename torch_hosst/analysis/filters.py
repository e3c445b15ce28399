"""The wavelet of a layer: its shape, and its number of cycles, fixed or learnt."""

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import WaveletLike
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.learnt_width import HasLogit, between, logit_at
from torch_hosst.functional.banks.axes import WaveletAxis
from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.banks.wavelets import (
    MOST_GUARD,
    Wavelet,
    morse_gamma,
    response,
    wavelet_family,
)

_ADMISSIBLE = 1.5  # cycles, below which the default shapes earn the warning
_MOST_STRETCH = 1.5


def cycles_range(wavelet: WaveletLike, cycles: float, learn: bool) -> tuple[float, float]:
    """The fewest and the most cycles that the filters must have room for."""
    far_below = torch.tensor(2**-MOST_GUARD, device="cpu")
    if response(morse_gamma(wavelet), cycles, far_below) > 0.01:
        _checks.warn(
            f"a wavelet of {cycles:g} cycles responds to frequencies far below its own, which "
            "biases the amplitudes by a few percent or more; use more cycles"
        )
    if not learn:
        return cycles, cycles
    return max(cycles / 2, min(_ADMISSIBLE, cycles / 1.1)), 3 * cycles


class Filters(HasLogit):
    """Gives the taps of `wavelet_family`, times a fixed `gain`.

    Learnt cycles are a sigmoid, on a log scale, between `limits`.
    """

    def __init__(
        self,
        wavelet: Wavelet,
        cycles: float,
        limits: tuple[float, float],
        layout: Layout,
        gain: float,
    ) -> None:
        super().__init__()
        self.wavelet, self.initial, self.limits = wavelet, float(cycles), limits
        self.counts, self.gain, self.follows_width = layout.counts, gain, layout.follows_width
        start = torch.tensor(self.initial, dtype=torch.float64, device="cpu")
        self.start, self.cycles_logit = Constant(start), None
        with torch.inference_mode(False):
            self.family = Constant(gain * wavelet_family(wavelet, start, layout))
        if limits[0] < limits[1]:
            self.cycles_logit = logit_at(*limits, cycles)

    def _cycles(self, start: Tensor) -> Tensor:
        if self.cycles_logit is None:
            return start
        return between(*self.limits, self.cycles_logit.to(start))

    def cycles_like(self, like: Tensor) -> Tensor:
        return self._cycles(self.start(like))

    @property
    def cycles(self) -> float | Tensor:
        return self.initial if self.cycles_logit is None else self._cycles(self.start.value)

    @torch.no_grad()
    def current_cycles(self) -> float:
        """As a number, which waits for the device if they are learnt."""
        return float(self.cycles)

    def forward(
        self, like: Tensor, counts: tuple[int, int], stretch: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The taps, and the cycles. `stretch` scales those, as far as the filters have room."""
        is_stretched = isinstance(stretch, Tensor) or stretch != 1
        if self.cycles_logit is None and not is_stretched and counts == self.counts:
            return self.family(like), self.start(like)
        # In float32 the phase of a far tap would be wrong in its fifth digit.
        cycles, dtype = self._cycles(self.start.full.to(like.device)), like.real.dtype
        if is_stretched:
            low, high = self.limits
            cycles = (cycles * stretch).clamp(low / _MOST_STRETCH, high * _MOST_STRETCH)

        def family(cycles: Tensor) -> Tensor:
            layout = Layout(*counts, WaveletAxis, follows_width=self.follows_width)
            return wavelet_family(self.wavelet, cycles, layout)

        taps = self.gain * (torch.vmap(family) if cycles.ndim else family)(cycles)
        return taps.to(dtype), cycles.to(dtype)

    def extra_repr(self) -> str:
        gamma, start = self.wavelet.gamma, "learnt from " if self.cycles_logit is not None else ""
        name = "morlet" if gamma is None else f"morse, gamma={gamma:g}"
        return f"{name}, cycles={start}{self.initial:g}"
