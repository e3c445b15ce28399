"""`Pitch`, on sounds whose pitch is exact and on labelled recordings."""

import copy
import math
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import matplotlib.image
import numpy as np
import pytest
import torch

from tests.support.exact_sounds import pitch_of, sound
from tests.support.helpers import ROOT, clock, close, wave
from tests.support.optional import soundfile
from torch_hosst import ModulationOperators, Pitch, STFTBank, Stream
from torch_hosst.cli import main
from torch_hosst.pitch import tracker
from torch_hosst.pitch.refine import ORDERS, SIGMAS
from torch_hosst.pitch.weights import SHIPPED

RATE, INNER = 16000, slice(20, -20)
PITCH = Pitch(RATE)


def note(hertz, rate=RATE, seconds=1, harmonics=range(1, 9)):
    t = clock(round(seconds * rate), rate)
    return sum(
        wave(k * hertz * t + 0.3 * k * k) / k for k in harmonics if k * hertz < rate / 2
    ).float()


def cents(found, wanted):
    return (1200 * torch.log2(found / wanted)).abs()


def noisy(kind="vibrato", seed=1000, snr=30, rate=RATE):
    x = sound(kind, seed, rate)
    return x + torch.randn(len(x)) * x.std() * 10 ** (-snr / 20)


def same(one, other):
    """In float64 this is exact. In float32, rounding shows in the few frames that are in doubt."""
    assert one.frequency.shape == other.frequency.shape and other.voiced.any()
    share, limit = (1.0, 1e-5) if other.frequency.dtype == torch.float64 else (0.95, 0.05)
    assert cents(one.frequency, other.frequency)[other.voiced].quantile(share) < limit
    assert (one.confidence - other.confidence).abs().quantile(share) < limit / 5


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 22050, 44100, 48000])
def test_vibrato_and_glides_at_any_rate(rate):
    pitch = Pitch(rate)
    for kind in ("vibrato", "glides"):
        x = noisy(kind, rate=rate)
        track, times = pitch(x), pitch.times(len(x))
        assert times[1] == pytest.approx(0.01, rel=0.01) and times.shape == track.voiced.shape
        errors = cents(track.frequency, torch.from_numpy(pitch_of(kind, 1000, times.numpy())))
        assert track.voiced[INNER].all() and errors[INNER].median() < 0.5


def test_order_4_reads_a_vibrato_most_finely():
    x = noisy(snr=50)
    exact = torch.from_numpy(pitch_of("vibrato", 1000, PITCH.times(len(x)).numpy()))
    errors = [cents(Pitch(RATE, order=k)(x).frequency, exact)[INNER].median() for k in (0, 2, 4)]
    assert min(errors[:2]) > 10 * errors[2]


def test_the_refinement_reads_the_layers_own_operators():
    refiner, x = Pitch(8000).refiner, noisy(rate=8000).double()[4000:5600]
    at = round(float(pitch_of("vibrato", 1000, np.array([0.6]))[0]) / 5)
    found = refiner.readings(x[None], torch.tensor([[at]]))[0][0, 0]
    for sigma, own in zip(SIGMAS, found, strict=True):
        bank = STFTBank(4, n_fft=1600, sigma=sigma, sample_rate=8000, center=False)(x)
        for order, shift in zip(ORDERS, own, strict=True):
            local = ModulationOperators(order, estimator="pointwise")(bank)
            assert abs(local.frequency[at, 0] - 5 * at - shift) < 0.01


@pytest.mark.parametrize("harmonics", [[1], range(1, 9), range(2, 9), range(1, 9, 2)])
def test_the_whole_range(harmonics):
    hertz = torch.tensor([31, 41.2, 55, 98, 220, 523.25, 987.8, 1500, 1975])
    hertz = hertz[hertz < 1000] if 1 not in harmonics else hertz
    x = torch.stack([note(float(each), harmonics=harmonics) for each in hertz])
    track = Pitch(RATE, f_min=30, f_max=2000)(x)
    assert track.voiced[:, INNER].all()
    assert cents(track.frequency, hertz[:, None])[:, INNER].median(1).values.max() < 3


@pytest.mark.parametrize("hertz", [31, 55])
def test_low_steady_notes_without_a_fundamental_are_voiced(hertz):
    track = Pitch(RATE, f_min=30, f_max=2000)(note(hertz, harmonics=range(2, 9)))
    assert track.voiced[INNER].all()


