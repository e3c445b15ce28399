"""Draws that can be read and given back, labels that follow, and pairs that change alike."""

import io
import math

import pytest
import torch
import torchaudio
from torch import nn

from tests.support.helpers import clock, close, wave
from torch_hosst import FSSTN, MelFSST, Pitch, augment, pitch_shift, time_stretch
from torch_hosst.augment import Compose, Draw

RATE = 8000
T = clock(6000, RATE)
FSST = FSSTN(2, n_fft=256, sample_rate=RATE)
LINEAR = {
    "TimeStretch": lambda: augment.TimeStretch(RATE),
    "PitchShift": lambda: augment.PitchShift(RATE, p=0.8),
    "formants": lambda: augment.PitchShift(RATE, keep_formants=True),
    "Speed": augment.Speed,
    "DropMode": lambda: augment.DropMode(FSST, 2),
    "ModeGain": lambda: augment.ModeGain(FSST, 2, p=0.8),
    "adaptive": lambda: augment.ModeGain(
        FSSTN(2, n_fft=256, sample_rate=RATE, sigma=(0.003, 0.006)), 2
    ),
    "ResidualGain": lambda: augment.ResidualGain(FSST, 2),
    "ShiftMode": lambda: augment.ShiftMode(FSST, 2),
    "ScaleModulation": lambda: augment.ScaleModulation(FSST, 2),
    "MixModes": lambda: augment.MixModes(FSST, 2),
    "ShiftHarmonics": lambda: augment.ShiftHarmonics(FSST, 3),
    "chain": lambda: Compose(
        augment.TimeStretch(RATE),
        Compose(augment.ShiftMode(FSST, 2), nn.Dropout(0.01)),
        augment.PitchShift(RATE),
    ),
}
EVERY = LINEAR | {
    "wrappers": lambda: augment.Jitter(augment.WarpFrequency(FSST, shift=(-9, 9)), orders=[1, 2]),
    "features": lambda: Compose(
        augment.Speed(),
        augment.WarpFrequency(MelFSST(RATE, n_fft=256, n_mels=20, order=2)),
        torchaudio.transforms.FrequencyMasking(8),
    ),
}
LENGTHS = torch.tensor([6000, 4500, 6000])


def voices():
    cycles = torch.tensor([[300], [340], [410]]) * T + 2 * wave(5 * T)
    return sum(wave(k * cycles) / k for k in (1, 2, 3)).float()


def run(module, *arguments, **options):
    out = module(*arguments, **options)
    return out[0] if isinstance(out, tuple) else out


def snr(actual, expected):
    return float(20 * (expected.norm(dim=-1) / (actual - expected).norm(dim=-1)).log10().min())


