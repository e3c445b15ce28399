"""The stable gradient by a rate or a shift: how a loss follows the energy as that moves.

The exact gradient is led by the phase, which any change of the amount turns ever further as time
goes on. A loss that hardly feels the phase still ripples with it, steeply enough to hide its trend.

So the loss is taken to be a sum over the output's spectral peaks of w(t, f) c(E), where E is a
peak's energy and c is a compression. The incoming gradient tells how the loss changes with each
peak's gain, which is w 2 E c'(E). A local linear fit to that gives the slopes of w. A shift then
moves each peak along the slope in f, and a stretch along the slope in t.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.estimators.hankel import power
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.levels import peak_gain
from torch_hosst.functional.vocoder.peaks import (
    SILENT,
    frame_windows,
    over_channels,
    regions,
    spectra,
)
from torch_hosst.vocoder.formants import envelope_size, formant_gains

_OVERLAP = 5
_BANDS, _MOST_BLOCKS = 40, 128  # cells in frequency and in time, on which the fit is made
_KNEE = 8.0  # bins, above which the bands widen with frequency
_WIDE, _NARROW = 0.6, 0.3  # of the fit, in the logarithm of frequency
_FRAMES = 4.0  # its width in time
_LOG_FLOOR = 1e-3  # of the peaks' mean energy
_DOUBT = 0.005
_LONE = 1e-3  # bins squared: peaks that spread less than this are one steady tone


class _Peaks(NamedTuple):
    """Each is `(items, frames, peaks)`. Places are in frames and bins."""

    energy: Tensor
    by_gain: Tensor
    time: Tensor
    frequency: Tensor


def _frames(x: Tensor, size: int, hop: int, before: int) -> Tensor:
    """Centred on every `hop`-th sample, from `before` hops ahead of the first to as many behind."""
    margin = size // 2 + before * hop
    return torch.nn.functional.pad(x, (margin, margin)).unfold(-1, size, hop)


def _peaks(bank: Tensor, by_gain: Tensor, before: int) -> _Peaks:
    energy, moment = over_channels(power(bank[..., 0, :])), bank[..., 1, :] * bank[..., 0, :].conj()
    (owner, tops), moment = regions(energy), over_channels(moment)
    bins = torch.arange(energy.shape[-1], device=energy.device)
    values = energy, by_gain, moment.real, moment.imag + energy * bins
    energy, by_gain, delay, frequency = (
        energy.new_zeros(tops.shape).scatter_add_(-1, owner, each) for each in values
    )
    frames = torch.arange(-before, energy.shape[1] - before, device=energy.device)[:, None]
    delay, frequency = (each / (energy + SILENT) for each in (delay, frequency))
    time = frames + delay.clamp(-math.pi, math.pi) * (_OVERLAP / math.tau)
    return _Peaks(energy, by_gain, time, frequency.clamp(0, len(bins) - 1))


def _compressions(energy: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """c(E) and 2 E c'(E), for a loss on powers, on magnitudes and on logarithms."""
    heard = (energy > 1e-9 * energy.amax((1, 2), keepdim=True)).any(-1, keepdim=True)
    count = (heard & (energy > 0)).sum((1, 2), keepdim=True).clamp(min=1)
    energy = energy / (energy.sum((1, 2), keepdim=True) / count + SILENT)
    yield energy, 2 * energy
    yield energy.sqrt(), energy.sqrt()
    yield (energy / _LOG_FLOOR).log1p(), 2 * energy / (energy + _LOG_FLOOR)


