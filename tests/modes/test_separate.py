"""`separate`, and ridges that follow a fundamental."""

import csv
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

import torch_hosst
from tests.support.helpers import clock, close, generator, noise, wave
from tests.support.mixtures import KINDS, decibels, mixture, noisy, worst_mode
from tests.support.optional import soundfile
from torch_hosst import FSSTN, extract_ridges, separate
from torch_hosst.cli import decompose, files, main
from torch_hosst.metrics import output_snr
from torch_hosst.modes.fit import splines

T = clock(1500, 1000)
UP, DOWN = wave(100 * T + 80 * T**2), 0.7 * wave(400 * T - 90 * T**2)
FADE = ((T - 0.5) / 0.04).clamp(0, 1) * ((1.1 - T) / 0.04).clamp(0, 1)


def test_the_banded_solver_is_dense_linear_algebra_on_scipys_splines():
    rng, step, length = generator(), 5, 43
    weights, y, penalty = (
        rng.uniform(1, 2, 9),
        rng.normal(size=length),
        rng.uniform(1, 9, 9),
    )
    design = BSpline.design_matrix(np.arange(length) / step, np.arange(-3, 13), 3).toarray()
    weighted, differences = design.T * weights.repeat(step)[:length], np.diff(np.eye(12), 3, axis=0)
    inverse = np.linalg.inv(weighted @ design + differences.T * penalty @ differences)
    bands = splines.normal_bands(weights, step, length)
    found, _, freedom, variance = splines.fit(
        bands, weighted @ y, np.zeros(12), splines.THIRD, penalty, 0
    )
    np.testing.assert_allclose(
        splines.evaluate(found, step, length), design @ inverse @ weighted @ y
    )
    np.testing.assert_allclose(variance, np.diag(inverse))
    np.testing.assert_allclose(freedom, np.trace(inverse @ weighted @ design))


@pytest.mark.slow
def test_nine_random_mixtures_in_ten_come_apart():
    successes = 0
    for seed, kind in itertools.product(range(2), KINDS):
        rng = generator(seed)
        truth = mixture(kind, 1200, rng)
        modes = separate(torch.from_numpy(noisy(truth.sum(0), 20, rng))).modes.numpy()
        successes += len(modes) == len(truth) and worst_mode(truth, modes) > 20
    assert successes >= 9


@pytest.mark.slow
def test_the_public_benchmark_is_beaten(data):
    signals, rng = np.load(data / "mcsm/signals.npz"), generator()
    with (data / "mcsm/published.csv").open() as file:
        rows = list(csv.DictReader(file))
    margins = []
    for name in sorted({row["signal"] for row in rows}):
        found = separate(torch.from_numpy(noisy(signals[name], 10, rng))).modes.sum(0)
        best = max(float(row["10 dB"]) for row in rows if row["signal"] == name)
        margins.append(decibels(signals[name], found.numpy()) - best)
    assert np.mean(margins) > 1.5


@pytest.mark.slow
def test_each_item_is_as_if_alone_and_zero_where_nothing_lives(device):
    burst = (2 * FADE * wave(250 * T)).to(device)
    x = torch.stack([(UP + DOWN).to(device), 1e-21 * burst, 0 * burst, 0 * burst + 3]).float()
    x[0] += 0.05 * torch.randn(1500) + 40
    parts = separate(x.view(2, 2, -1), sample_rate=1000)
    assert parts.count.tolist() == [[2, 1], [0, 0]]
    assert {(field.shape, field.device) for field in parts[:4]} == {((2, 2, 2, 1500), x.device)}
    close(parts.modes.sum(-2) + parts.residual, x.view(2, 2, -1), 1e-6)
    assert not any(field[~parts.active].any() for field in parts[:3])
    assert torch.equal(parts.modes[0, 1, :1], separate(x[1], sample_rate=1000).modes)
    assert output_snr(torch.stack([UP, DOWN]).to(device), parts.modes[0, 0]).min() > 25
    lives = T[parts.active[0, 1, 0].cpu()]
    assert 0.42 < lives[0] < 0.51 and 1.09 < lives[-1] < 1.18
    assert abs(parts.frequency[0, 1, 0, 800] - 250) < 0.1
    assert abs(parts.amplitude[0, 1, 0, 800] / 2e-21 - 1) < 0.01


def test_complex_modes_keep_their_signs():
    truth = torch.exp(2j * math.pi * torch.stack([-300 * T + 20 * T**2, -100 * T + 90 * T**2]))
    parts = separate(truth.sum(0) + 0.1 * noise(1500, dtype=torch.complex128), sample_rate=1000)
    assert output_snr(truth, parts.modes).min() > 25
    assert parts.frequency[:, 1000].round().tolist() == [-260, 80]


