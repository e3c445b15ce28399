"""Whole batches in one call: a draw for each item, `Compose`, and rows on a fine grid."""

import functools
import json
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
import torchaudio.transforms as theirs
from torch.profiler import ProfilerActivity, profile
from torch.utils.data import DataLoader

from tests.support.helpers import ROOT, clock, close, noise, on, output_and_gradients, wave
from torch_hosst import (
    FSSTN,
    WSSTN,
    FSSTFeatures,
    FSSTSpectrogram,
    MelFSST,
    Pitch,
    augment,
    detrend,
    presets,
)
from torch_hosst.analysis.frames import Frames, Variation
from torch_hosst.functional import log_grid

LEARNT = {"n_fft": 48, "learn_sigma": True}
LAYERS = {
    "pooled": functools.partial(FSSTFeatures, estimator="pooled", pool_width=1.5, **LEARNT),
    "stable, hann": functools.partial(FSSTN, 2, gradient="stable", window="hann", **LEARNT),
    "fine grid": functools.partial(FSSTFeatures, grid=log_grid(0.02, 0.4, 30), n_fft=32),
    "wavelets": functools.partial(
        WSSTN, 1, f_min=0.1, f_max=0.2, voices=6, hop_length=8, learn_cycles=True
    ),
}


def operators(function, x):
    function(x)
    with profile(activities=[ProfilerActivity.CPU]) as seen:
        function(x)
    return sum(event.cpu_parent is None for event in seen.events())


@pytest.mark.parametrize("name", ["numba", "torch", "triton"])
@pytest.mark.parametrize("case", LAYERS)
@pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")
def test_items_with_their_own_settings_are_as_if_alone(case, name):
    with on("cuda" if name == "triton" and torch.cuda.is_available() else "cpu"):
        x, layer, plain = noise(2, 70), *(LAYERS[case](backend=b).double() for b in (name, "torch"))
        stretch, scale = torch.tensor([[0.7, 1.02], [1.1, 0.93]]).double()
        batched = Variation(stretch=stretch, scale=scale, bounds=(0.9, 1.1, 0))

        def alone(y):
            own = [
                batched._replace(stretch=float(a), scale=float(b))
                for a, b in zip(stretch, scale, strict=True)
            ]
            return torch.stack([plain.output_of(Frames(y[k], None, own[k])) for k in range(2)])

        layer.forward, plain.forward = lambda y: layer.output_of(Frames(y, None, batched)), alone
        for ours, wanted in zip(*(output_and_gradients(f, x) for f in (layer, plain)), strict=True):
            close(ours, wanted, 1e-6)


@pytest.mark.parametrize("case", LAYERS)
def test_the_operators_of_an_augmentation_do_not_grow_with_the_batch(case):
    varied = augment.WarpFrequency(augment.Jitter(LAYERS[case]()), p=0.5)
    assert operators(varied, torch.randn(3, 300)) == operators(varied, torch.randn(40, 300))


def test_each_item_draws_its_order():
    x, make = noise(200).expand(200, -1), lambda k: FSSTN(k, n_fft=32, estimator="pooled")
    out = augment.Jitter(make(4), sigma=(1, 1), orders=[1, 2], p=0.7)(x)
    matches = [(out - make(k)(x)).abs().amax((1, 2)) < 1e-8 for k in (1, 2, 4)]
    assert (sum(matches) == 1).all() and all(each.sum() > 30 for each in matches)


def test_detrend_takes_a_batch_at_once():
    t = clock(1500, 100)
    x = torch.stack([k * torch.exp(-t / 9) + wave((0.5 + k % 5) * t) + k % 2 for k in range(30)])
    steady = functools.partial(detrend, sigma=1, sample_rate=100)
    assert operators(steady, x[:6]) == operators(steady, x)
    close(steady(x), torch.stack([steady(item) for item in x]), 1e-8)


def test_compose_carries_lengths_from_samples_to_frames():
    x, lengths, front_end = torch.randn(2, 4000), torch.tensor([4000, 2500]), presets.speech(8000)
    pipeline = augment.Compose(
        theirs.Speed(8000, 1.25),
        augment.WarpFrequency(front_end),
        theirs.FrequencyMasking(9),
        torch.nn.Sigmoid(),
    )
    out, frames = pipeline(x, lengths)
    assert frames.tolist() == [41, 26] and out.shape == (2, 4, 64, 41)
    assert (out[1, ..., :26] > 0).all() and not out[1, ..., 26:].any()
    assert pipeline[1:](x)[1] is None


@pytest.mark.parametrize(
    "module",
    [
        theirs.MFCC(n_mfcc=8, melkwargs={"n_mels": 20}),
        theirs.Spectrogram(center=False),
        theirs.Resample(3, 2),
    ],
    ids=["mfcc", "not centred", "resampled"],
)
def test_compose_follows_plain_modules_that_change_the_length(module):
    x, lengths = torch.randn(3, 2100), torch.tensor([2100, 1399, 800])
    assert augment.Compose(module)(x, lengths)[1].tolist() == [
        module(x[0, :n]).shape[-1] for n in lengths
    ]


