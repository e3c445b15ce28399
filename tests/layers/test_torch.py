"""The layers go wherever torch goes."""

import copy
import dataclasses
import io
import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Dataset

from tests.support.helpers import close, noise, output_and_gradients
from torch_hosst import FSSTN, FSSTFeatures, FSSTSpectrogram, MelFSST
from torch_hosst._checks import cgroup_limits
from torch_hosst.functional.statement.coefficient import KINDS, Plane


@pytest.mark.filterwarnings("ignore:Torchinductor does not support")
@pytest.mark.slow
def test_compile_fullgraph_with_inductor(device):
    layer, x = FSSTN(n_fft=32, learn_sigma=True, gradient="stable").double(), noise(2, 200)
    compiled = output_and_gradients(torch.compile(layer, fullgraph=True), x)
    for actual, expected in zip(compiled, output_and_gradients(layer, x), strict=True):
        close(actual, expected, 1e-7)


@pytest.mark.parametrize("make", [FSSTN, FSSTFeatures, FSSTSpectrogram])
@pytest.mark.slow
def test_every_path_is_one_graph(make, backend):
    torch.compiler.reset()
    layer, x = make(order=2, n_fft=32, learn_sigma=True, backend=backend).double(), noise(2, 200)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for actual, expected in zip(
        *(output_and_gradients(f, x) for f in (compiled, layer)), strict=True
    ):
        close(actual, expected, 1e-8)
    with torch.no_grad():
        close(compiled(x, torch.tensor([200, 90])), layer(x, torch.tensor([200, 90])), 1e-8)


def test_one_graph_under_a_default_device():
    """There torch cannot trace `Tensor.unflatten`, so the source calls `torch.unflatten`."""
    torch.compiler.reset()
    layer, x = FSSTFeatures(order=2, n_fft=32).double(), noise(2, 200)
    with torch.device("cpu"):
        close(torch.compile(layer, fullgraph=True, backend="eager")(x), layer(x), 1e-8)


@pytest.mark.parametrize("make", [FSSTN, FSSTSpectrogram])
@pytest.mark.slow
def test_export_with_dynamic_batch_and_length(make, backend):
    layer = make(order=2, n_fft=32, backend=backend)
    sizes = {0: torch.export.Dim("batch"), 1: torch.export.Dim.DYNAMIC}
    program, stored = (
        torch.export.export(layer, (noise(2, 200),), dynamic_shapes=(sizes,)),
        io.BytesIO(),
    )
    torch.export.save(program, stored)
    x = noise(5, 333)
    close(torch.export.load(stored).module()(x), layer(x), 1e-9)


@pytest.mark.slow
def test_opcheck(device):
    layer, signal = FSSTN(2, n_fft=16), noise(2, 60, 1).requires_grad_()
    windows = layer.window(signal)[0].clone().requires_grad_()
    arguments = (signal, windows, noise(()).abs(), layer.bank.nodes(signal), layer.spec.key, "auto")
    gradient = noise(2, 12, 18).requires_grad_()
    for report in (
        torch.library.opcheck(torch.ops.torch_hosst.planes.default, arguments),
        torch.library.opcheck(
            torch.ops.torch_hosst.planes_backward.default, (gradient, *arguments, True)
        ),
    ):
        assert set(report.values()) == {"SUCCESS"}


@pytest.mark.parametrize("kind", [kind for kind in KINDS if " " not in kind or " 0" in kind])
def test_every_kind_of_plane_has_the_strides_that_the_compiler_expects(kind):
    for order, estimator in ((KINDS[kind].terms, "pooled"), (0, "pointwise"), (1, "pointwise")):
        if estimator == "pointwise" and kind not in ("energy", "complex"):
            continue
        spec = FSSTN(n_fft=16, estimator=estimator).spec
        spec = dataclasses.replace(spec, planes=(Plane(kind, order),))
        tensors = noise(2, 12, spec.columns), noise(2, 60, 1), noise(spec.layout.size, 16)
        arguments = (*tensors, noise(()).abs(), noise(11), spec.key, "auto", True)
        operator = torch.ops.torch_hosst.planes_backward.default
        report = torch.library.opcheck(operator, arguments, test_utils="test_faketensor")
        assert set(report.values()) == {"SUCCESS"}


@pytest.mark.slow
def test_compiled_backward_with_two_windows(device):
    layer, x = FSSTSpectrogram(32, order=1, learn_sigma=True).double(), noise(2, 200)
    results = (output_and_gradients(f, x) for f in (torch.compile(layer), layer))
    for actual, expected in zip(*results, strict=True):
        close(actual, expected, 1e-7)


@pytest.mark.slow
def test_a_second_layer_with_another_learnt_window_compiles():
    torch.compiler.reset()
    for n_fft in (32, 48):
        layer, x = FSSTN(1, n_fft=n_fft, learn_sigma=True).double(), noise(2, 200)
        compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
        results = (output_and_gradients(f, x) for f in (compiled, layer))
        for actual, expected in zip(*results, strict=True):
            close(actual, expected, 1e-8)


def test_casting_buffers_in_place_as_fsdp_does_spoils_nothing():
    layer, x = MelFSST(8000, n_fft=64, n_mels=8, norm="slaney"), torch.randn(300)
    expected = layer(x)
    for dtype in (torch.bfloat16, torch.float32):
        for buffer in layer.buffers():
            buffer.data = buffer.to(dtype)
        assert torch.equal(layer(x), expected)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_memory_guard_sees_a_jobs_limit(line, file, tmp_path):
    for name, text in (
        ("proc/self/cgroup", f"2:pids:/\n{line}\n"),
        (f"sys/fs/cgroup/{file}", "77\n"),
    ):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert list(cgroup_limits(tmp_path)) == [77]


