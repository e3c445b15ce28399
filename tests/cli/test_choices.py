"""With no flags, the command is right on ordinary recordings. Each test makes its own."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from tests.support.helpers import close, generator
from torch_hosst import FSSTN, TSSTN, load_transform
from torch_hosst.cli import files, main
from torch_hosst.plot import plot_plane


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)

    def call(command, x, rate, *flags):
        np.savez("x.npz", x=x, sample_rate=rate)
        assert main([command, "x.npz", *map(str, flags)]) == 0
        if command == "transform":
            return load_transform("out/x.npz"), capsys.readouterr().out
        return np.loadtxt("out/x_ridges.csv", delimiter=",", skiprows=1).T[1:]

    return call


def cosine(hertz, rate):
    return np.cos(2 * np.pi * np.cumsum(hertz) / rate)


def strongest(saved):
    return saved.frequencies[saved.tfr.abs().argmax(0)].numpy()


def test_a_dropout_does_not_take_the_pulse_with_it(run):
    hertz = 1.4 + 0.08 * np.sin(np.arange(4000) / 70)
    x = 900 + sum(40 / k * cosine(k * hertz, 50) for k in (1, 2, 3)) + generator().normal(size=4000)
    x[2500:2700] = 0
    assert np.median(run("decompose", x, 50, "--modes", 1)) == pytest.approx(1.4, abs=0.05)


def test_a_few_cycles_are_a_mode_and_no_drift(run):
    t = np.arange(1000) / 500
    x = np.cos(2 * np.pi * 1.3 * t + 1) + 0.2 * np.cos(2 * np.pi * 44 * t)
    ridges = run("decompose", x + 0.03 * generator().normal(size=1000), 500, "--modes", 2)
    np.testing.assert_allclose(np.median(ridges, 1), [1.3, 44], rtol=0.05)
    ridge = run("decompose", np.sin(np.arange(200) * 0.14), 2 * np.pi, "--modes", 1)
    np.testing.assert_allclose(ridge, 0.14, rtol=0.03)


def test_one_knock_sets_neither_the_window_nor_the_colours(run):
    t = np.arange(12000) / 40
    x = cosine(3 + 0.3 * np.sin(t / 6), 40) + 0.1 * generator().normal(size=len(t))
    calm = run("transform", x, 40)[0]
    saved = run("transform", x + 900 * np.exp(-(((t - 70) / 0.3) ** 2)), 40)[0]
    assert 0.5 < saved.settings["sigma"] / calm.settings["sigma"] < 2
    mesh = plot_plane(saved.tfr, saved.frequencies, saved.times, ax=Figure().subplots())
    assert np.median(np.asarray(mesh.get_array()).max(0)) > -15


def test_a_keyed_carrier_is_seen_to_hop(run):
    hertz = generator().choice([-900.0, 1500.0], 120).repeat(80)
    x = np.exp(2j * np.pi * np.cumsum(hertz) / 48000) + 0.05 * generator(1).normal(size=len(hertz))
    saved = run("transform", x, 48000)[0]
    wanted = hertz[(saved.times.numpy() * 48000).astype(int).clip(max=len(hertz) - 1)]
    assert np.mean(np.abs(strongest(saved) - wanted) < 200) > 0.75


def test_a_narrow_band_gets_fine_rows(run):
    t = np.arange(40000) / 200
    x = cosine(50 + 0.03 * np.sin(t / 15), 200) + 0.05 * generator().normal(size=len(t))
    saved = run("transform", x, 200, "--f-min", 49.85, "--f-max", 50.15)[0]
    errors = strongest(saved) - 50 - 0.03 * np.sin(saved.times.numpy() / 15)
    assert np.quantile(np.abs(errors), 0.95) < 0.002


def test_a_drift_that_oscillates_is_named(run):
    t = np.arange(8000) / 1000
    fast = cosine(200 + 100 * np.sin(2 * np.pi * 5 * t), 1000)
    said = run("transform", fast + 3 * np.sin(2 * np.pi * 2 * t), 1000, "--sigma", 0.02)[1]
    assert "oscillates, at 2 Hz; to keep it, try --sigma 0.5" in said
    said = run("transform", fast + t**2, 1000, "--sigma", 0.02)[1]
    assert "the drift" in said and "oscillates" not in said


def tones_and_vibrato():
    t = np.arange(4096) / 1024
    laws = 100 + 0 * t, 110 + 0 * t, 330 + 60 * np.cos(2 * np.pi * 5 * t)
    return laws, [cosine(each, 1024) for each in laws]


@pytest.mark.parametrize("flags", [(), ("--sigma", "adaptive"), ("--sigma", "0.02,0.06,0.25")])
def test_close_tones_beside_a_vibrato_get_an_adaptive_window(run, flags):
    laws, modes = tones_and_vibrato()
    saved, said = run("transform", sum(modes), 1024, *flags)
    assert ("no one window suits" in said) == (not flags)
    assert f"--sigma {flags[1] if flags else 'adaptive'} " in said
    assert np.load("out/x.npz")["format_version"] == 3
    close(FSSTN(**saved.settings)(torch.tensor(sum(modes))), saved.tfr, 1e-6)
    inner = (saved.times > 0.5) & (saved.times < 3.5)
    for law in laws:
        at = torch.tensor(law)[(saved.times[inner] * 1024).round().long()]
        near = (saved.frequencies[:, None] - at).abs() < 2.5
        assert (saved.tfr[:, inner] * near).sum(0).abs().quantile(0.1) > 0.9


def test_one_kind_of_mode_keeps_one_window(run):
    _, modes = tones_and_vibrato()
    for x in (modes[0] + modes[1], modes[2], generator().normal(size=4096)):
        assert isinstance(run("transform", x, 1024)[0].settings["sigma"], float)


def test_ridges_follow_an_adaptive_window(run):
    ridges = run(
        "decompose", sum(tones_and_vibrato()[1]), 1024, "--modes", 3, "--sigma", "adaptive"
    )
    assert np.median(ridges[:2], 1) == pytest.approx([100, 110], abs=0.2)
    assert np.quantile(ridges[2], [0.05, 0.95]) == pytest.approx([271, 389], abs=2)


def ringing_knocks():
    since = (np.arange(24000) - 300) % 997
    ringing = np.exp(-since / 25) * np.sin(0.9 * since) + 0.5 * np.exp(-since / 9) * np.sin(
        2 * since
    )
    return ringing + 0.02 * generator().normal(size=24000)


def test_knocks_get_a_note_and_are_lines_along_time(run):
    x = ringing_knocks()
    assert "--along time" in run("transform", x, 12000)[1]
    assert "--along time" not in run("transform", x, 12000, "--along", "frequency")[1]
    assert "--along time" not in run("transform", sum(tones_and_vibrato()[1]), 1024)[1]
    saved, _ = run("transform", x, 12000, "--along", "time", "--detrend", "none")
    assert saved.transform == "TSSTN" and np.load("out/x.npz")["format_version"] == 3
    close(TSSTN(**saved.settings)(torch.tensor(x)), saved.tfr, 1e-4)
    energy, since = saved.tfr.abs().square().sum(0), (saved.times * 12000 - 270) % 997
    assert energy[since < 90].sum() > 0.97 * energy.sum()
