import math

import pytest
import scipy.signal
import scipy.stats
import torch

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import metrics, signals


def test_renyi_entropy_of_known_planes():
    planes = torch.zeros(3, 4, 8)
    planes[0], planes[1, 0, :2] = 1e-21, torch.tensor([1.0, 3.0])
    expected = torch.tensor([5, -0.5 * math.log2(0.25**3 + 0.75**3), 0])
    close(metrics.renyi_entropy(planes), expected, 1e-6)


def test_the_best_sigma_for_a_chirp_is_the_root_of_its_inverse_rate():
    t, rates = clock(2048, 2048) - 0.5, torch.tensor([[400.0], [1600.0]])
    x = torch.exp(2j * math.pi * rates / 2 * t**2)
    found = metrics.optimal_sigma(x, n_fft=1024, sample_rate=2048, onesided=False)
    assert (found * rates[:, 0].sqrt() - 1).abs().max() < 0.13


def test_normalized_energy():
    close(
        metrics.normalized_energy(torch.tensor([[3.0, 0], [0, 4j]])),
        torch.tensor([0.64, 1, 1, 1]),
        1e-6,
    )


def test_earth_movers_distance_is_scipys(device):
    planes, axis = noise(2, 30, 6).abs(), noise(30).abs().cumsum(0)
    laws, heights = 30 * noise(3, 6).abs(), noise(3, 6).abs()
    ours = metrics.earth_movers_distance(planes, axis, laws, heights)
    for plane, distance in zip(planes.cpu(), ours, strict=True):
        columns = zip(laws.T.cpu(), plane.T, heights.T.cpu(), strict=True)
        theirs = [scipy.stats.wasserstein_distance(axis.cpu(), *column) for column in columns]
        assert distance.item() == pytest.approx(sum(theirs) / 6)


@pytest.mark.parametrize("scale", [1.0, 1e-21])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_noise_comes_at_the_asked_snr(scale, dtype):
    x = scale * wave(clock(4000, 50)).to(dtype).expand(2, -1)
    snr = torch.tensor([20.0, -5.0])
    close(metrics.output_snr(x, signals.add_noise(x, snr)), snr, 1e-3)


def test_the_test_signals_follow_their_laws():
    quartic = signals.polynomial_mode(clock(16384, 16384), [0, 50, 9, -7, 3], [0, 1, -2])
    for truth in (signals.paper_signal(16384), quartic):
        turn = (truth.modes[:, 2:] / truth.modes[:, :-2]).angle() * 16384 / (4 * math.pi)
        close(turn, truth.frequency[:, 1:-1], 1e-5)
        close(truth.modes.abs(), truth.amplitude, 1e-12)


@pytest.mark.parametrize("length", [100, 101])
def test_the_analytic_signal_is_scipys(length):
    x = noise(2, length)
    close(signals.analytic_signal(x), torch.tensor(scipy.signal.hilbert(x)), 1e-12)


def test_a_best_sigma_at_the_end_of_the_candidates_is_warned_of():
    tone = torch.cos(0.7 * torch.arange(4000))
    with pytest.warns(UserWarning, match="try wider sigmas"):
        metrics.optimal_sigma(tone, n_fft=64)
    with pytest.warns(UserWarning, match="try narrower sigmas"):
        metrics.optimal_sigma((torch.arange(4000) == 2000).float(), sigmas=[20, 40, 80])
