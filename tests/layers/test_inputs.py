"""Unusual signals, lengths and settings."""

import functools
import inspect
import math

import numpy as np
import pytest
import torch

import torch_hosst
from tests.support.helpers import clock, close, noise, output_and_gradients, wave
from torch_hosst import (
    FSSTN,
    FSSTFeatures,
    FSSTSpectrogram,
    MelFSST,
    ModulationOperators,
    Pitch,
    STFTBank,
    presets,
    time_stretch,
)
from torch_hosst._extras import require
from torch_hosst.functional import log_grid


@pytest.mark.parametrize("n_fft", [512, 255])
def test_any_length_through_one_module(n_fft, backend):
    dense = FSSTN(2, n_fft=n_fft, hop_length=1, backend=backend)
    sparse = FSSTN(2, n_fft=n_fft, backend=backend)
    for length in (1000, 1023, 4099, 100, 1):
        x = noise(length)
        theirs = torch.stft(
            x, n_fft, window=torch.ones(n_fft), pad_mode="constant", return_complex=True
        )
        assert (
            sparse(x).shape == theirs.shape == (len(sparse.frequencies), len(sparse.times(length)))
        )
        close(dense.inverse(dense(x), length), x, 1e-11)
        close(sparse.filter(x, torch.ones(theirs.shape)), x, 1e-11)


def test_hop_16_is_every_16th_column(backend):
    x = noise(700)
    dense, sparse = (FSSTN(n_fft=64, hop_length=hop, backend=backend) for hop in (1, 16))
    close(sparse(x), dense(x)[:, ::16], 1e-8)
    assert torch.equal(sparse.times(700), dense.times(700)[::16])


def test_uncentred_frames_have_true_times():
    x, fsst = noise(300), FSSTN(n_fft=64, hop_length=7, sample_rate=10, center=False)
    close(fsst(x).sum(0).real, x[(fsst.times(300) * 10).round().long()], 1e-12)


@pytest.mark.parametrize("grid", [None, log_grid(10, 450, 200)], ids=["bins", "log"])
def test_f_max_crops_and_nothing_piles_up(grid, backend):
    t = clock(2000, 1000)
    x = wave(30 * t) + wave(300 * t)
    make = functools.partial(FSSTN, sample_rate=1000, grid=grid, backend=backend)
    full, cropped = make(), make(f_min=20, f_max=100)
    rows = (full.frequencies >= 20) & (full.frequencies <= 100)
    assert torch.equal(cropped.frequencies, full.frequencies[rows])
    close(cropped(x), full(x)[rows], 1e-12)
    assert cropped(x)[-1, 3:-3].abs().max() < 1e-6


@pytest.mark.parametrize(("n_fft", "onesided"), [(64, True), (63, True), (64, False), (63, False)])
def test_the_bins_as_a_grid_change_nothing(n_fft, onesided, backend):
    make = functools.partial(FSSTN, 2, n_fft=n_fft, onesided=onesided, backend=backend)
    x = noise(400)
    close(make(grid=make().double().frequencies)(x), make()(x), 1e-11)


def test_a_fine_grid_resolves_below_a_bin(backend):
    fsst = FSSTN(2, sample_rate=1000, grid=np.arange(190, 205, 0.05), backend=backend)
    column = fsst(wave(197.35 * clock(2000, 1000)))[:, 8].abs()
    assert abs(fsst.frequencies[column.argmax()] - 197.35) < 1e-3
    assert abs(column.max() - 1) < 1e-3


def test_a_negative_frequency(backend):
    x = torch.exp(-2j * math.pi * 100 * clock(1000, 1000))
    fsst = FSSTN(n_fft=200, hop_length=1, sample_rate=1000, onesided=False, backend=backend)
    tfr = fsst(x)
    assert fsst.frequencies[0] == -500
    assert tfr[fsst.frequencies != -100, 100:900].abs().max() < 1e-4
    close(fsst.inverse(tfr, 1000), x, 1e-12)
    close(fsst(x.conj()).abs().flip(0)[:-1, 100:900], tfr.abs()[1:, 100:900], 1e-4)


def awkward_signals():
    x = torch.zeros(7, 600)
    x[1, :300], x[2, 256], x[3, 301], x[4] = torch.randn(300), 1, 1, 1
    x[5], x[6] = wave(torch.arange(600) / 2), wave(torch.arange(600) / 8)
    return x


