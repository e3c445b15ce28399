"""Pulses whose group delay is known. Times are in samples, and frequencies in cycles a sample."""

import math

import numpy as np
import scipy.signal
import torch

from torch_hosst import TSSTN, find_impulses

LENGTH = 2048


def delay_law(kind, draw):
    """A function from frequency to delay, with its numbers from NumPy's generator `draw`."""
    centre, slope, depth = draw.uniform(900, 1100), draw.uniform(1000, 2000), draw.uniform(60, 120)
    waves, phase = draw.uniform(5, 8), draw.uniform(0, math.tau)
    return {
        "constant": lambda f: centre + 0 * f,
        "linear": lambda f: centre + slope * (f - 0.25),
        "waving": lambda f: centre + depth * torch.sin(math.tau * waves * f + phase),
    }[kind]


def pulse(delay, centre=0.25, width=0.17, length=LENGTH):
    """Its smooth spectrum has the height 1, and falls to 1 / e at `width` from its `centre`."""
    f = torch.fft.rfftfreq(16 * length, dtype=torch.float64)
    cycles = torch.cat([f[:1], torch.cumulative_trapezoid(delay(f), f)])
    size = torch.exp(-(((f - centre) / width) ** 8))
    return torch.fft.irfft(torch.polar(size, -math.tau * cycles))[:length]


def share_on_delay(energy, frequencies, delay):
    """Of a plane with a column for each sample: what lies within 1.5 samples of the delay."""
    apart = torch.arange(energy.shape[-1]) - delay(frequencies.double())[:, None]
    return float(energy[apart.abs() <= 1.5].sum() / energy.sum())


def impact_rate(found):
    """The lowest rate from 40 to 400 Hz at which the impulses line up about as well as at any."""
    rates = torch.arange(40, 400, 0.01, dtype=torch.float64)
    turns = torch.exp(-1j * math.tau * rates[:, None] * found.times)
    strength = (turns * found.energies.sqrt()).sum(1).abs()
    lowest = rates[strength > 0.7 * strength.max()][0]
    return float(rates[(strength * (rates < 1.1 * lowest)).argmax()])


def envelope_rate(x, sample_rate):
    """The usual diagnosis: the highest line of the squared envelope, from 60 to 150 Hz."""
    size = np.abs(scipy.signal.hilbert(x.numpy())) ** 2
    spectrum = np.abs(np.fft.rfft(size - size.mean(), 100 * len(x)))
    hertz = np.fft.rfftfreq(100 * len(x), 1 / sample_rate)
    return hertz[np.argmax(spectrum * (hertz > 60) * (hertz < 150))]


def heart_rates(ecg, monitor):
    """Beats in each minute of an ECG at 125 Hz: from its impulses, and by a monitor's readings."""
    band = {"f_min": 8, "f_max": 40, "pad_mode": "reflect"}
    tsst = TSSTN(n_fft=80, sigma=0.12, sample_rate=125, estimator="pooled", **band)
    found = find_impulses(ecg, tsst)
    beats = found.times[found.energies > 0.15 * found.energies.quantile(0.75)].numpy()
    minutes = range(len(ecg) // 7500)
    ours = [60 / np.diff(beats[beats // 60 == k]).mean() for k in minutes]
    return ours, [np.nanmean(monitor[60 * k : 60 * k + 60]) for k in minutes]


def scene(draw, length=16000):
    """Impacts of very unequal size on a mix of troubles; and the samples at which they come.

    A sigma of 32 samples suits it. The faintest impact has about 60 times the noise's deviation.
    """
    t = np.arange(length)
    level = np.where(t < draw.uniform(0.2, 0.8) * length, 1, 10 ** draw.uniform(-1, 1))
    x, times = level * draw.normal(size=length), np.cumsum(draw.uniform(500, 1300, 30)).astype(int)
    times = times[times < length - 100] - draw.integers(500)
    for at in times:
        since, size = t[at:] - at, level[at] * 10 ** draw.uniform(1.8, 4.3) * draw.choice([-1, 1])
        x[at:] += (
            size * np.exp(-since / draw.uniform(0.2, 3)) * np.cos(draw.uniform(0.5, 2) * since)
        )
    if draw.random() < 0.3:  # The noise stops, or starts.
        silent = t > times[-3] + 250 if draw.random() < 0.5 else t < times[2] - 250
        x, times = x * ~silent, times[~silent[times]]
    troubles = [
        np.full(length, 10 ** draw.uniform(0, 3.5)),
        sum(
            10 ** draw.uniform(1, 3) * np.sin(k * hum * t + draw.uniform(0, 6))
            for hum in [draw.uniform(0.02, 0.3)]
            for k in (1, 3, 5)
        ),
        10 ** draw.uniform(1, 3) * np.sin(t / draw.uniform(300, 5000) + draw.uniform(0, 6)),
    ]
    x = x + sum(each for each in troubles if draw.random() < 0.6)
    return torch.from_numpy(x).float(), times


def hits_and_false_alarms(draws):
    """As shares of the impacts in so many scenes. A hit is within a quarter of sigma."""
    tsst, counts = TSSTN(n_fft=160, sigma=32), np.zeros(3)
    for draw in draws:
        x, times = scene(draw)
        found = find_impulses(x, tsst).times.numpy()
        hits = (np.abs(found[:, None] - times) < 8).any(0).sum()
        counts += hits, len(found) - hits, len(times)
    return counts[:2] / counts[2]


def loaded_bearing(draw, length=24000):
    """An inner fault, whose impacts swell and fade with the shaft; and the samples between them."""
    period, t = draw.uniform(150, 400), np.arange(length)
    times = np.arange(50, length - 200, period) + draw.normal(0, 0.01 * period, 1)
    load = np.cos(math.tau * times / (period * draw.uniform(4.5, 5.9))).clip(0) ** draw.uniform(
        2, 6
    )
    x, rings = 0.002 * draw.normal(size=length), draw.uniform([0.5, 1.5], [1.2, 2.5])
    for at, size in zip(times, load + draw.uniform(0.03, 0.1), strict=True):
        since = t[math.ceil(at) :][:200] - at
        x[math.ceil(at) :][:200] += (
            size * np.exp(-since / 12) * np.sin(since[:, None] * rings).sum(1)
        )
    return torch.from_numpy(x).float(), period