def test_a_pitch_outside_the_range_is_not_voiced():
    track = Pitch(RATE, f_min=300, f_max=600)(torch.stack([note(200), note(400)]))
    assert track.voiced[:, 50].tolist() == [False, True]
    assert track.frequency.min() >= 300 and track.frequency.max() <= 600


def test_silence_and_noise_are_unvoiced():
    white, impulse = torch.randn(32000), torch.zeros(32000).index_fill(0, torch.tensor(9000), 1)
    x = torch.stack([0 * white, white, white.cumsum(0), impulse, 1 + 0 * white]).requires_grad_()
    track = PITCH(x)
    assert not track.voiced.any() and track.confidence.min() >= 0
    assert track.frequency.isfinite().all()
    assert torch.autograd.grad(track.frequency.sum(), x)[0].isfinite().all()


def test_a_real_singer(data):
    x, rate = soundfile.read(data / "vocadito/vocadito_1.wav", dtype="float32")
    labels = torch.from_numpy(np.loadtxt(data / "vocadito/vocadito_1_f0.csv", delimiter=",")[:, 1])
    track = Pitch(rate, hop_length=256)(torch.from_numpy(x))
    assert (cents(track.frequency, labels)[labels > 0] < 50).float().mean() > 0.97
    assert (track.voiced == (labels > 0)).float().mean() > 0.95


def test_each_item_is_as_if_alone_whatever_its_loudness(device):
    with torch.device("cpu"):
        x = torch.stack([noisy(), noisy("glides"), noisy("steady"), noisy(seed=1001)]).double()
    x, lengths, pitch = x.to(device), torch.tensor([32000, 20001, 7777, 100]), Pitch(RATE)
    padded = x * x.new_tensor([1e-21, 1, 3e4, 1])[:, None]
    together = pitch(padded.where(torch.arange(32000) < lengths[:, None], math.nan), lengths)
    for k, count in enumerate(pitch.frame_lengths(lengths)):
        assert not any(each[k, count:].any() for each in together)
        if k < 3:
            same(tracker.PitchTrack(*(e[k, :count] for e in together)), pitch(x[k, : lengths[k]]))
    assert pitch(x.view(2, 2, -1)).voiced.shape == (2, 2, 201)


@pytest.mark.parametrize(("rate", "hop"), [(16000, None), (44100, 512), (22050, 37), (8000, 3000)])
def test_a_stream_and_blocks_give_the_offline_frames(rate, hop, monkeypatch):
    pitch = Pitch(rate, hop_length=hop)
    x = torch.cat([noisy(rate=rate), 0.1 * noisy("glides", snr=5, rate=rate)]).double()
    whole, stream, parts, done = pitch(x), Stream(pitch), [], 0
    assert type(stream) is Stream and stream.latency < 0.4
    for chunk in x.tensor_split([0, 1, 1, *sorted(torch.randint(len(x), (12,)).tolist())]):
        parts.append(stream.push(chunk))
        done += len(chunk)
        due = (pitch.times(len(x)) + stream.latency <= done / rate - 1e-6).sum()
        assert sum(len(each.voiced) for each in parts) >= due
        assert stream._held.shape[-1] < 2.7 * rate
    same(tracker.joined([*parts, stream.flush()]), whole)
    monkeypatch.setattr(tracker, "_BLOCK", 70)
    same(pitch(x), whole)


def test_a_hop_only_chooses_frames():
    x = noisy()
    same(tracker.PitchTrack(*(each[::2] for each in PITCH(x))), Pitch(RATE, hop_length=320)(x))


def test_frequency_is_a_loss():
    t, hertz = clock(6000, RATE), torch.tensor(200.0, dtype=torch.float64, requires_grad=True)
    hiss, optimiser = 0.01 * torch.randn(6000), torch.optim.Rprop([hertz], 2)
    for step in range(30):
        x = sum(wave(k * hertz * t) / k for k in (1, 2, 3)) + hiss
        found = PITCH(x.float()).frequency[10:-10]
        if not step:
            slope = torch.autograd.grad(found.mean(), hertz, retain_graph=True)[0]
            assert slope.item() == pytest.approx(1, abs=0.05)
        optimiser.zero_grad()
        (found - 261.6).square().mean().backward()
        optimiser.step()
    assert hertz.item() == pytest.approx(261.6, abs=0.5)


