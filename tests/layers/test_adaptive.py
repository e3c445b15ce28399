"""The adaptive window. What it gains on many scenes is measured in `benchmarks.adaptive`."""

import copy
import io
import math
import pickle

import pytest
import torch

import torch_hosst as th
from tests.support.helpers import clock, close, noise, output_and_gradients, wave
from torch_hosst import FSSTN, Stream, augment, decompose, presets
from torch_hosst.analysis import pieces
from torch_hosst.analysis.adaptive import analyser

RATE = 1024
T = clock(4096, RATE)
HERTZ = torch.stack([0 * T + 100, 0 * T + 110, 330 + 60 * wave(5 * T)])
CYCLES = torch.stack([100 * T, 110 * T + 0.3, 330 * T + 6 / math.pi * wave(5 * T - 0.25)])
MODES, INNER = wave(CYCLES), slice(512, -512)
SCENE = {"n_fft": 1024, "sample_rate": RATE, "hop_length": 8, "estimator": "pooled"}
SMALL = {"order": 2, "n_fft": 64, "sigma": "adaptive"}
LAYERS = {
    "plain": (FSSTN, {}),
    "pooled, odd": (FSSTN, {"estimator": "pooled", "n_fft": 75, "hop_length": 7}),
    "complex": (FSSTN, {"onesided": False, "pad_mode": "reflect"}),
    "listed, cropped": (FSSTN, {"sigma": [12, 2.5, 9], "f_min": 0.1, "f_max": 0.3}),
    "grid, no centre": (FSSTN, {"grid": [0.02, 0.13, 0.17, 0.3, 0.41], "center": False}),
    "spectrogram": (th.FSSTSpectrogram, {"power": 1, "normalized": True}),
    "mel": (th.MelFSST, {"n_mels": 7, "sample_rate": 8000}),
    "features": (th.FSSTFeatures, {"floor": 1e-8, "hop_length": 70}),
}


@pytest.fixture(params=LAYERS)
def case(request):
    """A layer's maker, and a batch for it."""
    kind, settings = LAYERS[request.param]
    dtype = torch.float64 if settings.get("onesided", True) else torch.complex128
    x = 0.1 * noise(2, 600, dtype=dtype) + wave(torch.arange(600) ** 2 / 3000)
    return lambda **more: kind(**SMALL | settings | more), x


def snr(estimate, truth):
    return 10 * (truth.abs().square().sum(-1) / (estimate - truth).abs().square().sum(-1)).log10()


def ridge_snr(layer, x):
    """Of each mode, as read from the three rows at its true frequency."""
    plane, hop = layer(x)[:, :-1], layer.hop_length
    on_ridge = (layer.frequencies[:, None] - HERTZ[:, None, ::hop]).abs() <= 1.5
    truth = torch.exp(2j * math.pi * CYCLES[:, ::hop])
    return snr((plane * on_ridge).sum(1)[:, 64:-64], truth[:, 64:-64])


@pytest.mark.parametrize("n_fft", [1024, 2048])
def test_close_tones_and_a_vibrato_are_sharp_at_once(n_fft):
    x, settings = MODES.sum(0).float(), SCENE | {"n_fft": n_fft, "grid": torch.arange(513.0)}
    layer = FSSTN(sigma="adaptive", **settings)
    assert layer.sigma == pytest.approx([n_fft / 5 / RATE / 2**k for k in (4, 3, 2, 1, 0)])
    fixed = torch.stack([ridge_snr(FSSTN(sigma=each, **settings), x) for each in layer.sigma])
    blended = ridge_snr(layer, x)
    assert blended.min() > fixed.amin(1).max() + 15
    assert blended.clamp(max=40).mean() > fixed.clamp(max=40).mean(1).max() + 4
    chosen = layer.local_sigma(x)[:, 64:-65]
    assert chosen[100].min() > 0.15
    assert chosen.gather(0, HERTZ[2:, ::8][:, 64:-64].long()).median() < 0.06


def test_a_fixed_window_has_one_local_sigma():
    chosen = FSSTN(n_fft=64, sigma=9).local_sigma(noise(2, 100))
    close(chosen, torch.full((2, 33, 7), 9.0), 1e-12)


@pytest.mark.parametrize("onesided", [True, False])
def test_a_column_sums_to_the_signal(onesided, backend):
    x = noise(2, 500, dtype=torch.float64 if onesided else torch.complex128)
    layer = FSSTN(**SMALL, hop_length=1, onesided=onesided, backend=backend)
    close(layer.inverse(layer(x), 500), x, 1e-9)


def test_a_crop_is_that_of_the_whole_plane():
    x = noise(500)
    close(FSSTN(**SMALL, f_min=0.125, f_max=0.25)(x), FSSTN(**SMALL)(x)[8:17], 1e-9)


