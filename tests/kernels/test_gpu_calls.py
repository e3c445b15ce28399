"""What each layer would ask of a GPU, counted without one; and the kernels' check of themselves."""

import functools

import pytest
import torch

from tests.support.helpers import close, noise, on, output_and_gradients
from tests.support.host_calls import with_values
from torch_hosst import FSSTN, FSSTFeatures, augment, extract_ridges
from torch_hosst.functional import devices
from torch_hosst.kernels import backends
from torch_hosst.modes import paths

calls = pytest.importorskip("tests.support.gpu_calls", reason="needs Triton")
channels = pytest.importorskip("torch_hosst.kernels.gpu.channels")
expression = pytest.importorskip("torch_hosst.kernels.gpu.expression")
printers = pytest.importorskip("torch_hosst.kernels.gpu.printers")
self_test = pytest.importorskip("torch_hosst.kernels.gpu.self_test.runner")
pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")


@functools.cache
def counts(name):
    return calls.both_ways(*calls.CASES[name])


@pytest.mark.parametrize("name", calls.CASES)
def test_no_copy_no_wait_and_no_launch_for_each_item(name):
    (there, back, _), (make, shape) = counts(name), calls.CASES[name]
    assert there.copies == back.copies == 0
    if len(shape) == 2:
        # Short items, since a large batch takes more blocks to keep its memory bounded.
        few, many = (calls.both_ways(make, (items, 600))[:2] for items in (2, 5))
        assert [each.launches for each in few] == [each.launches for each in many]


def test_the_counter_sees_copies_and_waits():
    x = torch.empty(3, device="meta")
    with calls.counted() as seen:
        x.new_tensor([1.0, 2.0]), torch.ones(3).to(x)
        with pytest.raises(RuntimeError, match="meta"):
            bool(x.sum() > 0)
    assert seen.copies == 2


def counts_with(name, **settings):
    make, shape = calls.CASES[name]
    return calls.both_ways(functools.partial(make, **settings), shape)


@pytest.mark.parametrize(
    "name", [name for name in calls.CASES if name.startswith(("WSSTN, h", "WSSTN, n"))]
)
def test_wavelets_take_tens_of_launches_and_bounded_memory(name):
    there, back, size = counts_with(name, estimator="pointwise")
    assert there.launches < 100 and (back.launches < 100 or "narrow" in name)
    for each in (there, back, *counts(name)[:2]):
        assert each.peak < 2 * size + 300e6


def test_a_learnt_sigma_costs_few_launches():
    names, settings = (
        ("FSSTN", "FSSTN, learnt sigma"),
        {"estimator": "pointwise", "gradient": "exact"},
    )
    for fixed, learnt in zip(*(counts_with(name, **settings)[:2] for name in names), strict=True):
        assert learnt.launches <= fixed.launches + 6


@pytest.mark.parametrize("name", ["FSSTN", "presets.speech"])
def test_a_large_batch_takes_few_blocks_and_bounded_memory(name):
    there, back, size = calls.both_ways(calls.CASES[name][0], (256, 160_000))
    assert calls.without_gradient(calls.CASES[name][0], (256, 160_000)).launches < 25
    assert name != "FSSTN" or max(there.peak - size, back.peak) < 2e9


def test_inference_finishes_a_feature_layer_in_two_launches():
    plain, whole = (calls.without_gradient(*calls.CASES[k]) for k in ("MelFSST", "presets.speech"))
    assert whole.copies == 0 and whole.launches <= min(plain.launches + 3, 10)


def test_a_wrong_floor_is_caught(unchecked, monkeypatch):
    x, settings = noise(60), {"channels": ["spectrogram"], "n_fft": 16, "floor": "noise"}
    monkeypatch.setitem(expression.FORMS, "log", "1.01 * tl.log({0})")
    with pytest.warns(RuntimeWarning, match="differs from plain torch"):
        close(FSSTFeatures(**settings)(x), FSSTFeatures(**settings, backend="torch")(x), 1e-9)


def test_few_items_have_their_ridges_found_on_the_cpu(monkeypatch):
    monkeypatch.setitem(backends._BY_DEVICE, "meta", "triton")
    few, many = (torch.empty(items, 4000, 257, device="meta") for items in (1, 64))
    assert [paths.search_device(size, 1, 0).type for size in (few, many)] == ["cpu", "meta"]