def coloured(count, slope):
    return torch.fft.irfft(
        torch.fft.rfft(noise(count, 1500)) * (500 / torch.arange(1, 752)) ** slope
    )


@pytest.mark.slow
def test_noise_alone_has_no_mode_in_nineteen_draws_of_twenty():
    x = torch.cat([coloured(7, 1), coloured(7, 0.5), coloured(6, 0)])
    assert (separate(x).count == 0).sum() >= 19


@pytest.mark.parametrize("slope", [0, 0.5, 1])
def test_noise_of_any_colour_hides_no_weak_mode(slope):
    x = coloured(1, slope)
    parts = separate(x[0] + 1.5 * wave(333 * T), sample_rate=1000)
    assert parts.count == 1
    assert output_snr(1.5 * wave(333 * T), parts.modes[0]) > 12


@pytest.mark.parametrize(
    "phases", [[6 * T], [12 * T + wave(0.7 * T), 30 * T]], ids=["tone", "pair"]
)
def test_slow_modes_are_not_taken_for_red_noise(phases):
    truth = wave(torch.stack(phases))
    parts = separate(truth.sum(0) + 0.1 * noise(1500))
    assert parts.count == len(truth)
    assert output_snr(truth, parts.modes).min() > 20


@pytest.mark.slow
def test_a_band_a_transform_and_a_count_are_heeded():
    notes = (1 - FADE) * wave(60 * T)
    x = notes + 2 * wave(300 * T) + 0.1 * wave(420 * T) + 0.02 * noise(1500)
    assert separate(x).count == 4
    close(separate(x, n_modes=2).modes, torch.stack([notes, 2 * wave(300 * T)]), 0.05)
    assert separate(x, n_modes=6).modes.shape == (6, 1500)
    fsst = FSSTN(sample_rate=1000, sigma=0.08, f_min=350)
    for parts in (separate(x, transform=fsst), separate(x, sample_rate=1000, f_min=350)):
        assert parts.frequency[:, 700].round().tolist() == [420]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_gradient_is_that_of_the_fit(dtype):
    turn = (lambda c: torch.exp(2j * math.pi * c)) if dtype.is_complex else wave
    x = turn(100 * T + 80 * T**2) + turn(400 * T - 90 * T**2) + 0.1 * noise(1500, dtype=dtype)
    nudge = turn(100 * T + 80 * T**2 + 0.1) + turn(400 * T - 90 * T**2 + 0.3)
    fsst = FSSTN(sample_rate=1000, sigma=0.064, onesided=False)

    def score(y):
        parts = separate(y, transform=fsst)
        return (parts.modes[0] * nudge.conj()).real.sum() + parts.amplitude[1].sum()

    (gradient,) = torch.autograd.grad(score(x.requires_grad_()), x)
    with torch.no_grad():
        slope = (score(x + 0.01 * nudge) - score(x - 0.01 * nudge)) / 0.02
    close((gradient.conj() * nudge).real.sum(), slope, 0.05)


def test_the_rounding_of_a_float32_chirp_is_no_mode():
    t = clock(8000, 8000, torch.float32)
    assert separate(torch.sin(2 * torch.pi * (200 * t + 900 * t**2))).count == 1


def test_a_clean_tone_is_a_mode_and_a_ramp_is_none():
    tone = wave(13 * T[:900])
    close(separate(tone).modes, tone[None], 0.01)
    assert [int(separate(3 + 7 * t).count) for t in (T, T.float())] == [0, 0]


def test_no_frequency_lies_beyond_the_band():
    parts = separate(wave(400 * T + 45 * T**2) + 0.02 * noise(1500), sample_rate=1000, f_min=410)
    alive = parts.frequency[parts.active]
    assert 409.999 < alive.min() < 420 and 480 < alive.max() <= 500


def test_odd_inputs():
    assert separate(torch.zeros(0, 100)).modes.shape == (0, 0, 100)
    assert [int(separate(noise(n)).count) for n in (1, 31, 32, 70)] == [0] * 4
    with pytest.raises(ValueError, match="NaN"):
        separate(torch.tensor([1, math.nan]))
    with pytest.raises(ValueError, match="nothing lies between"):
        separate(UP, f_min=100)


