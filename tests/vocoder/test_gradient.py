"""The stable gradient by an amount, and ranges that are learnt with it."""

import math

import numpy as np
import pytest
import torch
from torch import nn

from tests.support.helpers import clock, close, wave
from torch_hosst import FSSTN, augment, pitch_shift, time_stretch
from torch_hosst.functional.vocoder.batch import PaddedBatch
from torch_hosst.survey.vocoder import frame_sizes

RATE = 16000
T = clock(RATE, RATE)
CYCLES = {"steady": 200 * T, "vibrato": 180 * T + wave(5 * T) / 5, "glide": 150 * T + 40 * T**2}


def voice(name, harmonics=11):
    return sum(wave(k * CYCLES[name] + k / 4) / k for k in range(1, harmonics + 1)).float()


def centroid(y, power=2):
    sizes = (
        torch.stft(y, 1024, 256, window=torch.hann_window(1024), return_complex=True).abs() ** power
    )
    return (sizes.sum(-1) * torch.arange(513)).sum(-1) / sizes.sum((-2, -1))


def duration(y):
    shares, steps = y.square() / y.square().sum(-1, keepdim=True), torch.arange(y.shape[-1])
    return (shares * (steps - (shares * steps).sum(-1, keepdim=True)).square()).sum(-1).sqrt()


@pytest.mark.parametrize("name", CYCLES)
def test_the_slope_of_a_centroid_and_of_a_duration(name):
    x, semitones = voice(name).expand(9, -1), torch.linspace(-4, 4, 9, requires_grad=True)
    y = pitch_shift(x, semitones, sample_rate=RATE, gradient="stable")
    assert torch.equal(y, pitch_shift(x, semitones.detach(), sample_rate=RATE))
    for power in (1, 2):  # A centroid grows as the frequencies do.
        slope = torch.autograd.grad(centroid(y, power).log().sum(), semitones, retain_graph=True)[0]
        assert (slope * 12 / math.log(2) - 1).abs().max() < 0.15
    rate = torch.linspace(0.6, 1.4, 9, requires_grad=True)
    y = time_stretch(x, rate, sample_rate=RATE, gradient="stable")[0]
    slopes = [
        torch.autograd.grad(f(y).log().sum(), rate, retain_graph=True)[0]
        for f in (duration, centroid)
    ]
    assert (slopes[0] * rate + 1).abs().max() < 0.15 and slopes[1].abs().max() < 0.1


def test_a_lone_tone_silence_and_the_gradient_by_the_waveform():
    tone = (wave(440 * T) * torch.sin(math.pi * T)).float()
    x = torch.stack([tone, tone * 1e-12, tone * 0]).requires_grad_()
    semitones, probe = torch.ones(3, requires_grad=True), torch.randn(3, RATE)
    stable, exact = (
        pitch_shift(x, s, sample_rate=RATE, gradient=g)
        for s, g in ((semitones, "stable"), (1, "exact"))
    )
    loss = centroid(stable[:2] * torch.tensor([[1], [1e12]])).log().sum() + stable[2].sum()
    slope = torch.autograd.grad(loss, semitones, retain_graph=True)[0] * 12 / math.log(2)
    close(slope, torch.tensor([1.0, 1.0, 0.0]), 0.1)
    close(*(torch.autograd.grad(y, x, probe)[0][0] for y in (stable, exact)), 1e-5)


def test_the_output_does_not_jump_where_the_window_changes():
    x, tried = voice("vibrato") * torch.sin(math.pi * T).float(), np.arange(2, 26) / 4
    batch = PaddedBatch(x.expand(24, 1, -1), np.full(24, RATE))
    edge = tried[
        np.flatnonzero(np.diff(frame_sizes(batch, RATE, None, 2 ** ((tried - 0.01) / 12)).own))[0]
    ]
    y = pitch_shift(x.expand(61, -1), edge + torch.linspace(-0.03, 0.15, 61), sample_rate=RATE)
    steps = (centroid(y).log().diff() * 12 / math.log(2)) / 0.003
    assert (steps - 1).abs().max() < 0.5


def test_a_range_is_learnt():
    shift = augment.PitchShift(RATE, semitones=nn.Parameter(torch.tensor([-2.0, 2.0])))
    x = voice("vibrato")[:4000].expand(8, -1)
    target = centroid(pitch_shift(x[:1], 3, sample_rate=RATE)).log()
    optimizer = torch.optim.SGD(shift.parameters(), 200)
    for _ in range(25):
        optimizer.zero_grad()
        (centroid(shift(x)).log() - target).square().mean().backward()
        optimizer.step()
    assert (shift.state_dict()["semitones"] - 3).abs().max() < 0.3


def test_any_range_is_learnt_or_refused():
    fsst, x = FSSTN(2, sample_rate=RATE), voice("vibrato", 2)[:4000].expand(4, -1)

    def ends(*values):
        return nn.Parameter(torch.tensor(values))

    for module in (
        augment.TimeStretch(RATE, rate=ends(1.0, 1.0)),
        augment.Speed(speed=ends(0.9, 1.1)),
        augment.ModeGain(fsst, 2, gain_db=ends(-3.0, 3.0)),
        augment.ShiftMode(fsst, 2, shift=ends(-9.0, 9.0)),
        augment.ShiftHarmonics(fsst, 2, scale=ends(0.9, 1.1)),
    ):
        y = augment.Compose(module)(x)[0]
        (centroid(y) + duration(y)).sum().backward()
        (learnt,) = module.parameters()
        assert learnt.grad.isfinite().all() and learnt.grad.all() and repr(module)
    with pytest.raises(TypeError, match="no gradient by its scale"):
        augment.WarpFrequency(fsst, scale=ends(0.9, 1.1))
