"""Window shapes, and the family u^k g and u^k g' that the estimator needs.

Time is u = t / s with s = sigma / sqrt(2 pi), which turns the Gaussian into exp(-u^2 / 2) and
keeps every power of u within reach of float32.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import WindowLike
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.devices import on_device, on_host

Shape: TypeAlias = Callable[[Tensor], Tensor]

SPAN = 5.0  # A window other than the Gaussian is this many sigmas long.
NARROWEST = 0.5  # samples of sigma
ROOT_2PI = math.sqrt(2 * math.pi)

_COSINE_SUMS = {
    "hann": (0.5, 0.5),
    "hamming": (0.54, 0.46),
    "blackman": (0.42, 0.5, 0.08),
    "blackmanharris": (0.35875, 0.48829, 0.14128, 0.01168),
    "nuttall": (0.3635819, 0.4891775, 0.1365995, 0.0106411),
}
WINDOW_NAMES = ("gaussian", "kaiser", *_COSINE_SUMS)


def _cosine_sum(coefficients: tuple[float, ...], position: Tensor) -> Tensor:
    total = torch.zeros_like(position)
    for k, coefficient in enumerate(coefficients):
        total = total + coefficient * torch.cos(2 * math.pi * k * position)
    return total


def _kaiser(beta: float, position: Tensor) -> Tensor:
    # The power series of I0 avoids a square root, whose derivative is infinite at the ends.
    argument = beta**2 * (0.25 - position**2)
    total = torch.ones_like(position)
    for k in range(int(beta) + 16, 0, -1):
        total = 1 + total * argument / k**2
    return total


def window_shape(window: WindowLike) -> Shape | None:
    """The window as a function on [-1/2, 1/2], or None for the Gaussian."""
    if callable(window):
        _check_shape(window)
        return window
    if isinstance(window, tuple | list) and len(window) == 2 and window[0] == "kaiser":
        return functools.partial(_kaiser, _checks.positive("the Kaiser window's beta", window[1]))
    if not isinstance(window, str):
        raise TypeError(
            "window must be a name, ('kaiser', beta) or a function of position in [-0.5, 0.5], "
            f"got {type(window).__name__}; samples alone do not give the derivative"
        )
    name = _checks.one_of("window", window.lower().replace("-", "").replace("_", ""), WINDOW_NAMES)
    if name == "gaussian":
        return None
    if name == "kaiser":
        return functools.partial(_kaiser, 12.0)
    return functools.partial(_cosine_sum, _COSINE_SUMS[name])


class SampledWindow:
    """The Fourier series through a window's samples, laid in a frame as `torch.stft` lays them.

    Unlike other shapes it keeps its own height, and its `support` is those samples and no more.
    """

    def __init__(self, samples: Tensor, n_fft: int) -> None:
        length = len(samples)
        first = (n_fft - length) // 2 - n_fft // 2
        self.support = ((first - 0.5) / length, (first + length - 0.5) / length)
        spectrum = torch.fft.rfft(on_host(samples).roll(first)) / length
        spectrum[1 : (length + 1) // 2] *= 2
        # What is left out is below the rounding of float32 samples.
        kept = (spectrum.abs() >= 3e-8 * spectrum.abs().max()).nonzero()
        self.terms = torch.view_as_real(spectrum[: int(kept.max()) + 1]).tolist()

    def __call__(self, position: Tensor) -> Tensor:
        total = torch.zeros_like(position)
        for start in range(0, len(self.terms), 64):
            terms = on_device(self.terms[start : start + 64], total)
            steps = torch.arange(start, start + len(terms), dtype=total.dtype, device=total.device)
            phase = 2 * math.pi * position[..., None] * steps
            total = total + (phase.cos() * terms[:, 0] - phase.sin() * terms[:, 1]).sum(-1)
        return total


def _check_shape(shape: Shape) -> None:
    position = torch.linspace(-0.5, 0.5, 9, dtype=torch.float64, device="cpu")
    rule = "a window function takes a tensor of positions in [-0.5, 0.5] and returns its values"
    try:
        values = shape(position)
    except (TypeError, RuntimeError) as error:
        raise TypeError(f"{rule}; for torch.hann_window and the like, give the name") from error
    if not isinstance(values, Tensor) or values.shape != position.shape or values.is_complex():
        raise TypeError(f"{rule}, as a real tensor of the same shape")
    if not values.isfinite().all() or values[4] <= 0:
        raise ValueError(f"{rule}, which must be finite, and positive at the centre, 0")


def sigma_in_samples(sigma: float, framing: Framing, shape: Shape | None) -> float:
    """Refuse a width that makes no sense, and warn of one that the frame cuts short."""
    n_fft, rate = framing.n_fft, framing.sample_rate
    samples = _checks.positive("sigma", sigma) * rate
    said = f"sigma is in seconds: {sigma:g} s is {samples:g} samples at sample_rate={rate:g}"
    if not NARROWEST <= samples < n_fft:
        raise ValueError(
            f"{said}, and it must be from {NARROWEST:g} samples to below n_fft={n_fft}; "
            f"the default for this frame is sigma={n_fft / SPAN / rate:.4g}"
        )
    if samples * (4.0 if shape is None else SPAN) > n_fft * (1 + 1e-9):
        _checks.warn(
            f"{said}, so n_fft={n_fft} cuts the window short and biases the estimate; "
            f"use n_fft={math.ceil(SPAN * samples)} or more, or a smaller sigma"
        )
    return samples


def _derivative(shape: Shape) -> Shape:
    slope = torch.func.grad(lambda position: shape(position).sum())

    def outside_inference_mode(position: Tensor) -> Tensor:
        # In that mode torch 2.8 gives a derivative of zero, without a word.
        with torch.inference_mode(False):
            return slope(position.clone())

    is_inferring = not torch.compiler.is_compiling() and torch.is_inference_mode_enabled()
    return outside_inference_mode if is_inferring else slope


def window_family(
    shape: Shape | None, sigma: Tensor, n_fft: int, counts: tuple[int, ...], hermite: bool = False
) -> Tensor:
    """Sample u^k g, then u^k g', then u^k g'': `counts` says how many powers of each.

    The unit of u is held constant under differentiation. The estimate does not depend on that
    unit, so the windows alone carry the whole gradient by `sigma`.

    Args:
        shape: from `window_shape`.
        sigma: the width in samples, which sets dtype and device. Any axes come first in the result.
        n_fft: the frame's length; its centre is at `n_fft // 2`.
        counts: how many windows of g, of g' and so on.
        hermite: take the orthonormal Hermite polynomials in place of powers, and let the unit of u
            follow `sigma`.

    Returns:
        `(sum(counts), n_fft)`, scaled to g(0) = 1 unless the shape is `SampledWindow`.
    """
    t = torch.arange(n_fft, dtype=sigma.dtype, device=sigma.device) - n_fft // 2
    sigma = sigma[..., None] if sigma.ndim else sigma
    held = sigma if hermite else sigma.detach()
    unit = held / ROOT_2PI
    u = t / unit
    if shape is None:
        rate = (held / sigma) ** 2
        g = torch.exp(-0.5 * rate * u * u)
        # Tails far below rounding would only feed slow subnormal numbers to the FFT.
        g = torch.where(g > 1e-24, g, 0)
        bases = [g, -rate * u * g, rate * (rate * u * u - 1) * g]
    else:
        position = t / (SPAN * sigma)
        low, high = shape.support if isinstance(shape, SampledWindow) else (-0.5, 0.5)
        inside = (position >= low - 1e-6) & (position <= high + 1e-6)
        position = position.clamp(low, high)
        gain = (
            1.0 if isinstance(shape, SampledWindow) else 1 / shape(position)[..., n_fft // 2, None]
        )
        bases = []
        for _ in counts:
            bases.append(torch.where(inside, shape(position) * gain, 0))
            shape, gain = _derivative(shape), gain * unit / (SPAN * sigma)
    windows = []
    for base, count in zip(bases[: len(counts)], counts, strict=True):
        before = torch.zeros_like(base)
        for k in range(count):
            windows.append(base)
            if hermite:
                raised = math.sqrt(2) * u * base - math.sqrt(k) * before
                before, base = base, raised / math.sqrt(k + 1)
            else:
                base = base * u
    return torch.stack(windows, -2)


def relative_norms(windows: Tensor) -> Tensor:
    """How strongly white noise shows through each window, relative to g."""
    norms = torch.linalg.vector_norm(windows.detach(), dim=-1)
    return norms / norms[..., :1]