@pytest.mark.slow
def test_the_command_finds_the_modes_and_writes_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = 0.3 * (wave(100 * T) + FADE * wave(250 * T) + 0.02 * noise(1500)) + 0.2
    soundfile.write("x.wav", x.numpy(), 1000, "FLOAT")
    assert main(["decompose", "x.wav"]) == 0
    table = np.genfromtxt("out/x_tracks.csv", delimiter=",", names=True)
    np.testing.assert_allclose(list(table[1])[2:6], [0.5, 1.1, 250, 0.3], atol=0.08)
    parts = [soundfile.read(f"out/x_{name}.wav")[0] for name in ("mode1", "mode2", "residual")]
    np.testing.assert_allclose(sum(parts), x, atol=1e-6)

    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)
    monkeypatch.setattr(decompose, "MOST_FILES", 1)
    assert main(["decompose", "x.wav", "--out=few"]) == 0
    assert "--write-all" in capsys.readouterr().out
    assert sorted(p.name for p in (tmp_path / "few").glob("*.wav")) == [
        "x_modes.wav",
        "x_residual.wav",
    ]


@pytest.mark.parametrize("sizes", [(0.5, 1, 0.4), (1, 0, 0), (1, 0.8, 0.6), (1, 0.1, 0.7)])
def test_harmonics_find_the_fundamental_and_not_an_octave(sizes, tmp_path, monkeypatch):
    t = clock(3000, 50)
    cycles = 1.35 * t + 0.4 * wave(0.03 * t)
    x = sum(size * wave(k * cycles) for k, size in enumerate(sizes, 1)) + 0.2 * noise(3000)
    fsst = FSSTN(2, n_fft=1024, hop_length=25, sample_rate=50, sigma=4)
    ridge = extract_ridges(fsst(x), fsst.frequencies, harmonics=3, f_min=0.6, f_max=3)[0]
    assert (ridge - 1.35).abs()[8:-8].max() < 0.12
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)
    np.savez("x.npz", x=x, fs=50)
    assert (
        main(
            [
                "decompose",
                "x.npz",
                "--modes",
                "1",
                "--harmonics",
                "3",
                "--f-min",
                "0.6",
                "--f-max",
                "3",
            ]
        )
        == 0
    )
    assert (
        abs(np.median(np.loadtxt("out/x_ridges.csv", delimiter=",", skiprows=1)[:, 1]) - 1.35)
        < 0.05
    )


def test_another_default_device_changes_nothing():
    x = torch.sin(0.5 * torch.arange(600.0)) + 0.1 * torch.randn(600) + torch.arange(600) / 50
    expected = separate(x), torch_hosst.decompose(x, fsst := FSSTN(2, n_fft=128), 1)
    with torch.device("meta"):
        found = separate(x), torch_hosst.decompose(x, fsst, 1)
    for ours, wanted in zip(found, expected, strict=True):
        close(ours.modes, wanted.modes, 1e-6)


def test_with_lengths_each_item_is_as_if_alone():
    t, lengths = clock(1500, 1), torch.tensor([1500, 900])
    x = torch.stack([wave(0.1 * t), wave(0.05 * t + 3e-5 * t**2)]) + 0.01 * noise(2, 1500)
    x[1, 900:] = torch.nan
    short = x[1, :900].clone().requires_grad_()
    both, alone = separate(x.requires_grad_(), lengths=lengths), separate(short)
    assert both.count.tolist() == [1, 1]
    for ours, theirs in zip(both[:5], alone, strict=False):
        assert torch.equal(ours[1, ..., :900], theirs) and not ours[1, ..., 900:].any()
    [ours], [theirs] = (
        torch.autograd.grad(p.residual.square().sum(), v) for p, v in ((both, x), (alone, short))
    )
    close(ours[1], torch.nn.functional.pad(theirs, (0, 600)), 1e-6)


def hertz_of(x, **options):
    parts = separate(x, sample_rate=1000, **options)
    power = parts.amplitude.square()
    return ((parts.frequency * power).sum(-1) / power.sum(-1)).tolist()


@pytest.mark.parametrize(("low", "high"), [(99, 101), (99.8, 100.2)])
def test_a_band_may_be_narrower_than_any_window(low, high):
    t = clock(2000, 1000)
    x = wave(100 * t) + 0.01 * noise(2000)
    for each in (x, x + wave(112 * t)):
        assert hertz_of(each, f_min=low, f_max=high) == pytest.approx([100], abs=0.05)
    assert hertz_of(x, f_min=low + 3, f_max=high + 3) == []


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_silence_makes_no_modes(dtype):
    t = clock(2000, 1000)
    for hertz, lasts in ((100, 0.25), (257, 0.2)):
        keyed = (wave(hertz * t) * (t // lasts % 2 == 0)).to(dtype)
        assert hertz_of(keyed) == pytest.approx([hertz] * round(1 / lasts), abs=1)
    brief = (wave(100 * t) + 0.5 * wave(230 * t)) * (t < 0.2)
    assert hertz_of(brief.to(dtype)) == pytest.approx([100, 230], abs=1)
