"""The channel "impulses"."""

import functools

import pytest
import torch

from tests.support.helpers import close, noise, output_and_gradients, wave
from torch_hosst import FSSTFeatures, Stream, WSSTFeatures, augment, presets

BOTH = ["spectrogram", "impulses"]
fourier = functools.partial(FSSTFeatures, n_fft=128, hop_length=6, floor=1e-8)
wavelets = functools.partial(
    WSSTFeatures, f_min=0.06, f_max=0.4, voices=8, hop_length=4, floor=1e-8
)
LAYERS = {
    "bins": functools.partial(fourier, f_min=0.05, f_max=0.4),
    "mel": functools.partial(fourier, n_mels=12, sample_rate=8000),
    "fine rows": functools.partial(fourier, grid=torch.linspace(0.15, 0.25, 40)),
    "two-sided": functools.partial(fourier, onesided=False),
    "wavelets": wavelets,
}


@pytest.fixture(params=LAYERS)
def make(request):
    return LAYERS[request.param]


def energies(features):
    return (5 * features).expm1()


def test_a_tone_is_as_in_the_spectrogram(make):
    layer = make(["spectrogram", "impulses1"])  # From order 2, a tone has no one delay.
    plain, impulses = energies(layer(wave(0.17 * torch.arange(900).double())))[..., 50:90]
    close(impulses, plain, 0.2 if make is wavelets else 1e-3)  # An octave shares one window.


def test_a_click_takes_one_frame(make):
    layer, x = make(BOTH), torch.zeros(900, dtype=torch.float64)
    x[480] = 1
    plain, impulses = energies(layer(x)).sum(1)
    at = 480 // layer.hop_length
    assert impulses[at] > 0.99 * impulses.sum() and plain[at] < 0.6 * plain.sum()
    close(impulses.sum(), plain.sum(), 0.1)


def test_the_other_channels_stay_as_they_are(make):
    x = noise(2, 500)
    close(make(["offset", "impulses4", "squeezed"])(x)[:, ::2], make(["offset", "squeezed"])(x), 0)


def test_lengths_and_streams(make):
    layer, x = make(BOTH), noise(2, 700)
    alone, padded = layer(x[1, :333]), layer(x, torch.tensor([700, 333]))[1]
    close(energies(padded[..., : alone.shape[-1]]), energies(alone), 1e-4)
    stream = Stream(layer)
    streamed = torch.cat([*map(stream.push, x.split(111, -1)), stream.flush()], -1)
    close(energies(streamed), energies(layer(x)), 1e-4)


@pytest.mark.parametrize(
    "layer", [fourier(["impulses"], learn_sigma=True), wavelets(["impulses"], learn_cycles=True)]
)
def test_it_trains_its_window_under_augmentation(layer):
    varied = augment.WarpFrequency(augment.Jitter(layer, p=1), p=1)
    for each in output_and_gradients(varied, torch.randn(2, 300)):
        assert each.isfinite().all() and each.any()


def test_the_presets_offer_it():
    x = torch.randn(2, 2000)
    assert presets.speech(8000, channels=BOTH, sigma="adaptive")(x).shape == (2, 2, 64, 26)
    assert presets.biosignal(25, channels=BOTH, f_min=1)(x).shape == (2, 2, 28, 1001)
