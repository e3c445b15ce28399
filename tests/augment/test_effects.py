"""Each augmentation, by its effect on known modes."""

import functools
import math

import pytest
import torch
import torchaudio

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import FSSTN, FSSTFeatures, MelFSST, augment, extract_ridges

T, INNER = clock(2000, 1000), slice(300, -300)
LOW, HIGH = wave(80 * T + 10 * T**2), 0.5 * wave(300 * T + wave(2 * T))
SETTINGS = {
    "n_fft": 256,
    "hop_length": 16,
    "sample_rate": 1000,
    "estimator": "pointwise",
    "pad_mode": "constant",
}
FSST = FSSTN(**SETTINGS)
WAVEFORM = [
    functools.partial(kind, FSST, 2)
    for kind in (augment.ModeGain, augment.ResidualGain, augment.ShiftMode, augment.ScaleModulation)
]
WAVEFORM += [functools.partial(augment.ShiftHarmonics, FSST, 2)]
MIX = [functools.partial(augment.MixModes, FSST, 2)]
PLANE = [
    functools.partial(kind, FSSTFeatures(**SETTINGS))
    for kind in (augment.WarpFrequency, augment.Jitter)
]


def test_drop_and_reweigh_a_mode():
    close(augment.DropMode(FSST, 2, mode=1)(LOW + HIGH)[INNER], LOW[INNER], 1e-3)
    louder = augment.ModeGain(FSST, 2, mode=0, gain_db=(20, 20))(LOW + HIGH)
    close(louder[INNER], (10 * LOW + HIGH)[INNER], 1e-3)
    dropped = augment.DropMode(FSST, 2)((LOW + HIGH).expand(12, -1))[:, INNER].std(1)
    assert set(dropped.mul(10).round().tolist()) == {4, 7}


def test_mix_a_mode_of_another_item_at_its_own_level():
    x = torch.stack([LOW, 100 * (HIGH + wave(30 * T))])
    mix = augment.MixModes(FSST, 2, mode=1, gain_db=(-20, -20))
    added = mix(x)[0] - LOW
    close(added[INNER], (0.1 * LOW.std() / x[1].std() * 100 * HIGH)[INNER], 2e-3)
    out = mix(x, torch.tensor([900, 2000]))
    assert torch.equal(out[0, 900:], x[0, 900:]) and torch.equal(mix(LOW), LOW)
    assert not mix(torch.stack([LOW, 0 * LOW]))[1].any()


def test_harmonics_move_together_even_under_a_louder_overtone():
    def voice(scale):
        cycles = scale * (70 * T + 3 * T**2)
        return 0.5 * wave(cycles) + wave(2 * cycles) + 0.3 * wave(3 * cycles)

    moved = augment.ShiftHarmonics(FSST, 3, scale=(1.2, 1.2), f_min=50, f_max=200)(voice(1))
    ours, wanted = (extract_ridges(FSST(x), FSST.frequencies, 3) for x in (moved, voice(1.2)))
    close(ours[:, 20:-20], wanted[:, 20:-20], 1e-3)
    close(FSST(moved).abs()[:, 20:-20], FSST(voice(1.2)).abs()[:, 20:-20], 0.05)


def test_shift_a_mode():
    shifted = augment.ShiftMode(FSST, 2, mode=0, shift=(25, 25))(LOW + HIGH)
    close(shifted[INNER], (wave(105 * T + 10 * T**2 + 25 / 2000) + HIGH)[INNER], 1e-3)
    beyond_the_band = augment.ShiftMode(FSST, 2, mode=1, shift=(260, 260))(LOW + HIGH)
    close(beyond_the_band[INNER], LOW[INNER], 1e-3)


@pytest.mark.parametrize("depth", [0.0, 2.0])
def test_scale_a_vibrato(depth):
    out = augment.ScaleModulation(FSST, 2, mode=1, depth=(depth, depth))(LOW + HIGH)
    low, high = extract_ridges(FSST(out), FSST.frequencies, 2)[:, 20:-20]
    times = FSST.times(2000)[20:-20]
    centre = high + depth * 4 * math.pi * torch.sin(4 * math.pi * times)
    assert abs(centre.mean() - 300) < 0.5
    assert (centre - centre.mean()).abs().max() < 0.5
    assert (low - 80 - 20 * times).abs().max() < 0.05


