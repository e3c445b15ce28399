"""`time_stretch` and `pitch_shift`, against sounds whose exact answers are known."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
import torchaudio
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support.exact_sounds import clicks, share_near, sound, spectral_snr
from tests.support.helpers import clock, close, noise, wave
from tests.support.optional import soundfile
from torch_hosst import ModulationOperators, STFTBank, augment, pitch_shift, presets, time_stretch
from torch_hosst.cli import main
from torch_hosst.functional.vocoder import peaks
from torch_hosst.vocoder import synthesis

RATE = 16000
T = clock(RATE, RATE, torch.float32)


def stretch(x, amount, **options):
    return time_stretch(x, amount, **{"sample_rate": RATE} | options)[0]


def shift(x, amount, **options):
    return pitch_shift(x, amount, **{"sample_rate": RATE} | options)


BOTH = pytest.mark.parametrize("change", [stretch, shift])


def decibels(y, x):
    return 10 * math.log10(y.double().square().mean() / x.double().square().mean())


def voice(pitch=120, formants=(700, 1900)):
    hertz = pitch * torch.arange(1, int(5000 / pitch))[:, None]
    sizes = sum(1 / (1 + ((hertz - each) / 200) ** 2) for each in formants)
    return 0.05 * (sizes * wave(hertz * T + torch.rand(len(hertz), 1))).sum(0)


@pytest.mark.parametrize("kind", ["steady", "vibrato", "glides", "low notes"])
def test_exact_answers(kind):
    x = torch.stack([sound(kind, seed) for seed in range(1000, 1004)])
    rates, steps = [0.7, 0.85, 1.2, 1.5], [-5.0, -2.0, 3.0, 7.0]
    stretched, shifted = stretch(x, torch.tensor(rates)), shift(x, torch.tensor(steps))
    n_fft = 4096 if kind == "low notes" else 1024
    for ys, name, amounts, least in (
        (stretched, "rate", rates, 42),
        (shifted, "semitones", steps, 40),
    ):
        exact = [sound(kind, 1000 + k, **{name: each}) for k, each in enumerate(amounts)]
        assert np.mean([spectral_snr(*pair, n_fft) for pair in zip(ys, exact, strict=True)]) > least


def test_a_peak_is_read_as_the_operators_read_it():
    size, t = 400, clock(400, 1) - 200
    x = wave(0.2 * t + 4e-5 * t**2)
    found = peaks.find_peaks(peaks.spectra(x[None, None, None], peaks.frame_windows(size, 3, x)))
    top = found.power[0, 0].argmax()
    # The vocoder's frame stops at pi standard deviations, so the two agree only closely.
    bank = STFTBank(2, n_fft=2 * size, hop_length=200, sigma=size / math.sqrt(2 * math.pi))
    t = clock(1200, 1) - 600
    theirs = ModulationOperators(2)(bank(wave(0.2 * t + 4e-5 * t**2)))
    at = 2 * found.bin[0, 0, top], 3
    assert found.frequency[0, 0, top] == pytest.approx(float(theirs.frequency[at]) * size, abs=0.01)
    chirp = float(theirs.chirp_rate[at]) * size**2 / (2 * math.pi)
    assert found.chirp[0, 0, top] == pytest.approx(chirp, rel=0.1)


@pytest.mark.parametrize("rate", [0.25, 0.6, 1.7, 4])
def test_events_land_at_their_scaled_times_and_stay_sharp(rate):
    x, places = clicks(1000, tone=0.1)
    assert share_near(stretch(x, rate), places / rate, 0.012 * RATE) > 0.98
    burst = wave(500 * T) * ((T - 0.4) / 0.08).square().neg().exp()
    energy = stretch(burst, rate).square()
    centre = (energy * torch.arange(len(energy))).sum() / energy.sum() / RATE
    assert centre == pytest.approx(0.4 / rate, abs=0.002)


@pytest.mark.parametrize("semitones", [-24, -7, 0.1, 12, 24])
def test_a_tone_lands_on_its_new_pitch_and_nothing_folds_over(semitones):
    factor = 2 ** (semitones / 12)
    high = wave(8100 / factor * T) * (factor > 1.1)
    y = shift(wave(440 * T) + high, semitones)
    spectrum = torch.fft.rfft(y * torch.hann_window(RATE) ** 2).abs()
    is_near = (torch.arange(len(spectrum)) - 440 * factor).abs() < 8
    assert abs(spectrum.argmax() - 440 * factor) <= 0.5
    assert spectrum[~is_near].max() < 3e-3 * spectrum.max()
    x, places = clicks(1000)
    assert share_near(shift(x, semitones), places, 0.012 * RATE) > 0.98


def test_loudness_stays(data):
    for name in ("speech/libri_198-209-0000", "music/drums_tabla", "noise/rain_2-73027-A"):
        x, rate = soundfile.read(data / f"{name}.flac", 48000, dtype="float32", always_2d=True)
        x = torch.from_numpy(x[:, 0]).expand(4, -1)
        ys, lengths = time_stretch(x, torch.tensor([0.25, 0.8, 1.3, 4]), sample_rate=rate)
        shifted = pitch_shift(x, torch.tensor([-24, -3, 4, 12]), sample_rate=rate)
        for y in (*(y[:n] for y, n in zip(ys, lengths, strict=True)), *shifted):
            assert abs(decibels(y, x)) < 0.5


def test_no_change_returns_the_input():
    x = noise(2, 3000, dtype=torch.float32)
    assert torch.equal(stretch(x, 1), x) and torch.equal(shift(x, 0), x)
    assert torch.equal(stretch(x, torch.tensor([1, 0.5]))[0, :3000], x[0])
    assert torch.equal(shift(x, torch.tensor([2, 0]), keep_formants=True)[1], x[1])


@BOTH
def test_each_item_is_as_if_alone(change, device):
    made = [sound(kind, 1000)[:12000] for kind in ("vibrato", "low notes", "chords", "glides")]
    x = (
        torch.stack(made).to(device).double()
        * torch.tensor([1e-21, 1, 1e6, 0], dtype=torch.float64)[:, None]
    )
    lengths, amounts = torch.tensor([12000, 9001, 700, 5000]), torch.tensor([0.7, 1.3, 2.1, 3])
    padded = torch.where(torch.arange(12000) < lengths[:, None], x, math.nan)
    together = change(padded, amounts, lengths=lengths)
    for item, y, n, amount in zip(x, together, lengths, amounts, strict=True):
        alone = change(item[:n], amount)
        assert len(alone) == (round(int(n) / float(amount)) if change is stretch else n)
        assert not y[len(alone) :].any()
        assert (y[: len(alone)] - alone).abs().max() <= 1e-4 * alone.abs().max()


@BOTH
def test_blocks_do_not_show(change, monkeypatch):
    x = sound("vibrato", 1000).double()
    whole = change(x, 1.3)
    monkeypatch.setattr(synthesis, "_BLOCK", 2**14)
    close(change(x, 1.3), whole, 1e-4)


@pytest.mark.parametrize("rate", [0.3, 0.9, 1.7])
def test_the_kernel_agrees_with_plain_torch(rate, monkeypatch):
    monkeypatch.setattr(synthesis, "_BLOCK", 2**16)
    x = torch.stack([sound("glides", 1000), sound("chords", 1000) + clicks(1000)[0]])
    for each, linked in ((x, False), (x, True), (clicks(1000)[0], False)):
        fused = stretch(each, rate, link_channels=linked)
        plain = stretch(each.double(), float(np.float32(rate)), link_channels=linked)
        assert 0 < (fused - plain).norm() < 1e-3 * plain.norm()


def test_leading_axes_and_lengths():
    x = noise(2, 3, 2000, dtype=torch.float32)
    y, lengths = time_stretch(x, torch.tensor([2, 0.5]), sample_rate=RATE)
    assert y.shape == (2, 3, 4000) and lengths.tolist() == [1000, 4000]
    assert time_stretch(x, 2, sample_rate=RATE)[1].tolist() == [[1000] * 3] * 2
    assert time_stretch(x[0, 0], 3, sample_rate=RATE)[1].tolist() == 667
    assert shift(x, torch.rand(2, 3)).shape == x.shape


@BOTH
def test_linked_channels_keep_their_image(change):
    left = sound("chords", 1000) + 0.01 * noise(32000, dtype=torch.float32)
    y = change(torch.stack([left, -0.5 * left]), 1.3, link_channels=True)
    close(y[1], -0.5 * y[0], 1e-4)
    # Both channels hold one tone, a quarter of a cycle apart.
    y = change(torch.stack([wave(300 * T), wave(300 * T + 0.25)]), 1.3, link_channels=True)
    close(y.square().sum(0)[2000:-2000], torch.ones(y.shape[1] - 4000), 0.02)


@pytest.mark.parametrize("semitones", [-5, 5])
def test_formants_can_stay(semitones):
    x, factor = voice(), 2 ** (semitones / 12)
    stayed, moved = voice(120 * factor), voice(120 * factor, (700 * factor, 1900 * factor))
    stayed, moved = (each * x.std() / each.std() for each in (stayed, moved))
    kept, plain = shift(x, semitones, keep_formants=True), shift(x, semitones)
    assert spectral_snr(kept, stayed) > 18 > 6 > spectral_snr(plain, stayed)
    assert spectral_snr(plain, moved) > spectral_snr(kept, moved)
    assert abs(decibels(kept, x)) < 0.5


@pytest.mark.parametrize(
    ("change", "options"), [(stretch, {}), (shift, {}), (shift, {"keep_formants": True})]
)
def test_gradients_are_the_derivatives(change, options):
    x = (sound("vibrato", 1000)[4000:5200].double() + 0.003 * noise(1200)).requires_grad_()
    amount = torch.tensor(1.2345, dtype=torch.float64, requires_grad=True)

    def call(x, amount):
        return change(x, amount, sigma=0.008, **options)

    assert torch.autograd.gradcheck(call, (x, amount), eps=1e-9, rtol=0.01, fast_mode=True)


@pytest.mark.parametrize(("change", "start", "wanted"), [(stretch, 1.0, 1.2), (shift, 0.0, 0.8)])
def test_an_amount_can_be_learnt(change, start, wanted):
    x = (wave(200 * T + 100 * T**2) * torch.hann_window(RATE))[::2]
    spectrogram = torchaudio.transforms.Spectrogram(256, power=1)

    def picture(amount):
        y = change(x, amount, sample_rate=8000)
        return spectrogram(torch.nn.functional.pad(y, (0, 8000 - len(y))))

    amount, target = torch.tensor(start, requires_grad=True), picture(wanted)
    optimiser = torch.optim.Rprop([amount], 0.02)
    for _ in range(30):
        optimiser.zero_grad()
        (picture(amount) - target).square().sum().backward()
        optimiser.step()
    assert amount.item() == pytest.approx(wanted, abs=0.01)


@BOTH
def test_awkward_inputs(change):
    impulse = torch.zeros(2000).index_fill(0, torch.tensor(900), 1)
    for x in (torch.zeros(2000), torch.ones(2000), impulse, torch.ones(1), torch.randn(17)):
        x, amount = x.requires_grad_(), torch.tensor(1.5, requires_grad=True)
        y = change(x, amount)
        assert all(v.isfinite().all() for v in (y, *torch.autograd.grad(y.sum(), (x, amount))))
    x = sound("vibrato", 1000)[:8000]
    close(change(x * 2.0**-70, 1.5) * 2.0**70, change(x, 1.5), 1e-5)
    with torch.autocast("cpu"):
        assert torch.equal(change(x.half(), 1.5), y := change(x.half().float(), 1.5))
    assert torch.equal(y, change(x.half().float(), 1.5))
    assert change(torch.zeros(0, 100), 1.5).shape[0] == 0
    assert change(x.to("meta"), 1.5).shape == y.shape


@BOTH
def test_a_nan_shows_where_it_lands_and_nowhere_else(change):
    x = sound("steady", 1000).repeat(2, 1)
    x[0, 16000] = math.inf
    y, place = change(x, 2), 8000 if change is stretch else 16000
    bad = (~y[0].isfinite()).nonzero()
    assert place - 200 < bad.min() < place < bad.max() < place + 200
    close(y[1], change(x[1], 2), 1e-3)


@pytest.mark.parametrize(
    ("change", "x", "amount", "options", "message"),
    [
        (stretch, T, 4.1, {}, "rate must be from 0.25 to 4, got 4.1"),
        (stretch, T, math.nan, {}, "rate must be from"),
        (shift, T, -25, {}, "semitones must be from -24 to 24"),
        (shift, T.expand(3, -1), torch.ones(2), {}, "one for each item"),
        (shift, T, "up", {}, "number or a tensor"),
        (stretch, T.long(), 2, {}, r"x.float\(\)"),
        (stretch, T.numpy(), 2, {}, "torch.as_tensor"),
        (stretch, T * 1j, 2, {}, "real waveform"),
        (stretch, T, 2, {"sigma": 256}, "in seconds"),
        (stretch, T, 2, {"sample_rate": 0}, "sample_rate"),
        (stretch, T, 2, {"link_channels": True}, "channels, time"),
        (stretch, T[None], 2, {"lengths": torch.tensor([RATE + 1])}, "lengths"),
    ],
)
def test_bad_input_is_named(change, x, amount, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        change(x, amount, **options)


@BOTH
def test_work_does_not_grow_with_the_batch(change, monkeypatch):
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            self.count += 1
            return op(*args, **kwargs or {})

    monkeypatch.setattr(synthesis, "_BLOCK", synthesis._DEVICE_BLOCK)
    counts = []
    for items in (2, 16):
        with Counter() as counter:
            change(wave(200 * T).expand(items, -1), torch.linspace(1.1, 1.3, items))
        counts.append(counter.count)
    assert counts[0] == counts[1]


@pytest.mark.parametrize("kind", [augment.TimeStretch, augment.PitchShift])
def test_augmentations_draw_for_each_item(kind, device):
    def run(module, *lengths):
        return augment.Compose(module)(x, *lengths)[0]

    def seeded(**options):
        return kind(RATE, generator=torch.Generator("cpu").manual_seed(1), **options)

    x, module = wave(300 * torch.arange(4000) / RATE).expand(8, -1), seeded()
    twin = pickle.loads(pickle.dumps(copy.deepcopy(module)))
    y = run(module)
    assert len(y.unique(dim=0)) == 8 and torch.equal(y, run(twin))
    assert torch.equal(run(module.eval()), x) and not module.state_dict()
    assert 0 < (run(seeded(p=0.5))[:, :4000] == x).all(1).sum() < 8
    with pytest.raises(ValueError, match="must lie from"):
        kind(RATE, **{"rate" if kind is augment.TimeStretch else "semitones": (1, 30)})


def test_a_pipeline_carries_the_new_lengths():
    pipeline = augment.Compose(
        augment.TimeStretch(RATE, rate=(2, 2)), augment.PitchShift(RATE), presets.speech(RATE)
    )
    out, frames = pipeline(torch.randn(2, 2, 6400), torch.tensor([6400, 3200]))
    assert out.shape == (2, 2, 4, 64, 21) and frames.tolist() == [21, 11]
    assert out[1, ..., 10].any() and not out[1, ..., 11:].any()


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.flac", np.outer(wave(400 * T), [0.5, -0.25]), RATE, "PCM_24")
    np.savetxt("b.csv", np.c_[clock(RATE, RATE), wave(400 * T)], delimiter=",")
    assert main(["stretch", "a.flac", "no.wav", "b.csv", "--rate", "2", "--semitones", "-12"]) == 1
    y, rate = soundfile.read("out/a_stretched.flac")
    assert (y.shape, rate) == ((8000, 2), RATE) and np.allclose(y[:, 0], -2 * y[:, 1], atol=1e-4)
    assert np.abs(np.fft.rfft(y[:, 0])).argmax() * 2 == 200
    assert len(np.loadtxt("out/b_stretched.csv", delimiter=",", skiprows=1)) == 8000
    for flags in ([], ["--rate", "5"], ["--rate", "2", "--keep-formants"]):
        assert main(["stretch", "a.flac", "--out", "none", *flags]) == 1
    assert capsys.readouterr().err.count("\n") == 4 and not (tmp_path / "none").exists()


@pytest.mark.parametrize(("rate", "top"), [(384000, 90e3), (2e6, 400e3), (48000, 15e3)])
def test_brief_high_calls_get_a_window_of_their_own_size(rate, top):
    def calls(speed):
        lasts = 270 / top / speed
        share = clock(round(60 * lasts * rate), rate) / lasts % 12 - 6
        sweep = wave(top * lasts * (share - share**2 / 4))
        return (sweep * torch.sin(math.pi * share.clamp(0, 1)) ** 2).float()

    batch = torch.stack([calls(1), torch.randn(len(calls(1)))])
    assert spectral_snr(stretch(batch, 0.5, sample_rate=rate)[0], calls(0.5), 256) > 20


def test_slow_close_tones_get_a_long_window():
    x, exact = (wave(2 * t) + wave(2.6 * t) for t in (clock(n, 1000) for n in (30000, 60000)))
    assert spectral_snr(stretch(x, 0.5, sample_rate=1000), exact, 8192) > 20


@pytest.mark.parametrize("semitones", [-2, -0.01, 0.01])
def test_a_shift_keeps_the_top_of_the_band(semitones):
    low, high = (
        torch.fft.rfft(v[4000:12000]).abs().square()
        for v in (shift(wave(7800 * T) + wave(300 * T), semitones), wave(7800 * T))
    )
    assert abs(10 * math.log10(low[2000:].sum() / high.sum())) < 0.5


@BOTH
def test_what_cannot_fit_is_refused_before_the_work(change, monkeypatch):
    monkeypatch.setattr(synthesis._checks, "_memory", lambda _: 2e7)
    x = torch.randn(100000)
    assert change(x, 0.5).isfinite().all()
    monkeypatch.setattr(synthesis, "spectra", None)
    with pytest.raises(MemoryError, match=r"the vocoder needs .* torch.no_grad"):
        change(x.requires_grad_(), 0.5)
    with pytest.raises(ValueError, match="give the rate in Hz, or else a sigma"):
        change(x, 0.5, sample_rate=1e9)


def test_a_nan_is_marked_a_block_at_a_time(monkeypatch):
    x = torch.randn(RATE).index_fill(0, torch.tensor([3, 5000, RATE - 1]), math.nan)
    whole = stretch(x, 0.7).isnan()
    monkeypatch.setattr("torch_hosst.vocoder.stretch._BLOCK", 300)
    assert stretch(x, 0.7).isnan().equal(whole) and 0 < whole.float().mean() < 0.1


def test_calls_above_hearing_over_a_rumble():
    def calls(rate):
        t = torch.arange(round(75000 / rate), dtype=torch.float64) / 250_000
        since = (t * rate) % 0.03
        sweep = wave((70_000 * since - 2.5e6 * since**2) / rate)
        swell = torch.sin(torch.pi * (since / 0.006).clamp(max=1)) ** 2
        return (sweep * swell).float(), (0.3 * wave(90 * t) + 0.2 * wave(210 * t)).float()

    found = time_stretch(sum(calls(1)), 0.5, sample_rate=250_000)[0]
    assert spectral_snr(found.diff(), calls(0.5)[0].diff(), 256) > 12
