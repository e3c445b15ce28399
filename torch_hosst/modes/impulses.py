"""From a waveform to its impulses in one call."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torch_hosst import _checks
from torch_hosst.analysis.blocks import BlockSlicer
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.resynthesis import resynthesise
from torch_hosst.functional.banks.fourier import mirror_weights
from torch_hosst.functional.levels import peak_gain
from torch_hosst.functional.scatter.squeeze import place_on_bins, scatter
from torch_hosst.layers.tsstn import TSSTN

_QUIET = 0.25  # the share of a row's coefficients that is taken to be noise
# Times the noise's mean: a cell that is part of an impulse, and its peak. White noise reaches the
# second less than once in 100,000 samples.
_ABOVE_NOISE = 3.0, 12.0
_BELOW_PEAK = 1e-5  # of the faintest peak that counts, down to which its impulse is followed
_DIP = 0.03  # of its energy, to which the plane must fall between an impulse and a stronger one
_SHOWN = 1e-4  # of an impulse's greatest energy in a row, below which a row has no delay
_BYTES_A_CELL = 100


class Impulses(NamedTuple):
    """A signal's impulses in order of time.

    Attributes:
        times: `(impulses,)` in seconds: the centre of each one's energy.
        delays: `(impulses, freq)` in seconds: its dispersion curve; NaN in rows that it lacks.
        spectra: of that shape: the magnitude of its Fourier transform, and 0 in those rows.
        frequencies: `(freq,)` in Hz: the layer's rows; or for a `grid`, the bins that it spans.
        snippets: `(impulses, longest)`: each one's waveform from its start, followed by zeros.
        starts: `(impulses,)`: the sample at which each snippet begins.
        residual: `(time,)`, the input less the impulses.

    Example:
        >>> x = torch.zeros(1000)
        >>> x[300] = 1
        >>> found = find_impulses(x, TSSTN(2, n_fft=128, hop_length=10))
        >>> found.times.round().tolist(), found.waveforms.shape
        ([300.0], torch.Size([1, 1000]))
    """

    times: Tensor
    delays: Tensor
    spectra: Tensor
    frequencies: Tensor
    snippets: Tensor
    starts: Tensor
    residual: Tensor

    @property
    def waveforms(self) -> Tensor:
        """Each snippet in its place, of shape `(impulses, time)`."""
        length, out = len(self.residual), self.snippets.new_zeros(0, len(self.residual))
        pairs = zip(self.snippets, self.starts.tolist(), strict=True)
        return torch.cat([out, *(pad(s, (at, length - at - len(s)))[None] for s, at in pairs)])

    @property
    def energies(self) -> Tensor:
        """The sum of each impulse's squared samples, of shape `(impulses,)`."""
        return self.snippets.abs().square().sum(-1)


def _smoothed(plane: Tensor, dim: int, deviation: float) -> Tensor:
    """With a peak gain of 1, so that a thin line keeps its height."""
    reach, out = min(math.ceil(3 * deviation), plane.shape[dim] - 1), plane.clone()
    for step in range(1, reach + 1):
        weight, size = math.exp(-0.5 * (step / deviation) ** 2), plane.shape[dim] - step
        out.narrow(dim, step, size).add_(plane.narrow(dim, 0, size), alpha=weight)
        out.narrow(dim, 0, size).add_(plane.narrow(dim, step, size), alpha=weight)
    return out


def _owners(energy: Tensor, places: Tensor, sigmas: tuple[float, float], least: float) -> Tensor:
    """For each coefficient `(frames, rows)`, the peak of the hill on which it lands, or -1.

    `places` are in frames, and `sigmas` are the window's width in frames and in rows.
    """
    from torch_hosst.modes.basins import basins

    placement = place_on_bins(places.T, 0, len(energy), False)
    plane = scatter(placement.lower, placement.shares([energy.T]), len(energy))[..., 0].T
    # What a stationary signal has in a row is no impulse, be it noise or a tone.
    usual = energy.kthvalue(max(1, int(_QUIET * len(energy))), 0).values / -math.log(1 - _QUIET)
    both = _smoothed(plane, 0, sigmas[0] / 4), usual * sigmas[0]
    heights, noise = (_smoothed(each, -1, sigmas[1] / 4).numpy() for each in both)
    faintest = least * float(heights.max())
    floor, peak = _ABOVE_NOISE[0] * noise + _BELOW_PEAK * faintest, _ABOVE_NOISE[1] * noise
    peaks = basins(np.ascontiguousarray(heights), floor, np.maximum(peak, faintest), _DIP)
    return torch.from_numpy(peaks).gather(0, places.round().long())


def _leaders(moments: Tensor, energies: Tensor, spacing: float) -> Tensor:
    """From the strongest line down, each takes those within `spacing` that are still free."""
    times, order = (each.numpy() for each in (moments / energies).sort())
    starts, stops = (times.searchsorted(times + side * spacing) for side in (-1, 1))
    leaders = np.full(len(times), -1)
    for k in (-energies.numpy()[order]).argsort():
        if leaders[k] < 0:
            near = leaders[starts[k] : max(stops[k], k + 1)]
            near[near < 0] = k
    return torch.from_numpy(leaders[order.argsort()])


