"""Offsets, drift, the edges of the band and the ends of the signal."""

import math

import numpy as np
import pytest
import torch

from tests.support.helpers import clock, close, generator, noise, wave
from torch_hosst import (
    FSSTN,
    ModulationOperators,
    ReassignedSpectrogram,
    STFTBank,
    SynchroSqueeze,
    decompose,
    detrend,
    load_transform,
)
from torch_hosst.cli import files, main
from torch_hosst.io import read_recording
from torch_hosst.metrics import output_snr
from torch_hosst.signals import paper_signal
from torch_hosst.survey import drift

T = clock(2000, 100)
SHAKING = 0.2 * wave(3 * T)
SETTINGS = {"n_fft": 512, "hop_length": 8, "sample_rate": 100, "sigma": 1.0}


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("row", [0, -1])
def test_a_noisy_level_at_an_edge_of_the_band_is_steady(order, row, backend):
    x = 9.81 * wave(clock(2000, 2) * row) + 0.005 * noise(2000)
    size = FSSTN(order, **SETTINGS, backend=backend)(x).abs()[:, 40:-40]
    assert (size[row] - 9.81).abs().max() < 0.05 * 9.81
    assert (size.sum(0) - size[row]).max() < 0.05 * 9.81
    energy = ReassignedSpectrogram(**SETTINGS)(x)[:, 40:-40]
    assert energy[row].sum() > 0.99 * energy.sum()


@pytest.mark.parametrize("n_fft", [32, 33])
def test_a_complex_plane_turns_with_its_signal(n_fft, backend):
    fsst = FSSTN(
        2, n_fft=n_fft, hop_length=n_fft, onesided=False, pad_mode="constant", backend=backend
    )
    x = noise(300, dtype=torch.complex128)
    close(fsst(x * torch.exp(2j * math.pi * 7 * clock(300, n_fft))), fsst(x).roll(7, 0), 1e-7)


def test_a_real_plane_is_the_positive_half_of_the_two_sided_one(backend):
    """But for strays, which are judged by the band, and lie over 8 bins from their own."""
    x = noise(3000)
    half, both = (FSSTN(3, n_fft=32, onesided=side, backend=backend) for side in (True, False))
    shifts = half.instantaneous_frequency(x) - half.frequencies[:, None]
    tame = shifts.abs().amax(0) < 8 / 32
    assert tame.sum() > 100
    close(half(x)[1:16, tame], 2 * both(x)[17:, tame], 1e-7)


@pytest.mark.parametrize("n_fft", [32, 33])
@pytest.mark.parametrize("onesided", [True, False])
def test_the_three_layers_treat_the_edges_alike(n_fft, onesided):
    settings, x = {"n_fft": n_fft, "onesided": onesided}, noise(300)
    bank = STFTBank(2, **settings)(x)
    squeeze = SynchroSqueeze(bank.frequencies)
    out = squeeze(bank.moments[0], ModulationOperators(2)(bank).frequency, bank)
    close(out, FSSTN(2, **settings)(x), 1e-7)


@pytest.mark.parametrize("scale", [1, 1e-21])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_prediction_continues_tones_and_an_offset(dtype, scale):
    x = (torch.exp(2j * math.pi * 3.1 * T) + 0.5 * wave(7.7 * T) + 4) * scale
    x = (x if dtype.is_complex else x.real).to(dtype)
    framing = FSSTN(**SETTINGS, onesided=False, pad_mode="predict").framing
    close(framing.pad(x[256:-256]), x, 1e-3)


def test_prediction_keeps_the_promises_of_any_padding():
    fsst, x = FSSTN(2, n_fft=64, pad_mode="predict"), noise(4, 300)
    x[0], x[1, 20] = 0, math.nan
    lengths = torch.tensor([300, 300, 120, 9])
    out = fsst(x.requires_grad_(), lengths)
    assert (~out[1].isfinite().all(0)).nonzero().flatten().tolist() == [0, 1, 2, 3]
    for item in (2, 3):
        alone = fsst(x[item, : lengths[item]])
        close(out[item, :, : alone.shape[1]], alone, 1e-7)
    assert torch.autograd.grad(out[0].abs().sum(), x)[0][0].isfinite().all()
    assert torch.autograd.gradcheck(fsst.framing.pad, noise(50).requires_grad_())
    compiled = torch.compile(fsst, fullgraph=True, backend="aot_eager")
    close(compiled(x[2:]), fsst(x[2:]), 1e-7)


def test_prediction_brings_a_chirp_back_at_the_ends():
    truth, snrs, ends = paper_signal(), {}, [*range(51), *range(973, 1024)]
    for mode in ("constant", "reflect", "predict"):
        fsst = FSSTN(2, n_fft=256, hop_length=8, sample_rate=1024, sigma=0.05, pad_mode=mode)
        chirp = decompose(truth.signal.real, fsst, 2).modes[0]
        snrs[mode] = output_snr(truth.modes[0, ends].real, chirp[ends])
    assert snrs["predict"] > 6 + max(snrs["constant"], snrs["reflect"])


