"""The Triton path: on a GPU if there is one, and otherwise in Triton's interpreter."""

import json
import math
import os
import subprocess
import sys
from unittest import mock

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.flop_counter import FlopCounterMode

from tests.support.helpers import (
    KERNEL_CASES,
    ROOT,
    agree_with_plain_torch,
    close,
    noise,
    on,
    output_and_gradients,
    summed_error,
)
from torch_hosst import FSSTN, WSSTN, FSSTFeatures, extract_ridges
from torch_hosst.functional.banks.synthesis import onesided_destination
from torch_hosst.functional.estimators.readings import readings
from torch_hosst.functional.offsets import levelled
from torch_hosst.kernels import backends
from torch_hosst.modes import paths

triton = pytest.importorskip("triton")
driver = pytest.importorskip("torch_hosst.kernels.gpu.driver", reason="needs Triton")
checked = pytest.importorskip("torch_hosst.kernels.gpu.self_test.cases")
runner = pytest.importorskip("torch_hosst.kernels.gpu.self_test.runner")
launching = pytest.importorskip("torch_hosst.kernels.gpu.launching")
pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning"),
]


@pytest.fixture(autouse=True)
def triton_device(monkeypatch, request):
    if not torch.cuda.is_available():
        if "verdicts" not in request.fixturenames:  # It would double the interpreter's time.
            monkeypatch.setattr(checked, "require_agreement", lambda *_: None)
        monkeypatch.setattr(launching, "THREADS", 512)  # The interpreter's time goes by programs.
    with on("cuda" if torch.cuda.is_available() else "cpu"):
        yield


@pytest.fixture
def verdicts(monkeypatch, tmp_path):
    """What each self-test finds wrong, with no stored result to go by."""
    monkeypatch.setattr(runner, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(runner, "_mismatches", found := {})
    return found.values()


@pytest.mark.parametrize(  # The interpreter takes longest over wavelets.
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * ("wavelets," in name)) for name in KERNEL_CASES],
)
def test_agrees_in_output_and_gradients(name):
    agree_with_plain_torch(KERNEL_CASES[name], "triton", 91)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNEL_CASES)
def test_sound_kernels_pass_their_own_check_in_float32(name, verdicts):
    make, settings = KERNEL_CASES[name]
    x = noise(40, dtype=torch.float32 if settings.get("onesided", True) else torch.complex64)
    assert output_and_gradients(make(**settings, backend="triton"), x)[1].abs().sum() > 0
    assert len(verdicts) >= 2 and not any(verdicts)


def test_a_real_signal_two_sided_in_float32():
    x = torch.randn(3, 91)
    ours, plain = (
        output_and_gradients(FSSTN(2, n_fft=21, onesided=False, gradient="stable", backend=name), x)
        for name in ("triton", "torch")
    )
    for actual, expected in zip(ours, plain, strict=True):
        close(actual, expected, 1e-3)


@pytest.mark.parametrize("frames", [5, 13])
def test_blocks_of_frames_and_of_items(frames, monkeypatch):
    monkeypatch.setattr(driver, "BLOCK_BYTES", frames * 6 * 32 * 8)
    agree_with_plain_torch(KERNEL_CASES["order 1"], "triton", 91)


@pytest.mark.parametrize("numbers", [2500, 700])
def test_stretches_and_blocks_of_wavelets(numbers, monkeypatch):
    monkeypatch.setattr(driver, "BLOCK_BYTES", 64 * numbers)
    settings = {"order": 1, "f_min": 0.07, "f_max": 0.08, "voices": 6, "hop_length": 75}
    agree_with_plain_torch((WSSTN, settings), "triton", 750 if numbers == 700 else 160)


@pytest.mark.parametrize(
    "mode", [FlopCounterMode(display=False), torch.autograd.graph.save_on_cpu()]
)
def test_the_wavelets_backward_pass_under_torchs_own_modes(mode):
    layer = WSSTN(1, f_min=0.07, f_max=0.08, voices=6, hop_length=75, backend="triton")
    x = noise(80).requires_grad_()
    with mode:
        layer(x).abs().sum().backward()
    assert x.grad.abs().sum() > 0


