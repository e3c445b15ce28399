"""The fused CPU path against plain torch, and the choice among back ends."""

import dataclasses
import functools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.support.helpers import (
    KERNEL_CASES,
    ROOT,
    agree_with_plain_torch,
    close,
    noise,
    on,
    output_and_gradients,
    with_planes,
)
from torch_hosst import FSSTN, FSSTSpectrogram, reconstruct_modes
from torch_hosst.cli import check, main
from torch_hosst.functional import Framing, log_grid
from torch_hosst.functional.estimators.hankel import power
from torch_hosst.functional.estimators.pointwise import Estimate
from torch_hosst.functional.statement.coefficient import (
    ESTIMATORS,
    KINDS,
    Estimator,
    Kind,
    Plane,
    squash,
)
from torch_hosst.functional.statement.operands import Taps
from torch_hosst.kernels import backends, jit, machine, plain, threads
from torch_hosst.kernels.cpu import driver, job, lanes, native, path
from torch_hosst.metrics import output_snr
from torch_hosst.signals import paper_signal


@pytest.mark.parametrize("name", KERNEL_CASES)
def test_numba_agrees_in_output_and_gradients(name):
    agree_with_plain_torch(KERNEL_CASES[name], "numba", 301)


@pytest.mark.parametrize("n_fft", [4, 5, 6, 7, 12, 25, 45, 49, 97, 128, 400, 441, 1021, 2048])
@pytest.mark.parametrize("onesided", [True, False])
def test_every_kind_of_fft_size(n_fft, onesided):
    settings = {"order": 1, "n_fft": n_fft, "onesided": onesided, "learn_sigma": True}
    agree_with_plain_torch((FSSTN, settings), "numba", 2 * n_fft + 3)


@pytest.mark.parametrize("onesided", [True, False])
@pytest.mark.parametrize(
    "grid",
    [[0.1, 0.3], log_grid(1e-4, 0.5, 700), torch.linspace(-3, 3, 90), torch.arange(65) / 128],
    ids=["two rows", "many rows to a bin", "wider than the band", "on the guide's edges"],
)
def test_every_kind_of_grid(grid, onesided):
    settings = {"order": 2, "n_fft": 32, "grid": grid, "onesided": onesided}
    agree_with_plain_torch((FSSTN, settings), "numba", 301)


@pytest.mark.slow
def test_a_processor_with_other_vectors(tmp_path):
    fsst, x = FSSTN(2, n_fft=320, grid=log_grid(0.01, 0.5, 50)), noise(3, 2000)
    torch.save((fsst, x), tmp_path / "job.pt")
    code = (
        "import torch\n"
        "fsst, x = torch.load('job.pt', weights_only=False)\n"
        "fsst.backend = 'numba'\n"
        "torch.save(fsst(x), 'out.pt')"
    )
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    close(torch.load(tmp_path / "out.pt"), fsst(x), 1e-9)


@pytest.mark.parametrize("order", range(1, 9))
def test_float32_kernels_round_no_worse_than_plain_torch(order):
    x = paper_signal().signal.real
    settings = {"n_fft": 256, "hop_length": 8, "sample_rate": 1024, "sigma": 0.04}
    fused, plain_layer = (FSSTN(order, backend=name, **settings) for name in ("numba", "torch"))
    assert fused(x.float()).dtype == torch.complex64
    errors = [(layer(x.float()) - plain_layer(x)).abs().sum() for layer in (fused, plain_layer)]
    assert errors[0] < 2 * errors[1]


@pytest.mark.parametrize("order", [4, 6, 8])
def test_float32_recovers_a_mode(order, backend):
    truth = paper_signal()
    fsst = FSSTN(
        order,
        n_fft=1024,
        hop_length=8,
        sample_rate=1024,
        sigma=0.05,
        onesided=False,
        backend=backend,
    )
    tfr = fsst(truth.signal.to(torch.complex64))[:, 16:112]
    mode = reconstruct_modes(tfr, fsst.frequencies, truth.frequency[:1, 128:896:8], 8)
    assert output_snr(truth.modes[0, 128:896:8], mode[0]) > (50 if order < 8 else 35)