def test_the_gradient_is_the_derivative():
    x = noisy()[8000:10000].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: PITCH(x).frequency, x, eps=1e-8, fast_mode=True)


def test_a_nan_shows_in_the_frames_that_hold_it():
    x = noisy().repeat(2, 1)
    x[0, 16000] = math.nan
    track = PITCH(x)
    assert track.frequency[0].isnan().nonzero().flatten().tolist() == list(range(90, 111))
    assert not track.voiced[0, 90:111].any() and track.confidence[1].isfinite().all()


def test_it_is_an_ordinary_module():
    x = noisy()
    wanted = PITCH(x)
    assert not PITCH.state_dict() and SHIPPED.stat().st_size < 1e6
    moved = copy.deepcopy(PITCH).to("meta")
    assert moved(x.to("meta")).voiced.shape == (201,)
    for pitch in (pickle.loads(pickle.dumps(PITCH)).half().float(), moved.to_empty(device="cpu")):
        with torch.autocast("cpu"):
            assert torch.equal(pitch(x).frequency, wanted.frequency)
    with ThreadPoolExecutor(2) as pool:
        assert all(torch.equal(t.frequency, wanted.frequency) for t in pool.map(PITCH, [x, x]))
    assert PITCH(x.half()).frequency.dtype == torch.float32
    same(PITCH(x.double()), wanted)
    same(PITCH(1e-21 * x), wanted)
    assert PITCH(torch.zeros(0, 500)).voiced.shape == (0, 4) and PITCH(x[:1]).voiced.shape == (1,)


