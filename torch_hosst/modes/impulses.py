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
from torch_hosst.layers.tsstn import TSSTN
from torch_hosst.modes.ends import extended
from torch_hosst.modes.lines import owners

# Sigmas by which each end is continued, and as far as which frames there see the signal.
_BEYOND, _SEEING = 6, 2
_SHOWN = 1e-4  # of an impulse's greatest energy in a row, below which a row has no delay
_BYTES_A_CELL, _AT_ONCE = 40, 2**20
_MOST_WAVEFORMS = 2**30  # bytes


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
        (count, longest), length = self.snippets.shape, len(self.residual)
        if (size := count * length * self.snippets.element_size()) > _MOST_WAVEFORMS:
            raise MemoryError(
                f"{count:,} waveforms of {length:,} samples would take "
                f"{_checks.format_bytes(size)}, nearly all of it zeros; use snippets and starts"
            )
        places = self.starts[:, None] + torch.arange(longest, device=self.starts.device)
        out = self.snippets.new_zeros(count, length)
        return out.scatter_add_(1, places.clamp(max=length - 1), self.snippets)

    @property
    def energies(self) -> Tensor:
        """The sum of each impulse's squared samples, of shape `(impulses,)`."""
        return self.snippets.abs().square().sum(-1)


def _coefficients(x: Tensor, tsst: TSSTN, band: slice) -> tuple[Tensor, Tensor]:
    """`(frames, rows)` on the CPU: each one's energy, and the frames by which it moves."""
    spec, delays = tsst.analyser.stft_spec, tsst.analyser.destinations(x)
    framing, padded = spec.framing, spec.framing.pad(x)
    frames, hop, step = (
        framing.frame_count(len(x)),
        framing.hop_length,
        _AT_ONCE // framing.bins + 1,
    )
    rows = len(range(framing.bins)[band])
    energy, shifts = (
        torch.empty(frames, rows, dtype=torch.float32, device="cpu") for _ in range(2)
    )
    for start in range(0, frames, step):
        stop = min(start + step, frames)
        piece = Frames(padded[start * hop : (stop - 1) * hop + framing.n_fft], is_padded=True)
        parts = torch.unflatten(tsst.bank(piece, spec), -1, (-1, 2))[:, band]
        energy[start:stop] = parts.square().sum(-1).cpu()
        shifts[start:stop] = delays(start, stop)[:, band].cpu() / hop
    return energy, shifts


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
    dynamic_range: float | None = None,
) -> Impulses:
    """Find the clicks, impacts and wave packets in one signal, each with its dispersion curve.

    An impulse is a line of the squeezed plane that stands clear of other lines, and of what is
    steady round it: noise, hum, drift or an offset. Those stay in the residual. Two may overlap in
    time, but two that cross or touch in the plane are taken for one. The waveforms are
    differentiable in `x`, with the lines held fixed.

    Args:
        x: `(time,)`, real or complex.
        tsst: sets the window, the estimator and the band. Its hop and padding do not matter.
        n_impulses: keep at most this many, the strongest.
        min_spacing: in seconds. Lines that are closer in time are joined, as suits an impact that
            rings in several bands.
        dynamic_range: leave out those whose peak is this many dB below the highest; by default
            none, however loud another is.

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
    decibels = dynamic_range and _checks.positive("dynamic_range", dynamic_range)
    framing, hop, rate = spec.framing, spec.framing.hop_length, tsst.sample_rate
    sigma, length = tsst.window.current_sigma() * rate, len(x)
    beyond, unseen = math.ceil(_BEYOND * sigma / hop), int((_BEYOND - _SEEING) * sigma / hop)
    frames = framing.frame_count(length + 2 * beyond * hop)
    what, size = f"seeking impulses in {length:,} samples", _BYTES_A_CELL * frames * framing.bins
    _checks.fits_in_memory(size, torch.device("cpu"), what, "lower n_fft, or take a shorter piece")
    low, high = (tsst.bank.nodes.original[k].item() - framing.first_bin for k in (1, -2))
    band = slice(max(0, math.floor(low + 1e-6)), math.ceil(high - 1e-6) + 1)

    longer = extended(x * (gain := peak_gain(x, None)), beyond * hop, sigma)
    with torch.no_grad():
        energy, shifts = _coefficients(longer, tsst, band)
    with torch.device("cpu"):
        energy[:unseen] = energy[frames - unseen :] = 0
        inside, sigmas = slice(beyond, frames - beyond), (sigma / hop, framing.n_fft / sigma)
        bins = framing.bin_indices(torch.float32, "cpu")[band].abs()
        is_real = (bins.minimum(framing.n_fft / 2 - bins) < sigmas[1] / 2) & (not x.is_complex())
        peaks = owners(energy, shifts, inside, is_real, sigmas, decibels)
        frame, row = (peaks >= 0).nonzero().T
        names, owner = peaks[frame, row].unique(return_inverse=True)
        at = (frame - beyond + shifts[frame, row].double()) * hop / rate
        weight = energy[frame, row].double()

        if spacing and len(names):
            owner = _leaders(owner.bincount(weight * at), owner.bincount(weight), spacing)[owner]
            names, owner = owner.unique(return_inverse=True)
            peaks[frame, row] = names[owner].to(peaks)

        def by_row(values: Tensor) -> Tensor:
            total = values.new_zeros(len(names), energy.shape[1])
            return total.index_put_((owner, row), values, accumulate=True)

        # The strongest coefficients of a row are the least disturbed by noise and by neighbours.
        energies, curves = by_row(weight), by_row(weight.square() * at) / by_row(weight.square())
        times = (by_row(weight * at).sum(1) / energies.sum(1)).clamp(0, (length - 1) / rate)
        kept = energies.sum(1).argsort(descending=True)[:most]
        kept = kept[times[kept].argsort()]
        first, last = (
            frame.new_zeros(len(names)).scatter_reduce(0, owner, frame, how, include_self=False)
            for how in ("amin", "amax")
        )

    margin, snippets, starts, residual = -(-framing.n_fft // hop), [], [], x.clone()
    peaks = pad(peaks, (band.start, framing.bins - band.start - peaks.shape[1]), value=-1)
    owned = BlockSlicer(peaks.to(x.device), 0, frames)
    for name, low, high in torch.stack([names.long(), first, last], 1)[kept].tolist():
        low, stop = max(low - margin, 0), (high + margin) * hop

        def weigh(_: Tensor, start: int, stop: int, name: int = name, low: int = low) -> Tensor:
            return owned(start + low, stop + low) == name

        whole = resynthesise(tsst.bank, spec, longer[low * hop : stop], weigh) / gain
        starts.append(max(low - beyond, 0) * hop)
        snippets.append(whole[max(beyond - low, 0) * hop :][: length - starts[-1]])
        residual[starts[-1] : starts[-1] + len(snippets[-1])] -= snippets[-1]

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