def test_reweigh_the_residual():
    hiss = 0.05 * noise(2000)
    out = augment.ResidualGain(FSST, 2, gain_db=(-60, -60))(LOW + HIGH + hiss)
    assert (out - LOW - HIGH)[INNER].std() < 0.5 * hiss.std()


def test_a_warp_moves_a_ridge_and_keeps_it_thin():
    warp = augment.WarpFrequency(FSST, scale=(1.25, 1.25), shift=(7, 7))
    column = warp(wave(200 * T))[:, 60].abs()
    assert column.topk(2).values.sum() > 0.999
    assert (column @ FSST.frequencies.double()).item() == pytest.approx(257, abs=0.1)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_jitter_is_the_layer_with_other_settings(order):
    jitter, x = augment.Jitter(FSST, sigma=(0.5, 0.5), orders=[order]), noise(2, 500)
    close(jitter(x), FSSTN(order, sigma=0.0256, **SETTINGS)(x), 1e-6)


@pytest.mark.parametrize("make", WAVEFORM + MIX + PLANE)
def test_draws_differ_a_seed_repeats_them_and_eval_is_the_identity(make):
    x = (LOW + HIGH + 0.1 * noise(2000))[:700].float().expand(8, -1)
    first, second = (make(generator=torch.Generator().manual_seed(5)) for _ in range(2))
    state, out = torch.get_rng_state(), first(x)
    assert torch.equal(torch.get_rng_state(), state)
    assert len(out.flatten(1).unique(dim=0)) == 8
    assert torch.equal(out, second(x))
    unchanged = first.layer(x) if make in PLANE else x
    assert torch.equal(first.eval()(x), unchanged)
    close(make(p=0)(x), unchanged, 1e-6)


@pytest.mark.parametrize("make", WAVEFORM + PLANE)
def test_lengths_are_respected(make):
    x, lengths = (LOW + HIGH)[:900].repeat(2, 1), torch.tensor([400, 900])
    x[0, 400:] = 0
    padded = make(generator=torch.Generator().manual_seed(5))(x, lengths)[0]
    alone = make(generator=torch.Generator().manual_seed(5))(x[0, :400])
    close(padded[..., : alone.shape[-1]], alone, 1e-9)
    assert not padded[..., alone.shape[-1] :].any()


def test_they_compose_with_each_other_and_with_torchaudios_masks():
    mel = MelFSST(1000, n_fft=128, n_mels=20, learn_sigma=True, sigma=0.02)
    pipeline = torch.nn.Sequential(
        augment.ShiftMode(FSST, 2),
        augment.WarpFrequency(augment.Jitter(mel, orders=[2, 4])),
        torchaudio.transforms.FrequencyMasking(10),
        torchaudio.transforms.TimeMasking(10),
    )
    x = torch.randn(3, 1, 900, requires_grad=True)
    out = pipeline(x)
    out.sum().backward()
    assert out.shape == mel(x).shape
    assert x.grad.abs().max() > 0
    assert mel.window.sigma_logit.grad.abs() > 0


def test_a_wrapped_layer_shows_its_axes_and_shares_its_checkpoints():
    def forms(sigma):
        layers = [FSSTFeatures(n_fft=64, sigma=sigma, learn_sigma=True) for _ in range(3)]
        wrapped = augment.Jitter(layers[1]), augment.WarpFrequency(augment.Jitter(layers[2]))
        return [torch.nn.Sequential(each) for each in (layers[0], *wrapped)]

    for stored in forms(5):
        for fresh in forms(9):
            fresh.load_state_dict(stored.state_dict())
            assert torch.equal(*(next(model.parameters()) for model in (stored, fresh)))
    bare, _, twice = (model[0] for model in forms(5))
    assert torch.equal(twice.frequencies, bare.frequencies)
    assert torch.equal(twice.times(100), bare.times(100))
    assert twice.frame_lengths(torch.tensor([100, 15])).tolist() == [7, 1]
    with pytest.raises(RuntimeError, match="Unexpected key"):
        twice.load_state_dict(bare.state_dict() | {"transform.other": torch.ones(1)})