@pytest.mark.slow
def test_export(tmp_path):
    x = torch.stack([noisy(), noisy("glides")])
    free = {"x": {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC}}
    torch.export.save(torch.export.export(PITCH, (x,), dynamic_shapes=free), tmp_path / "a.pt2")
    other = torch.cat([x, x])[:3, :12345]
    same(torch.export.load(tmp_path / "a.pt2").module()(other), PITCH(other))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_rate": 1000}, "sample_rate must be from 8000"),
        ({"f_min": 20}, "f_min must be from 30"),
        ({"f_min": 400, "f_max": 300}, "below f_max"),
        ({"hop_length": 0.01}, "hop_length must be an integer"),
        ({"order": 3}, "order must be one of"),
        ({"weights": ROOT / "README.md"}, "does not hold"),
        ({"weights": ROOT / "tests/released/ee8ef3d/transform.npz"}, "does not hold|newer"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Pitch(**{"sample_rate": RATE} | options)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = 0.2 * torch.cat([torch.zeros(22050), note(220, 44100)])
    soundfile.write("a.wav", np.c_[x, x / 2], 44100)
    np.savetxt("b.csv", np.c_[5 + clock(2000, 2000), note(110, 2000)], delimiter=",")
    np.savetxt("slow.csv", np.c_[clock(500, 50), note(3, 50, 10)], delimiter=",")
    assert main(["pitch", "a.wav", "slow.csv", "b.csv"]) == 1
    out, err = capsys.readouterr()
    assert "channels are mixed" in out and "cannot hold a pitch" in err and err.count("\n") == 1
    a, b = (np.genfromtxt(f"out/{n}_pitch.csv", delimiter=",", names=True) for n in "ab")
    assert a.dtype.names == ("time_s", "frequency_hz", "confidence", "voiced") and len(a) == 151
    assert not a["voiced"][:45].any() and a["voiced"][55:145].all()
    close(torch.tensor([a[100][1], b[50][1], b[50][0]]), torch.tensor([220, 110, 5.5]), 1e-3)
    assert matplotlib.image.imread("out/a_pitch.png").std() > 0.2
    assert main(["pitch", "a.wav", "b.csv", "--f-min", "5"]) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_the_command_hears_opposed_channels_and_names_the_range(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_hosst.cli.files.Analysed.save_picture", lambda *_: None)
    for x, said in (
        (np.c_[note(196), -note(196)], r"reversed.*median of 196\.0 Hz"),
        (note(1500, harmonics=[1]), r" 0% of.*near 1500 Hz, above --f-max"),
        (note(3000, harmonics=[1]), r" 0% of.*near 3000 Hz, above --f-max"),
        (note(38), r"near 38 Hz, below --f-min"),
    ):
        soundfile.write("a.wav", 0.2 * x, RATE)
        assert main(["pitch", "a.wav"]) == 0
        assert re.search(said, capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize("hertz", [1300, 1700, 2100, 3100, 5000, 7500, 7850])
def test_a_tone_above_the_range_is_unvoiced(hertz):
    assert not PITCH(note(hertz, harmonics=[1])).voiced[INNER].any()


@pytest.mark.parametrize("hertz", [65.4, 98, 262, 660])
def test_a_struck_string_is_followed_as_it_dies_away(hertz):
    t, k = clock(2 * RATE, RATE), torch.arange(1, 1 + min(20, int(6000 / hertz)))[:, None]
    partials = wave(k * hertz * (1 + 1e-4 * k**2).sqrt() * t + torch.rand(k.shape))
    x = (partials * torch.exp(-t * (1 + 0.4 * k)) / k).sum(0).float() + 1e-3 * torch.randn(len(t))
    track = PITCH(x)
    assert (track.voiced & (cents(track.frequency, hertz) < 50)).float().mean() > 0.9


@pytest.mark.parametrize("hertz", [87, 116.5, 180])
def test_a_breathy_vowel_is_voiced(hertz):
    t, k = clock(2 * RATE, RATE), torch.arange(1, 25)[:, None]
    cycles = hertz * (t + 0.004 * wave(3 * t) / (6 * math.pi))
    formants = sum(1 / (1 + ((k * hertz - each) / 150) ** 2) for each in (600, 1200))
    x = ((0.3 + formants) / k * wave(k * cycles + torch.rand(k.shape))).sum(0).float()
    track = PITCH(x + 0.4 * x.std() * torch.randn(len(x)))
    assert (track.voiced & (cents(track.frequency, hertz) < 50)).float().mean() > 0.9


@pytest.mark.parametrize("hertz", [87, 116.5, 180])
def test_a_perfectly_steady_note_in_hiss_is_voiced(hertz):
    x = note(hertz, seconds=2, harmonics=range(1, 25))
    track = PITCH(x + 0.4 * x.std() * torch.randn(len(x)))
    assert (track.voiced & (cents(track.frequency, hertz) < 50)).float().mean() > 0.9


def fit(folder, *flags):
    arguments = [
        "fit",
        "--config",
        ROOT / "configs/pitch.yaml",
        "--trainer.default_root_dir",
        folder,
    ]
    arguments += ["--data.steps", 2, "--data.batch_size", 2, "--trainer.max_epochs", 2, *flags]
    return main([str(each) for each in arguments])


@pytest.mark.slow
def test_a_resumed_fit_ends_where_a_whole_one_does(tmp_path, data):
    data.require("music", "noise")
    flags = ["--data.unlabelled", "[music/trumpet.flac]", "--data.unlabelled_from", 1]
    flags += ["--trainer.callbacks=ModelCheckpoint", "--trainer.callbacks.save_top_k=-1"]
    assert fit(tmp_path / "a", *flags) == 0
    assert fit(tmp_path / "b", *flags, "--ckpt_path", next(tmp_path.rglob("epoch=0*.ckpt"))) == 0
    whole, resumed = (Pitch(RATE, weights=tmp_path / name / "pitch.npz") for name in "ab")
    close(resumed.weights.value, whole.weights.value, 1e-6)


@pytest.mark.slow
def test_fine_tuning_follows_a_folders_labels(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("TORCH_HOSST_DATA", raising=False)
    soundfile.write(tmp_path / "a.wav", 0.2 * note(200, seconds=3), RATE)
    flags = ["--model.start", "shipped", "--data.labelled", tmp_path, "--data.real_share", 1]
    assert fit(tmp_path / "run", *flags) == 1 and "has no labels" in capsys.readouterr().err
    (tmp_path / "a.csv").write_text("seconds,hz\n" + "".join(f"{k / 10},100\n" for k in range(30)))
    assert fit(tmp_path / "run", *flags, "--data.steps", 20, "--model.learning_rate", 0.02) == 0
    tuned = Pitch(RATE, weights=tmp_path / "run/pitch.npz")
    assert tuned(note(200)).frequency[50].item() == pytest.approx(100, rel=0.03)
