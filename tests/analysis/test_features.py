import functools
import inspect
import math
import warnings

import pytest
import torch
import torchaudio.transforms as peers

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import FSSTN, FSSTFeatures, FSSTLoss, FSSTSpectrogram, MelFSST, Stream
from torch_hosst.functional import log_grid

HANN = {"window_fn": torch.hann_window}


def test_torchaudios_argument_names_and_defaults():
    own = dict(inspect.signature(FSSTSpectrogram).parameters)
    for peer, ours in (
        (peers.Spectrogram, own),
        (peers.MelSpectrogram, own | dict(inspect.signature(MelFSST).parameters)),
    ):
        for name, theirs in inspect.signature(peer).parameters.items():
            if name != "return_complex":  # deprecated there
                assert ours[name].default == theirs.default or name in (
                    "window_fn",
                    "onesided",
                    "n_fft",
                )
    assert FSSTSpectrogram().n_fft == MelFSST().n_fft == peers.Spectrogram().n_fft


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_fft": 256, "win_length": 200, "hop_length": 80},
        {"power": 1.0, "normalized": True, "center": False},
        {"n_fft": 401},
        {"n_fft": 512, "win_length": 301, "normalized": True},
        {"n_fft": 255, "win_length": 200, "wkwargs": {"periodic": False}},
        {"n_fft": 512, "win_length": 400, "window_fn": torch.hamming_window},
        {"window_fn": torch.blackman_window, "wkwargs": {"periodic": False}, "n_fft": 64},
        {"window_fn": lambda n: 3 * torch.ones(n), "n_fft": 64, "win_length": 33},
        {"pad": 30, "normalized": "frame_length"},
        {"pad": 7, "pad_mode": "constant", "window_fn": torch.hamming_window},
        {"window_fn": torch.kaiser_window, "wkwargs": {"periodic": True, "beta": 9.0}},
    ],
    ids="-".join,
)
def test_order_0_is_torchaudios_spectrogram(settings, backend):
    x, settings = torch.randn(2, 3, 1501), HANN | settings
    theirs = peers.Spectrogram(**settings)(x)
    close(FSSTSpectrogram(order=0, backend=backend, **settings)(x), theirs, 1e-4)
    squeezed = FSSTSpectrogram(backend=backend, **settings)(x)
    assert squeezed.shape == theirs.shape
    if "power" not in settings:
        close(squeezed.sum(-2), theirs.sum(-2), 1e-4)


@pytest.mark.parametrize(
    "settings",
    [{}, {"f_min": 100.0, "f_max": 3000.0, "norm": "slaney", "mel_scale": "slaney"}],
    ids=str,
)
def test_order_0_is_torchaudios_mel_spectrogram(settings, backend):
    x, settings = torch.randn(2, 1501), HANN | {"sample_rate": 8000, "n_mels": 40} | settings
    theirs = peers.MelSpectrogram(**settings)(x)
    close(MelFSST(order=0, backend=backend, **settings)(x), theirs, 1e-4)
    assert MelFSST(backend=backend, **settings)(x).shape == theirs.shape


def test_squeezing_puts_a_tone_on_two_rows_of_any_axis():
    x = wave(440 * clock(4000, 8000))
    for layer in (
        MelFSST(8000, n_mels=100),
        FSSTSpectrogram(sample_rate=8000),
        FSSTSpectrogram(
            sample_rate=8000, grid=log_grid(100, 3000, 120), squeeze="complex", power=1
        ),
    ):
        column = layer(x)[:, 10]
        assert column.topk(2).values.sum() > 0.999 * column.sum()
        assert (column @ layer.frequencies.double() / column.sum()).item() == pytest.approx(
            440, abs=0.1
        )


def test_magnitude_power_and_log():
    x, make = noise(900), functools.partial(FSSTSpectrogram, 64, hop_length=16, pad_mode="constant")
    close(make(power=1)(x).square(), make()(x), 1e-9)
    close(make(log=True)(x), (make()(x) + 1e-6).log(), 1e-12)
    two_sided = make(power=1, squeeze="complex", onesided=False)(x)
    close(two_sided, 64 * FSSTN(n_fft=64, onesided=False, pad_mode="constant")(x).abs(), 1e-8)


