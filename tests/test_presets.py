"""The front ends that take one line."""

import inspect

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly

from tests.support.helpers import ROOT, clock, close, wave
from torch_hosst import FSSTN, WSSTN, FSSTFeatures, WSSTFeatures, presets
from torch_hosst.kernels import plain
from torch_hosst.training.cli import Command

RATES = {
    presets.speech: (8000, 11025, 16000, 22050, 44100, 48000),
    presets.harmonic: (8000, 16000, 32000, 44100, 96000),
    presets.biosignal: (4, 25, 125, 360, 1000),
}


@pytest.mark.parametrize(("preset", "rate"), [(p, r) for p, rates in RATES.items() for r in rates])
@pytest.mark.filterwarnings("error")
def test_at_any_usual_rate_a_tone_is_in_its_row_and_the_output_is_small(preset, rate, monkeypatch):
    monkeypatch.setattr(plain, "forward", None)
    layer, (hertz, seconds) = preset(rate), (1.2, 60) if preset is presets.biosignal else (1000, 1)
    t = clock(seconds * rate, rate)
    out = layer(wave(hertz * t).float() + 0.01 * torch.randn(len(t)))
    assert type(layer) in (FSSTFeatures, WSSTFeatures) and not layer.state_dict()
    assert out.nbytes < 300_000 * seconds and out.abs().max() < 5
    assert out[1].mean(-1).argmax() == (layer.frequencies - hertz).abs().argmin()
    assert (layer(torch.randn(len(t)))[:2].amax(-1) > 0).all()


@pytest.mark.parametrize("preset", RATES)
def test_every_option_of_the_layer_is_taken(preset):
    rate = RATES[preset][2]
    ours, theirs = (inspect.signature(f).parameters for f in (preset, type(preset(rate))))
    assert set(ours) == set(theirs)
    layer = preset(rate, channels=["squeezed4"], hop_length=7, floor=1e-3, estimator="pointwise")
    assert (layer.order, layer.hop_length, layer.floor) == (4, 7, 1e-3)


@pytest.mark.filterwarnings("error")
def test_what_is_not_given_follows_what_is():
    assert presets.speech(16000, n_fft=256).sigma == pytest.approx(256 / 5 / 16000)
    assert presets.speech(16000, sigma=0.02).n_fft == 1792
    assert len(presets.speech(16000, n_mels=None).frequencies) == 960 // 2 + 1
    assert presets.speech(48000, grid=[100, 9000]).frequencies.tolist() == [100, 9000]
    assert presets.speech(16000, window="hann", learn_sigma=True).sigma.item() == pytest.approx(
        0.012
    )
    with pytest.raises(ValueError, match="sample_rate, in Hz, must be from 1000"):
        presets.speech(16)


def test_a_config_names_a_preset_and_flags_go_over_it():
    flags = ["--config", str(ROOT / "configs/digits.yaml"), "--trainer.logger=false"]
    assert repr(Command(flags, run=False).model.front_end) == repr(
        presets.speech(8000, learn_gains=True)
    )
    front_end = Command([*flags, "--model.front_end.sigma=0.004"], run=False).model.front_end
    assert (front_end.sigma, front_end.n_fft) == (0.004, 160)


def test_real_speech_gives_the_same_features_at_two_rates(data):
    x = soundfile.read(next((data / "speech").glob("libri*")), 48000)[0]
    low = presets.speech(16000)(torch.tensor(x).float())
    high = presets.speech(48000)(torch.tensor(resample_poly(x, 3, 1)).float())
    for ours, theirs in zip(low[:, :-2], high[:, :-2], strict=True):
        assert np.corrcoef(ours.flatten(), theirs.flatten())[0, 1] > 0.99
    close(presets.speech(16000)(torch.tensor(x / 1024).float()), low, 1e-4)


def test_the_biosignal_preset_shows_the_monitors_pulse(data):
    file, layer = np.load(data / "bidmc/bidmc.npz"), presets.biosignal(125)
    band = (layer.frequencies > 0.7) & (layer.frequencies < 3)
    rows = layer(torch.tensor(file["ppg"][:, :7500]))[:, 1, band].mean(-1).argmax(-1)
    ratio = 60 * layer.frequencies[band][rows].numpy() / np.nanmean(file["heart_rate"][:, :60], 1)
    assert np.mean(np.abs(np.log2(ratio)) < 1 / 8) >= 0.9


@pytest.mark.parametrize("kind", [FSSTFeatures, WSSTFeatures, FSSTN, WSSTN])
def test_a_sample_rate_in_the_wrong_place_names_the_cure(kind):
    with pytest.raises(ValueError, match="write sample_rate=16000"):
        kind(16000)


def test_mel_rows_without_a_sample_rate_warn():
    with pytest.warns(UserWarning, match="sample_rate is 1") as said:
        FSSTFeatures(n_mels=40)
    assert said[0].filename == __file__