@pytest.mark.parametrize("gradient", ["exact", "stable"])
@pytest.mark.parametrize(
    "make",
    [
        *(functools.partial(FSSTN, order) for order in (1, 2, 4, 8)),
        functools.partial(FSSTN, 3, window="hann"),
        functools.partial(FSSTSpectrogram, power=1),
        functools.partial(FSSTSpectrogram, power=1, squeeze="complex", log=True),
        functools.partial(MelFSST, n_mels=12, log=True),
        FSSTFeatures,
    ],
)
@pytest.mark.parametrize("scale", [1e-21, 1, 1e10])
def test_silence_padding_impulses_and_constants_are_finite(make, gradient, scale, backend):
    layer = make(n_fft=64, learn_sigma=True, gradient=gradient, backend=backend)
    for result in output_and_gradients(layer, scale * awkward_signals()):
        assert result.isfinite().all()


@pytest.mark.parametrize("scale", [1e-21, 1e10])
@pytest.mark.parametrize("make", [FSSTN, functools.partial(FSSTSpectrogram, power=1)])
def test_values_and_gradients_scale_in_float32(make, scale, backend):
    layer, x = make(order=2, n_fft=64, gradient="stable", backend=backend), torch.randn(500)
    (out, gradient), (plain, plain_gradient) = (
        output_and_gradients(layer, y) for y in (scale * x, x)
    )
    close(out / scale, plain, 1e-3)
    close(gradient, plain_gradient, 1e-2)


def test_quiet_loud_and_silent_items_are_each_as_if_alone(backend):
    x = torch.randn(3, 700) * torch.tensor([[1e-12], [1e6], [0]])
    fsst = FSSTN(2, n_fft=64, backend=backend)
    together = fsst(x)
    close(together[0], fsst(x[0]), 1e-3)
    close(together[1], fsst(x[1]), 1e-3)
    assert not together[2].any()


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize(
    "settings", [{}, {"binning": "hard", "threshold": 0.01}, {"grid": [0.1, 0.2, 0.4]}]
)
def test_a_bad_sample_shows_in_its_frames_and_nowhere_else(bad, settings, backend):
    fsst, x = FSSTN(n_fft=64, backend=backend, **settings), torch.randn(2, 600)
    clean = fsst(x)
    x[0, 300] = bad
    touched = torch.zeros(2, 1, 38, dtype=torch.bool)
    touched[0, 0] = (fsst.times(600) - 300).abs() <= 32
    out, gradient = output_and_gradients(fsst, x)
    assert torch.equal(~out.isfinite().all(1, keepdim=True), touched)
    close(out.where(~touched, 0), clean.where(~touched, 0), 1e-3)
    assert gradient[1].isfinite().all()