def test_offset_and_chirp_channels_have_their_closed_forms(backend):
    t, sigma = clock(1024, 1024) - 0.5, 0.05
    layer = FSSTFeatures(
        ["offset", "chirp"], n_fft=256, sample_rate=1024, floor=1e-14, backend=backend
    )
    offset, chirp = layer(wave(201 * t - 150 * t**2))[:, 47:54, 8]
    shift = (201 - 4 * torch.arange(47, 54).double()) * sigma * math.sqrt(2 * math.pi)
    close(offset, shift / (1 + shift**2).sqrt(), 1e-5)
    close(chirp, torch.full_like(chirp, -0.75 / 1.25), 1e-5)  # The rate times sigma^2 is -0.75.


def test_channels_from_one_pass_equal_separate_passes(backend):
    names, x = ["squeezed4", "chirp3", "spectrogram", "offset1", "squeezed1"], noise(2, 600)
    make = functools.partial(FSSTFeatures, n_fft=64, n_mels=10, sample_rate=8000, backend=backend)
    make = functools.partial(make, estimator="pooled")
    close(make(names)(x), torch.cat([make([name])(x) for name in names], 1), 1e-6)


@pytest.mark.parametrize(
    "make",
    [
        FSSTN,
        FSSTFeatures,
        functools.partial(FSSTSpectrogram, log=True, pad=5),
        functools.partial(MelFSST, n_mels=8, center=False),
    ],
)
def test_padded_batches(make, backend):
    layer, lengths = make(order=2, n_fft=64, backend=backend), torch.tensor([500, 131, 64])
    x = noise(3, 2, 500)
    x[1, :, 131:] = math.nan
    out = layer(x.requires_grad_(), lengths)
    for item, length, frames, planes in zip(
        x, lengths, layer.frame_lengths(lengths), out, strict=True
    ):
        close(planes[..., :frames], layer(item[:, :length]), 1e-7)
        assert not planes[..., frames:].any()
    out.abs().sum().backward()
    assert x.grad.isfinite().all()
    assert not x.grad[2, :, 64:].any()


