"""The options that layers share. Each is stated here alone, with its default, meaning and check.

A layer takes every option of the groups that it names. The frames' are checked by
`Framing.checked`, and those that depend on the frames where the window and the rows are made.
"""

from collections.abc import Sequence
from typing import Any

from torch_hosst._checks import MAX_ORDER, between, one_of, positive, whole_number
from torch_hosst._signatures import Options, option
from torch_hosst.functional.banks.framing import Framing, next_fast_len
from torch_hosst.functional.banks.wavelets import FEWEST_CYCLES, MOST_CYCLES, WaveletLike
from torch_hosst.functional.banks.windows import SPAN, WindowLike, window_shape
from torch_hosst.functional.estimators.operators import GRADIENTS, usual_estimator, usual_gradient
from torch_hosst.functional.scatter.squeeze import BINNINGS
from torch_hosst.functional.statement.coefficient import ESTIMATORS
from torch_hosst.kernels import BACKENDS
from torch_hosst.layers.adaptive.widths import checked_sigma

_LONGEST_UNASKED = 2**14  # samples of sigma, beyond which it was likelier typed in samples


class Order(Options):
    order: int = option(4, whole_number, 1, MAX_ORDER)
    """From 1 to 16. Higher orders follow faster modulation, and suffer more from noise."""
    estimator: str | None = option(None, one_of, ESTIMATORS)
    """The paper's is "pointwise". "pooled" fits the same model to each coefficient and its
    neighbours, and lets the order follow the noise; it is the sharper on real recordings. None
    means "pooled" from order 2 up, so that order 1 is the classical transform."""


class Estimation(Order):
    pool_width: float = option(1.0, between, 0.1, 10)
    """How far pooling reaches, in units of 0.4 / sigma Hz. Wider is steadier in noise, and
    narrower keeps closer modes apart."""
    gradient: str | None = option(None, one_of, GRADIENTS)
    """Either "exact" or "stable", which replaces the part that noise makes useless. None means the
    one that trains: "exact" if pooled or at order 1, and otherwise "stable"."""

    def __post_init__(self) -> None:
        super().__post_init__()
        estimator = self.estimator or self.usual_estimator()
        object.__setattr__(self, "estimator", estimator)
        object.__setattr__(self, "gradient", self.gradient or usual_gradient(self.order, estimator))

    def usual_estimator(self) -> str:
        return usual_estimator(self.order)


class Sides(Options):
    onesided: bool = True
    """True for real input. False for real or complex input, with negative frequencies first."""


class Fused(Estimation, Sides):
    backend: str = option("auto", one_of, BACKENDS)
    """One of "torch", "numba" and "triton", or "auto" for the fastest that suits the input."""

    def spec_fields(self) -> dict[str, Any]:
        """The fields of a `Spec` that do not depend on the bank."""
        fields = {name: getattr(self, name) for name in ("estimator", "pool_width")}
        fields["hard"] = isinstance(self, Binning) and self.binning == "hard"
        fields["threshold"] = self.threshold if isinstance(self, Threshold) else 0.0
        is_stable = self.gradient == "stable"
        return fields | {"stable": is_stable, "damped": is_stable and self.estimator == "pooled"}


class Binning(Options):
    binning: str = option("soft", one_of, BINNINGS)
    """With "soft" a value is shared between the nearest rows; "hard" takes the nearest alone."""


class Threshold(Binning):
    threshold: float = option(0.0, between, 0)
    """Drop coefficients of at most this magnitude, in the output's units."""


class Frames(Sides):
    sample_rate: float = 1.0
    """In Hz. At 1, frequencies are cycles per sample and times are samples."""
    hop_length: int | None = None
    """Samples between frames. None means a quarter of `n_fft`."""
    center: bool = True
    """Centre frame 0 on sample 0, as `torch.stft` does."""
    pad_mode: str = "reflect"
    """One of "reflect", "constant", "replicate", "circular" and "predict", which continues each
    end by linear prediction, so that it does not flare."""

    def framing(self, n_fft: int, zeros: int = 0) -> Framing:
        layout = (self.sample_rate, self.onesided, self.center, self.pad_mode, zeros)
        return Framing.checked(n_fft, self.hop_length, *layout)


class Windows(Frames):
    n_fft: int | None = None
    """Samples in a frame. None means 512, or as many more as `sigma` needs. Sizes whose prime
    factors are 7 or less are the quickest."""
    sigma: float | None = None
    """The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by default.
    Wider separates closer modes, and narrower follows faster ones."""
    window: WindowLike = "gaussian"
    """One of "gaussian", "hann", "hamming", "blackman", "blackmanharris", "nuttall", "kaiser" and
    `("kaiser", beta)`, or a smooth torch function of position in [-0.5, 0.5]. All but the Gaussian
    are 5 sigma long, which by default is the whole frame."""
    learn_sigma: bool = False
    """Make sigma a parameter, confined to widths that fit the frame."""

    def frame_size(self, usual: int = 512) -> int:
        """`n_fft`, or what stands for it if it is None."""
        if self.n_fft is not None:
            return self.n_fft
        sigma = self.sigma and checked_sigma("sigma", self.sigma)
        if not sigma or isinstance(sigma, str):
            return usual
        seconds = sigma[-1] if isinstance(sigma, tuple) else sigma
        rate = positive("sample_rate", self.sample_rate)
        if seconds >= 1 and rate > 1 and seconds * rate > _LONGEST_UNASKED:
            raise ValueError(
                f"sigma is in seconds: {seconds:g} s is {seconds * rate:,.0f} samples at "
                f"sample_rate={rate:g}; if you do mean so long a window, give n_fft too"
            )
        needed = round(SPAN * seconds * rate, 6)
        needed += (
            self.learn_sigma and window_shape(self.window) is not None
        )  # It cannot start full.
        return usual if needed <= usual else next_fast_len(needed)


class Fourier(Fused, Windows):
    sigma: float | str | Sequence[float] | None = option(None, checked_sigma)  # type: ignore[assignment]
    """The width in seconds of the window exp(-pi t^2 / sigma^2); `n_fft / 5` samples by default.
    Wider separates closer modes, and narrower follows faster ones. With "adaptive", each cell gets
    what suits it from five widths an octave apart, down from the default. A list gives those."""
    f_min: float | None = None
    """Keep the rows from this frequency in Hz. What lies outside the rows is dropped."""
    f_max: float | None = None
    """Keep the rows up to this frequency in Hz."""
    grid: object | None = None
    """Ascending frequencies in Hz to squeeze onto, in place of the STFT's bins."""


class Wavelets(Fused, Frames):
    hop_length: int = 1
    """Samples between frames."""
    f_min: float | None = None
    """The lowest row in Hz. None means 8 octaves below half the sample rate, or as many more as
    leave 4 below `f_max`."""
    f_max: float | None = None
    """No row lies above this, in Hz, nor above half the sample rate. The rest is dropped."""
    voices: int = option(32, whole_number, 1, 512)
    """Rows to an octave."""
    cycles: float = option(3.0, between, FEWEST_CYCLES, MOST_CYCLES)
    """1 to 64, of a row's frequency in its sigma. Modes stay apart if their frequencies differ by
    a share of 1 / `cycles` or more; fewer follow faster changes."""
    wavelet: WaveletLike = "morlet"
    """Either "morlet", which is the Gaussian window; "morse", with a gamma of 3; or
    `("morse", gamma)`. A Morse wavelet has the same bandwidth, and no response at 0 Hz."""
    learn_cycles: bool = False
    """Make the cycles a parameter, from about half to three times their start."""