def test_plain_torch_in_blocks_equals_the_whole(monkeypatch):
    fsst, x = FSSTN(2, n_fft=32, backend="torch"), noise(2, 500)
    whole = fsst(x)
    monkeypatch.setattr(plain, "_BLOCK", 250)
    close(fsst(x), whole, 1e-10)


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_change_no_bit(openmp, two_threads, monkeypatch):
    if not openmp:
        monkeypatch.setattr(threads, "_torch_openmp", lambda: None)
    fsst, x = FSSTN(n_fft=128, hop_length=5, learn_sigma=True), torch.randn(3, 9000)
    threaded = output_and_gradients(fsst, x)
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    assert all(map(torch.equal, threaded, output_and_gradients(fsst, x)))


@pytest.mark.parametrize("length", [1, 300, 5000])
def test_more_threads_than_there_is_work_for(length, two_threads):
    fsst, x = FSSTN(2, n_fft=32, estimator="pooled"), noise(length)
    torch.set_num_threads(7)
    crowded = fsst(x)
    torch.set_num_threads(1)
    assert torch.equal(crowded, fsst(x))


@pytest.mark.parametrize("n_fft", [40, 46, 57, 64])
@pytest.mark.parametrize("sigma", [2, 3])
def test_pools_at_a_stride_reach_the_last_bin(n_fft, sigma):
    settings = {"order": 2, "n_fft": n_fft, "sigma": sigma, "learn_sigma": True}
    agree_with_plain_torch((FSSTN, settings | {"estimator": "pooled"}), "numba", 150)


def test_gradient_across_task_borders():
    settings = {"order": 2, "n_fft": 256, "hop_length": 7, "learn_sigma": True}
    agree_with_plain_torch((FSSTN, settings), "numba", 3000)


def test_an_error_in_a_task_reaches_the_caller(two_threads):
    with pytest.raises(ZeroDivisionError):
        threads.run_tasks(lambda: lambda task: 1 / task, [3, 2, 0, 1])


def test_calls_from_several_threads(two_threads):
    fsst, inputs = FSSTN(n_fft=128), torch.randn(8, 40000)
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(fsst, inputs))), fsst(inputs))


def test_auto_takes_the_fused_path(monkeypatch):
    monkeypatch.setattr(plain, "forward", None)
    assert FSSTN()(torch.randn(600)).shape == (257, 5)
    assert backends.choose("auto", torch.device("mps")) == "torch"
    monkeypatch.setitem(backends._usable, "triton", True)
    assert backends.choose("auto", torch.device("cuda")) == "triton"
    monkeypatch.setitem(backends._usable, "triton", False)
    assert backends.choose("auto", torch.device("cuda")) == "torch"


@pytest.mark.parametrize("fails_from", [False, True], ids=["forward", "backward"])
def test_a_broken_kernel_warns_once_under_auto_and_raises_by_name(fails_from, monkeypatch):
    build = job.build_stage

    @backends.building()
    def broken(task, dtype):
        if task.backward >= fails_from:
            raise OSError("no compiler")
        return build(task, dtype)

    monkeypatch.setattr(job, "build_stage", broken)
    monkeypatch.setitem(backends._usable, "numba", True)
    x = noise(200)
    with pytest.raises(RuntimeError, match=r"backend='numba' cannot run.*no compiler"):
        output_and_gradients(FSSTN(2, n_fft=32, backend="numba"), x)
    with pytest.warns(RuntimeWarning, match="going on in plain torch") as warned:
        results = [output_and_gradients(FSSTN(2, n_fft=32), x) for _ in range(2)]
    assert len(warned) == 1
    close(results[0][1], output_and_gradients(FSSTN(2, n_fft=32, backend="torch"), x)[1], 1e-9)


def test_a_passing_error_leaves_the_kernels_on(monkeypatch):
    def short_of_memory(*_):
        raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="cuFFT"):
        patch.setattr(driver, "planned", short_of_memory)
        FSSTN()(torch.randn(600))
    assert backends.choose("auto", torch.device("cpu")) == "numba"


def nothing():
    pass


