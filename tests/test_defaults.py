"""With no options, the layers train, and are blind to a signal's units and offset."""

import functools
import math

import pytest
import torch
from torch import nn

import torch_hosst as th
from tests.support.denoiser import distance_after_training, on_planes, stft
from tests.support.exact_sounds import sound
from tests.support.gradients import FRAMES, centroid_slopes, cosine_on_sound
from tests.support.helpers import SEED, clock, close, noise, summed_error, wave
from torch_hosst import FSSTN, WSSTN, FSSTFeatures, Stream, WSSTFeatures, augment, presets

FLOORS = pytest.mark.parametrize("floor", ["noise", "running"])
WAVELETS = {"f_min": 0.02, "voices": 4, "hop_length": 64}
FEATURES = {
    "fourier": FSSTFeatures,
    "wavelets": functools.partial(WSSTFeatures, **WAVELETS),
    "preset": functools.partial(presets.speech, 8000),
}
EACH_LAYER = pytest.mark.parametrize("make", FEATURES.values(), ids=FEATURES)


def tone(length=6000, dtype=torch.float64):
    return (wave(0.07 * clock(length, 1)) + 0.05 * noise(length)).to(dtype)


def streamed(layer, x, size):
    stream = Stream(layer)
    return torch.cat([*map(stream.push, x.split(size, -1)), stream.flush()], -1)


@pytest.mark.parametrize("kind", [FSSTN, th.TSSTN, WSSTN])
def test_the_estimator_and_the_gradient_follow_the_order(kind):
    def chosen(layer):
        return layer.estimator, layer.spec.stable

    assert chosen(kind(1)) == ("pointwise", False)
    assert chosen(kind(2)) == chosen(kind(4)) == ("pooled", False)
    assert chosen(kind(2, estimator="pointwise")) == ("pointwise", True)


def test_the_three_steps_give_the_default_plane(backend):
    x = noise(2, 3000)
    for order in (1, 4):
        bank = th.STFTBank(order)(x)
        frequency = th.ModulationOperators(order)(bank).frequency
        plane = th.SynchroSqueeze(bank.frequencies)(bank.moments[:, 0], frequency, bank)
        close(plane, FSSTN(order, backend=backend)(x), 1e-6)


def test_gradcheck_passes_on_the_layer_as_it_comes():
    assert torch.autograd.gradcheck(FSSTN(4), noise(700).requires_grad_(), fast_mode=True)


@EACH_LAYER
@pytest.mark.parametrize("unit", [2e-5, 1e-21, 3e4])
def test_features_are_blind_to_units(make, unit):
    x = tone(dtype=torch.float32)
    assert summed_error(make()(unit * x), make()(x)) < 1e-3 and make()(unit * x).max() > 1


@FLOORS
@EACH_LAYER
@pytest.mark.parametrize("offset", [-0.6, 10, 20265])
def test_features_are_as_without_an_offset(make, floor, offset):
    x, layer = tone(dtype=torch.float32), make(floor=floor)
    assert summed_error(layer(x + offset)[:2], layer(x)[:2]) < 0.03


@FLOORS
@EACH_LAYER
def test_a_signal_with_no_offset_is_left_as_it_is(make, floor):
    burst = nn.functional.pad(wave(0.0713 * clock(3000, 1)), (1000, 2000))
    x = torch.stack([tone(), burst, torch.zeros(6000), (torch.arange(6000) == 77).double()])
    assert torch.equal(make(floor=floor)(x), make(floor=floor, keep_offset=True)(x))


@FLOORS
def test_an_offset_can_be_kept(floor):
    x, layer = tone(), FSSTFeatures(floor=floor, keep_offset=True)
    assert layer(x + 1)[0, 0].mean() > 1 + layer(x)[0, 0].mean()


@FLOORS
def test_gravity_does_not_hide_a_vibration_on_another_axis(floor):
    x = 0.02 * torch.stack([tone(), 0.1 * noise(6000), 0.1 * noise(6000)]).float()
    layer, gravity = FSSTFeatures(floor=floor, link_channels=True), torch.tensor([0, 0, 9.81])
    assert summed_error(layer(x + gravity[:, None])[:, :2], layer(x)[:, :2]) < 0.02