def test_second_derivatives_by_a_learnt_sigma():
    layer, x = FSSTN(1, n_fft=8, learn_sigma=True, backend="triton").double(), noise(9)

    def run(logit):
        return torch.func.functional_call(layer, {"window.sigma_logit": logit}, x)

    assert torch.autograd.gradgradcheck(
        run, layer.window.sigma_logit, fast_mode=True, nondet_tol=1e-9
    )


def test_the_deterministic_way(deterministic):
    case = (FSSTN, {"order": 2, "n_fft": 9})
    agree_with_plain_torch(case, "triton", 40)
    layer, x = FSSTN(2, n_fft=9, backend="triton"), torch.randn(40)
    assert torch.equal(layer(x), layer(x))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_silence_and_bad_samples(bad):
    x = noise(2, 120)
    x[0, :60], x[1, 70] = 0, bad
    (out, gradient), (plain, plain_gradient) = (
        output_and_gradients(FSSTN(2, n_fft=32, gradient="stable", backend=name), x)
        for name in ("triton", "torch")
    )
    clean = plain.isfinite().all(1, keepdim=True)
    assert torch.equal(out.isfinite().all(1, keepdim=True), clean)
    assert int((~clean).sum()) == 4
    close(out.where(clean, 0), plain.where(clean, 0), 1e-6)
    close(gradient[0], plain_gradient[0], 1e-6)
    close(gradient[1, :30], plain_gradient[1, :30], 1e-6)


@pytest.mark.parametrize("most", [2**20, 10], ids=["in the kernel", "too long for it"])
@pytest.mark.parametrize("floor", ["noise", "running", 1e-4])
@pytest.mark.parametrize("is_linked", [False, True])
def test_a_feature_layers_floor_and_logarithms(floor, is_linked, most, monkeypatch):
    monkeypatch.setattr(checked.channels, "_MOST_CELLS", most)
    x = noise(2, 2, 90) * torch.tensor([1.0, 1e-3])[:, None]
    x[0, 0, 50:], x[1, 1, 80] = 0, math.nan
    settings = {"n_fft": 16, "floor": floor, "link_channels": is_linked}
    with mock.patch.object(checked, "channels", wraps=checked.channels) as kernels:
        ours, plain = (FSSTFeatures(**settings, backend=name)(x) for name in ("triton", "torch"))
    assert kernels.finish_channels.called
    is_sound = plain.isfinite().all(-2, keepdim=True)
    assert torch.equal(ours.isfinite().all(-2, keepdim=True), is_sound) and not is_sound.all()
    close(ours.where(is_sound, 0), plain.where(is_sound, 0), 1e-8)


@pytest.mark.parametrize("most", [2**20, 10], ids=["in the kernel", "too long for it"])
@pytest.mark.parametrize("floor", ["noise", 1e-4])
def test_the_gradient_through_an_offset_and_a_floor(floor, most, monkeypatch, verdicts):
    monkeypatch.setattr(checked.channels, "_MOST_CELLS", most)
    # The second item's offset is barely enough to count, so only a share of it is removed.
    x, lengths = noise(3, 90), torch.tensor([90, 90, 60])
    x = (x - x.mean(-1, keepdim=True)) / x.std(-1, keepdim=True) + torch.tensor([[0], [0.5], [9]])

    def derivatives(backend):
        layer, given = FSSTFeatures(n_fft=16, floor=floor, backend=backend), x.clone()
        out = layer(given.requires_grad_(), lengths).sin().sum()
        (first,) = torch.autograd.grad(out, given, retain_graph=True)
        (again,) = torch.autograd.grad(out, given, create_graph=True)
        return first, *torch.autograd.grad(again.square().sum(), given)

    with mock.patch.object(checked, "channels", wraps=checked.channels) as kernels:
        for ours, plain in zip(derivatives("triton"), derivatives("torch"), strict=True):
            close(ours, plain, 1e-7)
    assert any(len(call.args) == 5 for call in kernels.finish_channels.call_args_list)
    assert set(verdicts) == {""}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_kernel_that_removes_an_offset(dtype, verdicts):
    x = (noise(2, 3, 5000) + torch.tensor([[0.0], [0.07], [-1e4]])).to(dtype) * 1e-12
    x[0, 0], x[0, 1, 0], x[1, 1, 9], x[1, :, 4400:] = 0, math.nan, math.inf, 1e9
    for lengths in (None, torch.tensor([5000, 4400]).view(2, 1, 1)):
        ours, plain = (f(x, lengths, False)[..., :4400] for f in (checked.levelled, levelled))
        assert torch.equal(ours.isfinite(), plain.isfinite())
        close(ours.nan_to_num(0, 0, 0), plain.nan_to_num(0, 0, 0), 1e-5)
    assert list(verdicts) == [""]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_elementwise_statements(dtype, verdicts):
    shift, bins = 9 * noise(2, 5, 33).to(dtype), torch.arange(33.0)
    for first, statement, others in (
        (shift, onesided_destination, (bins, 64, -32.0, 0.0, 32.0)),
        (torch.ones_like(shift), readings, noise(14, 2, 5, 33).to(dtype)),
    ):
        found = checked.elementwise(first, statement, *others)
        for ours, plain in zip(found, statement(first, *others), strict=True):
            assert ours.dtype == plain.dtype and summed_error(ours, plain) < 1e-3
    assert list(verdicts) == ["", ""]


