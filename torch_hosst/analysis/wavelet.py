"""The analyser whose bank is wavelets."""

import dataclasses
import math

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.analysis.analyser import FilterBank
from torch_hosst.analysis.filters import Filters, cycles_range
from torch_hosst.analysis.frames import Frames, Variation
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.banks.axes import WaveletAxis
from torch_hosst.functional.banks.wavelets import bins_an_octave, morse_gamma, plan_wavelet
from torch_hosst.functional.banks.windows import ROOT_2PI
from torch_hosst.functional.devices import on_device
from torch_hosst.functional.scatter.grids import Rows
from torch_hosst.functional.statement.coefficient import ESTIMATORS, KINDS, Plane, layout_for
from torch_hosst.functional.statement.planes import Spec

_OCTAVES = 8  # below half the sample rate, by default
_FEWEST_OCTAVES = 4  # below f_max, by default
_LONGEST_MARGIN = 2**28  # samples


def _rows(rate: float, f_min: float | None, f_max: float | None, voices: int) -> tuple[float, int]:
    """The lowest row in Hz, and how many."""
    if isinstance(f_min, int | float) and f_min < 0:
        raise ValueError(f"f_min is {f_min}; give positive limits, which a two-sided layer mirrors")
    high = rate / 2 if f_max is None else min(_checks.positive("f_max", f_max), rate / 2)
    if f_min is None:  # Whole octaves, so that another f_max gives the same rows.
        f_min = rate / 2 ** (
            1 + max(_OCTAVES, math.ceil(math.log2(rate / 2 / high) + _FEWEST_OCTAVES))
        )
    elif f_min == 0:
        raise ValueError(
            "f_min must be positive: wavelet rows descend by octaves, and never reach 0"
        )
    low = _checks.positive("f_min", f_min)
    if low > high:
        raise ValueError(
            f"no row lies between f_min={f_min} and f_max={f_max}: at sample_rate={rate:g} the "
            f"rows end at {rate / 2:g} Hz"
        )
    return low, math.floor(voices * math.log2(high / low) + 1e-6) + 1


class WaveletAnalyser(FilterBank):
    """The back ends know positive frequencies only. The negative ones of a two-sided layer are
    those of the conjugate signal."""

    def __init__(self, planes: tuple[Plane, ...], settings: Settings) -> None:
        settings = settings.suited_to(planes)
        framing, cycles = settings.framing(4), settings.cycles  # The frame's length comes below.
        rate, onesided, gamma = framing.sample_rate, framing.onesided, morse_gamma(settings.wavelet)
        voices = settings.voices
        low, count = _rows(rate, settings.f_min, settings.f_max, voices)
        limits = cycles_range(settings.wavelet, cycles, settings.learn_cycles)
        # Between rows of different widths, the Gaussian's g' no longer drops out of the pooled fit.
        fields = settings.spec_fields()
        gaussian = gamma is None and not ESTIMATORS[fields["estimator"]].follows_width
        layout = layout_for(planes, fields["estimator"], WaveletAxis, gaussian)
        density = bins_an_octave(voices, limits[1])
        fine = density // voices
        plan = plan_wavelet(gamma, limits, layout.counts, low / rate, fine * (count - 1), density)
        if plan.octaves.margin > _LONGEST_MARGIN:
            raise ValueError(
                f"f_min is in Hz: {low:g} Hz is a cycle in {rate / low:,.0f} samples at "
                f"sample_rate={rate:g}, too long a wavelet to hold; raise f_min, or resample"
            )
        framing = dataclasses.replace(framing, n_fft=2 * plan.octaves.margin)
        framing = framing.suited_to(cycles * rate / low)
        gain = 2.0 if onesided else 1.0
        filters = Filters(plan, cycles, limits, layout, gain)

        steps = torch.arange(-1, count + 1, dtype=torch.float64, device="cpu")
        hertz = low * 2 ** (steps[1:-1] / voices)
        nodes = plan.first + fine * steps
        hertz = hertz if onesided else torch.cat([-hertz.flip(0), hertz])
        last = plan.first + fine * (_rows(rate, low, None, voices)[1] - 1)
        rows = Rows(count, plan.first if fine == 1 else None, -2.0 * fine - 1, float(last))
        reach = 1 / (plan.octaves.growth * ROOT_2PI * cycles)
        fields |= {"reach": reach, "octaves": plan.octaves}
        spec = Spec(framing, rows, planes, gaussian, **fields)
        super().__init__(spec, hertz, nodes, None, settings.backend)
        self.filters, self.voices = filters, voices

    def windows(
        self, like: Tensor, counts: tuple[int, int] | None, stretch: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        taps, cycles = self.filters(like, counts or self.filters.counts, stretch)
        growth = self.filters.wavelet.octaves.growth
        return taps, 1 / (growth * ROOT_2PI) / (
            cycles if self.filters.follows_width else cycles.detach()
        )

    def moved_back(self, nodes: Tensor, variation: Variation) -> Tensor:
        if variation.bounds[2] or (not isinstance(variation.shift, Tensor) and variation.shift):
            raise ValueError("wavelet rows can be scaled but not shifted; leave shift at (0, 0)")
        scale = variation.scale
        steps = scale.log()[:, None] if isinstance(scale, Tensor) else math.log(scale)
        return nodes - steps / self.filters.wavelet.octaves.growth

    def forward(self, frames: Frames, spec: Spec | None = None) -> Tensor:
        x, spec = frames.signal, spec or self.spec
        positive = mirror = super().forward(frames, spec)
        if self.framing.onesided:
            return positive
        if x.is_complex():
            mirror = super().forward(frames.with_signal(x.conj()), spec)
        sides, sizes = [], [spec.rows.count * plane.width for plane in spec.planes]
        pieces = (mirror.split(sizes, -1), positive.split(sizes, -1))
        for plane, below, above in zip(spec.planes, *pieces, strict=True):
            below = torch.unflatten(below, -1, (-1, plane.width)).flip(-2)
            sides += [(below * on_device(KINDS[plane.kind].mirror, below)).flatten(-2), above]
        return torch.cat(sides, -1)

    def check_size(self, x: Tensor, spec: Spec) -> None:
        copies = 1 if self.framing.onesided else 5  # both sides, and on the way their pieces
        self.framing.check_size(
            x, copies * spec.columns, "the result", "narrow the band, or lower voices"
        )
        if not torch.compiler.is_compiling():
            _checks.fits_in_memory(
                (math.prod(x.shape[:-1]) + 4) * self.framing.n_fft * x.element_size(),
                x.device,
                f"padding by {self.framing.margin:,} samples for the lowest wavelet",
                "raise f_min, or resample the signal",
            )

    def extra_repr(self) -> str:
        low, high = self.axis.original.abs().aminmax()
        return (
            f"f_min={low:.4g}, f_max={high:.4g}, voices={self.voices}, hop_length="
            f"{self.framing.hop_length}, sample_rate={self.framing.sample_rate:g}, "
            f"wavelet={self.filters.extra_repr()}"
        )
