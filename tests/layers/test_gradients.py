import functools

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

from tests.support import gradients as measures
from tests.support.helpers import EVERY_CHANNEL, close, noise
from torch_hosst import (
    FSSTN,
    FSSTFeatures,
    ModulationOperators,
    ReassignedSpectrogram,
    STFTBank,
    SynchroSqueeze,
)

# Soft binning has kinks at the rows, and finite differences must not straddle one.
CHECK = {"eps": 1e-7, "nondet_tol": 1e-10}


def by_signal_and_sigma(layer, dtype=torch.float64):
    def function(x, logit):
        return functional_call(layer, {"window.sigma_logit": logit}, x)

    logit = layer.window.sigma_logit.detach().double()
    return function, (noise(20, dtype=dtype).requires_grad_(), logit.requires_grad_())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("order", "window"), [(1, "gaussian"), (2, "gaussian"), (4, "gaussian"), (3, "hann")]
)
def test_gradcheck_in_signal_and_sigma(order, window, dtype, backend):
    settings = {"n_fft": 16, "hop_length": 9, "onesided": not dtype.is_complex, "window": window}
    layer = FSSTN(order, learn_sigma=True, backend=backend, **settings)
    assert gradcheck(*by_signal_and_sigma(layer, dtype), **CHECK)


@pytest.mark.parametrize("onesided", [True, False])
def test_poles_do_not_swamp_the_exact_gradient(onesided):
    """The measure is the gradient with every estimate outside the band left in its own bin."""
    settings = {"n_fft": 32, "hop_length": 16, "sigma": 6, "onesided": onesided}
    x, layer = noise(200, 400).requires_grad_(), FSSTN(4, **settings)
    bank = STFTBank(4, **settings)(x)
    estimate, own = ModulationOperators(4)(bank).frequency, bank.frequencies
    inside = (estimate >= -0.5 * (not onesided)) & (estimate <= 0.5)
    kept = SynchroSqueeze(own)(bank.moments[:, 0], estimate.where(inside, own[:, None]), bank)
    weights = noise(*kept.shape, dtype=kept.dtype)
    ours, theirs = (
        torch.autograd.grad(plane, x, weights)[0].norm(dim=1).median() for plane in (layer(x), kept)
    )
    assert ours < 1.5 * theirs


def test_the_exact_gradient_fits_a_noisy_chirp_at_order_2():
    assert measures.chirp_is_found(measures.fit_chirp(2, "exact", seed=0))


def test_gradcheck_of_every_channel(backend):
    settings = {"n_fft": 16, "hop_length": 9, "gradient": "exact", "floor": 1e-2}
    layer = FSSTFeatures(EVERY_CHANNEL, learn_sigma=True, backend=backend, **settings)
    assert gradcheck(*by_signal_and_sigma(layer), **CHECK)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_forward_mode_and_second_derivatives(dtype, backend):
    layer = FSSTN(2, n_fft=16, onesided=not dtype.is_complex, learn_sigma=True, backend=backend)
    arguments = by_signal_and_sigma(layer, dtype)
    assert gradcheck(*arguments, check_forward_ad=True, fast_mode=True, **CHECK)
    assert gradgradcheck(*arguments, check_fwd_over_rev=True, fast_mode=True, **CHECK)


@pytest.mark.parametrize("gradient", ["exact", "stable"])
def test_jacobians_agree_in_both_modes(gradient, backend):
    layer, x = FSSTN(2, n_fft=16, gradient=gradient, backend=backend), noise(24)

    def power(y):
        return torch.view_as_real(layer(y)).square().sum((1, 2))

    close(torch.func.jacfwd(power)(x), torch.func.jacrev(power)(x), 1e-8)


def test_gradcheck_of_filter_and_reassignment(backend):
    fsst, x = FSSTN(2, n_fft=16, backend=backend), noise(20).requires_grad_()
    assert gradcheck(fsst.filter, (x, noise(9, 6).requires_grad_()), **CHECK)
    assert gradcheck(ReassignedSpectrogram(n_fft=16), x, fast_mode=True, **CHECK)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_stable_leaves_the_output_unchanged(order, backend, deterministic):
    x = torch.randn(500, requires_grad=True)
    exact, stable = (
        FSSTN(order, n_fft=64, gradient=g, backend=backend)(x) for g in ("exact", "stable")
    )
    assert torch.equal(exact, stable)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_stable_withstands_noise_and_has_the_right_slope(order):
    transform = measures.transform(order, "stable")
    assert measures.cosine_under_noise(transform) >= 0.9
    assert all(0.7 <= slope <= 1.3 for slope in measures.centroid_slopes(transform))


def test_the_measures_tell_exact_and_detached_apart():
    assert measures.cosine_under_noise(measures.transform(4, "exact")) < 0.5
    assert max(measures.centroid_slopes(measures.transform(4, "detached"))) < 0.3


def test_descent_fits_a_noisy_chirp():
    assert measures.chirp_is_found(measures.fit_chirp(4, "stable", seed=0))


@pytest.mark.parametrize("factor", [0.5, 2])
def test_descent_finds_the_sigma_of_a_grid_search(factor):
    best = measures.grid_sigma(4)
    assert measures.fit_sigma(4, "stable", factor * best, seed=0) == pytest.approx(best, rel=0.15)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("window", "widest"), [("gaussian", 64 / 3), ("hann", 64 / 5)])
def test_sigma_stays_in_the_frame_at_any_learning_rate(sign, window, widest):
    fsst = FSSTN(2, n_fft=64, window=window, learn_sigma=True)
    optimiser = torch.optim.Adam(fsst.parameters(), lr=10)
    for _ in range(200):
        optimiser.zero_grad()
        (sign * fsst.sigma.log()).backward()
        optimiser.step()
    assert fsst.sigma.item() == pytest.approx(0.5 if sign > 0 else widest, rel=1e-3)
    assert fsst(torch.randn(300)).isfinite().all()


def test_a_learnt_sigma_starts_where_it_is_told():
    make, x = functools.partial(FSSTN, 1, n_fft=64, sample_rate=100, sigma=0.1), noise(300)
    assert make(learn_sigma=True).sigma.item() == pytest.approx(0.1)
    close(make(learn_sigma=True)(x), make()(x), 1e-4)


def test_the_fused_path_keeps_only_its_input():
    saved, x = [], torch.randn(4, 8000, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        FSSTN()(x)
    assert x.numel() < sum(saved) < 1.25 * x.numel()
