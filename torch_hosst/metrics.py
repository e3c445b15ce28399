"""The paper's measures of concentration and accuracy (section IV). All keep leading batch axes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import WindowLike
from torch_hosst.functional.banks.fourier import stft_bank
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.windows import (
    SPAN,
    sigma_in_samples,
    window_family,
    window_shape,
)
from torch_hosst.functional.devices import on_host

__all__ = [
    "earth_movers_distance",
    "normalized_energy",
    "optimal_sigma",
    "output_snr",
    "renyi_entropy",
    "stft_entropy",
]


def _relative(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Magnitudes over their largest, whose powers neither overflow nor vanish."""
    size = values.abs()
    return size / size.detach().amax(dims, keepdim=True).clamp(min=torch.finfo(size.dtype).tiny)


def _shares(weights: Tensor, dims: tuple[int, ...]) -> Tensor:
    total = weights.sum(dims, keepdim=True)
    return weights / torch.where(total > 0, total, 1)


def renyi_entropy(tfr: Tensor, *, alpha: float = 3.0) -> Tensor:
    """Bits of Renyi entropy of the magnitudes in `(..., freq, frames)`. Lower is sharper.

    The magnitudes are brought to sum 1 before the power is taken, which the paper's formula omits.
    A plane of zeros has entropy 0.

    Example:
        >>> float(renyi_entropy(torch.ones(4, 8)))
        5.0
    """
    if _checks.positive("alpha", alpha) == 1:
        raise ValueError("alpha must not be 1; the paper takes 3")
    tfr = _checks.tensor("tfr", tfr, ("freq", "frames"))
    size = _relative(tfr, (-2, -1))
    powers, total = (size**alpha).sum((-2, -1)), size.sum((-2, -1))
    powers, total = torch.where(total == 0, 1, powers), torch.where(total == 0, 1, total)
    return (powers.log2() - alpha * total.log2()) / (1 - alpha)


def stft_entropy(
    x: Tensor,
    sigmas: Sequence[float] | Tensor,
    *,
    n_fft: int = 512,
    hop_length: int | None = None,
    sample_rate: float = 1.0,
    window: WindowLike = "gaussian",
    onesided: bool = True,
    alpha: float = 3.0,
) -> Tensor:
    """The STFT's Renyi entropy at each of `sigmas`: `(..., time)` to `(..., len(sigmas))`.

    The settings are those of `FSSTN`.

    Example:
        >>> narrow, wide = stft_entropy(torch.sin(torch.arange(4000)), [20, 100])
        >>> bool(wide < narrow)  # A steady tone is sharper under the longer window.
        True
    """
    framing = Framing.checked(n_fft, hop_length, sample_rate, onesided, True, "constant")
    padded, shape, entropies = framing.pad(framing.waveform(x)), window_shape(window), []
    for sigma in sigmas:
        width = padded.real.new_full((), sigma_in_samples(float(sigma), framing, shape))
        stft = stft_bank(padded, window_family(shape, width, n_fft, (1,)), framing)
        entropies.append(renyi_entropy(stft, alpha=alpha))
    return torch.cat(entropies, -1)


