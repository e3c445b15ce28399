"""One choice of window, for pulses, packets and tones, from Python and from the command."""

import re

import numpy as np
import pytest
import scipy.io
import torch

from tests.support.helpers import generator
from torch_hosst import choose_sigma, load_transform
from torch_hosst.cli import files, main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)

    def call(x, rate, *flags, command="transform"):
        np.savez("x.npz", x=x, sample_rate=rate)
        assert main([command, "x.npz", *map(str, flags)]) == 0
        found = re.search(r"drift below (\S+) Hz", capsys.readouterr().out)
        saved = load_transform("out/x.npz") if command == "transform" else None
        return saved, float(found[1]) if found else 0.0

    return call


def train(shape, hertz, rate, seconds, jitter):
    rng, t = generator(), np.arange(round(seconds * rate)) / rate
    beats = np.cumsum(1 + jitter * rng.uniform(-1, 1, round(seconds * hertz))) / hertz
    return t, sum(shape(t - at) for at in beats) + 0.01 * rng.normal(size=len(t))


def bump(t, width):
    return np.exp(-((t / width) ** 2))


def heartbeat(t):
    return bump(t, 0.015) - 0.2 * bump(t - 0.03, 0.015) + 0.25 * bump(t - 0.25, 0.06)


@pytest.mark.parametrize(
    ("hertz", "rate", "seconds", "jitter"),
    [(1.1, 250, 50, 0.05), (0.7, 1000, 30, 0.05), (2.0, 125, 60, 0.1), (1.3, 500, 10, 0.05)],
)
def test_a_heart_rate_is_a_line_and_no_drift(run, hertz, rate, seconds, jitter):
    t, x = train(heartbeat, hertz, rate, seconds, jitter)
    x += 0.5 * (t / seconds) ** 2
    saved, cutoff = run(x, rate)
    near = (saved.frequencies / hertz - 1).abs() < 0.45
    line = saved.frequencies[near][saved.tfr[near].abs().argmax(0)]
    assert float(line.median()) == pytest.approx(hertz, rel=0.06) and cutoff < hertz / 2
    assert choose_sigma(torch.tensor(x), sample_rate=rate) == saved.settings["sigma"] > 2 / hertz
    assert run(x, rate, "--sigma", 0.08)[1] < hertz / 2


def test_a_ridge_stays_on_a_pulse_whose_recording_begins_badly(run):
    t, x = train(lambda t: bump(t, 0.08) - 0.5 * bump(t - 0.15, 0.1), 1.15, 100, 100, 0.03)
    x = 600 + 120 * x * (t > 22) + 40 * generator(1).normal(size=len(t)).cumsum() * bump(t - 17, 4)
    run(np.where(abs(t - 17) < 3, 0, x), 100, "--modes", 1, command="decompose")
    times, ridge = np.loadtxt("out/x_ridges.csv", delimiter=",", skiprows=1).T
    number = ridge[times > 32] / 1.15
    assert round(np.median(number)) >= 1
    assert np.mean(np.abs(number / round(np.median(number)) - 1) < 0.1) > 0.95


@pytest.mark.parametrize(("hertz", "decay"), [(3000, 1e-3), (300, 0.01)])
def test_knocks_that_ring_far_above_their_rate_are_seen_singly(hertz, decay):
    def knock(t):
        return (t > 0) * np.exp(-np.abs(t) / decay) * np.sin(2 * np.pi * hertz * t)

    _, x = train(knock, 0.05 / decay, 8 * hertz, 600 * decay, 0.1)
    assert choose_sigma(torch.tensor(x), sample_rate=8 * hertz) < 10 * decay


def test_low_drum_beats_are_no_drift(run):
    rng, t = generator(), np.arange(64000) / 16000
    x = 1e-3 * rng.normal(size=len(t))
    for at in rng.uniform(0, 3.8, 14):
        since = (t - at).clip(0)
        x += np.exp(-since / 0.03) * np.sin(2 * np.pi * rng.uniform(40, 90) * since)
    assert run(x, 16000, "--sigma", 0.003)[1] == 0
    assert run(x + t**2, 16000, "--sigma", 0.003)[1] > 0


@pytest.mark.parametrize(("rate", "apart"), [(2e6, 200), (100, 260)])
def test_two_arrivals_stay_apart_before_a_long_coda(run, rate, apart):
    n, rng = np.arange(3000), generator()
    x = (bump(n - 600, 55) + 0.9 * bump(n - 600 - apart, 55)) * np.cos(2 * np.pi * n / 40)
    for period in (43, 49):
        x += 0.07 * (n > 750 + apart) * np.cos(2 * np.pi * n / period + rng.uniform(0, 6))
    saved = run(x, rate)[0]
    strength = np.interp(600 + apart * np.r_[0, 0.5, 1], saved.times * rate, saved.tfr.abs().sum(0))
    assert strength[1] < 0.5 * strength[[0, 2]].min()


def test_it_takes_any_rows_any_scale_and_a_band():
    t = torch.arange(6000) / 1000
    slow = torch.cos(2 * torch.pi * 20 * t) + torch.cos(2 * torch.pi * 22 * t)
    fast = torch.cos(2 * torch.pi * 300 * t + 12 * torch.sin(2 * torch.pi * 5 * t))
    x = slow + fast + 0.02 * torch.randn(6000)
    assert choose_sigma(x, sample_rate=1000, f_max=50) > 0.5
    assert choose_sigma(x, sample_rate=1000, f_min=150) < 0.1
    alone = choose_sigma(fast)
    assert choose_sigma(torch.stack([0.01 * slow, fast])[None] * 1e-20) == alone
    assert choose_sigma(fast.requires_grad_(), sample_rate=1e6) == pytest.approx(alone / 1e6, 0.01)
    assert all(choose_sigma(each) > 0 for each in (torch.zeros(500), torch.ones(1), fast * 1j))
    with pytest.raises(ValueError, match="NaN"):
        choose_sigma(x / 0)
    with pytest.raises(ValueError, match="nothing lies between"):
        choose_sigma(x, sample_rate=1000, f_min=600)


def test_real_ecgs_get_a_window_of_several_beats_and_a_bearing_does_not(data):
    data.require("ecg", "bidmc", "bearing")
    ward = np.load(data / "bidmc/bidmc.npz")
    leads = [(np.load(data / "ecg/mitdb_208_excerpt.npz")["ecg"], 360, 105)]
    leads += [(x, 250, 125) for x in scipy.io.loadmat(data / "ecg/a103l.mat")["val"]]
    beats = np.nanmedian(ward["heart_rate"], 1)
    leads += [(x, 125, each) for x, each in zip(ward["ecg"], beats, strict=True)]
    for x, rate, per_minute in leads:
        assert choose_sigma(torch.tensor(x.astype("f4")), sample_rate=rate) > 2 * 60 / per_minute
    knocks = torch.tensor(np.load(data / "bearing/mfpt.npz")["inner"])
    assert choose_sigma(knocks, sample_rate=48828) < 0.5 / 118.875
