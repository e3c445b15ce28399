"""The pooled estimator: against closed forms and least squares, in noise, and inside torch."""

import functools
import io
import math

import numpy as np
import pytest
import torch

from tests.support.estimators import METHODS, mean_errors
from tests.support.gradients import centroid_slopes, cosine_under_noise, transform
from tests.support.helpers import clock, close, noise, output_and_gradients, wave
from torch_hosst import (
    FSSTN,
    WSSTN,
    FSSTFeatures,
    FSSTLoss,
    FSSTSpectrogram,
    MelFSST,
    ModulationOperators,
    STFTBank,
    SynchroSqueeze,
    augment,
    decompose,
)
from torch_hosst.metrics import renyi_entropy
from torch_hosst.signals import paper_signal, polynomial_mode

POOLED = {"estimator": "pooled"}


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("window", ["gaussian", lambda p: torch.cos(math.pi * p) ** 16])
def test_a_polynomial_phase_is_exact(order, window, backend):
    phase = [0, 200, 60, -90, 150, 200, -300][: order + 1]
    mode = polynomial_mode(clock(1024, 1024) - 0.5, phase, [0, 0.5, -1][: order + 1])
    settings = {"n_fft": 256, "sample_rate": 1024, "sigma": 0.04, "onesided": False}
    fsst = FSSTN(order, window=window, backend=backend, **settings, **POOLED)
    true = mode.frequency[0, 192:832:64]
    error = fsst.instantaneous_frequency(mode.signal)[:, 3:13] - true
    assert error[(fsst.frequencies[:, None] - true).abs() < 20].abs().max() < 1e-4


def test_order_2_is_numpys_weighted_least_squares():
    x, n, s = noise(64, dtype=torch.complex128), 64, 12.8 / math.sqrt(2 * math.pi)
    u, m = (np.arange(n) - 32) / s, np.arange(-5, 6)
    v = np.fft.fft(np.fft.ifftshift(x.numpy() * np.exp(-u * u / 2) * [u**0, u], -1))
    root = np.exp(-((m * 2 * np.pi * s / n) ** 2) / 4)
    fits = [
        np.linalg.lstsq((v[:, (k + m) % n] * root).T, m * root * v[0, (k + m) % n], rcond=None)
        for k in range(n)
    ]
    expected = torch.tensor(np.fft.fftshift([fit[0][0].real for fit in fits])) + torch.arange(
        -32, 32
    )
    fsst = FSSTN(2, n_fft=n, onesided=False, center=False, **POOLED)
    close(fsst.instantaneous_frequency(x)[:, 0] * n, expected, 1e-10)


def test_it_beats_every_pointwise_order_in_noise_and_higher_orders_do_no_harm():
    truth = paper_signal()
    errors = {
        name: mean_errors(truth.signal, truth.frequency, [40, 120], settings)
        for name, settings in METHODS.items()
    }
    best = torch.stack([errors[f"pointwise {k}"] for k in (1, 2, 3, 4)]).amin(0)
    assert (errors["pooled 4"] < best)[1:].all()
    assert errors["pooled 4"][0, 0] < 0.02
    assert all((errors[f"pooled {k}"] < 1.05 * errors["pooled 4"]).all() for k in (6, 8))


def test_it_is_sharper_on_a_finch(data):
    x = torch.from_numpy(
        np.load(data / "bengalese_finch/bengalese_finch.npz")["audio"][:60000]
    ).float()
    pooled, *pointwise = (
        renyi_entropy(FSSTN(**METHODS[name], n_fft=1024, hop_length=32, sigma=160)(x))
        for name in ("pooled 4", "pointwise 1", "pointwise 2", "pointwise 4")
    )
    assert pooled < min(pointwise) - 0.2


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_exact_gradient_withstands_noise_and_has_the_right_slope(order):
    layer = transform(order, "pooled")
    assert cosine_under_noise(layer) > 0.9
    assert all(0.95 < slope < 1.05 for slope in centroid_slopes(layer))