def test_detrend_takes_each_item_as_it_is():
    slow = 300 * torch.exp(-T / 9) + 20 * wave(0.06 * T)
    x = torch.stack([SHAKING, SHAKING + 9.81, SHAKING + slow, 0 * T, noise(2000)])
    out = detrend(x, sigma=1, sample_rate=100)
    assert torch.equal(out[[0, 3, 4]], x[[0, 3, 4]])
    close(out[1], SHAKING, 1e-3)
    close(out[2, 300:-300], SHAKING[300:-300], 1e-2)
    close(x[2] - out[2], slow, 1e-3)
    close(detrend(1e-21 * x.float(), sigma=1, sample_rate=100)[1] * 1e21, SHAKING, 1e-3)


@pytest.mark.parametrize(
    "x",
    [
        paper_signal().signal,
        torch.exp(2j * math.pi * (T - 10) ** 2),
        wave(T**2),
        wave(0.9 * T + 0.1),
        wave(9 * T) * (T > 7),
    ],
    ids=["paper", "through 0 Hz", "from 0 Hz", "slow tone", "burst"],
)
def test_detrend_leaves_oscillations_alone(x):
    assert detrend(x, sigma=0.5, sample_rate=100) is x


def test_a_few_cycles_are_no_drift():
    x = torch.sin(0.45 * torch.arange(60.0))
    assert detrend(x, sigma=6) is x


def test_detrend_as_a_filter_and_its_gradient():
    close(
        detrend(SHAKING + wave(0.4 * T), cutoff=1, sample_rate=100)[400:-400],
        SHAKING[400:-400],
        1e-3,
    )
    for x in (5 + noise(60), 5 + noise(60) + torch.arange(60)):
        assert torch.autograd.gradcheck(lambda y: detrend(y, sigma=6), x.requires_grad_())
    with pytest.raises(ValueError, match="cutoff is in Hz"):
        detrend(SHAKING, cutoff=3)


@pytest.mark.parametrize("offset", [9.81, 0.001, 40 + 3 * T])
def test_decompose_never_returns_an_offset(offset, device):
    x = (SHAKING + offset).to(device)
    parts = decompose(x, FSSTN(**SETTINGS, pad_mode="predict"), 2)
    assert parts.modes.mean(-1).abs().max() < 5e-4
    close(parts.modes.sum(0), SHAKING.to(device), 0.02)
    close(parts.modes.sum(0) + parts.residual, x, 1e-12)


@pytest.fixture
def drifting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)
    t, rng = np.arange(9000) / 200, generator()
    bursts = 8 * np.sin(2 * np.pi * 12 * t) * (t % 9 > 6.5)
    x = 3000 * np.exp(-t / 20) + rng.normal(0, 0.2, 9000).cumsum() + bursts
    np.savez("x.npz", x=x, fs=200)
    return torch.from_numpy(x)


@pytest.mark.slow
def test_the_command_sets_a_drift_aside_and_says_so(drifting, capsys, monkeypatch):
    monkeypatch.setattr(drift, "_BLOCK", 2100)
    assert main(["transform", "x.npz"]) == main(["decompose", "x.npz", "--modes=1"]) == 0
    assert "the drift below" in capsys.readouterr().out
    saved = load_transform("out/x.npz")
    assert abs(saved.frequencies[saved.tfr.abs().amax(1).argmax()] - 12) < 0.5
    assert 0 < saved.detrended[0]["cutoff"] <= 1.001 / saved.settings["sigma"]
    steadied = detrend(drifting, sigma=saved.settings["sigma"], sample_rate=200)
    close(saved.tfr, FSSTN(**saved.settings)(steadied), 1e-4)
    mode, residual = (read_recording(f"out/x_{p}.npz").samples()[0] for p in ("mode1", "residual"))
    np.testing.assert_allclose(mode + residual, drifting)
    assert np.abs(mode).max() < 12

    assert main(["transform", "x.npz", "--detrend=none"]) == 0
    saved = load_transform("out/x.npz")
    assert (saved.detrended, saved.settings["pad_mode"]) == ((), "reflect")
    assert torch.equal(saved.tfr, FSSTN(**saved.settings)(drifting))


def test_sigma_comes_from_the_band_that_was_asked_for(drifting):
    t = clock(8000, 1000)
    np.savez("two.npz", x=20 * wave(30 * t) + wave(300 * t + 20 * wave(t + 0.02 * t**2)), fs=1000)
    sigmas = []
    for band in (["--f-max=60"], ["--f-min=100", "--n-fft=8192"]):
        assert main(["transform", "two.npz", *band]) == 0
        sigmas.append(load_transform("out/two.npz").settings["sigma"])
    assert sigmas[0] > 0.5 > 0.15 > sigmas[1]


def test_a_long_prediction_after_the_thread_count_was_set(two_threads):
    t = clock(20000, 1)
    close(detrend(t / 100 + t.sin(), sigma=800.0)[3000:-3000], t.sin()[3000:-3000], 1e-3)