@FLOORS
def test_offsets_with_lengths_complex_input_and_a_bad_sample(floor):
    layer = FSSTFeatures(n_fft=64, floor=floor, onesided=False)
    x = torch.complex(tone(900) + 50, tone(900) - 7).expand(3, -1).clone()
    x[0, 0] = x[1, 600:] = math.nan
    out = layer(x, torch.tensor([900, 600, 20]))
    close(out[1, ..., :38], layer(x[1, :600]), 1e-6)
    close(out[2, ..., :2], layer(x[2, :20]), 1e-6)
    assert summed_error(out[0, :2, :, 30:], layer(x[2] - (50 - 7j))[:2, :, 30:]) < 0.05


@FLOORS
def test_the_gradient_through_an_offset(floor):
    layer, x = FSSTFeatures(n_fft=16, floor=floor, gradient="exact"), noise(3, 60)
    x = (x + torch.tensor([[0], [0.65], [30]])).requires_grad_()
    assert torch.autograd.gradcheck(layer, x, fast_mode=True)
    flat = torch.tensor([[0.0], [3.0]]).repeat(1, 60).requires_grad_()
    assert torch.autograd.grad(layer(flat).sum(), flat)[0].isfinite().all()


@pytest.mark.parametrize("size", [7, 333])
@pytest.mark.parametrize("settings", [{}, {"center": False, "hop_length": 50}], ids=str)
def test_a_stream_removes_a_changing_offset_as_the_layer_does(size, settings):
    x = tone(2500) + torch.where(torch.arange(2500) < 900, 300.0, -40.0)
    layer = FSSTFeatures(n_fft=32, floor="running", **settings)
    close(streamed(layer, x, size), layer(x), 1e-6)


@pytest.mark.parametrize("fill", [9.97e36, -3.4e38, 1e20])
@pytest.mark.parametrize("size", [None, 500, 20000])
def test_a_running_floor_forgets_a_fill_value(fill, size):
    layer, x = FSSTFeatures(n_fft=64, floor="running"), 1e-3 * tone(20000, torch.float32)
    expected = layer(x)
    x[2000] = fill
    out = layer(x) if size is None else streamed(layer, x, size)
    assert out.isfinite().all()
    for frames in (slice(120), slice(128 + 768, None)):
        assert summed_error(out[:2, :, frames], expected[:2, :, frames]) < 0.01


@pytest.mark.parametrize("make", [FSSTN, functools.partial(WSSTN, **WAVELETS)])
def test_an_offset_makes_no_burst_at_the_ends(make):
    x, layer = tone(), make()
    above = layer.frequencies > 0.03
    assert summed_error(layer(x + 7)[above], layer(x)[above]) < 1e-3


def test_the_frame_holds_the_sigma_that_is_given():
    t = clock(7500, 125)
    pulse = sum(wave(1.2 * k * t) / k**2 for k in (1, 2, 3)) + 0.01 * noise(7500)
    sigma = th.choose_sigma(pulse, sample_rate=125)
    for kind in (FSSTN, th.TSSTN, th.STFTBank, FSSTFeatures, th.FSSTSpectrogram):
        assert 5 <= kind(sample_rate=125, sigma=sigma).framing.n_fft / (125 * sigma) < 6
    fsst = FSSTN(sample_rate=125, sigma=sigma)
    assert abs(fsst.frequencies[fsst(pulse).abs().sum(1).argmax()] - 1.2) < 0.1
    assert [FSSTN(sigma=each).n_fft for each in (20, 102.4, [30, 200])] == [512, 512, 1024]
    assert FSSTN(sigma=128, window="hann", learn_sigma=True).n_fft > 640
    with pytest.raises(ValueError, match="sigma is in seconds"):
        FSSTN(sample_rate=16000, sigma=8)