def test_an_empty_batch_and_a_strided_view(backend):
    fsst, x = FSSTN(n_fft=64, backend=backend), noise(600, 2)
    out, gradient = output_and_gradients(fsst, torch.zeros(0, 3, 100))
    assert (out.shape, gradient.shape) == ((0, 3, 33, 7), (0, 3, 100))
    close(fsst(x.T[:, ::2]), fsst(x.T[:, ::2].contiguous()), 1e-12)


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (torch.arange(600), TypeError, r"x\.float\(\)"),
        (np.zeros(600), TypeError, r"torch\.as_tensor"),
        (torch.zeros(0), ValueError, "not be empty"),
        (torch.tensor(1.0), ValueError, r"shape \(\.\.\., time\)"),
        (torch.zeros(600, dtype=torch.complex64), ValueError, "onesided=False"),
    ],
)
def test_bad_input_names_the_cure(x, error, message):
    with pytest.raises(error, match=message):
        FSSTN()(x)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": 100, "sample_rate": 16000}, "sigma is in seconds"),
        ({"sigma": 0.01}, "sigma is in seconds"),
        ({"sigma": math.nan}, "sigma must be finite"),
        ({"sigma": 127, "n_fft": 512, "window": "hann", "learn_sigma": True}, "must start between"),
        ({"order": 0}, "order must be from 1 to 16"),
        ({"order": 1000}, "order must be from 1 to 16"),
        ({"order": 2.5}, "order must be an integer"),
        ({"n_fft": 10**9}, "n_fft must be from 4"),
        ({"hop_length": 0}, "hop_length must be from 1"),
        ({"sample_rate": -1}, "sample_rate must be finite and positive"),
        ({"window": "boxcar"}, "window must be one of"),
        ({"window": torch.hann_window}, "give the name"),
        ({"window": torch.ones(512)}, "samples alone"),
        ({"window": torch.sin}, "positive at the centre"),
        ({"f_min": 100}, "no row lies between"),
        ({"grid": [0.3, 0.2]}, "strictly ascending"),
        ({"grid": [100, 200]}, "outside the band"),
        ({"threshold": -1}, "threshold must be"),
        *(
            ({name: "x"}, f"{name} must be one of")
            for name in ("binning", "gradient", "backend", "pad_mode")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:sigma is in seconds")
def test_bad_settings_name_the_cause(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FSSTN(**settings)


def test_a_window_cut_short_warns():
    with pytest.warns(UserWarning, match="use n_fft=750 or more"):
        FSSTN(n_fft=512, sigma=150)


def test_calls_that_cannot_work_say_why():
    with pytest.raises(ValueError, match="hop_length=1"):
        FSSTN().inverse(torch.zeros(257, 9), 1000)
    with pytest.raises(ValueError, match="center=True or a smaller n_fft"):
        FSSTN(center=False)(torch.zeros(100))
    with pytest.raises(ValueError, match=r"STFTBank\(order=4\)"):
        ModulationOperators(4, estimator="pointwise")(STFTBank(2)(torch.zeros(600)))
    with pytest.raises(MemoryError, match="raise hop_length"):
        STFTBank(hop_length=1)(torch.zeros(1).expand(3600 * 48000))
    with pytest.raises(MemoryError, match=r"needs 11,326\.0 GB.*raise hop_length"):
        FSSTN(n_fft=16384, hop_length=1)(torch.zeros(1).expand(3600 * 48000))


def test_every_public_layer_takes_lengths():
    public = [getattr(torch_hosst, name) for name in torch_hosst.__all__]
    layers = [each for each in public if inspect.isclass(each) and hasattr(each, "forward")]
    assert len(layers) >= 12
    assert all("lengths" in inspect.signature(each.forward).parameters for each in layers)


def test_a_reassigned_item_is_as_if_alone():
    layer = torch_hosst.ReassignedSpectrogram(n_fft=32, pad_mode="reflect")
    x, lengths = noise(2, 200), torch.tensor([200, 77])
    out, frames = layer(x, lengths), layer.frame_lengths(lengths)[1]
    close(out[1, :, :frames], layer(x[1, :77]), 1e-9)
    assert not out[1, :, frames:].any()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: FSSTN(n_fft=8, pad_mode="constant")(x),
        lambda x: Pitch(16000)(x.to("meta")),
        lambda x: time_stretch(x.to("meta"), 2, sample_rate=16000),
    ],
)
def test_channels_in_the_last_axis_are_warned_of(call):
    with pytest.warns(UserWarning, match="time is the last axis"):
        call(torch.randn(4800, 2))


def test_a_first_argument_that_means_something_else_is_named():
    with pytest.warns(UserWarning, match="write sample_rate=16000"):
        FSSTSpectrogram(16000)
    for value, cure in ((512, "write n_fft=512"), (16000, "write sample_rate=16000")):
        with pytest.raises(ValueError, match=cure):
            FSSTN(value)


@pytest.mark.parametrize("preset", [presets.harmonic, presets.speech])
def test_a_preset_loses_no_negative_frequency_in_silence(preset):
    with pytest.raises(ValueError, match="mel"):
        preset(8000, onesided=False)(torch.exp(-2j * torch.pi * torch.arange(4000) / 8))


def test_a_package_that_is_there_but_does_not_load_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "torchbroken.py").write_text("raise OSError('undefined symbol')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"undefined symbol.*installed, but does not load"):
        require("torchbroken", "audio", "this")
    with pytest.raises(ImportError, match="pip install"):
        require("torchabsent", "audio", "this")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: torch_hosst.TSSTN(n_fft=2**16, sigma=2), "each column would gather"),
        (lambda: torch_hosst.WSSTN(hop_length=10**9), "hop_length must be from"),
        (lambda: torch_hosst.TSSTN(hop_length=10**9), "hop_length must be from"),
        (lambda: torch_hosst.MelFSST(n_mels=10**8), "n_mels must be from"),
        (lambda: torch_hosst.functional.log_grid(0.01, 0.4, 10**9), "rows must be from"),
    ],
)
def test_sizes_beyond_reason_are_refused_before_any_work(make, words):
    with pytest.raises(ValueError, match=words):
        make()
