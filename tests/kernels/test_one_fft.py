"""The GPU's way with one FFT a frame, against float64 and against an FFT for each window."""

import functools
import math
from unittest import mock

import pytest
import torch

from tests.support.helpers import noise, on, summed_error
from torch_hosst import FSSTN, FSSTFeatures, augment, presets

checked = pytest.importorskip("torch_hosst.kernels.gpu.self_test.cases", reason="needs Triton")
launching = pytest.importorskip("torch_hosst.kernels.gpu.launching")
passes = pytest.importorskip("torch_hosst.kernels.gpu.passes")
pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning"),
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
POOLED = functools.partial(FSSTN, n_fft=80, hop_length=47, estimator="pooled")
POINTWISE = functools.partial(POOLED, estimator="pointwise")
CASES = {
    "pooled 1": functools.partial(POOLED, 1),
    "pooled 2, odd": functools.partial(POOLED, 2, n_fft=75),
    "pooled 4": POOLED,
    "pooled 3, taps two bins apart": functools.partial(POOLED, 3, sigma=7.5),
    "pointwise 2": functools.partial(POINTWISE, 2),
    "pointwise 4": functools.partial(POINTWISE, sigma=12),
    "mel rows": functools.partial(
        FSSTFeatures, n_fft=160, n_mels=9, sample_rate=16000, estimator="pooled", floor=1e-4
    ),
}


@pytest.fixture(autouse=True)
def triton_device(monkeypatch):
    if DEVICE == "cpu":
        monkeypatch.setattr(checked, "require_agreement", lambda *_: None)
        monkeypatch.setattr(launching, "THREADS", 2048)
    with on(DEVICE):
        yield


def takes_filters(layer, x):
    with mock.patch.object(launching, "launch") as launch:
        with mock.patch.object(checked, "require_agreement"):
            layer(x)
        return any("height" in call.args[0].arg_names for call in launch.call_args_list)


@pytest.mark.parametrize("name", CASES)
def test_over_several_tiles_for_each_program(name, monkeypatch):
    monkeypatch.setattr(passes, "TUNING", passes.Tuning(programs=2))
    x, ours = noise(2, 400), CASES[name](backend="triton")
    assert takes_filters(ours, x.float())
    weights = torch.randn_like(CASES[name](backend="torch").double()(x))

    def results(layer, x):
        out = layer(x := x.detach().requires_grad_())
        return out, torch.autograd.grad(out, x, weights.to(out.dtype))[0]

    found, exact = results(ours, x.float()), results(CASES[name](backend="torch").double(), x)
    assert summed_error(found[0], exact[0]) < 2e-3
    # A coefficient that rounding moves across a row spoils its own frame, but not most samples.
    errors = (found[1] - exact[1]).abs() / exact[1].abs().mean()
    assert errors.quantile(0.8) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "order", "most"), [(POOLED, 2, 2), (POOLED, 4, 2), (POINTWISE, 3, 4)]
)
def test_the_error_beside_that_with_an_fft_for_each_window(make, order, most, monkeypatch):
    t = torch.arange(12000, dtype=torch.float64)
    onset = torch.cos(0.3 * t) * (t > 5000) + 1e-3 * torch.cos(1.7 * t + 20 * torch.sin(t / 300))
    x = torch.stack([onset + 1e-4 * noise(12000), noise(12000) + 30, noise(12000).cumsum(0)])
    make = functools.partial(make, order, n_fft=512, hop_length=128)
    exact, errors = make(backend="torch").double()(x), []
    for filters in (True, False):
        tuning = passes.Tuning(filters)
        monkeypatch.setattr(passes, "TUNING", tuning)
        by_frame = (make(backend="triton")(x.float()) - exact).abs().sum(1)
        errors.append(by_frame.median(-1).values)
    assert (errors[0] < most * errors[1]).all() and not torch.equal(*errors)


def test_what_the_filters_cannot_do_takes_an_fft_for_each_window():
    x, make = torch.randn(200), functools.partial(POOLED, backend="triton")
    assert takes_filters(presets.speech(16000, backend="triton"), x)
    assert not takes_filters(make().double(), x.double())
    assert not takes_filters(augment.Jitter(make()), x[None])
    for change in (
        {"sigma": 20},
        {"window": "hann"},
        {"learn_sigma": True},
        {"onesided": False},
        {"estimator": "pointwise"},  # At order 4 and five sigmas, noise would lose 20 dB.
        {"n_fft": 512, "sigma": 3},
    ):
        assert not takes_filters(make(**change), x), change


def test_a_bad_sample_spoils_only_its_frames():
    x = torch.randn(600)
    x[300] = math.nan
    spoilt = [
        CASES["mel rows"](backend=name)(x).isnan().any(0).any(0) for name in ("triton", "torch")
    ]
    assert torch.equal(*spoilt) and int(spoilt[0].sum()) == 4


@pytest.mark.parametrize("order", range(1, 9))
@pytest.mark.parametrize("make", [POOLED, POINTWISE])
def test_a_self_test_takes_the_kernel_that_it_vouches_for(make, order):
    layer, x = make(order, n_fft=512, sigma=70), torch.empty(1)
    windows, nodes = layer.bank.windows(x, None, 1.0)[0], layer.bank.nodes(x)
    variant = passes.plan_for(windows, nodes, layer.spec, True, False).variant
    _, windows, _, nodes, small = checked._small(layer.spec, 1, variant)
    assert passes.plan_for(windows.to(x), nodes, small, True, False).variant == variant


def test_changing_lengths_make_few_sizes_of_fft():
    from torch_hosst.kernels.gpu.fourier import _rounded

    sizes = {rows: _rounded(rows) for rows in range(256 * 376, 256 * 1252, 256)}
    assert len(set(sizes.values())) < 16
    assert all(1 <= size / rows <= 1.125 for rows, size in sizes.items())