def test_processors_that_share_a_cache_share_no_file(monkeypatch):
    def names():
        return jit.compile_cached(nothing, "void()").py_func.__qualname__

    first = names()
    monkeypatch.setattr(machine, "processor", lambda: ("other", "+avx512f"))
    second = names()
    monkeypatch.setattr(jit.numba, "__version__", "99")
    assert len({first, second, names()}) == 3


def test_tasks_run_inline_once_the_pool_takes_no_more(two_threads, monkeypatch):
    closed, done = ThreadPoolExecutor(), []
    closed.shutdown()
    monkeypatch.setattr(threads, "_torch_openmp", lambda: None)
    monkeypatch.setattr(threads, "_executor", lambda _: closed)
    threads.run_tasks(lambda: done.append, range(5))
    assert done == list(range(5))


@pytest.mark.parametrize("name", ["numba", "triton"])
@pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
def test_a_new_plane_and_a_new_estimator_need_no_edit_to_a_back_end(name, monkeypatch):
    def decay(here, order):
        return [here.value.real.abs() * squash(here.estimate(order).z[0].real)]

    def smoothed(context, order, general, terms):
        v, d = context.stfts
        z = (
            context.pool(v.conj() * d, context.bins_per_radian * 0.3, Taps(0))
            * context.pool(power(v), context.bins_per_radian * 0.3, Taps(0)).reciprocal()
        )
        return Estimate([z], None)

    monkeypatch.setitem(KINDS, "decay", Kind(decay, moves=True))
    monkeypatch.setitem(ESTIMATORS, "smoothed", Estimator(smoothed, lambda *_: (1, 1), True, False))

    def make(backend):
        layer = FSSTSpectrogram(
            32, order=1, estimator="smoothed", learn_sigma=True, backend=backend
        )
        return with_planes(layer, Plane("decay", 1))

    with on("cuda" if name == "triton" and torch.cuda.is_available() else "cpu"):
        agree_with_plain_torch((make, {}), name, 91)


def test_a_named_backend_refuses_the_wrong_device(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="needs CUDA tensors"):
        FSSTN(backend="triton")(torch.randn(600))


def test_the_operator_refuses_tensors_that_do_not_match_its_spec():
    fsst, signal = FSSTN(n_fft=32), torch.randn(1, 100, 1)
    windows, unit, nodes = fsst.window(signal)[0], torch.tensor(1.0), fsst.bank.nodes(signal)
    with pytest.raises(ValueError, match="do not match"):
        torch.ops.torch_hosst.planes(signal, windows[:3], unit, nodes, fsst.spec.key, "numba")


@pytest.mark.slow
def test_kernels_compile_with_nowhere_to_cache(tmp_path):
    # Permissions do not stop root, but a file where a folder must go stops anyone.
    shutil.copytree(
        ROOT / "torch_hosst", tmp_path / "torch_hosst", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [tmp_path / "torch_hosst", *(tmp_path / "torch_hosst").glob("**/")]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    code = (
        "import sys, torch, torch_hosst\n"
        "lazy = {'numba', 'matplotlib', 'soundfile', 'torchaudio', 'lightning', 'scipy'}\n"
        "assert not lazy & set(sys.modules) and torch_hosst.__file__.startswith(sys.argv[1])\n"
        "print(torch_hosst.FSSTN(backend='numba')(torch.ones(2000))[0, 8].real.round(decimals=3))"
    )
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    command = [sys.executable, "-c", code, str(tmp_path)]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout == "tensor(1.)\n", done.stderr


@pytest.mark.parametrize("pad_mode", ["constant", "reflect", "replicate", "circular"])
@pytest.mark.parametrize("length", [1, 5, 300])
@pytest.mark.parametrize("name", ["complex, odd", "order 2", "wavelets"])
def test_the_kernels_pad_as_plain_torch_does_without_a_copy(name, length, pad_mode, monkeypatch):
    make, settings = KERNEL_CASES[name]
    x = noise(3, length, dtype=torch.complex128 if "complex" in name else torch.float64)
    # A constant's estimates are rounding noise, so they are made but nothing moves by them.
    planes = (Plane("complex", 0), Plane("shift", settings["order"]))
    ours, theirs = (
        with_planes(make(**settings, pad_mode=pad_mode, backend=b), *planes).double()
        for b in ("numba", "torch")
    )
    for layer in (ours, theirs):
        layer.head.finish = lambda out, rows=layer.spec.rows.count: out[..., : 2 * rows]
    expected = output_and_gradients(theirs, x)
    monkeypatch.setattr(Framing, "pad", None)
    for actual, wanted in zip(output_and_gradients(ours, x)[:2], expected[:2], strict=True):
        assert torch.allclose(actual, wanted, atol=1e-10)


def test_a_terminal_hears_of_compiling_but_not_of_loading(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    cost, came_from, found = np.ones((1, 1), "f"), np.ones((1, 1), "i"), np.ones(1, int)
    for is_said in (True, False):
        jit.say_compiling.cache_clear()
        jit.compile_cached(path._straight_path, None)(cost, 1.0, 0.0, came_from, found)
        assert ("compiling kernels" in capsys.readouterr().err) == is_said


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_is_written_again(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path))
    jit.compile_cached(nothing, "void()")
    [file] = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:40])
    assert not jit.compile_cached(nothing, "void()").stats.cache_hits
    assert jit.compile_cached(nothing, "void()").stats.cache_hits


