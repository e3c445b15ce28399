"""Modes whose laws are known exactly."""

import math

import pytest
import torch
from numpy.polynomial import Polynomial

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import FSSTN, ModulationOperators, STFTBank, SynchroSqueeze
from torch_hosst.signals import polynomial_mode

# Time is in units of sigma. The frame is long enough for t^14 g to die out.
FRAME = {"n_fft": 512, "hop_length": 512, "sample_rate": 50, "sigma": 1.0, "center": False}
FRAME["estimator"] = "pointwise"
PHASE = [0.1, 5.3, 0.4, 0.05, 4e-3, 8e-4, 1e-4, 2e-5, 2e-6]
LOG_AMPLITUDE = [0.2, 0.3, -0.2, 0.02, -4e-3, 4e-4, -1e-4, 1e-5, -2e-6]


def mode_of_degree(degree):
    times = clock(512, 50) - 256 / 50
    return polynomial_mode(times, PHASE[: degree + 1], LOG_AMPLITUDE[: degree + 1]).signal


def strong(bank):
    size = bank.moments[0].abs()
    return size > 0.1 * size.max()


@pytest.mark.parametrize("order", range(1, 9))
def test_order_n_is_exact_at_degree_n_and_order_n_less_1_is_not(order, backend):
    x = mode_of_degree(order)
    where = strong(STFTBank(1, onesided=False, **FRAME)(x))

    def error(k):
        layer = FSSTN(k, onesided=False, backend=backend, **FRAME)
        return (layer.instantaneous_frequency(x)[where] - PHASE[1]).abs().max()

    assert error(order) < 1e-10
    if order > 1:
        assert error(order - 1) > 1e-7


@pytest.mark.parametrize("order", range(1, 9))
def test_every_modulation_operator(order, device):
    bank = STFTBank(order, onesided=False, **FRAME)(mode_of_degree(order))
    found, where = ModulationOperators(order, estimator="pointwise")(bank), strong(bank)
    for k in range(1, order + 1):
        for estimate, law in (
            (found.phase_derivatives, PHASE),
            (found.log_amplitude_derivatives, LOG_AMPLITUDE),
        ):
            truth = Polynomial(law).deriv(k)(0)
            error = (estimate[k - 1][where] - truth).abs().max()
            # In the coefficient of t^k. At high orders, each one more costs a digit.
            assert error / math.factorial(k) < 10.0 ** max(-10, order - 15)


def smooth_bump(position):
    return torch.cos(math.pi * position) ** 10


@pytest.mark.parametrize(
    ("window", "tolerance"),
    [(smooth_bump, 1e-9), ("hann", 1e-3), ("blackman-harris", 1e-2), (("kaiser", 20), 1e-6)],
)
def test_other_windows_follow_a_quartic_mode(window, tolerance, backend):
    settings = {"n_fft": 256, "hop_length": 256, "sample_rate": 50, "center": False}
    x, settings = mode_of_degree(4)[128:384], settings | {"window": window, "onesided": False}
    bank = STFTBank(4, **settings)(x)
    assert bank.moments.shape[0] + bank.derivatives.shape[0] == 11
    estimate = FSSTN(4, backend=backend, **settings).instantaneous_frequency(x)
    assert (estimate[strong(bank)] - PHASE[1]).abs().median() < tolerance


@pytest.mark.parametrize("window", ["gaussian", smooth_bump])
@pytest.mark.parametrize("derivative", ["time", "frequency"])
def test_both_second_order_operators_give_the_chirp_rate(window, derivative):
    bank = STFTBank(2, onesided=False, window=window, curvature=True, **FRAME)(mode_of_degree(2))
    found = ModulationOperators(2, derivative=derivative)(bank)
    assert (found.chirp_rate[strong(bank)] - 2 * PHASE[2]).abs().max() < 1e-7
    assert (found.frequency[strong(bank)] - PHASE[1]).abs().max() < 1e-7


def test_the_two_second_order_operators_differ_on_noise():
    bank = STFTBank(2, n_fft=64, window="hann", curvature=True)(noise(500))
    by_time, by_frequency = (
        ModulationOperators(2, derivative=name)(bank).chirp_rate for name in ("time", "frequency")
    )
    assert ((by_time - by_frequency).abs() / by_frequency.abs()).nanmedian() > 0.01


def test_group_delay_points_at_a_click():
    x = torch.zeros(400, dtype=torch.float64)
    x[203] = 1
    layer = STFTBank(1, n_fft=128, hop_length=8, sample_rate=100).double()
    arrival = ModulationOperators(1)(layer(x)).group_delay + layer.times(400)
    close(arrival[:, 22:29], torch.full((65, 7), 2.03, dtype=torch.float64), 1e-12)


@pytest.mark.parametrize("gradient", ["exact", "stable"])
@pytest.mark.parametrize(("order", "window"), [(1, "gaussian"), (4, "gaussian"), (3, "hann")])
def test_the_three_layers_compose_to_fsstn(order, window, gradient, backend):
    x = noise(2, 300).requires_grad_()
    settings = {"n_fft": 64, "sample_rate": 100, "window": window, "learn_sigma": True}
    layer, fsst = (
        STFTBank(order, **settings),
        FSSTN(order, gradient=gradient, backend=backend, **settings),
    )
    bank = layer.double()(x)
    frequency = ModulationOperators(order, gradient=gradient)(bank).frequency
    composed = SynchroSqueeze(bank.frequencies)(bank.moments[:, 0], frequency, bank)
    fused = fsst.double()(x)
    close(composed, fused, 1e-8)
    pairs = ((composed, layer), (fused, fsst))
    gradients = [
        torch.autograd.grad(y.abs().square().sum(), [x, *m.parameters()]) for y, m in pairs
    ]
    for actual, expected in zip(*gradients, strict=True):
        close(actual, expected, 1e-6)


def test_a_ridge_is_as_high_as_its_mode_and_on_its_frequency(backend):
    fsst = FSSTN(n_fft=512, sample_rate=1000, binning="hard", backend=backend)
    height, row = fsst(2.5 * wave(197.35 * clock(2000, 1000)).float())[:, 4:-4].abs().max(0)
    close(height, torch.full_like(height, 2.5), 1e-3)
    assert (fsst.frequencies[row] - 197.35).abs().max() <= 1000 / 512 / 2


def test_soft_and_hard_binning():
    values, frequency = (
        torch.tensor([[4.0], [1.0], [1.0]]),
        torch.tensor([[12.5], [99], [math.nan]]),
    )
    grid = [0, 10, 20, 40]
    assert SynchroSqueeze(grid)(values, frequency).flatten().tolist() == [0, 3, 1, 0]
    assert SynchroSqueeze(grid, binning="hard")(values, frequency).flatten().tolist() == [
        0,
        4,
        0,
        0,
    ]


def test_threshold_drops_weak_coefficients(backend):
    x = noise(500)
    stft = STFTBank(1, n_fft=64)(x).moments[0]
    kept = FSSTN(2, n_fft=64, threshold=0.08, backend=backend)(x)
    close(kept.sum(0).real, (stft * (stft.abs() > 0.08)).sum(0).real, 1e-12)
    assert 0.2 < (stft.abs() > 0.08).float().mean() < 0.8