class _Fit:
    """Local linear fits of w, each over the cells around one cell. They need float64."""

    def __init__(self, peaks: _Peaks, bins: int) -> None:
        self.peaks, frames = peaks, peaks.energy.shape[1]
        self.span, self.step = math.log1p(bins / _KNEE), max(2, -(-frames // _MOST_BLOCKS))
        band = ((peaks.frequency / _KNEE).log1p() * ((_BANDS - 1) / self.span)).round().long()
        self.blocks = -(-frames // self.step)
        self.cell = (torch.arange(frames)[:, None] // self.step * _BANDS + band).flatten(1)

    @staticmethod
    def _kernel(count: int, width: float) -> Tensor:
        """Its tails are long, so that the fit reaches across gaps."""
        steps = torch.arange(count, dtype=torch.float64)
        return (1 + ((steps[:, None] - steps) / width).square()) ** -3

    def _at_peaks(self, cells: Tensor) -> Tensor:
        return cells.flatten(1).gather(1, self.cell).view_as(self.peaks.energy)

    def __call__(self, mass: Tensor, width: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """At each peak: w, its slopes in time and frequency, and how far the latter is unknown."""
        _, a, t, f = self.peaks
        values = [mass * each for each in (1, t, f, t * t, t * f, f * f)] + [a, a * t, a * f]
        sums = mass.new_zeros(len(values), len(mass), self.blocks * _BANDS)
        sums.scatter_add_(-1, self.cell.expand(len(values), -1, -1), torch.stack(values).flatten(2))
        sums = torch.unflatten(sums, -1, (-1, _BANDS)) @ self._kernel(
            _BANDS, width * _BANDS / self.span
        )
        by_time = by_frequency = unknown = torch.zeros(())
        # Where a neighbourhood shows no slope, as round a lone click, the next wider one's stands.
        for frames, ridge in ((math.inf, 1e-2 * _LONE), (6 * _FRAMES, 0.25), (_FRAMES, 0.25)):
            near = self._kernel(self.blocks, max(frames / self.step, 2)) @ sums
            mt, mf, tt, tf, ff, w, wt, wf = near[1:] / (near[0] + 1e-200)
            tt, tf, ff = tt - mt * mt + ridge, tf - mt * mf, ff - mf * mf + ridge
            wt, wf = wt - w * mt + ridge * by_time, wf - w * mf + ridge * by_frequency
            whole = (tt * ff - tf * tf).clamp(min=ridge**2)
            by_time, by_frequency = (ff * wt - tf * wf) / whole, (tt * wf - tf * wt) / whole
            if frames == math.inf:
                unknown = 1 / (1 + (whole / tt / _LONE).square())
                by_frequency = by_frequency * (1 - unknown)
        fields = w - by_time * mt - by_frequency * mf, by_time, by_frequency, unknown
        w, by_time, by_frequency, unknown = map(self._at_peaks, fields)
        return w + by_time * t + by_frequency * f, by_time, by_frequency, unknown


def _by_dilation(y: Tensor, gradient: Tensor) -> Tensor:
    """The exact gradient by the logarithm of a speed, about each item's middle."""
    size = y.shape[-1]
    steps = torch.arange(size, dtype=y.dtype, device=y.device)
    radians = torch.arange(size + 1, dtype=y.dtype, device=y.device) * (math.pi / size)
    # Mirrored, since the slope of a step at either end would outweigh all the rest.
    slope = torch.fft.irfft(torch.fft.rfft(torch.cat([y, y.flip(-1)], -1)) * radians * 1j)[
        ..., :size
    ]
    middle = (y.square() * steps).sum((1, 2), True) / (y.square().sum((1, 2), True) + SILENT)
    return (gradient * ((steps - middle) * slope + y / 2)).sum((1, 2))


def _slopes(y: Tensor, gradient: Tensor, size: int, shifts: bool, formant_rate: Any) -> Tensor:
    """By the logarithm of the frequencies' factor, or of the length's."""
    gain, hop, before = peak_gain(y, None, True), size // _OVERLAP, _OVERLAP // 2
    y, gradient, windows = y * gain, gradient / gain, frame_windows(size, 2, y)
    bank = spectra(_frames(y, size, hop, before), windows)
    given = spectra(_frames(gradient, size, hop, before), windows[:1])[..., 0, :]
    by_gain = over_channels((given * bank[..., 0, :].conj()).real)
    by_gain = by_gain * (2 * hop / size / windows[0].square().sum())
    peaks = _Peaks(*(each.cpu().double() for each in _peaks(bank, by_gain, before)))
    with torch.device("cpu"):
        fit, slopes, misfits = _Fit(peaks, bank.shape[-1]), [], []
        for value, mass in _compressions(peaks.energy):
            misfits.append((peaks.by_gain - mass * fit(mass, _WIDE)[0]).abs().sum((1, 2)))
            w, by_time, by_frequency, unknown = fit(mass, _NARROW)
            moved = by_frequency * peaks.frequency if shifts else by_time * peaks.time + w
            slopes.append((value * moved).sum((1, 2)))
            if len(slopes) == 1:
                lone = (mass * unknown).sum((1, 2)) / (mass.sum((1, 2)) + SILENT)
    # The stronger a compression, the more it rests on weak peaks, so it must fit clearly better.
    doubt = _DOUBT * peaks.by_gain.abs().sum((1, 2))
    best = torch.stack([each + k * doubt for k, each in enumerate(misfits)]).argmin(0)
    slope = torch.stack(slopes).gather(0, best[None])[0].to(y)
    if shifts:  # One steady tone shows w at one frequency alone.
        slope = slope.lerp(_by_dilation(y, gradient), lone.to(y))
    if formant_rate is not None:
        with torch.enable_grad():
            change = y.new_zeros(len(y), 1, 1, requires_grad=True)
            frames = _frames(y, envelope_size(formant_rate), hop, before)
            gains = formant_gains(frames, bank[..., 0, :], change.exp(), formant_rate)
            slope = slope + torch.autograd.grad(gains, change, by_gain)[0].flatten()
    return slope


class _Stable(torch.autograd.Function):
    @staticmethod
    def forward(y: Tensor, *_: Any) -> Tensor:
        return y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.settings = inputs[2:]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (y,), (gradient,), (sizes, lengths, *rest) = ctx.saved_tensors, gradients, ctx.settings
        y, given = (each.detach().nan_to_num(0, 0, 0) for each in (y, gradient))
        given, slopes = mask_padding(given, torch.as_tensor(lengths)), y.new_zeros(len(y))
        for size in np.unique(sizes).tolist():
            some = torch.as_tensor(np.flatnonzero(sizes == size), device=y.device)
            slopes[some] = _slopes(y[some], given[some], size, *rest)
        return gradient, slopes, None, None, None, None


def with_stable_gradient(
    y: Tensor,
    logs: Tensor,
    sizes: np.ndarray,
    lengths: np.ndarray,
    shifts: bool,
    formant_rate: float | None,
) -> Tensor:
    """`y`, `(items, channels, time)`, with a gradient by the logarithm of each item's factor.

    That multiplies the frequencies if the change `shifts`, and else the length. `sizes` are the
    vocoder's frames, and `formant_rate` is the sample rate if formants were kept.
    """
    return _Stable.apply(y, logs, sizes, lengths, shifts, formant_rate)
