"""Wavelet shapes, and the filters of one octave.

A row at frequency f is an STFT bin whose window g has sigma = cycles / f. As in `windows`, time is
u = t / s with s = sigma / sqrt(2 pi), so the row's own angular frequency is mu = cycles sqrt(2 pi).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import WaveletLike
from torch_hosst.functional.banks.layout import Layout
from torch_hosst.functional.banks.octaves import HIGHEST_LEVEL, PASSED, Octaves, with_finer_tables
from torch_hosst.functional.banks.windows import ROOT_2PI
from torch_hosst.functional.devices import in_full

WAVELET_NAMES = ("morlet", "morse")
FEWEST_CYCLES, MOST_CYCLES = 1.0, 64.0
_NEGLIGIBLE = 1e-8  # of a window's peak, in time or in frequency
_UNSEEN = 1e-4  # A bin that responds less to every row of the result is not computed.
MOST_GUARD = 2.5  # octaves
_LONGEST, _WIDEST = 16.0, 14.0  # in u, and in its angular frequency
_TAPER = 12  # A Morse wavelet's tails fall only as a power; exp(-(u / 12)^12) ends them.
_POINTS = 2**16  # of a Morse wavelet at a time, which bounds the memory
_SPARSEST = 1.0  # deviations of the response between bins, for a sum that is flat to 1e-8


def morse_gamma(wavelet: WaveletLike) -> float | None:
    """The Morse wavelet's symmetry gamma, or None for the Morlet."""
    if isinstance(wavelet, tuple | list) and len(wavelet) == 2 and wavelet[0] == "morse":
        if not 1 <= _checks.positive("the Morse wavelet's gamma", wavelet[1]) <= 8:
            raise ValueError(f"the Morse wavelet's gamma must be from 1 to 8, got {wavelet[1]}")
        return float(wavelet[1])
    if not isinstance(wavelet, str):
        raise TypeError(f"wavelet must be 'morlet', 'morse' or ('morse', gamma), got {wavelet!r}")
    return 3.0 if _checks.one_of("wavelet", wavelet.lower(), WAVELET_NAMES) == "morse" else None


def response(gamma: float | None, cycles: Tensor | float, ratio: Tensor) -> Tensor:
    """A row's gain at `ratio` times its frequency.

    The Morse wavelet (Lilly and Olhede, 2012) has beta gamma = mu^2, and so the Morlet's curvature.
    """
    if gamma is None:
        return torch.exp(-math.pi * (cycles * (ratio - 1)) ** 2)
    logs, beta = ratio.clamp(min=1e-30).log(), 2 * math.pi * cycles**2 / gamma
    return torch.exp(beta * (logs - torch.expm1(gamma * logs) / gamma))


def _fourier_sums(u: Tensor, v: Tensor, weights: Tensor) -> Tensor:
    """`(2, points, 2)`: the sums over even steps `v` of each column times cos(u v), and sin(u v).

    Each v is a coarse step plus a fine one, which takes a seventh of the sines and of the memory.
    """
    coarse, fine = u[:, None, None] * v[::16, None], u[:, None] * (v[:16] - v[0])
    table = torch.unflatten(weights, 0, (-1, 16)).transpose(0, 1).flatten(1)
    cos, sin = (
        torch.unflatten(in_full(torch.matmul, f, table), 1, (-1, 2))
        for f in (fine.cos(), fine.sin())
    )
    turned = [coarse.cos() * cos - coarse.sin() * sin, coarse.sin() * cos + coarse.cos() * sin]
    return torch.stack(turned).sum(-2)


