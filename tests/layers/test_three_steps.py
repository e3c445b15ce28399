"""The three steps chain to `FSSTN`, run in the kernels, and heed what a user changes."""

import dataclasses
import pickle

import pytest
import torch
from torch import nn

from tests.support.helpers import close, noise, on, output_and_gradients
from torch_hosst import FSSTN, ModulationOperators, ReassignedSpectrogram, STFTBank, SynchroSqueeze
from torch_hosst.functional import modulation_operators, synchrosqueeze
from torch_hosst.kernels import plain

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
FRAMES = {"n_fft": 32, "sample_rate": 7}
CASES = {
    "default": (4, {}, {}),
    "pointwise": (4, {"estimator": "pointwise"}, {}),
    "order 1": (1, {}, {"n_fft": 33}),
    "hann": (2, {}, {"window": "hann"}),
    "two-sided": (2, {}, {"onesided": False}),
    "learnt": (2, {"gradient": "stable"}, {"learn_sigma": True}),
    "learnt, pointwise": (2, {"estimator": "pointwise"}, {"learn_sigma": True}),
}
FIELDS = "phase_derivatives", "log_amplitude_derivatives", "group_delay", "defined", "coherence"


def chain(case="default", backend="auto", **rows):
    order, how, frames = CASES[case]
    return nn.Sequential(
        STFTBank(order, **FRAMES | frames, backend=backend),
        ModulationOperators(order, **how, backend=backend),
        SynchroSqueeze(**rows, backend=backend),
    ).double()


def agrees_with_fsstn(case, backend, length, **rows):
    order, how, frames = CASES[case]
    x, fused = noise(2, length), FSSTN(order, **FRAMES | frames, **how, **rows, backend="torch")
    both = (output_and_gradients(f, x) for f in (chain(case, backend, **rows), fused.double()))
    for ours, theirs in zip(*both, strict=True):
        close(ours, theirs, 1e-8)


@pytest.mark.parametrize("case", CASES)
def test_the_chain_is_fsstn_in_its_plane_and_its_gradients(case, backend):
    agrees_with_fsstn(case, backend, 300)


@pytest.mark.parametrize("binning", ["soft", "hard"])
def test_the_chain_on_a_grid(binning, backend):
    agrees_with_fsstn("default", backend, 300, grid=[0.3, 0.5, 1.4, 3.0], binning=binning)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["order 1", "two-sided", "learnt"])
def test_the_chain_in_triton(case):
    pytest.importorskip("triton")
    with on("cuda" if torch.cuda.is_available() else "cpu"):
        agrees_with_fsstn(case, "triton", 40)


def test_no_step_goes_through_plain_torch(monkeypatch):
    monkeypatch.setattr(plain, "compute_planes", None)
    steps = chain()
    assert all(each.isfinite().all() for each in output_and_gradients(steps, noise(2, 99)))
    assert steps[:2](noise(99)).chirp_rate.shape == (17, 13)


def test_the_stft_is_torchs_whatever_the_batch():
    x, layer = noise(7, 200), STFTBank(4, n_fft=32)
    window = torch.exp(-torch.pi * ((torch.arange(32).double() - 16) / 6.4) ** 2)
    expected = torch.stft(x, 32, 8, window=window, return_complex=True) / 32
    expected[:, 1::2] *= -1  # Our phase refers to the frame's centre.
    expected[:, 1:-1] *= 2
    close(layer(x).stft, expected, 1e-12)
    close(ModulationOperators()(layer(x)).stft, expected, 1e-12)


def test_changed_frequencies_count_in_every_bin(backend):
    steps = chain(backend=backend)
    local = steps[:2](noise(2, 99))
    hertz = 3.5 * torch.rand_like(local.frequency).requires_grad_()
    ours, theirs = (
        steps[2](local.replace(frequency=hertz)),
        synchrosqueeze(local.stft, hertz, steps[0].frequencies),
    )
    close(ours, theirs, 1e-12)
    weights = noise(*ours.shape, dtype=ours.dtype)
    close(*(torch.autograd.grad(each, hertz, weights)[0] for each in (ours, theirs)), 1e-12)
    energy = local.stft.abs().square()
    expected = synchrosqueeze(energy, hertz, steps[0].frequencies)
    close(steps[2](energy, hertz, local.bank), expected, 1e-12)
    close(steps[2](local.replace(frequency=hertz * torch.nan)), local.stft, 1e-12)


