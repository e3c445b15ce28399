"""Identities that hold for any settings."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.helpers import close, noise
from torch_hosst import FSSTN, FSSTFeatures, MelFSST, Stream

SETTINGS = st.fixed_dictionaries(
    {
        "order": st.integers(1, 4),
        "n_fft": st.integers(16, 70),
        "hop_length": st.integers(1, 80),
        "onesided": st.booleans(),
        "pad_mode": st.sampled_from(["constant", "reflect", "replicate", "predict"]),
        "estimator": st.sampled_from(["pointwise", "pooled"]),
        "binning": st.sampled_from(["soft", "hard"]),
    }
)
LENGTHS = st.integers(80, 300)


def signal(settings, *shape):
    torch.manual_seed(shape[-1])
    return noise(*shape, dtype=torch.float64 if settings["onesided"] else torch.complex128)


@given(SETTINGS, st.integers(1, 300))
def test_columns_sum_to_the_signal(backend, settings, length):
    x = signal(settings, length)
    total = FSSTN(**settings, backend=backend)(x).sum(-2)
    centres = x[:: settings["hop_length"]]
    close((total.real if settings["onesided"] else total)[: len(centres)], centres, 1e-10)


@given(SETTINGS, LENGTHS, st.integers(-70, 34), st.sampled_from([1, -1]))
def test_scale(backend, settings, length, exponent, sign):
    x, fsst = signal(settings, length), FSSTN(**settings, backend=backend)
    x, factor = (
        x.to(torch.float32 if settings["onesided"] else torch.complex64),
        sign * 2.0**exponent,
    )
    close(fsst(factor * x) / factor, fsst(x), 1e-4)


@given(SETTINGS, LENGTHS, st.integers(1, 3))
def test_shift_in_time(backend, settings, length, hops):
    fsst = FSSTN(**settings, center=False, backend=backend)
    x = signal(settings, length + hops * fsst.hop_length)
    close(fsst(x[hops * fsst.hop_length :]), fsst(x)[:, hops:], 1e-7)


@given(SETTINGS, st.integers(-5, 5))
def test_shift_in_frequency(backend, settings, bins):
    settings |= {"onesided": False, "pad_mode": "constant"}
    fsst, x = FSSTN(**settings, backend=backend), signal(settings, 150)
    turned = x * torch.exp(2j * torch.pi * bins / fsst.n_fft * torch.arange(150.0).double())
    before, after = (fsst.instantaneous_frequency(y) for y in (x, turned))
    moved = after.roll(-bins, 0)[5:-5] - before[5:-5]
    assert abs(moved.median() - bins / fsst.n_fft) < 1e-9


@given(SETTINGS, LENGTHS)
def test_batch_items_are_as_if_alone(backend, settings, length):
    fsst, x = FSSTN(**settings, backend=backend), signal(settings, 2, 3, length)
    close(fsst(x)[1, 2], fsst(x[1, 2]), 1e-7)


@given(SETTINGS, LENGTHS)
def test_back_ends_agree(settings, length):
    x = signal(settings, length)
    close(FSSTN(**settings, backend="numba")(x), FSSTN(**settings, backend="torch")(x), 1e-6)


@given(SETTINGS, st.booleans(), st.lists(st.integers(0, 90), min_size=1, max_size=8))
def test_a_stream_gives_exactly_the_offline_frames(settings, center, sizes):
    sizes[-1] += max(0, (1 if center else settings["n_fft"]) - sum(sizes))
    fsst, x = FSSTN(**settings, center=center), signal(settings, 2, sum(sizes))
    stream = Stream(fsst)
    for _ in range(2):
        pieces = [stream.push(chunk) for chunk in x.split(sizes, -1)]
        assert torch.equal(torch.cat([*pieces, stream.flush()], -1), fsst(x))


def test_a_stream_keeps_its_latency():
    fsst = FSSTN(n_fft=64, hop_length=10, sample_rate=100, pad_mode="constant")
    stream = Stream(fsst)
    arrivals = [
        n / 100 for n, sample in enumerate(torch.randn(200, 1)) if stream.push(sample).numel()
    ]
    close(torch.tensor(arrivals), fsst.times(200)[: len(arrivals)] + stream.latency, 1e-6)


def test_feature_layers_stream():
    x = torch.randn(2, 900)
    for layer in (FSSTFeatures(n_fft=64, floor=1e-8), MelFSST(8000, n_fft=64, n_mels=9, power=1)):
        stream = Stream(layer)
        pieces = [stream.push(chunk) for chunk in x.split(17, -1)]
        close(torch.cat([*pieces, stream.flush()], -1), layer(x), 1e-6)
