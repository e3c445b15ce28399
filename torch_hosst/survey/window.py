"""The window that suits a signal, and the band that it fills. Private lengths are in samples."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.banks.windows import SPAN
from torch_hosst.functional.filters.trend import SEGMENT, find_trends
from torch_hosst.layers.bank import STFTBank
from torch_hosst.signals import analytic_signal
from torch_hosst.survey.pulses import arrival_spacing, pulse_period

WIDEST = 3000  # samples of sigma, which fits a frame of 16,384
BEATS = 3  # of a train of pulses in a sigma, which parts its lines
USUAL = 0.9  # The quantile over time that sets a level, so that no brief event does.
_ABOVE_NOISE, _BELOW_USUAL = 5.0, 0.1  # A cell counts as covered from the higher of these powers.
_AS_GOOD = 1.1  # A window that covers at most this much more than the best is its rival.
_APART = 0.4  # of the time between two arrivals: a sigma that leaves a gap between them
_FOR_ARRIVALS = 2.0  # times the least area, which a window may cover for the sake of that gap
_STEADY = 0.2  # An envelope that varies by less than this share is that of a single mode.
_LEAST_SWING = 0.1  # cycles gained or lost in one swing of the frequency; noise gives fewer


def search_band(
    f_min: float | None, f_max: float | None, sample_rate: float, is_complex: bool
) -> tuple[float, float]:
    """In cycles a sample."""
    low = -0.5 * is_complex if f_min is None else max(f_min / sample_rate, -0.5 * is_complex)
    high = 0.5 if f_max is None else min(f_max / sample_rate, 0.5)
    if not low < high:
        raise ValueError(
            f"nothing lies between f_min={f_min} and f_max={f_max} at sample_rate={sample_rate:g}"
        )
    return low, high


def _in_band(x: Tensor, low: float | None, high: float | None) -> Tensor:
    """With soft edges, in time and in frequency, that add no sharp feature of their own."""
    frequencies = torch.fft.fftfreq(len(x))
    frequencies = frequencies if x.is_complex() else frequencies.abs()
    gain = torch.ones(len(x))
    for edge, side in ((low, 1), (high, -1)):
        if edge is not None:
            gain *= (1 + side * (frequencies - edge) / max(0.1 * abs(edge), 2 / len(x))).clamp(0, 1)
    steps = torch.arange(len(x)) + 0.5
    ramp = (torch.minimum(steps, steps.flip(0)) * 20 / len(x)).clamp(max=1)
    kept = torch.fft.ifft(torch.fft.fft(x * torch.sin(torch.pi / 2 * ramp) ** 2) * gain)
    return kept if x.is_complex() else kept.real


class WindowChoice(NamedTuple):
    """A sigma; another that is far from it and about as good; and the period of any pulses."""

    sigma: float
    rival: float | None = None
    period: float | None = None


def _usual_power(x: Tensor) -> Tensor:
    return torch.stack([part.abs().square().mean() for part in x.chunk(32)]).quantile(USUAL)


def gaussian_stft(x: Tensor, sigma: int, hop: int, center: bool) -> Tensor:
    """With frames of four sigmas, and a window of unit energy."""
    window = torch.exp(-torch.pi * (torch.arange(-2 * sigma, 2 * sigma) / sigma) ** 2)
    window /= window.norm()
    return torch.stft(x, 4 * sigma, hop, None, window, center, "constant", return_complex=True)


def _covered(x: Tensor, widths: list[int]) -> np.ndarray:
    """How much of the plane the signal covers under each sigma, counting each cell by its dB.

    Frame and hop grow with sigma, so cells keep their area. Noise and silence count alike under
    every window, and an impulse counts by its area and not by its energy.
    """
    planes = []
    for width in widths:
        stft = gaussian_stft(x, width, width // 2, center=True)
        planes.append(stft.real.square() + stft.imag.square())
    noise = min(float(plane.flatten()[::7].median()) for plane in planes)
    floor = max(_ABOVE_NOISE * noise, _BELOW_USUAL * float(_usual_power(x)), 1e-12)
    return np.array([float((plane / floor).log1p().sum()) for plane in planes])


def _swing_time(x: Tensor) -> float:
    """If `x` is one mode whose frequency swings or hops, the samples for which that stays alike.

    A long window turns such a mode into a band of sidelines, which covers no more than it does.
    """
    z = _in_band(x if x.is_complex() else analytic_signal(x), -(band := busy_band(x)), band)
    size = z.abs()
    is_on = size > 0.3 * size.quantile(USUAL)
    if is_on.sum() < 64 or size[is_on].std() > _STEADY * size[is_on].mean():
        return np.inf
    counts, steps = is_on[1:] & is_on[:-1], z[1:] * z[:-1].conj()
    swing = (steps * steps[counts].sum().conj()).angle() / (2 * torch.pi) * counts
    alike = torch.fft.irfft(torch.fft.rfft(swing, 2 * len(swing)).abs().square())
    lag = int((alike < alike[0] / 2).int().argmax())
    return lag if swing[counts].std() * lag > _LEAST_SWING else np.inf


def best_window(
    x: Tensor,
    widest: float,
    low: float | None,
    high: float | None,
    detrend: bool,
    rough: bool = False,
) -> WindowChoice:
    """The one under which what lies from `low` to `high` cycles a sample is thinnest.

    But it spans several pulses of a train, and keeps a few strong arrivals apart.

    With `detrend`, all below the slowest oscillation is left out, if it is a drift. If `rough`,
    only powers of two are tried.
    """
    if detrend and (trend := find_trends([x[None].numpy()], widest, 0.5)[0]):
        x = trend.remove(x)
    narrowest = 0.0
    if low is not None or high is not None:
        x = _in_band(x, low, high)
        span = (0.5 if high is None else high) - (-0.5 * x.is_complex() if low is None else low)
        narrowest = 2 / max(span, 1e-9)  # The band must be wider than the window's own.
    widths = [4, 6, *(size << k for k in range(16) for size in ((8,) if rough else (8, 10, 12)))]
    widths = [width for width in widths if narrowest <= width <= widest]
    if not widths or not x.any():
        return WindowChoice(widest)
    areas = _covered(x, widths)
    best = widths[int(areas.argmin())]
    if (swing := _swing_time(x)) < best / 2:
        return WindowChoice(max(swing, widths[0]))
    if (period := pulse_period(x, best)) and best < BEATS * period:
        return WindowChoice(max(best, min(BEATS * period, widest)), period=period)
    if best > (apart := _APART * arrival_spacing(x)) >= widths[0]:
        near = int(np.searchsorted(widths, apart, "right")) - 1
        if areas[near] < _FOR_ARRIVALS * areas.min():
            return WindowChoice(widths[near], best)
    padded = np.pad(areas, 1, constant_values=np.inf)
    is_low = (areas < padded[:-2]) & (areas < padded[2:]) & (areas < _AS_GOOD * areas.min())
    rivals = [w for w in np.array(widths)[is_low].tolist() if not best / 4 < w < 4 * best]
    stands_out = areas.max() > _AS_GOOD**2 * areas.min()  # In plain noise, all are as good.
    return WindowChoice(best, rivals[0] if rivals and stands_out else None)


def loudest_excerpt(blocks: Iterable[np.ndarray]) -> Tensor:
    """The loudest row of any block of `(channels, SEGMENT)`, without its mean, at a peak of 1."""
    best, chosen = -1.0, np.zeros(1)
    for block in blocks:
        for channel in block:
            centred = channel - channel.mean()
            if (size := float(np.abs(centred).sum())) > best:
                best, chosen = size, centred
    chosen = chosen / (np.abs(chosen).max() or 1)
    return torch.from_numpy(chosen.astype(np.complex64 if np.iscomplexobj(chosen) else np.float32))


def loudest_part(x: Tensor, most: int) -> Tensor:
    """Of equal parts of at most so many samples."""
    return max(x.chunk(-(-len(x) // most)), key=lambda part: part.abs().sum())


def in_seconds(samples: float, sample_rate: float) -> float:
    """To three digits, rounded down so that a window still fits its frame."""
    digit = 10.0 ** (math.floor(math.log10(samples / sample_rate)) - 2)
    return float(f"{math.floor(samples / sample_rate / digit) * digit:.3g}")


def window_in_seconds(
    excerpt: Tensor,
    length: int,
    sample_rate: float,
    band: tuple[float | None, float | None],
    detrend: bool = True,
    n_fft: int | None = None,
) -> WindowChoice:
    """`best_window` for a recording of `length` samples and a band in Hz."""
    low, high = (None if edge is None else edge / sample_rate for edge in band)
    # A band far below the sample rate needs room for some of its cycles.
    widest = max(WIDEST, min(20 / abs(high), len(excerpt) / 8) if high else 0)
    room = min(max(3.0, length / 3), (n_fft or math.inf) / SPAN)
    found = best_window(excerpt, min(widest, room), low, high, detrend)
    samples = max(found.sigma, min(BEATS * (found.period or 0), room))
    sigma = in_seconds(samples, sample_rate)
    return WindowChoice(sigma, *(each and each / sample_rate for each in found[1:]))


def choose_sigma(
    x: Tensor, *, sample_rate: float = 1.0, f_min: float | None = None, f_max: float | None = None
) -> float:
    """The sigma in seconds that `torch-hosst transform` would take for a recording.

    It is the window under which the signal covers least of the plane, except that it spans three
    pulses of a train such as an ECG, and keeps a few strong arrivals apart. A drift is ignored.
    A frame should hold five sigmas.

    Args:
        x: `(..., time)`, real or complex. The loudest stretch of the loudest row decides.
        sample_rate: in Hz.
        f_min, f_max: heed only this band, in Hz.

    Example:
        >>> t = torch.arange(4000) / 1000
        >>> vibrato = torch.cos(2 * torch.pi * 200 * t + 12 * torch.sin(2 * torch.pi * 5 * t))
        >>> close_tones = torch.cos(2 * torch.pi * 200 * t) + torch.cos(2 * torch.pi * 204 * t)
        >>> [choose_sigma(x, sample_rate=1000) > 0.2 for x in (vibrato, close_tones)]
        [False, True]
    """
    x, rate = _checks.tensor("x", x, ("time",)), _checks.positive("sample_rate", sample_rate)
    _checks.time_is_last(x)
    search_band(f_min, f_max, rate, x.is_complex())
    rows = x.detach().cpu().resolve_conj().reshape(-1, x.shape[-1]).numpy()
    if not (rows.size and np.isfinite(rows).all()):
        raise ValueError("x is empty or holds a NaN or infinity; fill or cut out such samples")
    with torch.device("cpu"):
        excerpt = loudest_excerpt(np.split(rows, range(SEGMENT, x.shape[-1], SEGMENT), 1))
        return window_in_seconds(excerpt, x.shape[-1], rate, (f_min, f_max)).sigma


def slow_oscillation(x: Tensor, cutoff: float) -> float | None:
    """The frequency of a strong line among what is slower than `cutoff` cycles a sample."""
    taper, ramp = torch.hann_window(len(x)), torch.linspace(-1, 1, len(x))
    for trend in (ramp * 0 + 1, ramp):
        x = x - trend * (x * trend * taper).sum() / (trend * trend * taper).sum()
    both = torch.fft.fft(x * taper).abs().square()
    power = (both + both.flip(0).roll(1))[: len(x) // 2]
    slow = power[: int(cutoff * len(x)) + 1]
    peak = int(slow.argmax())
    reach = max(1, peak // 8)
    line = power[max(peak - reach, 0) : peak + reach + 1].sum()
    return peak / len(x) if peak >= 2 and line > max(0.9 * slow.sum(), 0.1 * power.sum()) else None


def busy_band(x: Tensor) -> float:
    """The frequency, in cycles a sample, above which there is little to see."""
    n_fft = min(4096, max(16, len(x)))
    bank = STFTBank(
        1, n_fft=n_fft, onesided=not x.is_complex(), pad_mode="constant", backend="torch"
    )
    frequencies, order = bank.frequencies.abs().sort()
    cells = bank(x).stft.abs().square()
    # White noise reaches every frequency, and this far above its median in one cell of a million.
    loud = cells > 20 * cells.median()
    cells = cells * loud if cells[loud].sum() > 0.05 * cells.sum() else cells
    if (totals := cells.sum(0)).any():  # One impulse must not outweigh all the rest.
        cells = cells / (totals / totals[totals > 0].quantile(USUAL)).clamp(min=1)
    energy = cells.sum(-1)[order].cumsum(0)
    if energy[-1] == 0:
        return 0.5
    most, nearly_all = (float(frequencies[energy >= q * energy[-1]][0]) for q in (0.95, 0.999))
    # The first bound keeps faint broadband sounds, such as a singer's consonants, from setting it.
    return min(0.5, min(3 * most, 1.4 * nearly_all) + 2 / bank.framing.n_fft)
