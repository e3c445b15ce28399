"""The variants of docs/variants.md, run as they are printed, against closed forms and a peer."""

import math
import types

import numpy as np
import pytest
import torch

from tests.support.helpers import ROOT, clock, close, noise, wave
from tests.test_manual import blocks
from torch_hosst import ModulationOperators, STFTBank

RATE = 1000
T = clock(1000, RATE)
FRAMES = {"n_fft": 250, "hop_length": 50, "sample_rate": RATE}
INSIDE = slice(4, -4)


@pytest.fixture(scope="module")
def page():
    names = {}
    exec("\n".join(blocks(ROOT / "docs/variants.md", "python")), names)
    return types.SimpleNamespace(**names)


def spread(plane, layer, hertz):
    """The root mean square distance in Hz from the true frequency, weighted by magnitude."""
    apart, size = layer.frequencies[:, None] - hertz, plane.abs()
    return float(((size * apart**2).sum() / size.sum()).sqrt())


def test_each_round_of_multisynchrosqueezing_cuts_a_chirps_error_by_the_closed_form(page):
    sigma, rate = 0.05, 600.0
    layer = STFTBank(
        1, n_fft=4000, sigma=sigma, sample_rate=RATE, onesided=False, pad_mode="constant"
    )
    chirp = torch.exp(1j * math.pi * rate * (clock(2001, RATE) - 1) ** 2)
    local = ModulationOperators(1)(layer(chirp))
    factor = (rate * sigma**2) ** 2 / (1 + (rate * sigma**2) ** 2)
    widths = [spread(page.multisqueezed(local, k)[:, 1:2], layer, 0.0) for k in (1, 2, 3)]
    assert np.divide(widths[1:], widths[:-1]) == pytest.approx(factor, rel=0.03)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_synchroextracting_keeps_a_tones_own_bin_alone(page, order):
    local = ModulationOperators(order)(STFTBank(order, **FRAMES)(3 * wave(200 * T)))
    size = page.extracted(local).abs()[:, INSIDE]
    close(size[50], torch.full_like(size[50], 3 * 50 / 250), 1e-6)  # amplitude * sigma / n_fft
    assert size.sum() - size[50].sum() < 1e-6


def test_synchroextracting_keeps_the_cells_that_pysdkit_keeps(page):
    peer = pytest.importorskip("pysdkit")
    x = wave(120 * T + 90 * T**2) + wave(400 * T)
    theirs = torch.from_numpy(np.abs(peer.SET(hlength=201).transform(x.numpy())[0]))
    layer = STFTBank(1, n_fft=1000, hop_length=1, sigma=0.32 * 0.2, sample_rate=RATE)
    ours = page.extracted(ModulationOperators(1)(layer(x))).abs()
    ours, theirs = (each[:500, 150:850] > 0.2 * each.max() for each in (ours, theirs))
    assert (ours & theirs).sum() > 0.95 * (ours | theirs).sum()


def test_a_mixture_of_moments_is_the_bank_of_that_window(page):
    p, x = [0.5, -0.7, 0.3], noise(1000)
    u = (torch.arange(250).double() - 125) * math.sqrt(math.tau) / 50
    u.requires_grad_()
    window = (p[0] + p[1] * u + p[2] * u**2) * torch.exp(-(u**2) / 2)
    slope = torch.autograd.grad(window.sum(), u)[0]
    bank = page.under_window(STFTBank(4, **FRAMES)(x), p)
    for ours, taper in ((bank.moments[1], u * window), (bank.derivatives[0], slope)):
        theirs = torch.stft(x, 250, 50, window=taper.detach(), return_complex=True)
        close(ours.abs()[1:-1], theirs.abs()[1:-1] / 125, 1e-9)


def test_conceft_is_exact_on_a_chirp_and_evens_out_noise(page):
    layer = STFTBank(4, **FRAMES)
    plane = page.conceft(layer(wave(150 * T + 100 * T**2)))[:, INSIDE]
    hertz = 150 + 200 * layer.times(len(T))[INSIDE]
    centre = (plane * layer.frequencies[:, None]).sum(0) / plane.sum(0)
    assert (centre - hertz).abs().max() < 0.05 and spread(plane, layer, hertz) < 2.1
    bank = layer(noise(4000))
    one, many = page.energy(page.estimate(bank)), page.conceft(bank)
    assert many.std() / many.mean() < 0.6 * one.std() / one.mean()


def test_the_network_learns_through_the_scatter(page):
    layer = STFTBank(2, **FRAMES)
    rates = torch.tensor([[150.0], [-150], [130]])

    def error(model, scale):
        bank = layer(wave(250 * T + scale * rates * (T - 0.5) ** 2).float())
        rough, exact = (ModulationOperators(order)(bank) for order in (1, 2))
        return page.distance(page.energy(model(rough)), page.energy(exact))

    model = page.Corrected()
    optimiser, before = torch.optim.Adam(model.parameters(), 0.02), error(model, 0.97).item()
    for _ in range(100):
        optimiser.zero_grad()
        error(model, 1.0).backward()
        optimiser.step()
    assert error(model, 0.97) < 0.5 * before


@pytest.mark.parametrize("length", [1000, 2048, 16000])
def test_an_image_has_its_size_its_range_and_its_low_notes_below(page, length):
    tone = wave(100 / 448 * torch.arange(length)).float()
    image = page.as_image(torch.stack([tone, 1e-4 * tone, 0 * tone]))
    assert image.shape == (3, 3, 224, 224) and image.min() >= -1e-6 and image.max() == 1
    assert image[:2, :, :, 112].argmax(-1).unique().tolist() == [223 - 100]
    assert image[2].abs().max() < 1e-6
