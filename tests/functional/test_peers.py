"""Agreement with programs that we did not write."""

import math

import numpy as np
import pytest
import scipy.signal
import torch

from tests.support.helpers import clock, close, noise, wave
from tests.support.optional import librosa
from torch_hosst import FSSTN, ModulationOperators, ReassignedSpectrogram, STFTBank
from torch_hosst.signals import paper_signal


def gaussian(n_fft):
    return torch.exp(-math.pi * (5 * (clock(n_fft, 1) - n_fft // 2) / n_fft) ** 2)


def two_modes():
    t = clock(2048, 1024)
    return wave(60 * t + 30 * t**2) + wave(350 * t + 2 * wave(3 * t)) + 0.01 * noise(2048)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_authors_estimates(order, data, backend):
    reference = np.load(data / "reference/authors_fsst.npz")
    x, stft = torch.tensor(reference["signal"]), torch.tensor(reference["stft"])
    close(paper_signal().signal, x, 1e-11)
    settings = {
        "n_fft": 1024,
        "hop_length": 16,
        "sample_rate": 1024,
        "sigma": 0.05,
        "onesided": False,
        "pad_mode": "constant",
        "estimator": "pointwise",
    }
    close(STFTBank(1, **settings)(x).moments[0, 512:, :64] * 1024 / 51.2, stft, 1e-12)
    ours = FSSTN(order, backend=backend, **settings).instantaneous_frequency(x)[512:, :64]
    error = (ours - torch.tensor(reference["frequency"][order - 1])).abs()
    strong = stft.abs() > 1e-3 * stft.abs().max()
    assert error[strong].median() < 1e-11
    assert error[strong].quantile(0.95) < 1e-6
    # At the ends the padding makes a step, whose system is close to singular.
    assert error[:, 8:56][strong[:, 8:56]].quantile(0.99) < 1e-8


@pytest.mark.parametrize("pad_mode", ["constant", "reflect", "replicate", "circular"])
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("n_fft", [64, 75])
def test_bank_magnitudes_are_torch_stfts(n_fft, center, pad_mode, device):
    x, shared = noise(2, 501), {"center": center, "pad_mode": pad_mode, "onesided": False}
    theirs = torch.stft(x, n_fft, 13, window=gaussian(n_fft), return_complex=True, **shared)
    ours = STFTBank(2, n_fft=n_fft, hop_length=13, **shared)(x).moments[:, 0]
    close(ours.abs() * n_fft, torch.fft.fftshift(theirs, -2).abs(), 1e-12)


@pytest.mark.parametrize(
    "window", ["hann", "hamming", "blackman", "blackmanharris", "nuttall", ("kaiser", 9.0)]
)
def test_named_windows_are_scipys(window):
    x, samples = noise(500), torch.tensor(scipy.signal.get_window(window, 64))
    theirs = torch.stft(x, 64, window=samples, return_complex=True)
    ours = STFTBank(1, n_fft=64, window=window)(x).moments[0]
    close(ours[1:-1].abs() * 32, theirs[1:-1].abs(), 1e-10)


def librosa_reassignment(x, n_fft=256):
    return librosa.reassigned_spectrogram(
        x.numpy(), sr=1024, n_fft=n_fft, hop_length=16, window=gaussian(n_fft).numpy(), clip=False
    )


@pytest.mark.slow
def test_order_1_and_group_delay_are_librosas():
    # librosa differentiates its window by finite differences, so the window must be a long one.
    x, settings = two_modes(), {"n_fft": 1024, "hop_length": 16, "sample_rate": 1024}
    settings["pad_mode"] = "constant"
    frequency, times, size = map(torch.tensor, librosa_reassignment(x, 1024))
    where = size > 0.01 * size.max()
    assert (FSSTN(1, **settings).instantaneous_frequency(x) - frequency)[where].abs().max() < 0.2
    bank = STFTBank(1, **settings).double()
    arrival = ModulationOperators(1)(bank(x)).group_delay + bank.times(len(x))
    # It also measures time from midway between two samples.
    assert (arrival + 0.5 / 1024 - times)[where].abs().max() < 1e-9


@pytest.mark.slow
def test_reassigned_spectrogram_is_a_histogram_of_librosas():
    x = two_modes()
    frequency, times, size = (np.nan_to_num(a).ravel() for a in librosa_reassignment(x))
    edges = [4 * (np.arange(130) - 0.5), (np.arange(130) - 0.5) / 64]
    theirs = np.histogram2d(frequency, times - 0.5 / 1024, edges, weights=(size / 128) ** 2)[0]
    ours = ReassignedSpectrogram(
        n_fft=256, hop_length=16, sample_rate=1024, binning="hard", pad_mode="constant"
    )(x)
    assert np.abs(ours.numpy() - theirs)[1:-1].sum() < 0.02 * theirs.sum()


def test_order_1_is_ssqueezepys():
    from ssqueezepy import ssq_stft

    x = two_modes()
    _, stft, _, _, theirs = ssq_stft(
        x.numpy(),
        gaussian(256).numpy(),
        n_fft=256,
        hop_len=16,
        fs=1024,
        get_w=True,
        dtype="float64",
    )
    ours = FSSTN(1, n_fft=256, hop_length=16, sample_rate=1024).instantaneous_frequency(x)
    error = np.abs(ours.numpy()[:, 8:120] - theirs[:, 8:120])
    assert error[np.abs(stft[:, 8:120]) > 0.01 * np.abs(stft).max()].max() < 1e-4
