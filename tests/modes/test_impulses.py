"""`find_impulses`, on pulses whose delay is known and on recordings."""

import math

import numpy as np
import pytest
import torch

from tests.support.helpers import close, generator, noise, wave
from tests.support.pulses import (
    envelope_rate,
    heart_rates,
    hits_and_false_alarms,
    impact_rate,
    loaded_bearing,
    pulse,
)
from torch_hosst import FSSTN, TSSTN, find_impulses, load
from torch_hosst.survey.impulses import impulse_window

TSST = TSSTN(n_fft=256, sigma=48, estimator="pooled")
PAIRS = {
    "side by side": [(lambda f: 500 + 1500 * f,), (lambda f: 630 + 1500 * f,)],
    "one above the other": [
        (lambda f: 990 + 0 * f, 0.12, 0.05),
        (lambda f: 900 + 300 * f, 0.35, 0.07),
    ],
    "bent": [(lambda f: 900 + 80 * wave(4 * f),), (lambda f: 1020 + 80 * wave(4 * f),)],
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize(("level", "decibels", "samples"), [(0, 40, 0.5), (0.1, 20, 1)])
def test_packets_that_overlap_in_time_come_apart(name, level, decibels, samples):
    packets = torch.stack([pulse(*each) for each in PAIRS[name]]) * torch.tensor([[1], [0.5]])
    x = packets.sum(0)
    x = (x + level * x.std() * noise(len(x))).float()
    found = find_impulses(x, TSST)
    errors = (found.waveforms - packets).square().sum(1) / packets.square().sum(1)
    assert errors.max() < 10 ** (-decibels / 10)
    close(found.waveforms.sum(0) + found.residual, x, 1e-6)
    for (law, *_), delays, sizes, height in zip(PAIRS[name], *found[1:3], (1, 0.5), strict=True):
        assert (delays - law(found.frequencies)).abs().nanmedian() < samples
        assert sizes[sizes > height / 2].median() == pytest.approx(height, rel=0.05)
        assert delays[-1].isnan() and sizes[-1] == 0


@pytest.mark.parametrize("x", [torch.zeros(500), wave(0.2 * torch.arange(5000)), torch.ones(1)])
def test_steady_signals_have_none(x):
    found = find_impulses(x + 0.1 * x.abs().max() * torch.randn(len(x)), TSST)
    assert found.waveforms.shape == (0, len(x)) and found.delays.shape == (0, 129)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_clicks_of_any_loudness_in_order_and_the_strongest_first(dtype):
    x = torch.zeros(3000, dtype=dtype)
    x[[0, 700, 1500, 2999]] = torch.tensor([1, -3, 0.1, 2], dtype=dtype) * 1e-21
    tsst = TSSTN(n_fft=128, sample_rate=100, onesided=not x.is_complex(), estimator="pooled")
    close(find_impulses(x, tsst).times, torch.tensor([0, 7, 15, 29.99]), 1e-4)
    close(find_impulses(x, tsst, 2).times, torch.tensor([7, 29.99]), 1e-4)
    assert len(find_impulses(x, tsst, dynamic_range=20).times) == 3
    close(find_impulses(x, tsst).waveforms.sum(0) * 1e21, x * 1e21, 1e-3)


def test_bands_that_ring_together_can_be_joined():
    x = sum(pulse(*each) for each in PAIRS["one above the other"]).requires_grad_()
    joined = find_impulses(x, TSST, min_spacing=50)
    close(joined.waveforms, x[None], 1e-3)
    assert torch.autograd.grad(joined.energies.sum(), x)[0].abs().sum() > 0


@pytest.mark.parametrize(
    ("x", "layer", "words"),
    [
        (torch.zeros(2, 99), TSST, "one signal"),
        (torch.full((99,), math.nan), TSST, "NaN"),
        (torch.zeros(99), FSSTN(), "must be a TSSTN"),
    ],
)
def test_bad_input(x, layer, words):
    with pytest.raises((ValueError, TypeError), match=words):
        find_impulses(x, layer)


@pytest.mark.parametrize("name", ["inner", "outer"])
def test_a_bearings_rate_of_impacts_is_its_envelopes(data, name):
    x = torch.from_numpy(np.load(data / "bearing/mfpt.npz")[name])
    tsst = TSSTN(n_fft=512, sigma=0.002, sample_rate=48828, estimator="pooled")
    found = find_impulses(x, tsst, min_spacing=0.004)
    assert impact_rate(found) == pytest.approx(envelope_rate(x, 48828), rel=0.002)


def test_an_ecgs_beats_come_at_the_monitors_rate(data):
    file = np.load(data / "bidmc/bidmc.npz")
    ours, theirs = heart_rates(torch.from_numpy(file["ecg"][0]), file["heart_rate"][0])
    assert ours == pytest.approx(theirs, abs=1)


def test_hits_and_false_alarms_among_offsets_hum_drift_and_silence():
    hits, false_alarms = hits_and_false_alarms(map(generator, range(20)))
    assert hits > 0.98 and false_alarms < 0.02


@pytest.mark.parametrize("sigmas", [2, 3])
def test_a_close_train(sigmas):
    x, step = 0.001 * torch.randn(96 * 40 * sigmas), 40 * sigmas
    x[step::step] += 1
    found = find_impulses(x, TSSTN(n_fft=256, sigma=40)).times
    assert len(found) == 95 and (found - step * torch.arange(1, 96)).abs().max() < 10


@pytest.mark.parametrize(
    ("name", "sigma", "count", "first"),
    [
        ("beats_on_baseline.csv", 0.06, 35, None),
        ("clicks_in_hum.wav", None, 10, 0.15),
        ("knocks_then_silence.wav", None, 5, None),
        ("click_at_start.wav", None, None, 0.0001),
    ],
)
def test_on_troubled_backgrounds(data, name, sigma, count, first):
    x, rate = load(data / f"cases/{name}")
    times = find_impulses(x[0], TSSTN(sample_rate=rate, sigma=sigma, pad_mode="predict")).times
    assert count in (None, len(times)) and (first is None or abs(times[0] - first) < 2e-4)


def test_the_window_suits_the_weak_impacts_of_a_loaded_bearing():
    for index in range(8):
        x, period = loaded_bearing(generator(index))
        assert impulse_window(x, 1e9, None, None).sigma < period / 2
