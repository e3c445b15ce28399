"""Test signals whose amplitude and frequency laws are known, and noise to add to them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst import _checks

__all__ = ["Modes", "add_noise", "analytic_signal", "paper_signal", "polynomial_mode"]


class Modes(NamedTuple):
    """Modes A(t) exp(2 pi i phi(t)) with their true laws.

    Attributes:
        times: `(time,)` in seconds.
        modes: complex `(n_modes, time)`.
        amplitude: A, `(n_modes, time)`.
        frequency: phi' in Hz, `(n_modes, time)`.

    Example:
        >>> truth = paper_signal()
        >>> truth.modes.shape, truth.frequency[0, 0].item()
        (torch.Size([2, 1024]), 130.0)
    """

    times: Tensor
    modes: Tensor
    amplitude: Tensor
    frequency: Tensor

    @property
    def signal(self) -> Tensor:
        """The sum of the modes, which is complex and of shape `(time,)`."""
        return self.modes.sum(-2)


def paper_signal(length: int = 1024, *, device: torch.device | str | None = None) -> Modes:
    """The two modes of Pham and Meignen's section IV, over one second, in float64.

    The sample rate is `length` Hz. The amplitudes are those of the authors' program, which gave
    the paper's results; its text has t^4 for 1.5 t^4 in A1, and t^2 for t^3 in A2.

    Example:
        >>> paper_signal().signal.shape
        torch.Size([1024])
    """
    t = torch.arange(length, dtype=torch.float64, device=device) / length
    decay, angle = 2 * torch.exp(-2 * (t - 0.2)), 14 * math.pi * (t - 0.2)
    amplitude = [torch.exp(2 * (1 - t) ** 3 + 1.5 * t**4), 1 + 5 * t**3 + 7 * (1 - t) ** 6]
    phase = [50 * t + 30 * t**3 - 20 * (1 - t) ** 4, 340 * t - decay * angle.sin()]
    frequency = [
        50 + 90 * t**2 + 80 * (1 - t) ** 3,
        340 + decay * (2 * angle.sin() - 14 * math.pi * angle.cos()),
    ]
    return _modes(t, torch.stack(amplitude), torch.stack(phase), torch.stack(frequency))


def polynomial_mode(
    times: Tensor, phase: Sequence[float], log_amplitude: Sequence[float] = ()
) -> Modes:
    """One mode whose phase, in cycles, and log-amplitude have these coefficients of 1, t, t^2, ...

    Example:
        >>> polynomial_mode(torch.tensor([0.0, 1.0]), [0, 20, 15]).frequency
        tensor([[20., 50.]])
    """

    def evaluate(coefficients: Sequence[float]) -> Tensor:
        return sum((c * times**k for k, c in enumerate(coefficients)), torch.zeros_like(times))[
            None
        ]

    slope = [k * c for k, c in enumerate(phase)][1:]
    return _modes(times, evaluate(log_amplitude).exp(), evaluate(phase), evaluate(slope))


def _modes(times: Tensor, amplitude: Tensor, phase: Tensor, frequency: Tensor) -> Modes:
    return Modes(times, torch.polar(amplitude, 2 * math.pi * phase), amplitude, frequency)


def add_noise(
    x: Tensor, snr: float | Tensor, *, generator: torch.Generator | None = None
) -> Tensor:
    """Add white Gaussian noise to each item of `(..., time)`, complex if `x` is.

    `snr` is the paper's input SNR in dB, 20 log10(std(x) / std(noise)), and is met exactly. A
    tensor of them broadcasts with the leading axes.

    Example:
        >>> x = torch.sin(torch.arange(1000))
        >>> round(float(x.std() / (add_noise(x, 20) - x).std()))
        10
    """
    x = _checks.tensor("x", x, ("time",))
    device = x.device if generator is None else generator.device
    noise = torch.randn(x.shape, dtype=x.dtype, device=device, generator=generator).to(x.device)
    peak = x.abs().amax(-1).clamp(min=torch.finfo(x.dtype).tiny)  # Squares may underflow.
    level = (x / peak[..., None]).std(-1) * peak * 10 ** (-snr / 20)
    return x + noise * (level / noise.std(-1))[..., None]


def analytic_signal(x: Tensor) -> Tensor:
    """The complex signal with real part `x`, `(..., time)`, and no negative frequencies.

    Example:
        >>> envelope = analytic_signal(2 * torch.cos(torch.pi * torch.arange(16) / 4)).abs()
        >>> torch.allclose(envelope, torch.tensor(2.0))
        True
    """
    x = _checks.tensor("x", x, ("time",))
    length = x.shape[-1]
    index = torch.arange(length // 2 + 1, device=x.device)
    return torch.fft.ifft(torch.fft.rfft(x) * (1 + ((index > 0) & (2 * index < length))), length)