def test_no_block_of_a_cached_file_is_trusted_and_a_failed_write_leaves_none(tmp_path, monkeypatch):
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *_: (tmp_path / "no/room").read_bytes())
        jit.compile_cached(nothing, "void()")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    jit.compile_cached(nothing, "void()")
    [file] = tmp_path.rglob("*.nbc")
    held = file.read_bytes()
    file.write_bytes(held[:300] + bytes(1000) + held[1300:])
    assert not jit.compile_cached(nothing, "void()").stats.cache_hits


def test_a_damaged_kernel_is_compiled_again_and_a_sound_one_is_not(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    emitted, value = [], np.array([20], np.int64)

    def double(memory):
        emitted.append(memory.write(0, memory.read(0) * 2))

    for is_damaged in (True, False, False):
        function = native.compile_native(double, (lanes.WHOLE,), "double")
        job._ALONE(function.address)(value.ctypes.data)
        [file] = tmp_path.rglob("*.bin")
        file.write_bytes(file.read_bytes()[: -9 if is_damaged else None])
    assert (len(emitted), value[0]) == (2, 160)


def test_a_tile_beyond_32_bit_offsets_is_refused():
    spec = FSSTN(n_fft=16).spec
    spec = dataclasses.replace(spec, rows=spec.rows._replace(count=2**28))
    with pytest.raises(ValueError, match="the CPU kernels hold under"):
        job._Geometry(spec, np.dtype(np.float64))


def test_numpys_integers_may_have_32_bits(monkeypatch):
    """As on Windows before NumPy 2. A prime size squares its indices."""
    arange = np.arange
    monkeypatch.setattr(np, "arange", lambda *a, dtype=np.int32: arange(*a, dtype=dtype))
    agree_with_plain_torch((FSSTN, {"order": 1, "n_fft": 50021}), "numba", 9000)


def test_the_check_command_passes_and_can_fail(monkeypatch, capsys):
    monkeypatch.setattr(
        check, "_CASES", {"small": functools.partial(FSSTN, 2, n_fft=32, hop_length=500)}
    )
    assert main(["check", "--device=cpu", "--batch=1"]) == 0
    forward = plain.forward
    monkeypatch.setattr(plain, "forward", lambda *given: 1.001 * forward(*given))
    assert main(["check", "--device=cpu", "--batch=1"]) == 1
    assert "FAILED" in capsys.readouterr().out
    monkeypatch.setattr(plain, "forward", forward)
    fused = backends.fused

    def wrong_in_float32(backend, name, *given):
        out = fused(backend, name, *given)
        return 1.01 * out if name == "forward" and out.dtype == torch.float32 else out

    monkeypatch.setattr(backends, "fused", wrong_in_float32)
    assert main(["check", "--device=cpu", "--batch=1"]) == 1
