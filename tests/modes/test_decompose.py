import math
import re

import pytest
import torch

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import FSSTN, decompose, extract_ridges, reconstruct_modes
from torch_hosst.analysis import resynthesis
from torch_hosst.metrics import output_snr
from torch_hosst.signals import paper_signal

INNER = slice(300, -300)


@pytest.mark.parametrize("hop", [1, 7, 32, 50])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"center": False},
        {"n_fft": 127, "pad_mode": "reflect"},
        {"window": "hann"},
        {"onesided": False},
    ],
    ids=str,
)
def test_a_mask_of_ones_returns_the_input(hop, settings, backend):
    fsst = FSSTN(2, **{"n_fft": 128, "hop_length": hop, "backend": backend} | settings)
    x = noise(2, 511, dtype=torch.complex128 if "onesided" in settings else torch.float64)
    close(fsst.filter(x, torch.ones_like(fsst(x).real)), x, 1e-12)


def test_masks_broadcast_and_add_up(monkeypatch):
    fsst, x = FSSTN(n_fft=64), noise(2, 700)
    mask = torch.rand(33, 44)
    parts = fsst.filter(x, torch.stack([mask, 1 - mask])[:, None])
    close(parts.sum(0), x, 1e-7)
    monkeypatch.setattr(resynthesis, "_BLOCK", (100, 100))
    close(fsst.filter(x, mask), parts[0], 1e-12)
    with pytest.raises(ValueError, match=r"plane's shape \(2, 33, 44\)"):
        fsst.filter(x, torch.ones(33, 5))


def test_a_band_in_hertz_is_one_call(backend):
    t, fsst = clock(2000, 1000), FSSTN(sample_rate=1000, backend=backend)
    high = wave(200 * t + 0.3)
    close(fsst.band(wave(50 * t) + high, 150, 250)[INNER], high[INNER], 1e-5)
    rows = (fsst.frequencies >= 150) & (fsst.frequencies <= 250)
    close(fsst.filter(wave(50 * t) + high, rows[:, None])[INNER], high[INNER], 1e-5)


def test_a_hop_too_large_names_the_largest_that_works():
    x = noise(3000)
    with pytest.raises(ValueError, match="largest hop that works is") as raised:
        decompose(x, FSSTN(sigma=30, hop_length=400), 1)
    largest = int(re.findall(r"\d+", str(raised.value))[-1])
    close(FSSTN(sigma=30, hop_length=largest).filter(x, torch.ones(1)), x, 1e-12)
    with pytest.raises(ValueError, match=f"works is {largest}"):
        FSSTN(sigma=30, hop_length=largest + 1).filter(x, torch.ones(1))


@pytest.mark.parametrize("hop", [1, 16, 25])
@pytest.mark.parametrize("real", [True, False])
def test_the_default_width_recovers_the_papers_modes(hop, real, device):
    truth = paper_signal()
    x, modes = (truth.signal.real, truth.modes.real) if real else (truth.signal, truth.modes)
    fsst = FSSTN(n_fft=512, hop_length=hop, sample_rate=1024, sigma=0.05, onesided=real)
    parts = decompose(x, fsst, 2)
    assert {part.device.type for part in parts} == {device}
    scores = output_snr(modes[:, 128:896], parts.modes[:, 128:896])
    assert scores[0] > 60
    assert scores[1] > 20
    close(parts.modes.sum(0) + parts.residual, x, 1e-14)


def test_amplitude_frequency_and_analytic_signal():
    t = clock(3000, 1000)
    envelope, phase = 2 + wave(t), 100 * t + 20 * t**2
    x = torch.stack([envelope * wave(phase) + wave(400 * t), wave(50 * t) + wave(300 * t)])
    parts = decompose(x, FSSTN(n_fft=256, sample_rate=1000), 2)
    close(parts.amplitude[0, 0, INNER], envelope[INNER], 1e-3)
    close(parts.frequency[0, 0, INNER], (100 + 40 * t)[INNER], 1e-3)
    close(parts.analytic[0, 0, INNER], torch.polar(envelope, 2 * math.pi * phase)[INNER], 1e-3)
    close(parts.modes[1, 1, INNER], wave(300 * t)[INNER], 1e-3)


def test_no_coefficient_goes_to_two_modes():
    x, fsst = noise(400), FSSTN(2, n_fft=64, hop_length=1)
    assert decompose(x, fsst, 3, half_width=1.0).residual.abs().max() < 1e-12
    ridges = torch.tensor([0.2, 0.2, 0.3])[:, None].expand(3, 401)
    modes = reconstruct_modes(fsst(x), fsst.frequencies, ridges, half_width=1.0)
    close(modes.sum(0).real[:400], x, 1e-12)


def test_half_width_counts_rows_from_the_nearest():
    plane, axis = (2.0 ** torch.arange(7.0))[:, None], 0.1 * torch.arange(7.0)
    sums = [
        reconstruct_modes(plane, axis, torch.tensor([[0.34]]), d).item() for d in (0, 0.1, 0.25)
    ]
    assert sums == [8, 4 + 8 + 16, 2 + 4 + 8 + 16 + 32]


def test_the_papers_sum_recovers_a_mode(backend):
    t = clock(1500, 1000)
    fsst, chirp = (
        FSSTN(2, n_fft=256, hop_length=1, sample_rate=1000, backend=backend),
        wave(60 * t + 40 * t**2),
    )
    tfr = fsst(chirp + wave(400 * t))
    modes = reconstruct_modes(tfr, fsst.frequencies, extract_ridges(tfr, fsst.frequencies, 2))
    close(modes[0, :1500].real[INNER], chirp[INNER], 1e-4)


def test_modes_are_differentiable_in_the_signal(backend):
    fsst, x = FSSTN(2, n_fft=16, backend=backend), noise(30).requires_grad_()
    ridges = decompose(x, fsst, 2).ridges
    assert torch.autograd.gradcheck(
        lambda y: decompose(y, fsst, 2, ridges=ridges).modes, x, fast_mode=True
    )


def test_silence_and_a_single_sample():
    for x in (torch.zeros(2, 300), torch.ones(1)):
        parts = decompose(x, FSSTN(n_fft=64), 2)
        assert all(part.isfinite().all() for part in parts)
        assert parts.modes.shape == parts.frequency.shape == (*x.shape[:-1], 2, x.shape[-1])


def test_the_backward_of_filter_makes_no_whole_gradient_for_each_block(monkeypatch):
    from torch.utils._python_dispatch import TorchDispatchMode

    from torch_hosst.analysis import resynthesis

    class Large(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            out = op(*args, **(kwargs or {}))
            self.count += isinstance(out, torch.Tensor) and not op.is_view and out.numel() >= 19000
            return out

    fsst, x = FSSTN(2, n_fft=16, hop_length=4), noise(20000).requires_grad_()
    mask = torch.rand(9, 5001, dtype=torch.float64, requires_grad=True)
    whole = torch.autograd.grad(fsst.filter(x, mask).square().sum(), [x, mask])
    monkeypatch.setattr(resynthesis, "_BLOCK", (9 * 100, 9 * 100))
    loss = fsst.filter(x, mask).square().sum()
    with Large() as large:
        in_blocks = torch.autograd.grad(loss, [x, mask])
    assert large.count < 25  # for 51 blocks
    for actual, expected in zip(in_blocks, whole, strict=True):
        close(actual, expected, 1e-9)