def test_vmap_grad_and_jacrev(backend):
    layer, x = FSSTN(2, n_fft=16, learn_sigma=True, backend=backend).double(), noise(3, 40)
    parameters = dict(layer.named_parameters())
    close(torch.vmap(layer, in_dims=1)(x.T), layer(x), 1e-10)

    def loss(parameters, item):
        return torch.func.functional_call(layer, parameters, item).abs().square().sum()

    by_sigma, by_signal = torch.vmap(torch.func.grad(loss, (0, 1)), (None, 0))(parameters, x)
    for k, item in enumerate(x.clone()):
        expected = torch.autograd.grad(
            loss(parameters, item.requires_grad_()), [item, *layer.parameters()]
        )
        close(by_signal[k], expected[0], 1e-9)
        close(by_sigma["analyser.window.sigma_logit"][k], expected[1], 1e-9)

    # A column's sum is one sample, so this Jacobian picks every fourth.
    fixed = FSSTN(2, n_fft=16, backend=backend)
    jacobian = torch.func.jacrev(lambda y: fixed(y).sum(0).real[:10])(x[0])
    close(jacobian, torch.eye(40).double()[::4], 1e-8)


def test_vmap_over_an_ensemble_of_widths(backend):
    layers = [
        FSSTN(2, n_fft=32, sigma=s, learn_sigma=True, backend=backend).double() for s in (4, 6)
    ]
    logits, x = torch.stack([layer.window.sigma_logit for layer in layers]), noise(80)
    out = torch.vmap(lambda v: torch.func.functional_call(layers[0], {"window.sigma_logit": v}, x))(
        logits
    )
    close(out, torch.stack([layer(x) for layer in layers]), 1e-9)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant, backend):
    layer, x = FSSTFeatures(n_fft=32, backend=backend), noise(200).requires_grad_()
    checkpoint(layer, x, use_reentrant=reentrant).sum().backward()
    close(x.grad, torch.autograd.grad(layer(x).sum(), x)[0], 1e-10)


@pytest.mark.parametrize("window", ["gaussian", "hann"])
@pytest.mark.parametrize("learn_sigma", [False, True])
def test_inference_mode_and_then_training(window, learn_sigma, backend):
    settings = {"n_fft": 32, "window": window, "backend": backend, "learn_sigma": learn_sigma}
    layer, x = FSSTN(2, **settings), noise(200)
    with torch.inference_mode():
        inferred = layer(x)
        if not learn_sigma:
            layer = FSSTN(2, **settings).double()
    out, gradient, *_ = output_and_gradients(layer, x)
    close(out, inferred.clone(), 1e-9)
    assert gradient.abs().max() > 0


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_autocast_and_half_precision_compute_in_float32(half, backend, deterministic):
    layer, x = FSSTFeatures(n_fft=64, backend=backend), torch.randn(300).to(half)
    expected = layer(x.float())
    with torch.autocast(x.device.type, half):
        assert torch.equal(layer(x.float()), expected)
    assert torch.equal(layer(x), expected)
    assert torch.equal(layer.to(half)(x), expected)
    assert torch.equal(layer.float()(x.float()), expected)


def test_moves_and_copies(backend, deterministic):
    layer, x = FSSTN(n_fft=64, window="kaiser", sample_rate=3, backend=backend), noise(2, 300)
    expected = layer(x)
    assert not layer.state_dict()
    on_meta = copy.deepcopy(layer).to("meta")
    assert on_meta(x.to("meta")).shape == expected.shape
    for other in (
        on_meta.to_empty(device=x.device),
        pickle.loads(pickle.dumps(layer)),
        torch.nn.DataParallel(layer),
        copy.deepcopy(layer).double(),
    ):
        close(other(x).to(x.device), expected, 1e-9)
    assert (layer.frequencies.dtype, layer.double().frequencies.dtype) == (
        torch.float32,
        torch.float64,
    )
    with torch.device("meta"):
        built = FSSTN(n_fft=64, window="kaiser", sample_rate=3, backend=backend)
    close(built.to_empty(device=x.device)(x), expected, 1e-9)


def test_a_learnt_sigma_is_the_whole_state():
    trained, fresh = (FSSTN(sigma=sigma, learn_sigma=True) for sigma in (30, 90))
    assert list(trained.state_dict()) == ["analyser.window.sigma_logit"]
    fresh.load_state_dict(trained.state_dict())
    assert fresh.sigma.item() == pytest.approx(30)


def test_deterministic_outputs_and_gradients(backend, deterministic, two_threads):
    layer, x = FSSTN(n_fft=128, learn_sigma=True, backend=backend), torch.randn(4, 9000)
    assert all(map(torch.equal, output_and_gradients(layer, x), output_and_gradients(layer, x)))


class Planes(Dataset):
    def __init__(self):
        self.fsst, self.x = FSSTN(n_fft=128), torch.randn(2, 60000)

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.fsst(self.x[index])


@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.slow
def test_dataloader_workers_after_use_in_the_parent(start, two_threads):
    planes = Planes()
    expected = planes.fsst(planes.x)
    loader = DataLoader(planes, 2, num_workers=1, multiprocessing_context=start, timeout=200)
    assert torch.equal(next(iter(loader)), expected)
    assert torch.get_num_threads() == 2