def test_a_changed_bank_counts(backend):
    steps, x, y = chain(backend=backend), noise(99), noise(99).flip(0)
    bank = steps[0](x)
    both = dataclasses.replace(bank, moments=(bank.moments + steps[0](y).moments).contiguous())
    close(steps[1:](both), steps(x + y), 1e-8)
    bank.moments.add_(steps[0](y).moments)
    close(steps[1:](bank), steps(x + y), 1e-8)


@pytest.mark.parametrize("case", ["default", "pointwise", "learnt"])
def test_every_field_and_its_gradient_is_plain_torchs(case):
    steps, x = chain(case), noise(2, 99).requires_grad_()
    ours = steps[:2](x)
    theirs = modulation_operators(steps[0](x), CASES[case][0], **CASES[case][1])
    for name in ("frequency", *FIELDS):
        if (wanted := getattr(theirs, name)) is None or name == "defined":
            assert getattr(ours, name) is wanted or ours.defined.equal(wanted)
            continue
        close(getattr(ours, name), wanted, 1e-8)
        inputs, weights = [x, *steps.parameters()], noise(*wanted.shape)
        found = (
            torch.autograd.grad(each, inputs, weights, retain_graph=True)
            for each in (getattr(ours, name), wanted)
        )
        for pair in zip(*found, strict=True):
            close(*pair, 1e-7)


def test_a_field_that_is_read_later_is_as_if_read_at_once():
    steps, x = chain()[:2], noise(99).requires_grad_()
    recorded = steps(x)
    with torch.no_grad():
        assert recorded.chirp_rate.requires_grad
        local, other, edited = steps(x), steps(x), steps(x)
    assert not local.chirp_rate.requires_grad
    copy = pickle.loads(pickle.dumps(other.replace(frequency=-other.frequency)))
    assert copy.frequency.equal(-local.frequency) and copy.chirp_rate.equal(local.chirp_rate)
    with pytest.raises(TypeError, match="no field 'frequncy'"):
        other.replace(frequncy=0)
    edited.stft.zero_()
    with pytest.raises(RuntimeError, match="changed in place"):
        _ = edited.chirp_rate


@pytest.mark.slow
def test_the_chain_with_the_rest_of_torch(backend):
    steps, x = chain("two-sided", backend, grid=[-1.0, 0.5, 2.0]), noise(3, 99)
    expected = steps(x)
    close(torch.compile(steps, fullgraph=True, backend="aot_eager")(x), expected, 1e-9)
    other, longer = chain(backend=backend), noise(2, 150)
    compiled = torch.compile(other, fullgraph=True, dynamic=True, backend="aot_eager")
    close(compiled(longer), other(longer), 1e-9)
    close(torch.export.export(steps, (x,)).module()(x), expected, 1e-9)
    close(torch.vmap(steps)(x), expected, 1e-9)
    assert steps(x[:0]).shape == (0, 3, 13)
    assert torch.autograd.gradgradcheck(steps, x[0, :20].requires_grad_(), fast_mode=True)


def test_mistakes_are_named():
    bank = STFTBank(n_fft=32)(noise(99))
    with pytest.raises(TypeError, match="give a Modulation"):
        SynchroSqueeze()(bank.stft)
    with pytest.raises(ValueError, match="give that as the third"):
        SynchroSqueeze()(bank.stft, bank.stft.abs())
    with pytest.raises(ValueError, match="17 bins, got 9"):
        SynchroSqueeze()(bank.stft[:9], bank.stft[:9].abs(), bank)


@pytest.mark.parametrize("binning", ["soft", "hard"])
@pytest.mark.parametrize("onesided", [True, False])
def test_the_reassigning_kernel_is_plain_torchs(binning, onesided):
    x, settings = noise(2, 3, 150), {"n_fft": 32, "binning": binning, "onesided": onesided}
    ours, theirs = (ReassignedSpectrogram(**settings, backend=b) for b in ("numba", "torch"))
    close(ours(x), theirs(x), 1e-9)