@pytest.mark.parametrize("make", [FSSTN, FSSTFeatures])
def test_gradcheck_by_the_signal_and_by_sigma(make, backend):
    layer = make(
        order=4, n_fft=20, hop_length=9, learn_sigma=True, backend=backend, gradient="exact"
    ).double()
    logit = layer.window.sigma_logit.detach().requires_grad_()

    def run(x, logit):
        return torch.func.functional_call(layer, {"window.sigma_logit": logit}, x)

    points = (noise(24).requires_grad_(), logit)
    how = {"fast_mode": True, "nondet_tol": 1e-9}  # A GPU's atomic sums vary in order.
    assert torch.autograd.gradcheck(run, points, check_forward_ad=True, **how)
    assert torch.autograd.gradgradcheck(run, points, **how)


@pytest.mark.parametrize(("n_fft", "onesided"), [(32, True), (33, True), (32, False)])
@pytest.mark.parametrize(("order", "window"), [(1, "gaussian"), (4, "gaussian"), (3, "hann")])
def test_the_three_layers_agree_with_the_fused_one(order, window, n_fft, onesided):
    settings = {"n_fft": n_fft, "onesided": onesided, "window": window, "learn_sigma": True}
    x = noise(200)
    expected = output_and_gradients(FSSTN(order, **settings, **POOLED).double(), x)
    for estimator in ("pointwise", "pooled"):

        class Steps(STFTBank):
            def forward(self, x):
                bank = super().forward(x)
                frequency = ModulationOperators(order, **POOLED)(bank).frequency
                squeeze = SynchroSqueeze(bank.frequencies)
                return squeeze(bank.moments[0], frequency, bank)

        steps = Steps(order, **settings, estimator=estimator).double()
        for ours, theirs in zip(output_and_gradients(steps, x), expected, strict=True):
            close(ours, theirs, 1e-7)


def test_coherence_tells_a_mode_from_noise_and_the_operators_are_in_hertz():
    t = clock(2048, 1024)
    x = wave(100 * t + 25 * t**2) * torch.exp(t) + 0.05 * noise(2048)
    settings = {"n_fft": 256, "sample_rate": 1024, **POOLED}
    local = ModulationOperators(2, **POOLED)(STFTBank(2, **settings)(x))
    row = torch.arange(12, 21), torch.arange(12, 21)
    row = ((100 + 50 * row[0] / 16) / 4).round().long(), row[1]
    assert abs(local.chirp_rate[row].mean() - 50) < 2
    assert abs(local.log_amplitude_derivatives[0][row].mean() - 1) < 0.1
    channel = FSSTFeatures(["coherence"], floor=1e-20, **settings)(x)[0]
    close(channel, local.coherence, 1e-6)
    assert 0 <= channel.min() <= channel[80:].median() < 0.8 < 0.99 < channel[row].min() <= 1
    with pytest.raises(ValueError, match="needs estimator='pooled'"):
        FSSTFeatures(["coherence"], estimator="pointwise")


@pytest.mark.parametrize("scale", [1, 1e-21, 1e10])
@pytest.mark.parametrize("window", ["gaussian", "hann"])
def test_silence_clicks_constants_and_tones_have_finite_gradients(window, scale, backend):
    x = torch.zeros(5, 300)
    x[1, 150], x[2], x[3, :100], x[4] = 1, 1, torch.randn(100), wave(torch.arange(300) / 8)
    settings = {"n_fft": 64, "window": window, "learn_sigma": True, "backend": backend, **POOLED}
    for layer in (FSSTN(**settings), FSSTFeatures(["coherence4", "chirp4"], **settings)):
        assert all(part.isfinite().all() for part in output_and_gradients(layer, scale * x))