SMALL = functools.partial(FSSTN, 2, n_fft=128)
AUGMENTATIONS = {
    "PitchShift": lambda: augment.PitchShift(8000),
    "TimeStretch": lambda: augment.TimeStretch(8000),
    "Speed": augment.Speed,
    "wrappers": lambda: augment.WarpFrequency(augment.Jitter(SMALL())),
    "ShiftMode": lambda: augment.ShiftMode(SMALL(), 1),
    "MixModes": lambda: augment.MixModes(SMALL(), 1),
}


@pytest.mark.parametrize("make", AUGMENTATIONS.values(), ids=AUGMENTATIONS)
def test_an_items_channels_share_a_draw(make):
    out = make()(tone(2000).expand(3, 2, -1))
    if isinstance(out, tuple):
        out, lengths = out
        assert lengths.shape == (3,)
    close(out[:, 0], out[:, 1], 1e-9)
    assert summed_error(out[0], out[1]) > 1e-3 or summed_error(out[0], out[2]) > 1e-3


@pytest.mark.parametrize("order", [2, 4])
def test_the_pooled_stable_gradient_keeps_the_slope_by_a_frequency(order):
    stable, exact = (
        torch.tensor(centroid_slopes(FSSTN(order, gradient=kind, **FRAMES)))
        for kind in ("stable", "exact")
    )
    assert ((stable / exact - 1).abs() < 0.15).all() and not torch.equal(stable, exact)


@pytest.mark.parametrize("order", [2, 4])
def test_the_pooled_stable_gradient_withstands_noise_on_every_recording(order, data):
    paths = [path for name in ("speech", "music") for path in (data / name).glob("*.flac")]
    cosines = [cosine_on_sound(FSSTN(order, gradient="stable"), th.load(p)[0][0]) for p in paths]
    assert len(cosines) >= 30 and min(cosines) > 0.8


def _three_steps():
    bank, operators = th.STFTBank(), th.ModulationOperators()
    squeeze = th.SynchroSqueeze(bank.frequencies)
    return lambda x: squeeze((stfts := bank(x)).moments[:, 0], operators(stfts).frequency, stfts)


LOSSES = {
    "FSSTN": lambda: on_planes(FSSTN()),
    "FSSTN, pointwise": lambda: on_planes(FSSTN(estimator="pointwise")),
    "the three steps": lambda: on_planes(_three_steps()),
    "TSSTN": lambda: on_planes(th.TSSTN()),
    "WSSTN": lambda: on_planes(WSSTN(hop_length=128)),  # A hop of 1 would take minutes.
    "ReassignedSpectrogram": lambda: on_planes(th.ReassignedSpectrogram()),
    # These two have torchaudio's scale, on which a tone of amplitude 1 peaks at about 40.
    "FSSTSpectrogram": lambda: on_planes(th.FSSTSpectrogram(), gain=1 / 40),
    "MelFSST": lambda: on_planes(th.MelFSST(), gain=1 / 40),
    "FSSTFeatures": lambda: on_planes(FSSTFeatures(), is_log=True),
    "WSSTFeatures": lambda: on_planes(WSSTFeatures(hop_length=128), is_log=True),
    "FSSTLoss": th.FSSTLoss,
}


@functools.cache
def distance(name, steps):
    kinds = "vibrato", "glides", "low notes"
    sounds = [torch.cat([sound(k, seed) for k in kinds for seed in s]) for s in ((1, 2), (3, 4))]
    return distance_after_training(
        LOSSES.get(name, lambda: on_planes(stft))(), *sounds, steps, SEED
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_a_network_learns_through_each_layer_nearly_as_through_an_stft(name):
    # Squeezed energy leaves many of these rows nearly empty, and their logarithms teach slowly.
    steps = 200 if name in ("MelFSST", "FSSTSpectrogram") else 60
    untrained, usual, ours = distance("stft", 0), distance("stft", steps), distance(name, steps)
    assert usual < untrained / 2
    assert untrained - ours > (0.95 if name == "FSSTN" else 0.75) * (untrained - usual)