def test_a_hop_only_leaves_out_columns():
    x = noise(700)
    close(FSSTN(**SMALL, hop_length=35)(x), FSSTN(**SMALL, hop_length=1)(x)[:, ::35], 1e-9)


def test_energy_is_that_of_the_longest_window():
    x, settings = MODES.sum(0), SCENE | {"order": 2}
    ours, theirs = (th.FSSTSpectrogram(sigma=s, **settings)(x) for s in ("adaptive", None))
    for band in (slice(0, 200), slice(200, None)):
        close(ours[band, 64:-64].sum(), theirs[band, 64:-64].sum(), 0.03)


def test_the_kernels_agree_with_plain_torch(case):
    make, x = case
    close(make(backend="numba")(x), make(backend="torch")(x), 1e-7)


def test_each_item_is_as_if_alone(case):
    make, x = case
    layer, lengths = make(), torch.tensor([600, 311])
    x[1] *= 1e-3
    out = layer(x, lengths)
    for item, end, own, frames in zip(x, lengths, out, layer.frame_lengths(lengths), strict=True):
        close(own[..., :frames], layer(item[:end]), 1e-7)
        assert not own[..., frames:].any()


def test_a_stream_gives_the_same_frames_within_its_delay(case):
    make, x = case
    layer, pieces, given = make(), [], 0
    stream = Stream(layer)
    for chunk in x.split(37, -1):
        pieces.append(stream.push(chunk))
        given += chunk.shape[-1]
        due = layer.times(600) + stream.latency < (given - 1.5) / layer.sample_rate
        assert sum(piece.shape[-1] for piece in pieces) >= due.sum()
    close(torch.cat([*pieces, stream.flush()], -1), layer(x), 1e-7)
    assert stream.latency * layer.sample_rate < layer.n_fft


def test_a_long_signal_goes_through_in_pieces(case, monkeypatch):
    make, x = case
    layer, x = make(), x.repeat(1, 6)
    expected = layer(x)
    monkeypatch.setattr(pieces, "_LONG", (1, 1))
    close(layer(x), expected, 1e-7)


def test_no_seam_between_blocks(monkeypatch):
    layer, x = FSSTN(**SMALL, hop_length=5), noise(2, 1500)
    expected = layer(x), layer.local_sigma(x), *output_and_gradients(layer, x)
    monkeypatch.setattr(analyser, "_BLOCK", (1, 1))
    monkeypatch.setattr(analyser, "_GATED", (100, 100))
    found = layer(x), layer.local_sigma(x), *output_and_gradients(layer, x)
    for pair in zip(found, expected, strict=True):
        close(*pair, 1e-9)


@pytest.mark.parametrize("scale", [1e-21, 1e12])
def test_loudness_does_not_matter(scale, backend):
    layer, x = FSSTN(**SMALL, estimator="pooled", backend=backend), torch.randn(500)
    close(layer(x * scale) / scale, layer(x), 1e-3)


@pytest.mark.parametrize("kind", [FSSTN, th.FSSTFeatures])
def test_silence_an_impulse_and_a_constant_have_finite_gradients(kind, backend):
    x = torch.zeros(3, 300)
    x[1, 150], x[2] = 1, 1
    for each in output_and_gradients(kind(**SMALL, backend=backend), x):
        assert each.isfinite().all()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_sample_shows_in_its_own_frames_alone(bad, backend):
    layer, x = FSSTN(**SMALL, backend=backend), noise(2, 600)
    x[0, 300] = bad
    spoilt = ~layer(x).isfinite().all(1)
    assert torch.equal(spoilt, ~FSSTN(2, n_fft=64, backend=backend)(x).isfinite().all(1))


@pytest.mark.parametrize("shape", [(0, 100), (1,), (2, 3, 10)])
def test_odd_shapes(shape):
    x = torch.randn(shape)
    layer, expected = FSSTN(**SMALL), FSSTN(n_fft=64)(x).shape
    assert layer(x).shape == layer.local_sigma(x).shape == expected


def test_the_gradient_is_the_derivative():
    layer, x = FSSTN(**SMALL, estimator="pooled"), noise(200)
    assert torch.autograd.gradcheck(layer, x.requires_grad_(), eps=1e-7, fast_mode=True)


@pytest.mark.parametrize("settings", [{}, {"center": False, "hop_length": 100}])
@pytest.mark.parametrize("onesided", [True, False])
def test_masks_that_sum_to_one_give_parts_that_sum_to_the_signal(settings, onesided):
    x = noise(2, 500, dtype=torch.float64 if onesided else torch.complex128)
    layer = FSSTN(**SMALL, **settings, onesided=onesided)
    mask = torch.rand(layer(x).shape, dtype=torch.float64, requires_grad=True)
    parts = layer.filter(x, torch.stack([mask, 1 - mask]))
    close(parts.sum(0), x, 1e-9)
    assert torch.autograd.grad(parts[0].abs().sum(), mask)[0].abs().sum() > 0