def test_a_bad_sample_and_other_items_change_nothing_else(backend):
    fsst, x = FSSTN(n_fft=64, backend=backend, **POOLED), torch.randn(400)
    batch = torch.stack([x * 2.0**-70, x * 2.0**30, 0 * x, x])
    batch[3, 200] = math.nan
    # Half-empty frames are so ill-conditioned that the order of a sum shows in them.
    out, alone = fsst(batch)[..., 2:-2], fsst(x)[..., 2:-2]
    close(out[0] * 2.0**70, alone, 1e-4)
    close(out[1] * 2.0**-30, alone, 1e-4)
    assert not out[2].any()
    clean = out[3].isfinite().all(0)
    assert (~clean).nonzero().flatten().tolist() == [9, 10, 11, 12]
    close(out[3][:, clean], alone[:, clean], 1e-4)


@pytest.mark.slow
def test_compile_export_and_vmap(backend):
    torch.compiler.reset()
    settings = {"order": 2, "n_fft": 32, "learn_sigma": True, "backend": backend, **POOLED}
    layer, x = FSSTSpectrogram(**settings).double(), noise(2, 200)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for ours, theirs in zip(*(output_and_gradients(f, x) for f in (compiled, layer)), strict=True):
        close(ours, theirs, 1e-8)
    sizes, stored = {0: torch.export.Dim("batch"), 1: torch.export.Dim.DYNAMIC}, io.BytesIO()
    torch.export.save(torch.export.export(layer, (x,), dynamic_shapes=(sizes,)), stored)
    close(torch.export.load(stored).module()(y := noise(3, 333)), layer(y), 1e-8)
    gradients = torch.vmap(torch.func.grad(lambda item: layer(item).square().sum()))(x)
    close(gradients, torch.func.grad(lambda batch: layer(batch).square().sum())(x), 1e-8)


def test_modes_filters_losses_and_augmentations_pool_too():
    t = clock(2000, 1000)
    low, high = wave(50 * t + 10 * t**2), wave(300 * t)
    fsst = FSSTN(n_fft=256, sample_rate=1000, pad_mode="predict", **POOLED)
    close(
        decompose(low + high, fsst, 2).modes[:, 200:-200],
        torch.stack([low, high])[:, 200:-200],
        1e-3,
    )
    close(
        fsst.filter(low + high, (fsst.frequencies > 200)[:, None])[200:-200], high[200:-200], 1e-3
    )
    close(augment.DropMode(fsst, 2, mode=1)(low + high)[200:-200], low[200:-200], 1e-3)
    warped = augment.Jitter(augment.WarpFrequency(fsst, scale=(0.5, 0.5)), orders=[2])(high)
    assert abs(fsst.frequencies[warped[:, 15].abs().argmax()] - 150) < 2
    x = noise(2000)
    assert FSSTLoss(**POOLED)(x, high) != FSSTLoss(estimator="pointwise")(x, high)
    close(
        MelFSST(n_mels=20, **POOLED)(x).sum(),
        MelFSST(n_mels=20, estimator="pointwise")(x).sum(),
        0.02,
    )


def gradient_errors(make, x, loss):
    """Of plain torch and of the kernels in the type of `x`, against plain torch in float64."""

    def gradient(backend, x):
        x = x.clone().requires_grad_()
        return torch.autograd.grad(loss(make(backend=backend)(x)).mean(), x)[0].double()

    exact = gradient("torch", x.double())
    return [float((gradient(name, x) - exact).norm() / exact.norm()) for name in ("torch", "numba")]


def test_wavelets_near_half_the_rate_have_plain_torchs_float32_gradient():
    settings = {"estimator": "pooled", "sample_rate": 1000, "f_min": 30, "hop_length": 16}
    make = functools.partial(WSSTN, 4, **settings)
    plain, fused = gradient_errors(
        make, torch.randn(2, 2000), lambda v: (v.abs() ** 2 + 1e-3).log()
    )
    assert fused < 2 * plain


def test_loud_features_have_one_gradient_in_every_back_end():
    make = functools.partial(FSSTFeatures, estimator="pooled", n_fft=128)
    assert gradient_errors(make, 1e9 * noise(2, 2000), torch.square)[1] < 1e-9
