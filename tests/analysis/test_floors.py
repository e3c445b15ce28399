"""The running floor, and one floor for an item's channels."""

import pytest
import torch

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import FSSTFeatures, Stream, WSSTFeatures, augment
from torch_hosst.analysis.floor import HISTORY

LAYERS = {
    "fourier": lambda **more: FSSTFeatures(n_fft=64, hop_length=12, estimator="pooled", **more),
    "gaps": lambda **more: FSSTFeatures(
        n_fft=64, sigma=5, hop_length=70, estimator="pooled", **more
    ),
    "wavelets": lambda **more: WSSTFeatures(
        f_min=0.1, voices=4, hop_length=12, estimator="pooled", **more
    ),
}
each_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


def sound(*shape, length=6000):
    """Silence, a faint tone in noise, and then a loud one."""
    x = wave(0.2 * clock(length, 1)) + 0.1 * noise(*shape, length)
    return x * torch.tensor([0, 1e-3, 1e-3, 1, 1, 0.1]).repeat_interleave(length // 6)


@each_layer
@pytest.mark.parametrize("link_channels", [False, True])
def test_a_stream_gives_what_the_whole_signal_does(make, link_channels):
    layer, x = make(floor="running", link_channels=link_channels), sound(2, 3).float()
    x[:, 1] = x[:, 1].flip(-1)
    stream = Stream(layer)
    for size in (97, 2500):  # The second run shows that a flush forgets the first.
        pieces = [stream.push(chunk) for chunk in x.split(size, -1)] + [stream.flush()]
        close(torch.cat(pieces, -1), layer(x), 1e-4)


@each_layer
def test_the_running_floor_is_causal_and_blind_to_loudness(make):
    layer, x = make(floor="running"), sound()
    whole, cut = layer(x), layer(x[:2900])
    known = (2900 - int(Stream(layer).latency)) // layer.hop_length
    close(cut[..., :known], whole[..., :known], 1e-9)
    for gain in (1e-21, 7e8):
        close(layer(x * gain), whole, 1e-6)
    close(layer(x.float() * 2.0**-70), layer(x.float()), 1e-6)
    assert not layer(torch.zeros(500)).any()


def test_the_running_floor_settles_at_the_noise_floor_and_forgets():
    x = (wave(0.2 * clock(12000, 1)) + 0.1 * noise(12000)).float()
    running, whole = (LAYERS["fourier"](floor=name) for name in ("running", "noise"))
    assert (running(x) - whole(x))[0, :, HISTORY:].abs().max() < 0.03
    after_a_bang = running(torch.cat([1e3 * torch.randn(1200), x]))[..., 100:]
    close(after_a_bang[..., 3 * HISTORY + 9 :], running(x)[..., 3 * HISTORY + 9 :], 1e-3)


def test_the_running_floor_with_lengths_bad_samples_and_gradients():
    layer, x = LAYERS["fourier"](floor="running"), sound(2)
    out = layer(x, torch.tensor([6000, 3500]))
    close(out[1, ..., :292], layer(x[1, :3500]), 1e-9)
    assert not out[1, ..., 292:].any()
    x[0, 3300] = torch.nan
    assert (~layer(x[0]).isfinite().all(0).all(0)).sum() <= 6
    small = FSSTFeatures(n_fft=16, floor="running", gradient="exact")
    assert torch.autograd.gradcheck(small, noise(40).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("floor", ["noise", "running"])
def test_linked_channels_keep_their_levels(floor):
    one = wave(0.25 * clock(2000, 1)) + 0.01 * noise(2000)
    x = torch.stack([one, one / 10]) * torch.tensor([1, 1e-6])[:, None, None]
    apart, linked = (LAYERS["fourier"](floor=floor, link_channels=each) for each in (False, True))
    close(apart(x)[:, 1], apart(x)[:, 0], 1e-6)
    energy = (5 * linked(x)[:, :, 0]).expm1()
    close(energy[:, 1] * 100, energy[:, 0], 1e-6)
    close(linked(x)[1], linked(x[0]), 1e-6)
    with pytest.raises(ValueError, match=r"give \(batch, channels, time\)"):
        linked(x[0], torch.tensor([2000, 900]))


def test_a_wrapper_links_each_items_channels_and_no_more():
    one = wave(0.25 * clock(2000, 1)) + 0.01 * noise(2000)
    x = torch.stack([one, one / 10]) * torch.tensor([1, 1e-6, 1])[:, None, None]
    layer = LAYERS["fourier"](floor="noise", link_channels=True)
    close(augment.WarpFrequency(layer, scale=(1, 1))(x), layer(x), 1e-6)
    energy = (5 * augment.Jitter(augment.WarpFrequency(layer), orders=[2, 3])(x)[:, :, 0]).expm1()
    close(energy[:, 1] * 100, energy[:, 0], 1e-6)


@pytest.mark.slow
def test_the_running_floor_compiles_whole():
    layer, x = LAYERS["fourier"](floor="running", link_channels=True), noise(2, 3, 900).float()
    close(torch.compile(layer, fullgraph=True, backend="aot_eager")(x), layer(x), 1e-4)