def find_impulses(
    x: Tensor,
    tsst: TSSTN,
    n_impulses: int | None = None,
    *,
    min_spacing: float = 0.0,
    dynamic_range: float = 40.0,
) -> Impulses:
    """Find the clicks, impacts and wave packets in one signal, each with its dispersion curve.

    An impulse is a line of the squeezed plane that stands clear of the noise and of other lines.
    Two may overlap in time, but two that cross or touch in the plane are taken for one. Detrended
    tones stay in the residual. The waveforms are differentiable in `x`, with the lines held fixed.

    Args:
        x: `(time,)`, real or complex.
        tsst: sets the window, the estimator and the band. Its hop does not matter.
        n_impulses: keep at most this many, the strongest.
        min_spacing: in seconds. Lines that are closer in time are joined, as suits an impact that
            rings in several bands.
        dynamic_range: leave out those whose peak is this many dB below the highest.

    Example:
        >>> x = torch.zeros(2000)
        >>> x[500], x[1250] = 1, -0.5
        >>> found = find_impulses(x, TSSTN(n_fft=128, sample_rate=1000))
        >>> found.times.round(decimals=3).tolist(), found.delays.shape
        ([0.5, 1.25], torch.Size([2, 65]))
    """
    if not isinstance(tsst, TSSTN):
        raise TypeError(f"tsst must be a TSSTN, got {type(tsst).__name__}")
    x, spec = tsst.framing.waveform(x), tsst.analyser.stft_spec
    if x.ndim != 1:
        raise ValueError(
            f"x must be one signal, since each has its own count; got {tuple(x.shape)}"
        )
    if not x.isfinite().all():
        raise ValueError("x holds a NaN or infinity; fill or cut out such samples first")
    most = n_impulses if n_impulses is None else _checks.whole_number("n_impulses", n_impulses, 1)
    spacing = _checks.between("min_spacing", min_spacing, 0)
    least = 10 ** (-_checks.positive("dynamic_range", dynamic_range) / 10)
    framing, hop, rate = spec.framing, spec.framing.hop_length, tsst.sample_rate
    frames, sigma = framing.frame_count(len(x)), tsst.window.current_sigma() * rate
    what = f"seeking impulses in {len(x):,} samples"
    size = _BYTES_A_CELL * frames * framing.bins
    _checks.fits_in_memory(size, torch.device("cpu"), what, "lower n_fft, or take a shorter piece")
    low, high = (tsst.bank.nodes.original[k].item() - framing.first_bin for k in (1, -2))
    band = slice(max(0, math.floor(low + 1e-6)), math.ceil(high - 1e-6) + 1)

    with torch.no_grad():
        scaled = x * (gain := peak_gain(x, None))
        stft = tsst.bank(Frames(framing.pad(scaled), is_padded=True), spec)
        energy = stft.unflatten(-1, (-1, 2))[:, band].square().sum(-1).cpu()
        shifts = tsst.analyser.destinations(scaled)(0, frames)[:, band].cpu().double()
    with torch.device("cpu"):
        places = (torch.arange(frames)[:, None] + shifts / hop).clamp(0, frames - 1)
        peaks = _owners(energy.double(), places, (sigma / hop, framing.n_fft / sigma), least)
        frame, row = (peaks >= 0).nonzero().T
        names, owner = peaks[frame, row].unique(return_inverse=True)
        weight, at = energy[frame, row].double(), (frame * hop + shifts[frame, row]) / rate

        if spacing and len(names):
            owner = _leaders(owner.bincount(weight * at), owner.bincount(weight), spacing)[owner]
            names, owner = owner.unique(return_inverse=True)
            peaks[frame, row] = names[owner]

        def by_row(values: Tensor) -> Tensor:
            total = values.new_zeros(len(names), energy.shape[1])
            return total.index_put_((owner, row), values, accumulate=True)

        # The strongest coefficients of a row are the least disturbed by noise and by neighbours.
        energies, curves = by_row(weight), by_row(weight.square() * at) / by_row(weight.square())
        times = by_row(weight * at).sum(1) / energies.sum(1)
        kept = energies.sum(1).argsort(descending=True)[:most]
        kept = kept[times[kept].argsort()]
        first, last = (
            frame.new_zeros(len(names)).scatter_reduce(0, owner, frame, how, include_self=False)
            for how in ("amin", "amax")
        )

    margin, snippets, starts, residual = -(-framing.n_fft // hop), [], [], x.clone()
    peaks = pad(peaks, (band.start, framing.bins - band.start - peaks.shape[1]), value=-1)
    owners = BlockSlicer(peaks.to(x.device), 0, frames)
    for name, low, high in torch.stack([names, first, last], 1)[kept].tolist():
        low, stop = max(low - margin, 0), (high + margin) * hop

        def weigh(_: Tensor, start: int, stop: int, name: int = name, low: int = low) -> Tensor:
            return owners(start + low, stop + low) == name

        snippets.append(resynthesise(tsst.bank, spec, x[low * hop : stop], weigh))
        starts.append(low * hop)
        residual[low * hop : stop] -= snippets[-1]

    energies = energies[kept]
    is_shown = energies > _SHOWN * energies.amax(1, keepdim=True)
    delays = curves[kept].where(is_shown, math.nan)
    twins = mirror_weights(framing, torch.float64, energies.device)[band]
    spectra = (energies * is_shown * (hop * math.sqrt(2) / sigma)).sqrt() * (framing.n_fft / twins)
    fields = times[kept], delays, spectra / gain.item(), framing.bin_frequencies()[band]
    times, delays, spectra, hertz = (each.to(x.dtype.to_real()).to(x.device) for each in fields)
    joined = pad_sequence(snippets, batch_first=True) if snippets else x.new_zeros(0, 0)
    first = torch.tensor(starts, dtype=torch.int64, device=x.device)
    return Impulses(times, delays, spectra, hertz, joined, first, residual)