def test_clearing_round_a_ridge_is_the_same_on_every_device():
    cost = -(torch.rand(200, 40).cumsum(1).sin() ** 2 + paths.FLOOR).log()
    low = torch.randint(40, (200,))
    edges, sparse = torch.stack([low, (low + 3).clamp(max=39)]), cost.clone()
    paths._clear(sparse, edges)
    paths._clear_everywhere(cost, edges)
    assert torch.equal(cost, sparse)


def test_with_tf32_on_the_ends_are_predicted_in_float64():
    from torch._subclasses.fake_tensor import FakeTensorMode

    def product(a):
        seen.append(a.dtype)
        return a

    seen = []
    for allowed in (True, False):
        torch.backends.cuda.matmul.allow_tf32 = allowed  # The last is the default.
        with FakeTensorMode():
            out = devices.in_full(product, torch.empty(3, dtype=torch.complex64, device="cuda"))
        assert out.dtype == torch.complex64
    assert seen == [torch.complex128, torch.complex64]


@pytest.fixture
def unchecked(tmp_path, monkeypatch):
    """No kernel is built or judged yet, and "auto" takes Triton."""
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(self_test, "_mismatches", {})
    monkeypatch.setitem(backends._BY_DEVICE, "cpu", "triton")
    monkeypatch.setitem(backends._usable, "triton", True)
    caches = printers.build_kernels, channels.build_kernels
    for each in caches:
        each.cache_clear()
    with on("cuda" if torch.cuda.is_available() else "cpu"):
        yield tmp_path
    for each in caches:
        each.cache_clear()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_a_planted_fault_is_caught(direction, dtype, unchecked, monkeypatch):
    x, expected = noise(60, dtype=dtype), FSSTN(2, n_fft=16, backend="torch")
    if direction == "backward":
        FSSTN(2, n_fft=16)(x)
    monkeypatch.setitem(expression.FORMS, "reciprocal", "1.02 / {0}")
    with pytest.raises(RuntimeError, match="backend='triton' cannot run: a kernel differs"):
        output_and_gradients(FSSTN(2, n_fft=16, backend="triton"), x)
    with pytest.warns(RuntimeWarning, match="differs from plain torch.*going on in plain torch"):
        found = output_and_gradients(FSSTN(2, n_fft=16), x)
    for ours, wanted in zip(found, output_and_gradients(expected, x), strict=True):
        close(ours, wanted, 1e-4)
    assert any("differs" in file.read_text() for file in unchecked.rglob("*.self_test"))


def test_a_wrong_ridge_search_is_caught(unchecked, monkeypatch):
    from torch_hosst.kernels.gpu import path

    plane, rows = torch.rand(64, 9, 5), torch.arange(9.0)
    monkeypatch.setattr(path, "cheapest_paths", lambda *given: given[-1].fill_(1))
    monkeypatch.setattr(paths, "_CPU_CELL", 1)
    with pytest.warns(RuntimeWarning, match="differs from plain torch.*on the CPU"):
        assert extract_ridges(plane, rows).std() > 1


def test_the_check_runs_once_and_disturbs_nothing(unchecked, monkeypatch):
    layer, x = FSSTN(2, n_fft=16, learn_sigma=True, backend="triton"), torch.randn(60)
    state = torch.get_rng_state()
    with torch.autocast(x.device.type), torch.inference_mode():
        first = torch.compile(layer, backend="aot_eager", fullgraph=True)(x)
    assert torch.equal(state, torch.get_rng_state())
    assert [file.read_text() for file in unchecked.rglob("*.self_test")] == ["agrees"]
    monkeypatch.setattr(self_test, "_mismatches", {})  # as in a new process
    monkeypatch.setattr(self_test, "ThreadPoolExecutor", None)
    close(torch.compile(layer, backend="aot_eager")(x), first, 1e-3)


def test_the_counter_with_values_sees_launches_copies_and_waits():
    def call(x):
        host = torch.arange(3, device="cpu") * 2
        scaled = x * host.to(x.device) + torch.ones(3, device=x.device)
        return scaled.cpu() + 1 if scaled.sum() > 0 and not x.is_cpu else None

    counts = with_values(call, torch.ones(3))
    assert (counts.launches, counts.copies, counts.waits) == (5, 1, 2)


@pytest.mark.parametrize("make", [augment.TimeStretch, augment.PitchShift])
def test_stretching_waits_no_more_for_more_items(make):
    few, many = (with_values(make(8000, sigma=0.02), torch.randn(n, 600)) for n in (4, 16))
    assert 0 < many.waits <= few.waits