def _mother(gamma: float | None, cycles: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """g and g', each as its real part and then its imaginary part."""
    if gamma is None:
        g = torch.exp(-0.5 * u * u)
        g = torch.stack([g, torch.zeros_like(g)])
        return g, -u * g
    step = 0.125  # The sum repeats after 2 pi / step in u, far beyond the taper.
    v = torch.arange(-_WIDEST, _WIDEST, step, dtype=u.dtype, device=u.device)
    # u times the cycles is a constant, so with these frequencies only the weights have a gradient.
    stretch = cycles / cycles.detach()
    weights = response(gamma, cycles, 1 + v / (ROOT_2PI * cycles.detach())) * (step / ROOT_2PI)
    both = torch.stack([weights * stretch, weights * v * stretch**2], -1)
    pieces = u.detach().flatten().split(_POINTS)
    sums = torch.cat([_fourier_sums(piece, v, both) for piece in pieces], 1)
    cos, sin = torch.unflatten(sums, 1, u.shape).unbind()
    g, slope = torch.stack([cos[..., 0], -sin[..., 0]]), torch.stack([-sin[..., 1], -cos[..., 1]])
    taper = torch.exp(-((u / _TAPER) ** _TAPER))
    return g * taper, (slope - g * (u / _TAPER) ** (_TAPER - 1)) * taper


def _powers(bases: tuple[Tensor, Tensor], u: Tensor, counts: tuple[int, ...]) -> Tensor:
    windows = []
    for base, count in zip(bases, counts, strict=True):
        for _ in range(count):
            windows.append(base)
            base = base * u
    return torch.stack(windows)


class Wavelet(NamedTuple):
    """A shape, and where its filters lie.

    Attributes:
        gamma: from `morse_gamma`.
        reach: in u, beyond which every window is negligible.
        top: the highest filter's frequency, in cycles a tap.
        octaves: the bank's bins.
        first: the bin at the frequency that was asked for as the lowest.
    """

    gamma: float | None
    reach: float
    top: float
    octaves: Octaves
    first: int


def _support(gamma: float | None, cycles: float, counts: tuple[int, ...]) -> tuple[float, float]:
    """How far the windows reach in u, and in its angular frequency."""
    step = 0.125
    u = torch.arange(-_LONGEST, _LONGEST, step, dtype=torch.float64, device="cpu")
    windows = torch.complex(*_powers(_mother(gamma, u.new_tensor(cycles), u), u, counts).unbind(1))
    v = 2 * math.pi * torch.fft.fftfreq(4 * len(u), step, dtype=u.dtype, device="cpu")

    def reach(values: Tensor, axis: Tensor) -> float:
        counted = values.abs() > _NEGLIGIBLE * values.abs().amax(-1, keepdim=True)
        return float(axis[counted.any(0)].abs().max())

    return reach(windows, u) + step, min(reach(torch.fft.fft(windows, len(v)), v), _WIDEST)


def bins_an_octave(voices: int, cycles: float) -> int:
    """A multiple of `voices`, at which the bins' responses sum to a constant."""
    return voices * math.ceil(math.log(2) * ROOT_2PI * cycles / _SPARSEST / voices)


def plan_wavelet(
    gamma: float | None,
    cycles: tuple[float, float],
    counts: tuple[int, ...],
    lowest: float,
    steps: int,
    density: int,
) -> Wavelet:
    """Bins from `lowest` cycles a sample to `steps` bins above, and all others that see those.

    The plan holds for any number of cycles from `cycles[0]` to `cycles[1]`.
    """
    supports = [_support(gamma, each, counts) for each in dict.fromkeys(cycles)]
    reach = max(each[0] for each in supports)
    most = math.ceil(MOST_GUARD * density)
    apart = torch.arange(-most, most + 1, dtype=torch.float64, device="cpu")
    seen = apart[response(gamma, cycles[0], 2 ** (-apart / density)) > _UNSEEN]
    below, above = -int(seen[0]), int(seen[-1])
    highest = PASSED / (1 + supports[0][1] / (ROOT_2PI * cycles[0]))
    # Count the bins from the highest filter of level 0.
    start = math.ceil(density * math.log2(lowest / highest))
    top = lowest * 2 ** (-start / density)
    deepest = (below - start) // density
    taps = reach * cycles[1] / ROOT_2PI / (top * 2 ** (1 / density - 1))
    skipped = start - below + (deepest + 1) * density - 1
    octaves = Octaves(density, math.floor(taps) + 1, deepest, skipped, below + steps + 1 + above)
    assert octaves.levels[-1] >= HIGHEST_LEVEL
    return Wavelet(gamma, reach, top, octaves, below)


def total_response(gamma: float | None, cycles: Tensor, octaves: Octaves) -> Tensor:
    """The sum of all bins' gains at any one frequency: the admissibility constant, in bins."""
    most = math.ceil(MOST_GUARD * octaves.density)
    apart = torch.arange(-most, most + 1, dtype=cycles.dtype, device=cycles.device)
    return response(gamma, cycles, torch.exp(apart * octaves.growth)).sum()


def wavelet_family(wavelet: Wavelet, cycles: Tensor, layout: Layout) -> Tensor:
    """The taps of u^k g and u^k g', for `wavelet_bank`. Under g, the bins sum to the signal.

    Returns:
        `(layout.size, tables * 2 * density * width)`. In each table come the taps by which each
        filter weighs the sum of two opposite samples, and then those for their difference.
    """
    gamma, octaves = wavelet.gamma, wavelet.octaves
    held = cycles if layout.follows_width else cycles.detach()
    filters, taps = (
        torch.arange(count, dtype=cycles.dtype, device=cycles.device)
        for count in (octaves.density, octaves.taps)
    )
    frequency = wavelet.top * torch.exp((filters[:, None] + 1 - octaves.density) * octaves.growth)
    phase, rate = 2 * math.pi * frequency * taps, held / cycles
    u = phase / (ROOT_2PI * held)
    g, slope = _mother(gamma, cycles, (rate * u).clamp(max=_LONGEST))
    gain = frequency / cycles / total_response(gamma, cycles, octaves)
    gain = torch.where(u <= wavelet.reach, torch.where(taps == 0, gain / 2, gain), 0)
    real, imag = _powers((g * gain, slope * (rate * gain)), u, layout.counts).unbind(1)
    cos, sin = phase.cos(), phase.sin()
    turned = torch.stack([real * cos + imag * sin, imag * cos - real * sin], 1)
    pairs = zip(turned.unbind(), layout.parities, strict=True)
    table = torch.stack([window.flip(0) if odd else window for window, odd in pairs])
    return with_finer_tables(table, octaves).flatten(1)