def test_modes_come_apart_that_no_one_window_parts():
    layer, x = FSSTN(sigma="adaptive", **SCENE), MODES.sum(0).float()
    assert snr(layer.band(x, 50, 105)[INNER], MODES[0, INNER]) > 30
    near = (layer.frequencies[:, None] - HERTZ[2, ::8]).abs() < 10
    assert snr(layer.filter(x, torch.cat([near, near[:, :1]], 1))[INNER], MODES[2, INNER]) > 25
    parts = decompose(x, layer, 3)
    assert (parts.frequency - HERTZ)[:, INNER].abs().max() < 2
    assert snr(parts.modes[:, INNER], MODES[:, INNER]).min() > 30
    assert (parts.amplitude[:, INNER] - 1).abs().max() < 0.1


def test_the_presets_keep_their_rows_and_frames():
    x, layer = torch.randn(2, 4000), presets.speech(8000, sigma="adaptive")
    assert layer.sigma == pytest.approx((0.003, 0.006, 0.012, 0.024, 0.048))
    assert layer(x).shape == presets.speech(8000)(x).shape
    assert presets.harmonic(8000, sigma=[0.02, 0.005]).sigma == (0.005, 0.02)


def test_a_warp_moves_a_tone():
    layer = FSSTN(**SMALL | {"n_fft": 256})
    varied = augment.WarpFrequency(augment.Jitter(layer, p=1), scale=(1.25, 1.25), p=1)
    plane = varied(wave(torch.arange(1000.0) / 4).expand(2, -1))[..., 3:-3].abs()
    assert (plane.argmax(1) == 80).all() and plane.amax(1).min() > 0.95


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: FSSTN(**SMALL, learn_sigma=True), "learn_sigma trains one width"),
        (lambda: FSSTN(sigma="adaptiv"), "adaptive"),
        (lambda: FSSTN(sigma=[]), "from 1 to 12 widths"),
        (lambda: FSSTN(sigma=(4, -1)), "sigma"),
        (lambda: FSSTN(sigma=(16, 64), sample_rate=16000), "in seconds"),
        (lambda: FSSTN(sigma=(0.01, 0.04)), "in seconds"),
        (lambda: FSSTN(sigma="adaptive", n_fft=16), "at least 20"),
        (lambda: th.STFTBank(2, sigma="adaptive"), "one window's STFTs"),
        (lambda: th.ReassignedSpectrogram(sigma=(4, 8)), "one window's STFTs"),
        (lambda: FSSTN(**SMALL).instantaneous_frequency(noise(99)), "no one estimate"),
        (lambda: th.FSSTSpectrogram(sigma="adaptive", win_length=99), "not both"),
    ],
)
def test_what_cannot_work_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_moves_copies_and_transforms():
    layer, x = FSSTN(**SMALL), torch.randn(2, 300)
    expected = layer(x)
    assert not layer.state_dict()
    for other in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer).half().float()):
        assert torch.equal(other(x), expected)
    with torch.autocast("cpu"):
        assert torch.equal(layer(x), expected)
    close(torch.vmap(layer)(x.double()), layer(x.double()), 1e-9)
    assert layer.to("meta")(x.to("meta")).shape == expected.shape


@pytest.mark.slow
def test_it_compiles_as_one_graph():
    torch.compiler.reset()
    layer, x = FSSTN(2, n_fft=32, sigma=(3, 6)).double(), noise(2, 200)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for pair in zip(*(output_and_gradients(f, x) for f in (compiled, layer)), strict=True):
        close(*pair, 1e-8)


@pytest.mark.slow
def test_it_exports_with_a_free_batch_and_length():
    layer, stored = FSSTN(2, n_fft=64, sigma=(3, 6, 12)), io.BytesIO()
    sizes = {0: torch.export.Dim("batch"), 1: torch.export.Dim.DYNAMIC}
    torch.export.save(torch.export.export(layer, (noise(2, 200),), dynamic_shapes=(sizes,)), stored)
    x = noise(5, 333)
    close(torch.export.load(stored).module()(x), layer(x), 1e-9)


def test_a_long_input_keeps_little_for_its_gradient(monkeypatch):
    def gradient_and_kept():
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: kept.append(t.nbytes) or t, lambda t: t
        ):
            out = layer(x)
        return torch.autograd.grad(out.real.square().sum(), x)[0], sum(kept) / out.nbytes

    layer, x = FSSTN(2, sigma="adaptive", n_fft=128).double(), noise(12000).requires_grad_()
    whole = gradient_and_kept()[0]
    monkeypatch.setattr("torch_hosst.analysis.adaptive.analyser._BLOCK", (1, 1))
    monkeypatch.setattr("torch_hosst.analysis.adaptive.analyser._GATED", (2048, 2048))
    found, kept = gradient_and_kept()
    close(found, whole, 1e-8)
    assert kept < 4