def test_gradcheck():
    layer = FSSTN(2, n_fft=8, hop_length=4, backend="triton")
    assert torch.autograd.gradcheck(
        layer, noise(12).requires_grad_(), fast_mode=True, nondet_tol=1e-12
    )


@pytest.mark.parametrize("settings", [{}, {"penalty": 0.2, "curvature": 0.3}], ids=str)
@pytest.mark.slow
def test_ridges_on_the_device_are_the_cpus(settings, monkeypatch, verdicts):
    plane, rows = torch.rand(2, 70, 9) ** 4, torch.arange(70.0)
    with torch.device("cpu"):
        expected = extract_ridges(plane.cpu(), rows.cpu(), 2, **settings)
    monkeypatch.setattr(paths, "choose", lambda *_: "triton")
    monkeypatch.setattr(paths, "_CPU_CELL", 1)  # So few items would go to the CPU.
    monkeypatch.setattr(paths, "_clear", paths._clear_everywhere)
    monkeypatch.setitem(sys.modules, "torch_hosst.kernels.cpu.path", None)
    close(extract_ridges(plane, rows, 2, **settings).cpu(), expected, 1e-6)
    assert list(verdicts) == [""]


def test_the_driver_never_reads_a_value(monkeypatch):
    """Fake tensors have none, so anything that would wait for a GPU raises."""
    launched = []

    monkeypatch.setattr(
        launching, "launch", lambda _, __, given, *___, **____: launched.append(given[1].nbytes)
    )
    spec = FSSTN().spec
    with FakeTensorMode():
        tensors = [torch.empty(8, 2**27, 1), torch.empty(7, 512), torch.empty(()), torch.empty(259)]
        monkeypatch.setattr(driver, "BLOCK_BYTES", 2**34)
        out = driver.forward(*tensors, spec)
        by_signal, *_ = driver.backward(out, *tensors, spec, True)
    assert out.numel() > 2**31
    assert by_signal.shape == tensors[0].shape
    assert max(launched) < 2**34 < sum(launched) / 8


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="the other tests compile for this GPU")
def test_kernels_compile_for_sm_80_and_four_other_targets():
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "benchmarks.gpu_counts", "--json", "--quick"]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    counts = json.loads(done.stdout)
    assert counts.pop("builds for four settings") == 1
    kernels = {name: row for name, row in counts.items() if "registers" in row}
    assert sum("sm_" in name for name in kernels) == 68
    assert sum("gfx" in name for name in kernels) == 14 or triton.__version__.startswith("3.4")
    for name, row in kernels.items():
        if "sm_" in name and "ridges" not in name:
            assert row["offsets_32_bit"] == 0 < row["offsets_64_bit"], name
        # A tile's registers are capped on purpose: on an H100 that is quicker, spills and all.
        most = 2 * row["registers"] if name.startswith("order 4, pooled |") else 0
        assert row["spilled_bytes"] <= most or not name.startswith("order 4"), name


def test_auto_leaves_orders_that_would_spill_to_plain_torch(monkeypatch):
    monkeypatch.setattr(backends, "choose", lambda name, _: "triton" if name == "auto" else name)
    monkeypatch.setattr(launching, "launch", None)
    x = noise(60)
    with pytest.warns(RuntimeWarning, match="up to order 8"):
        close(FSSTN(9, n_fft=32)(x), FSSTN(9, n_fft=32, backend="torch")(x), 1e-12)
