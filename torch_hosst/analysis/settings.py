"""The arguments that layers share, and their checks. `FSSTN` and `WSSTN` say what each one means.

Those of the frames are checked by `Framing.checked`, and those that depend on the frames where the
window and the rows are made.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from torch_hosst import _checks
from torch_hosst._choices import (
    Backend,
    Binning,
    EstimatorName,
    Gradient,
    PadMode,
    Sigma,
    WaveletLike,
    WindowLike,
)
from torch_hosst.analysis.adaptive.widths import checked_sigma
from torch_hosst.functional.banks.framing import Framing, next_fast_len
from torch_hosst.functional.banks.wavelets import FEWEST_CYCLES, MOST_CYCLES
from torch_hosst.functional.banks.windows import SPAN, window_shape
from torch_hosst.functional.estimators.operators import GRADIENTS, usual_estimator, usual_gradient
from torch_hosst.functional.scatter.squeeze import BINNINGS
from torch_hosst.functional.statement.coefficient import ESTIMATORS, Plane
from torch_hosst.kernels import BACKENDS

_LONGEST_UNASKED = 2**14  # samples of sigma, beyond which it was likelier typed in samples


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: float = 1.0
    hop_length: int | None = None
    f_min: float | None = None
    f_max: float | None = None
    onesided: bool = True
    center: bool = True
    pad_mode: PadMode = "reflect"

    estimator: EstimatorName | None = None
    pool_width: float = 1.0
    gradient: Gradient | None = None
    binning: Binning = "soft"
    threshold: float = 0.0
    backend: Backend = "auto"

    # For STFTs
    n_fft: int | None = None
    sigma: Sigma | None = None
    window: WindowLike = "gaussian"
    learn_sigma: bool = False
    grid: object | None = None

    # For wavelets
    voices: int = 32
    cycles: float = 3.0
    wavelet: WaveletLike = "morlet"
    learn_cycles: bool = False

    def __post_init__(self) -> None:
        _checks.one_of("binning", self.binning, BINNINGS)
        _checks.one_of("backend", self.backend, BACKENDS)
        if self.estimator is not None:
            _checks.one_of("estimator", self.estimator, ESTIMATORS)
        if self.gradient is not None:
            _checks.one_of("gradient", self.gradient, GRADIENTS)
        vars(self).update(
            pool_width=_checks.between("pool_width", self.pool_width, 0.1, 10),
            threshold=_checks.between("threshold", self.threshold, 0),
            sigma=None if self.sigma is None else checked_sigma("sigma", self.sigma),
            voices=_checks.whole_number("voices", self.voices, 1, 512),
            cycles=_checks.between("cycles", self.cycles, FEWEST_CYCLES, MOST_CYCLES),
        )

    @staticmethod
    def among(arguments: Mapping[str, Any]) -> "Settings":
        """From a layer's arguments, by name. Those that are the layer's alone are passed over."""
        names = [field.name for field in dataclasses.fields(Settings)]
        return Settings(**{name: arguments[name] for name in names if name in arguments})

    def replace(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    def suited_to(self, planes: Sequence[Plane]) -> "Settings":
        """With the usual estimator and gradient for these planes, unless others were given."""
        order = max(plane.order for plane in planes)
        has_coherence = any(plane.kind == "coherence" for plane in planes)
        estimator = self.estimator or ("pooled" if has_coherence else usual_estimator(order))
        gradient = self.gradient or usual_gradient(order, estimator)
        return self.replace(estimator=estimator, gradient=gradient)

    def spec_fields(self) -> dict[str, Any]:
        """The fields of a `Spec` that do not depend on the bank."""
        is_stable = self.gradient == "stable"
        return {
            "estimator": self.estimator,
            "pool_width": self.pool_width,
            "hard": self.binning == "hard",
            "threshold": self.threshold,
            "stable": is_stable,
            "damped": is_stable and self.estimator == "pooled",
        }

    def framing(self, n_fft: int, zeros: int = 0) -> Framing:
        layout = (self.sample_rate, self.onesided, self.center, self.pad_mode, zeros)
        return Framing.checked(n_fft, self.hop_length, *layout)

    def frame_size(self, usual: int = 512) -> int:
        """`n_fft`; or if that is None the `usual` size, or as much more as sigma needs."""
        if self.n_fft is not None:
            return self.n_fft
        if self.sigma is None or isinstance(self.sigma, str):
            return usual
        seconds = float(self.sigma[-1] if isinstance(self.sigma, Sequence) else self.sigma)
        rate = _checks.positive("sample_rate", self.sample_rate)
        if seconds >= 1 and rate > 1 and seconds * rate > _LONGEST_UNASKED:
            raise ValueError(
                f"sigma is in seconds: {seconds:g} s is {seconds * rate:,.0f} samples at "
                f"sample_rate={rate:g}; if you do mean so long a window, give n_fft too"
            )
        needed = round(SPAN * seconds * rate, 6)
        if self.learn_sigma and window_shape(self.window) is not None:
            needed += 1  # A learnt window cannot start as long as its frame.
        return usual if needed <= usual else next_fast_len(needed)