def test_bad_arguments():
    for call, message in (
        (lambda: FSSTFeatures(["chirp1"]), "must be from 2"),
        (lambda: FSSTFeatures(["mel"]), "a channel is"),
        (lambda: FSSTSpectrogram(power=None), "use FSSTN"),
        (lambda: FSSTSpectrogram(win_length=200, sigma=9), "not both"),
        (lambda: FSSTFeatures()(torch.zeros(2, 600), torch.tensor([600, 601])), "from 1 to 600"),
        (lambda: FSSTFeatures()(torch.zeros(2, 600), torch.tensor([0.5, 1])), "integer count"),
        (lambda: FSSTLoss()(torch.zeros(600), torch.zeros(601)), "one shape"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_layers_for_networks_default_to_the_stable_gradient():
    layers = [FSSTSpectrogram(), MelFSST(), FSSTFeatures(), *FSSTLoss().transforms]
    assert all(layer.spec.stable for layer in layers)
    assert not FSSTN().spec.stable


def test_transport_is_the_distance_between_two_tones():
    t, loss = clock(40000, 1), FSSTLoss(n_ffts=[256], reduction="none")
    gaps = torch.tensor([0.01, 0.1, 0.3]).double()
    close(
        loss(wave((0.1 + gaps[:, None]) * t), wave(0.1 * t).expand(3, -1)), gaps * 256 / 129, 0.01
    )


@pytest.mark.parametrize("distance", ["transport", "pointwise"])
def test_loss_identities(distance, backend):
    loss = FSSTLoss(n_ffts=[32, 64], distance=distance, backend=backend)
    x, y = noise(2, 2, 400)
    assert loss(y, y) < 1e-12
    close(loss(1e-21 * x.float(), 1e-21 * y.float()), loss(x, y).float(), 1e-2)
    alone = (loss(x[0], y[0]) + loss(x[1, :150], y[1, :150])) / 2
    close(loss(x, y, torch.tensor([400, 150])), alone, 1e-7)
    for estimate, target in ((0 * x, y), (x, 0 * y), (0 * x, 0 * y)):
        value = loss(estimate.requires_grad_(), target)
        assert torch.autograd.grad(value, estimate)[0].isfinite().all()
        assert (value > 0.5) == bool(estimate.any() or target.any())


def test_a_stand_in_has_torchaudios_attributes_and_loads_its_state():
    settings = {"n_fft": 512, "win_length": 400, "f_min": 20.0, "n_mels": 40, "onesided": None}
    theirs, ours = peers.MelSpectrogram(**settings), MelFSST(**settings, **HANN, order=0)
    for name in [
        "sample_rate",
        "n_fft",
        "win_length",
        "hop_length",
        "pad",
        "power",
        "normalized",
        "n_mels",
        "f_min",
        "f_max",
    ]:
        assert getattr(ours, name) == getattr(theirs, name)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torch.nn.Sequential(ours).load_state_dict(torch.nn.Sequential(theirs).state_dict())
        FSSTSpectrogram(**HANN).load_state_dict(peers.Spectrogram().state_dict())
    x = torch.randn(16000)
    close(ours(x), theirs(x), 1e-4)
    with pytest.raises(RuntimeError, match=r"window_fn=torch\.hann_window"):
        MelFSST(**settings).load_state_dict(theirs.state_dict())
    with pytest.raises(RuntimeError, match="41 rows"):
        MelFSST(**settings | {"n_mels": 41}, **HANN).load_state_dict(theirs.state_dict())
    assert float(MelFSST(**settings)(x).sum() / theirs(x).sum()) == pytest.approx(0.377, abs=0.01)


def test_a_sampled_window_off_centre_still_gives_exact_estimates():
    t = clock(2000, 1000)
    layer = FSSTSpectrogram(
        256, win_length=201, sample_rate=1000, order=2, **HANN, wkwargs={"periodic": False}
    )
    column = layer(wave(100 * t + 75 * t**2))[:, 10]
    assert column[64] > 0.999 * column.sum()  # 250 Hz


def test_the_noise_floor_is_each_items_own_at_any_loudness(backend):
    layer = FSSTFeatures(n_fft=128, floor="noise", estimator="pooled", backend=backend)
    x = wave(0.2 * clock(3000, 1, torch.float32)) + 0.1 * torch.randn(3000)
    batch = torch.stack(
        [x * 3e-21, x * 7e9, torch.zeros(3000), torch.cat([x[:900], 1e9 * x[900:]])]
    )
    out = layer(batch.requires_grad_(), torch.tensor([3000, 3000, 3000, 900]))
    close(out[0], layer(x), 2e-3)
    close(out[1], layer(x), 2e-3)
    close(out[3, ..., :29], layer(x[:900]), 2e-3)
    assert not out[2].any() and not out[3, ..., 29:].any()
    assert torch.autograd.grad(out.sum(), batch)[0].isfinite().all()
    with pytest.raises(ValueError, match="cannot stream"):
        Stream(layer)


def test_the_noise_floor_quietens_noise_and_keeps_a_mode():
    x = wave(0.2 * clock(8000, 1)) + 0.1 * noise(8000)
    plain, faded = (
        FSSTFeatures(["offset"], n_fft=128, floor=f)(x)[0].abs() for f in (1e-8, "noise")
    )
    assert faded[40:].mean() < 0.25 * plain[40:].mean()
    assert faded[24:28].mean() > 0.95 * plain[24:28].mean()
    layer = FSSTFeatures(n_fft=16, floor="noise", gradient="exact", estimator="pooled")
    assert torch.autograd.gradcheck(layer, noise(40).requires_grad_(), fast_mode=True)


def test_a_bad_sample_does_not_spoil_the_noise_floor():
    x = noise(4000)
    x[2000] = float("nan")
    assert int((~FSSTFeatures(n_fft=64, floor="noise")(x).isfinite().all(0).all(0)).sum()) == 4


def test_learnt_gains_start_as_the_spectrogram_and_can_open():
    layer, x = FSSTFeatures(["offset", "spectrogram", "chirp"], learn_gains=True), noise(2, 900)
    out = layer(x)
    assert not out[:, ::2].any() and list(layer.state_dict()) == ["head.gains"]
    close(out[:, 1], FSSTFeatures(["spectrogram"])(x)[:, 0], 1e-12)
    assert torch.autograd.grad(out.sum(), layer.gains)[0].all()
    with pytest.raises(ValueError, match="'spectrogram'"):
        FSSTFeatures(["offset"], learn_gains=True)
    with pytest.raises(ValueError, match="'noise'"):
        FSSTFeatures(floor="auto")