@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers_and_epochs_draw_anew_and_a_seed_repeats_them(start):
    warp = augment.WarpFrequency(
        FSSTSpectrogram(32, order=1), generator=torch.Generator().manual_seed(1)
    )
    items = [torch.randn(100)] * 2
    loader = DataLoader(
        items, None, num_workers=2, collate_fn=augment.Compose(warp), multiprocessing_context=start
    )

    def epoch(seed):
        torch.manual_seed(seed)
        return torch.stack([out.flatten() for out, _ in loader])

    assert len(torch.cat([first := epoch(0), epoch(1)]).unique(dim=0)) == 4
    assert start == "spawn" or torch.equal(first, epoch(0))


@pytest.mark.filterwarnings("ignore")
def test_a_config_builds_a_chain():
    pytest.importorskip("jsonargparse")
    from torch_hosst.training.cli import Command

    steps = [
        {"class_path": "torch_hosst.MelFSST", "init_args": {"n_mels": 16, "sigma": 0.004}},
        {"class_path": "torchaudio.transforms.TimeMasking", "init_args": {"time_mask_param": 3}},
    ]
    chain = {"class_path": "torch_hosst.augment.Compose", "init_args": {"modules": steps}}
    flags = [f"--config={ROOT / 'configs/default.yaml'}", f"--model.front_end={json.dumps(chain)}"]
    model = Command([*flags, "--trainer.logger=false"], run=False).model
    assert model.front(torch.randn(2, 900), torch.tensor([900, 450]))[1].tolist() == [5, 3]


@pytest.mark.parametrize("onesided", [True, False])
def test_fine_rows_are_read_between_the_bins(onesided, backend):
    settings = {"n_fft": 1024, "sample_rate": 16000, "onesided": onesided, "backend": backend}
    x, grid = noise(4000), log_grid(50, 4000, 228)
    on_bins, on_grid = (FSSTSpectrogram(order=0, grid=g, **settings).double() for g in (None, grid))
    fine, out, bins = (grid[2:] - grid[:-2] < 31).nonzero()[:, 0] + 1, on_grid(x), on_bins(x)
    place = (grid[fine].to(x.device) - on_bins.frequencies[0]) / 15.625
    close(out[fine], bins[place.long()].lerp(bins[place.long() + 1], place.frac()[:, None]), 1e-9)
    assert len(fine) > 140 and (out > 0).all()


def test_every_still_channel_is_full_and_the_others_keep_their_values(backend):
    channels = ["spectrogram", "offset", "chirp", "coherence", "squeezed"]
    grid = [0.011, 0.012, 0.013, 0.2, 0.401, 0.402, 0.403]  # Its fine rows are many bins apart.
    layer, x = (
        FSSTFeatures(channels, n_fft=64, grid=grid, floor=1e-8, backend=backend),
        noise(300),
    )
    full, layer.bank.fine = layer(x), None
    assert full[:4].all() and not layer(x)[:4, 1].any()
    close(full[4], layer(x)[4], 1e-9)
    close(full[:, 3], layer(x)[:, 3], 1e-9)


@pytest.mark.filterwarnings("ignore:At least one mel")
def test_mel_rows_stay_empty_where_torchaudios_are():
    x, settings = torch.randn(2000), {"n_fft": 128, "n_mels": 80}
    ours = MelFSST(order=0, window_fn=torch.hann_window, **settings)(x)
    close(ours, theirs.MelSpectrogram(**settings)(x), 1e-4)
    assert not ours.any(-1).all()


def test_other_generators_are_pickled_as_torch_does():
    assert torch.Generator not in ForkingPickler._extra_reducers


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
def test_compose_does_not_overflow_long_lengths(dtype):
    chain = augment.Compose(theirs.Resample(16000, 8000))
    y, lengths = chain(torch.ones(2, 160000), torch.tensor([160000, 1000], dtype=dtype))
    assert lengths.tolist() == [80000, 500] and y[0, 100:-100].min() > 0.9


def test_compose_gives_lengths_only_to_an_argument_that_means_them():
    def given(forward):
        module = type("Step", (torch.nn.Module,), {"forward": forward})()
        return augment.Compose(module)(torch.ones(1, 9), torch.tensor([7]))[0][0, 0].item()

    assert given(lambda _, x, sample_rate=None: x * (sample_rate or 2)) == 2
    assert given(lambda _, x, lens_flare=None: x * (lens_flare or 2)) == 2
    assert given(lambda _, x, rate=None, x_lens=None: x * x_lens) == 7
    assert given(lambda _, x, valid: x * valid) == 7
    with pytest.raises(TypeError, match="needs sample_rate in each call"):
        given(lambda _, x, sample_rate: x)


def test_compose_ends_in_a_pitch_track_and_sequential_is_sent_to_it():
    x, slower = wave(220 * clock(16000, 16000)).float()[None], augment.TimeStretch(16000)
    track, frames = augment.Compose(slower, Pitch(16000))(x, torch.tensor([16000]))
    assert frames.tolist() == [track.frequency.shape[-1]]
    assert track.frequency.median().item() == pytest.approx(220, abs=1)
    with pytest.raises(TypeError, match=r"augment\.Compose"):
        torch.nn.Sequential(slower, presets.speech(16000))(x)