def optimal_sigma(
    x: Tensor,
    *,
    n_fft: int = 512,
    hop_length: int | None = None,
    sample_rate: float = 1.0,
    sigmas: Sequence[float] | Tensor | None = None,
    alpha: float = 3.0,
    **settings: Any,
) -> Tensor:
    """For each item of `(..., time)`, the sigma in seconds whose STFT has the least entropy.

    It warns if that is the widest or the narrowest candidate.

    Args:
        x: the signals.
        n_fft, sample_rate, settings: as for `stft_entropy`.
        hop_length: by default the narrowest candidate, so that no window skips samples.
        sigmas: the candidates. By default six an octave, down four octaves from `n_fft / 5`
            samples, the widest that the frame holds well.
        alpha: the entropy's order.

    Example:
        >>> from torch_hosst.signals import paper_signal
        >>> sigma = optimal_sigma(paper_signal().signal.real, n_fft=1024, sample_rate=1024)
        >>> round(float(sigma), 2)
        0.04
    """
    framing = Framing.checked(n_fft, hop_length, sample_rate, True, True, "constant")
    if sigmas is None:
        widths = [framing.n_fft / SPAN * 2 ** (-k / 6) for k in range(25)]
        sigmas = [width / sample_rate for width in widths if width >= min(1, widths[0])]
    candidates = on_host(sigmas)
    hop = hop_length or max(1, int(float(candidates.min()) * sample_rate))
    settings |= {"n_fft": n_fft, "hop_length": hop, "sample_rate": sample_rate}
    entropy = stft_entropy(x, candidates, alpha=alpha, **settings)
    best = candidates.to(entropy.dtype).to(entropy.device)[entropy.argmin(-1)]
    ends = {
        "wider sigmas, and a larger n_fft": candidates.max(),
        "narrower sigmas": candidates.min(),
    }
    for cure, end in ends.items() if len(candidates) > 2 else ():
        if ((best == float(end.to(best.dtype))) & (entropy.amin(-1) > 0)).any():
            _checks.warn(f"the best may lie beyond the last candidate, {end:.4g} s; try {cure}")
    return best


def normalized_energy(tfr: Tensor) -> Tensor:
    """The share of energy in the k largest cells, for each k: `(..., freq * frames)`.

    A real `tfr` counts as magnitudes. For one mode, a perfect picture reaches 1 at k = frames.

    Example:
        >>> normalized_energy(torch.tensor([[3.0, 0], [0, 4]]))
        tensor([0.6400, 1.0000, 1.0000, 1.0000])
    """
    tfr = _checks.tensor("tfr", tfr, ("freq", "frames"))
    energy = _relative(tfr, (-2, -1)).square().flatten(-2)
    return _shares(energy, (-1,)).sort(descending=True).values.cumsum(-1)


def earth_movers_distance(
    tfr: Tensor, frequencies: Tensor, true_frequency: Tensor, true_amplitude: Tensor | None = None
) -> Tensor:
    """How far in Hz a picture's mass must move to become the ideal one, averaged over frames.

    In each frame the magnitudes, and the modes' amplitudes, are brought to sum 1. Frames in which
    either is empty are left out.

    Args:
        tfr: `(..., freq, frames)`.
        frequencies: `(freq,)` in Hz.
        true_frequency: `(..., n_modes, frames)` in Hz.
        true_amplitude: of the same shape; equal by default.

    Example:
        >>> tfr, rows = torch.tensor([[0.0], [1], [0]]), torch.tensor([10.0, 20, 30])
        >>> float(earth_movers_distance(tfr, rows, torch.tensor([[23.0]])))
        3.0
    """
    mass = _checks.tensor("tfr", tfr, ("freq", "frames")).abs()
    true_frequency = _checks.tensor("true_frequency", true_frequency, ("n_modes", "frames"))
    ideal = torch.ones_like(true_frequency) if true_amplitude is None else true_amplitude
    batch = torch.broadcast_shapes(mass.shape[:-2], ideal.shape[:-2])

    def stacked(first: Tensor, second: Tensor) -> Tensor:
        parts = (first.to(mass).expand(mass.shape), second.to(mass).expand(ideal.shape))
        return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)

    places, order = stacked(frequencies[:, None], true_frequency).sort(-2)
    surplus = stacked(_shares(mass, (-2,)), -_shares(ideal, (-2,))).gather(-2, order).cumsum(-2)
    distance = (surplus[..., :-1, :].abs() * places.diff(dim=-2)).sum(-2)
    filled = (mass.sum(-2) != 0) & (ideal.sum(-2) != 0).to(mass.device)
    return (distance * filled).sum(-1) / filled.sum(-1).clamp(min=1)


def output_snr(reference: Tensor, estimate: Tensor) -> Tensor:
    """`20 log10(|reference| / |estimate - reference|)` in dB, over the last axis.

    Example:
        >>> round(float(output_snr(torch.ones(8), 1.1 * torch.ones(8))), 2)
        20.0
    """
    peak = _checks.tensor("reference", reference, ("time",)).abs().amax(-1, keepdim=True)
    size, error = ((v / peak).abs().square().sum(-1) for v in (reference, estimate - reference))
    return 10 * (size / error).log10()
