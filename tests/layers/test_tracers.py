"""Every kind of layer under torch's tracers and wrappers."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

import torch_hosst as th
from tests.support.helpers import close

LAYERS = {
    "FSSTN": lambda **more: th.FSSTN(2, n_fft=32, **more),
    "TSSTN": lambda **more: th.TSSTN(2, n_fft=32, **more),
    "speech": lambda **more: th.presets.speech(8000, **more),
    "WSSTN": lambda: th.WSSTN(2, hop_length=16, f_min=0.05),
    "adaptive": lambda: th.FSSTN(2, sigma="adaptive", n_fft=128),
    "reassigned": lambda: th.ReassignedSpectrogram(n_fft=32),
    "steps": lambda: torch.nn.Sequential(
        th.STFTBank(n_fft=32), th.ModulationOperators(), th.SynchroSqueeze()
    ),
}
TRACERS = {
    "make_fx": lambda layer, x: make_fx(lambda x: layer(x))(x),
    "pre_dispatch": lambda layer, x: make_fx(lambda x: layer(x), pre_dispatch=True)(x),
}
if hasattr(torch.jit, "trace"):  # torch 2.16 has none.
    TRACERS["jit"] = lambda layer, x: torch.jit.trace(layer, x, check_trace=False)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("name", LAYERS)
def test_a_trace_holds_no_values_and_no_result(name, tracer):
    layer, (x, y) = LAYERS[name]().double(), torch.randn(2, 2, 600, dtype=torch.float64)
    traced = TRACERS[tracer](layer, x)
    found = traced(y + 3)
    traced(x)
    close(found, layer(y + 3), 1e-6)


@pytest.mark.parametrize("name", LAYERS)
def test_fake_tensors_give_the_shape_and_leave_nothing_behind(name):
    layer, x = LAYERS[name](), torch.randn(2, 600)
    with FakeTensorMode(allow_non_fake_inputs=True):
        shape = layer(torch.randn(2, 600)).shape
    assert layer(x).shape == shape and torch.equal(layer(x), LAYERS[name]()(x))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FSSTN", "TSSTN", "speech"])
def test_a_learnt_sigma_with_lengths_compiles_twice(name):
    from torch._dynamo.testing import CompileCounter

    torch.compiler.reset()
    layer = torch.compile(LAYERS[name](learn_sigma=True), backend=(seen := CompileCounter()))
    for n in range(600, 1400, 77):
        layer(torch.randn(2, n), torch.tensor([n, n // 2]))
    assert 0 < seen.frame_count <= 2


@pytest.mark.slow
def test_fsdp_shards_a_learnt_sigma():
    from torch import distributed
    from torch.distributed.fsdp import fully_shard

    plain, sharded = (th.FSSTFeatures(n_fft=32, learn_sigma=True) for _ in range(2))
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        fully_shard(sharded, mesh=distributed.init_device_mesh("cpu", (1,)))
        x = torch.randn(2, 300)
        for layer in (plain, sharded):
            layer(x).sum().backward()
        close(next(sharded.parameters()).grad.full_tensor(), next(plain.parameters()).grad, 1e-5)
    finally:
        distributed.destroy_process_group()