@pytest.mark.parametrize("name", EVERY)
def test_a_draw_is_done_as_often_as_it_is_asked(name):
    module, x = EVERY[name](), voices()
    state = torch.get_rng_state()
    draw = module.draw(x, LENGTHS)
    assert all(type(each) is torch.Tensor for each in draw.values())
    first = run(module, x, LENGTHS, draw=draw)
    torch.save(draw, file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert type(saved) is Draw and torch.equal(run(module, x, LENGTHS, draw=dict(saved)), first)
    if not isinstance(module, Compose):  # Another library's modules get a seed of their own.
        torch.set_rng_state(state)
        assert torch.equal(run(module, x, LENGTHS), first)
        assert torch.equal(run(module.eval(), x, LENGTHS, draw=draw), first)
    labels = torch.full((3, 2), 330.0)
    idle = module.eval().draw(x, LENGTHS)
    assert torch.equal(idle.times(labels), labels) and torch.equal(idle.frequencies(labels), labels)


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("drift", [0, 3])
def test_changed_sources_sum_to_the_changed_mixture(name, drift):
    module, clean = LINEAR[name](), voices()
    noise = 0.08 * torch.randn(3, 6000) + drift * (1 + T**2).float()
    mixture = clean + noise
    draw = module.draw(mixture, LENGTHS)
    whole = run(module, mixture, LENGTHS, draw=draw)
    parts = [run(module, x, LENGTHS, draw=draw, like=mixture) for x in (clean, noise)]
    assert snr(sum(parts), whole) > 80
    if not drift and name != "DropMode":
        assert snr(whole, parts[0]) > 12  # It was 20 dB, and ResidualGain may double the noise.


def test_a_follower_has_the_gradient_of_a_linear_map():
    x, mixture, probe = (
        voices().requires_grad_(),
        voices() + torch.randn(3, 6000),
        torch.randn(3, 6000),
    )
    out = (pitch_shift(x, 1.45, sample_rate=RATE, like=mixture) * probe).sum()
    close((torch.autograd.grad(out, x)[0] * x).sum(), out, 1e-2)
    with pytest.raises(ValueError, match=r"like must have the shape \(3, 6000\)"):
        time_stretch(x, 1.2, sample_rate=RATE, like=mixture[0])


def test_labels_follow_a_chain():
    t, moments, hertz = (
        clock(2 * RATE, RATE),
        torch.tensor([[0.5, 1.4]] * 4),
        torch.tensor([[220.0]] * 4),
    )
    swell = sum((-((t - at) / 0.06).square()).exp() for at in moments[0])
    x = (swell * sum(wave(k * 220 * t) / k for k in (1, 2, 3))).float().expand(4, -1)
    chain = Compose(
        augment.TimeStretch(RATE),
        augment.Speed(),
        Compose(augment.PitchShift(RATE), augment.ShiftHarmonics(FSSTN(2, sample_rate=RATE), 3)),
    )
    draw = chain.draw(x)
    assert list(draw) == ["0.rate", "1.speed", "2.0.semitones", "2.1.acts", "2.1.scale"]
    y, times = chain(x, draw=draw)[0], draw.times(moments)
    t = clock(y.shape[-1], RATE)
    near = y[:, None].square() * ((t - times[..., None]).abs() < 0.25)
    assert ((near * t).sum(-1) / near.sum(-1) - times).abs().max() < 0.003
    found = Pitch(RATE)(y).frequency.gather(1, (100 * times).round().long())
    assert (found / draw.frequencies(hertz) - 1).abs().max() < 0.003
    assert not draw.frequencies(torch.zeros(4, 1)).any()


def test_a_label_moves_with_its_own_mode_alone():
    x = (wave(500 * T) + wave(2000 * T + 10 * wave(2 * T))).float().expand(2, -1)
    shift, depth = (
        augment.ShiftMode(FSST, 2),
        augment.ScaleModulation(FSST, 2, mode=1, depth=(0.5, 0.5)),
    )
    draw = shift.draw(x)
    draw.mode, draw.shift = torch.tensor([0, 1]), torch.tensor([100.0, -50.0])
    labels = torch.tensor([[500.0, 2100.0]] * 2)
    assert draw.frequencies(labels).tolist() == [[600, 2100], [500, 2050]]
    assert int(torch.fft.rfft(shift(x, draw=draw)[0]).abs().argmax()) * RATE / 6000 == 600
    close(depth.draw(x).frequencies(labels), torch.tensor([[500.0, 2050.0]] * 2), 0.01)


def test_the_rows_of_a_warp_are_where_its_draw_says():
    warp = augment.WarpFrequency(augment.WarpFrequency(FSST, shift=(50, 200)))
    x = wave(1000 * T).float().expand(3, -1)
    draw = warp.draw(x)
    draw["scale"] = torch.tensor([0.5, 1.0, 2.0])
    energy = warp(x, draw=draw)[..., 40].abs()
    found = (energy * warp.frequencies).sum(-1, keepdim=True) / energy.sum(-1, keepdim=True)
    assert (found / draw.frequencies(torch.full((3, 1), 1000.0)) - 1).abs().max() < 0.003


def test_channels_share_a_draw_if_they_share_a_length():
    x, stretch, labels = torch.randn(2, 3, 2000), augment.TimeStretch(RATE), torch.ones(2, 4)
    assert stretch.draw(x, torch.tensor([2000, 1000])).rate.shape == (2,)
    assert augment.Speed(link_channels=True).draw(x).times(labels).shape == (2, 4)
    apart = stretch.draw(x, torch.full((2, 3), 2000))
    assert apart.times(torch.ones(2, 3, 4)).shape == (2, 3, 4)
    with pytest.raises(ValueError, match=r"labels must have the shape \(2, 3, n\)"):
        apart.times(labels)


def test_a_draw_that_does_not_fit_is_refused():
    x, stretch, shift = voices(), augment.TimeStretch(RATE), augment.PitchShift(RATE)
    for module, draw, message in (
        (stretch, shift.draw(x), "this module's draw has rate"),
        (stretch, stretch.draw(x[:2]), r"has shape \(2,\), and the batch \(3,\)"),
        (Compose(stretch, shift), Compose(stretch).draw(x), "of another chain"),
        (augment.DropMode(FSST, 2), Draw(acts=torch.tensor(True), mode=torch.tensor(2)), "0 to 1"),
    ):
        with pytest.raises(ValueError, match=message):
            module(x, draw=draw)
    foreign = Compose(torchaudio.transforms.SpeedPerturbation(RATE, [0.9, 1.1]), shift).draw(x)
    with pytest.raises(ValueError, match="step 0 of the chain is another library's"):
        foreign.times(torch.ones(3, 1))


def test_speed_against_the_closed_form():
    def signal(t):
        return 9.8 + torch.exp(2j * math.pi * (40 * t + 300 * t**2))

    speeds = torch.tensor([0.3, 0.93, 1.0, 2.5], dtype=torch.float64)
    y, lengths = augment.Speed()(signal(T).expand(4, -1), draw={"speed": speeds})
    assert lengths.tolist() == [20000, 6452, 6000, 2400]
    for own, speed, length in zip(y, speeds, lengths, strict=True):
        error = own[:length] - signal(clock(length, RATE) * speed)
        assert error[120:-120].abs().max() < 1e-3 and not own[length:].any()
    assert augment.Speed(speed=(2, 2))(wave(2100 * T))[0][100:-100].abs().max() < 1e-3


@pytest.mark.filterwarnings("ignore")
def test_with_torch_audiomentations_either_way_round():
    import torch_audiomentations as theirs

    x, noise = voices()[:, None], torch.randn(3, 1, 6000) / 10
    ours = [
        augment.TimeStretch(RATE, keep_length=True),
        augment.PitchShift(RATE),
        augment.DropMode(FSST, 2),
    ]
    outer = theirs.Compose(
        [theirs.Gain(p=1), *ours, theirs.PolarityInversion()], output_type="dict"
    )
    assert outer(x, sample_rate=RATE).samples.shape == x.shape
    assert torch.equal(outer.eval()(x, sample_rate=RATE).samples, x)

    low_pass = theirs.LowPassFilter(
        p=1, min_cutoff_freq=900, max_cutoff_freq=3000, sample_rate=RATE, output_type="dict"
    )
    chain = Compose(theirs.Gain(p=1), augment.TimeStretch(RATE), low_pass, augment.PitchShift(RATE))
    for clean, rest in ((x, noise), (x[:, 0], noise[:, 0])):
        draw = chain.draw(clean + rest, LENGTHS)
        whole, lengths = chain(clean + rest, LENGTHS, draw=draw)
        parts = [chain(each, LENGTHS, draw=draw, like=clean + rest)[0] for each in (clean, rest)]
        assert snr(sum(parts), whole) > 80 and not whole[1, ..., lengths[1] :].any()
