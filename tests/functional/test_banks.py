"""A bank is described, so nothing that reads it has to guess."""

import dataclasses
import pickle

import pytest
import torch

from tests.support.helpers import (
    agree_with_plain_torch,
    close,
    noise,
    on,
    output_and_gradients,
    with_planes,
)
from torch_hosst import FSSTN, WSSTN, ModulationOperators, STFTBank, SynchroSqueeze
from torch_hosst.functional.statement.coefficient import KINDS, Kind, Plane

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
ESTIMATORS = [("pointwise", 1), ("pointwise", 2), ("pooled", 1), ("pooled", 2), ("pooled", 4)]
each_estimator = pytest.mark.parametrize(("estimator", "order"), ESTIMATORS)


def with_plane(kind, make, order, **settings):
    return with_planes(make(order, **settings), Plane(kind, order)).double()


def click(at):
    return torch.eye(64, dtype=torch.float64)[at]


@each_estimator
@pytest.mark.parametrize("window", ["gaussian", "hann"])
def test_a_clicks_group_delay_is_its_distance_from_the_frame(estimator, order, window, backend):
    settings = {"n_fft": 32, "window": window, "estimator": estimator, "backend": backend}
    delay = with_plane("delay", FSSTN, order, **settings)(click(36))[:, 3:6]
    close(delay, torch.tensor([12.0, 4, -4]).double().expand(17, 3), 1e-7)


@pytest.mark.parametrize("estimator", ["pointwise", "pooled"])
def test_a_wavelets_group_delay_is_in_its_own_cycles(estimator, backend):
    settings = {"f_min": 0.1, "f_max": 0.2, "hop_length": 32, "backend": backend}
    layer = with_plane("delay", WSSTN, 2, estimator=estimator, pad_mode="constant", **settings)
    close(layer(click(36))[:, 1], 4 * layer.frequencies, 1e-5)


@pytest.mark.parametrize(("estimator", "order"), ESTIMATORS[::2])
def test_triton_gives_the_same_group_delay_and_gradients(estimator, order):
    pytest.importorskip("triton")
    settings = {"order": order, "n_fft": 16, "estimator": estimator, "learn_sigma": True}
    with on("cuda" if torch.cuda.is_available() else "cpu"):
        agree_with_plain_torch(
            (lambda **k: with_plane("delay", FSSTN, **k), settings), "triton", 30
        )


@each_estimator
def test_higher_moments_and_their_gradients_are_alike_too(estimator, order, backend, monkeypatch):
    def spread(here, _):
        context = here.context
        seconds = context.bins_per_radian.reciprocal()
        return [
            (context.moment(3) * context.moment(2)).real
            * seconds
            * (seconds * seconds)
            * (seconds * seconds)
        ]

    monkeypatch.setitem(KINDS, "spread", Kind(spread, moments=4))
    x, settings = noise(2, 50), {"n_fft": 16, "learn_sigma": True}
    layer = with_plane("spread", FSSTN, order, estimator=estimator, backend=backend, **settings)
    plain = with_plane("spread", FSSTN, 3, backend="torch", **settings)
    for ours, theirs in zip(*(output_and_gradients(f, x) for f in (layer, plain)), strict=True):
        close(ours, theirs, 1e-9)


def test_a_moment_that_was_not_asked_for_is_named(monkeypatch):
    monkeypatch.setitem(KINDS, "greedy", Kind(lambda here, _: [here.context.moment(1).real]))
    with pytest.raises(ValueError, match="moments=2"):
        with_plane("greedy", FSSTN, 1, n_fft=16, backend="torch")(noise(40))


def three_steps(x, lengths=None, *, estimator="pooled", **settings):
    layer = STFTBank(2, **settings).double()
    bank, frames = layer(x, lengths), None if lengths is None else layer.frame_lengths(lengths)
    local = ModulationOperators(2, estimator=estimator)(bank, frames)
    return SynchroSqueeze(bank.frequencies)(
        bank.moments[..., 0, :, :], local.frequency, bank, frames
    )


@pytest.mark.parametrize("onesided", [True, False])
@pytest.mark.parametrize("n_fft", [32, 33])
def test_the_three_steps_know_n_fft_whatever_the_signal(n_fft, onesided):
    """A signal that is symmetric about its one frame has a real last bin at an odd size too."""
    half, settings = noise(17), {"n_fft": n_fft, "onesided": onesided, "sample_rate": 7}
    even = torch.cat([half.flip(0), half[1:]])[33 - n_fft :]
    for x, center in ((noise(2, 99), True), (even, False)):
        expected = FSSTN(2, estimator="pooled", center=center, **settings)(x)
        close(three_steps(x, center=center, **settings), expected, 1e-7)


def test_the_three_steps_take_lengths():
    x, lengths, settings = (
        noise(2, 99),
        torch.tensor([99, 40]),
        {"n_fft": 33, "pad_mode": "reflect"},
    )
    x[1, 40:] = torch.nan
    expected = FSSTN(2, estimator="pooled", **settings)(x, lengths)
    close(three_steps(x, lengths, **settings), expected, 1e-7)


def test_a_copy_of_a_bank_keeps_its_framing():
    bank = STFTBank(2, n_fft=33)(noise(99))
    for copy in (dataclasses.replace(bank, curvature=None), pickle.loads(pickle.dumps(bank))):
        assert copy.framing == bank.framing and copy.framing.n_fft == 33


def test_the_three_steps_compile_as_one_graph():
    steps = torch.nn.Sequential(STFTBank(2, n_fft=33), ModulationOperators(2, estimator="pooled"))
    x, compiled = noise(99), torch.compile(steps, fullgraph=True, backend="eager")
    close(compiled(x).frequency, steps(x).frequency, 1e-9)
