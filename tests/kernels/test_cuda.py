"""Every public name on CUDA, beside the CPU.

Without a GPU these tests are rehearsed: the Triton kernels run in the interpreter, on CPU tensors.
"""

import contextlib
from unittest import mock

import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.support.helpers import summed_error
from tests.support.public import CASES, LAYERS, NAMES, TAKE_NO_SIGNAL, batch
from torch_hosst import FSSTN, presets
from torch_hosst.functional import devices
from torch_hosst.kernels import backends

driver = pytest.importorskip("torch_hosst.kernels.gpu.driver", reason="needs Triton")
checked = pytest.importorskip("torch_hosst.kernels.gpu.self_test.cases")
launching = pytest.importorskip("torch_hosst.kernels.gpu.launching")

HAS_GPU = torch.cuda.is_available()
DEVICE = "cuda" if HAS_GPU else "cpu"
needs_gpu = pytest.mark.skipif(not HAS_GPU, reason="needs a CUDA device")
pytestmark = [
    pytest.mark.cuda,
    pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning"),
]
FUSED = ["FSSTN", "FSSTN, pooled", "FSSTN, learnt sigma", "WSSTN", "speech"]
UNFUSED = ["ReassignedSpectrogram", "STFTBank, ModulationOperators, SynchroSqueeze"]


@contextlib.contextmanager
def with_triton():
    """Gives the mock that sees each launch."""
    with contextlib.ExitStack() as stack:
        if not HAS_GPU:
            stack.enter_context(mock.patch.dict(backends._BY_DEVICE, cpu="triton"))
            stack.enter_context(mock.patch.object(checked, "require_agreement"))
            stack.enter_context(mock.patch.object(launching, "THREADS", 2**13))
        yield stack.enter_context(mock.patch.object(launching, "launch", wraps=launching.launch))


def outputs(result):
    return [each for each in tree_leaves(result) if torch.is_tensor(each)]


def results(layer, x, lengths):
    """The outputs, and the gradients of a fixed projection of them by `x` and the parameters."""
    x = x.detach().requires_grad_()
    found = outputs(layer(x, lengths))
    varying = [each for each in found if each.requires_grad]
    steps = [torch.arange(each.numel(), device=each.device).view(each.shape) for each in varying]
    weights = [(k % 7 - 3).to(each.dtype) for k, each in zip(steps, varying, strict=True)]
    gradients = torch.autograd.grad(varying, [x, *layer.parameters()], weights)
    return [each.detach() for each in (*found, *gradients)]


def agree(found, expected, tolerance):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.device.type == DEVICE and ours.dtype == theirs.dtype
        assert summed_error(ours, theirs) <= tolerance


def on_device(name, dtype=torch.float64):
    x, lengths = batch(dtype)
    return CASES[name]().to(DEVICE, dtype), x.to(DEVICE), lengths.to(DEVICE)


def test_every_public_name_has_a_case():
    assert {word for name in CASES for word in name.split(", ")} | TAKE_NO_SIGNAL >= NAMES


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_outputs_and_gradients_are_the_cpus(name):
    layer, x, lengths = on_device(name)
    with with_triton() as launch:
        found = results(layer, x, lengths)
    assert launch.called or name not in LAYERS or name in UNFUSED
    agree(found, results(CASES[name]().double(), x.cpu(), lengths.cpu()), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES if HAS_GPU else FUSED)
def test_inference_in_float32_errs_no_more_than_plain_torch(name):
    layer, x, lengths = on_device(name, torch.float32)
    with torch.no_grad():
        with with_triton():
            found = outputs(layer(x, lengths.cpu()))  # Loaders often leave lengths on the host.
        truth = outputs(CASES[name]().double()(x.cpu().double(), lengths.cpu()))
        with mock.patch.dict(backends._usable, numba=False):
            plain = outputs(CASES[name]()(x.cpu(), lengths.cpu()))
    for ours, theirs, exact in zip(found, plain, truth, strict=True):
        assert summed_error(ours, exact) <= 10 * summed_error(theirs, exact) + 1e-4


@pytest.mark.parametrize("name", FUSED if HAS_GPU else ["FSSTN, pooled"])
def test_a_batch_of_several_blocks(name, monkeypatch):
    layer, x, lengths = on_device(name)
    with with_triton() as launch:
        expected, whole = results(layer, x, lengths), launch.call_count
        monkeypatch.setattr(driver, "BLOCK_BYTES", 2**16)
        agree(results(layer, x, lengths), expected, 1e-8)
    assert launch.call_count > 2 * whole


@needs_gpu
@pytest.mark.parametrize("make", [FSSTN, lambda: presets.speech(16000)])
def test_a_batch_that_fills_the_device(make):
    layer, x = make().cuda(), torch.randn(256, 160_000, device="cuda")
    torch.cuda.reset_peak_memory_stats()
    before, out = torch.cuda.memory_allocated(), layer(x)
    assert torch.cuda.max_memory_allocated() - before - out.nbytes < 2e9
    assert summed_error(out[::85], make()(x[::85].cpu())) < 1e-2


@pytest.mark.parametrize("name", LAYERS if HAS_GPU else ["speech"])
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16], ids=str)
def test_autocast_changes_nothing(name, half):
    layer, x, lengths = on_device(name, torch.float32)
    with with_triton(), torch.no_grad():
        expected = outputs(layer(x, lengths))
        with torch.autocast(DEVICE, half):
            agree(outputs(layer(x, lengths)), expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", FUSED if HAS_GPU else ["speech"])
def test_torch_compile(name):
    layer, x, lengths = on_device(name)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="inductor" if HAS_GPU else "aot_eager")
    with with_triton():
        agree(results(compiled, x, lengths), results(layer, x, lengths), 1e-6)


@needs_gpu
@pytest.mark.parametrize("name", FUSED)
def test_a_side_stream_and_no_wait_for_the_device(name):
    layer, x, _ = on_device(name)
    expected, stream = results(layer, x, None), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    torch.cuda.set_sync_debug_mode("error")
    try:
        with torch.cuda.stream(stream):
            late = torch.zeros_like(x)
            torch.cuda._sleep(10**8)  # A kernel on any other stream would read the zeros.
            found = results(layer, late.copy_(x), None)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    stream.synchronize()
    agree(found, expected, 1e-8)


@needs_gpu
@pytest.mark.parametrize("name", [*FUSED, "FSSTN, adaptive", "TSSTN", "Pitch"])
def test_a_captured_graph_serves_new_input(name):
    layer, x, _ = on_device(name)
    graph = torch.cuda.CUDAGraph()
    with torch.no_grad():
        layer(x, None)
        with torch.cuda.graph(graph):
            out = layer(x, None)
        devices._held.cache_clear()
        litter = [torch.full((8,), torch.nan, device="cuda") for _ in range(1000)]
        x.copy_(x.flip(0))
        graph.replay()
        del litter
        agree([out], [layer(x, None)], 1e-8)


@needs_gpu
def test_a_graphed_training_step():
    layer, x, _ = on_device("FSSTN, learnt sigma")
    expected = results(layer, x, None)
    graphed = torch.cuda.make_graphed_callables(layer, (x.flip(0).requires_grad_(),))
    graphed.forward = lambda x, _, replay=graphed.forward: replay(x)
    agree(results(graphed, x, None), expected, 1e-8)
