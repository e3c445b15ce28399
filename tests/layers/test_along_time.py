"""Squeezing along time, against closed forms and against the FSST of a whole spectrum."""

import copy
import io
import math
import pickle

import pytest
import torch

import torch_hosst as th
from tests.support.helpers import close, generator, noise, output_and_gradients, wave
from tests.support.pulses import delay_law, pulse, share_on_delay
from torch_hosst import FSSTN, TSSTN, Stream, augment
from torch_hosst.analysis import block_plan, pieces, time_squeezer

SMALL = {"order": 2, "n_fft": 40, "estimator": "pooled"}
SETTINGS = {
    "plain": {"hop_length": 2},
    "awkward sizes": {"n_fft": 43, "hop_length": 29},
    "a hop beyond the frame": {"hop_length": 300},
    "no centre, hard": {"center": False, "binning": "hard", "sigma": 7.3},
    "grid": {"grid": [13, 200, 410], "sample_rate": 1000},
    "complex, cropped": {"onesided": False, "f_min": -0.2, "f_max": 0.1},
}


@pytest.fixture(params=SETTINGS)
def case(request):
    if "backend" in request.fixturenames:
        request.getfixturevalue("backend")  # It sets the device.
    settings = SMALL | SETTINGS[request.param]
    dtype = torch.float64 if settings.get("onesided", True) else torch.complex128
    return settings, noise(2, 901, dtype=dtype)


def clicks(length, *places):
    x = torch.zeros(length, dtype=torch.float64)
    x[list(places)] = 1
    return x


def test_the_axes_are_fsstns_and_a_row_sums_to_the_fourier_transform(case, backend):
    settings, x = case
    tsst, fsst = (kind(**settings, backend=backend).double() for kind in (TSSTN, FSSTN))
    assert tsst(x).shape == fsst(x).shape
    assert torch.equal(tsst.frequencies, fsst.frequencies)
    assert torch.equal(tsst.times(901), fsst.times(901))
    turns = torch.arange(901)[:, None] * tsst.frequencies / tsst.sample_rate
    close(tsst(x).sum(-1), x.cdouble() @ torch.exp(-2j * math.pi * turns), 1e-5)


def test_it_is_the_fsst_of_the_whole_spectrum(monkeypatch):
    monkeypatch.setattr("torch_hosst.analysis.time_squeezer._RIDGE", 0.0)  # which FSSTN lacks
    x, shared = torch.nn.functional.pad(noise(1280), (128, 128)), {"estimator": "pooled"}
    frames = {"n_fft": 1536, "hop_length": 1536 // 64, "onesided": False, "pad_mode": "circular"}
    whole = FSSTN(4, sigma=1536 / 12, **frames, **shared)(torch.fft.fft(x).conj())
    expected = torch.fft.ifftshift(whole, 0).T.conj()[:33]
    close(TSSTN(4, n_fft=64, sigma=12, hop_length=1, **shared)(x)[:, :-1], expected, 1e-8)


@pytest.mark.parametrize("hop", [1, 7, 64, 500])
def test_no_click_is_missed_or_misplaced_at_any_hop(hop):
    places = [0, 333, 1207, 1999]
    tsst = TSSTN(**SMALL, hop_length=hop)
    for place in places:
        plane = tsst(clicks(2000, place))
        at = min(place / hop, plane.shape[1] - 1)
        shares = (1 - (torch.arange(plane.shape[1]) - at).abs()).clamp(min=0)
        phase = torch.exp(-2j * math.pi * place * torch.arange(21).double() / 40)
        close(plane, phase[:, None] * shares, 1e-3)


@pytest.mark.parametrize(
    ("kind", "order", "least", "most"),
    [("linear", 1, 0, 0.6), ("linear", 2, 0.99, 1), ("waving", 2, 0, 0.9), ("waving", 4, 0.95, 1)],
)
@pytest.mark.parametrize("estimator", ["pointwise", "pooled"])
def test_each_order_follows_one_more_term_of_the_delay(kind, order, least, most, estimator):
    law = {"linear": lambda f: 600 + 1600 * f, "waving": lambda f: 999 + 90 * wave(6.5 * f)}[kind]
    tsst = TSSTN(order, n_fft=256, sigma=48, hop_length=1, estimator=estimator)
    energy = tsst(pulse(law).float()).abs().square()
    assert least < share_on_delay(energy, tsst.frequencies, law) <= most


def test_a_dispersed_pulse_stays_thin_in_noise():
    x = pulse(law := delay_law("linear", generator()))
    tsst = TSSTN(4, n_fft=256, sigma=48, hop_length=1, estimator="pooled")
    energy = tsst((x + 0.1 * x.std() * noise(len(x))).float()).abs().square()
    assert share_on_delay(energy, tsst.frequencies, law) > 0.95


def test_no_seam_between_blocks(monkeypatch):
    tsst, x = TSSTN(**SMALL, hop_length=3), noise(3000)
    expected = output_and_gradients(tsst, x)
    later = tsst(torch.nn.functional.pad(x, (120, 0)))  # a whole number of hops and of frames
    close(later[:, 41:], expected[0][:, 1:], 1e-6)
    monkeypatch.setattr(time_squeezer, "_AT_ONCE", (1, 1))
    monkeypatch.setattr(block_plan, "_SIZES", [1.5])
    monkeypatch.setattr(time_squeezer, "plan_block", block_plan.plan_block.__wrapped__)
    monkeypatch.setattr(pieces, "_LONG", (1, 1))
    close(tsst(x), expected[0], 1e-6)
    for pair in zip(output_and_gradients(tsst, x), expected, strict=True):
        close(*pair, 1e-5)


def test_each_item_is_as_if_alone(case):
    settings, x = case
    tsst, lengths = TSSTN(**settings), torch.tensor([901, 444])
    out = tsst(x, lengths)
    for item, end, own, frames in zip(x, lengths, out, tsst.frame_lengths(lengths), strict=True):
        close(own[:, :frames], tsst(item[:end]), 1e-4)
        assert not own[:, frames:].any()


@pytest.mark.parametrize("pad_mode", ["constant", "reflect"])
def test_a_stream_gives_the_same_frames_within_its_delay(case, pad_mode):
    settings, x = case
    tsst, pieces, given = TSSTN(**settings, pad_mode=pad_mode), [], 0
    stream = Stream(tsst)
    for chunk in x.split(97, -1):
        pieces.append(stream.push(chunk))
        given += chunk.shape[-1]
        due = tsst.times(901) + stream.latency < (given - 1.5) / tsst.sample_rate
        assert sum(piece.shape[-1] for piece in pieces) >= due.sum()
    close(torch.cat([*pieces, stream.flush()], -1), tsst(x), 1e-4)


def test_a_reflected_click_is_not_counted():
    plane = TSSTN(**SMALL, hop_length=4, pad_mode="reflect")(clicks(400, 14))
    close(plane.sum(-1).abs(), torch.ones(21), 0.03)


@pytest.mark.parametrize("settings", [{}, {"estimator": "pointwise", "gradient": "stable"}])
def test_the_kernels_agree_with_plain_torch(settings):
    x, shared = noise(2, 300), SMALL | settings | {"learn_sigma": True}
    layers = (TSSTN(**shared, backend=name).double() for name in ("numba", "torch"))
    for pair in zip(*(output_and_gradients(each, x) for each in layers), strict=True):
        close(*pair, 1e-6)


def test_the_gradient_by_the_signal_and_by_sigma():
    tsst, x = TSSTN(**SMALL, learn_sigma=True).double(), noise(120).requires_grad_()

    def plane(x, logit):
        return torch.func.functional_call(tsst, {"window.sigma_logit": logit}, x)

    assert list(tsst.state_dict()) == ["analyser.stft.window.sigma_logit"]
    assert tsst.sigma.item() == pytest.approx(8)
    assert torch.autograd.gradcheck(plane, (x, tsst.window.sigma_logit), eps=1e-7, fast_mode=True)


def test_sigma_is_learnt_until_two_clicks_come_apart():
    tsst = TSSTN(**SMALL | {"n_fft": 128}, sigma=24, hop_length=2, learn_sigma=True)
    optimizer = torch.optim.Adam(tsst.parameters(), 0.2)
    for _ in range(25):
        optimizer.zero_grad()
        th.metrics.renyi_entropy(tsst(clicks(200, 90, 112).float())).backward()
        optimizer.step()
    assert 8 < tsst.sigma < 14


@pytest.mark.parametrize("scale", [1e-21, 1e10])
def test_loudness_does_not_matter(scale, backend):
    tsst, x = TSSTN(**SMALL, backend=backend), torch.randn(500)
    close(tsst(x * scale) / scale, tsst(x), 1e-3)


def test_silence_a_click_and_a_constant_have_finite_gradients(backend):
    x = torch.stack([clicks(300), clicks(300, 150), torch.ones(300)]).float()
    for each in output_and_gradients(TSSTN(**SMALL, learn_sigma=True, backend=backend), x):
        assert each.isfinite().all()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_sample_shows_in_its_own_frames_alone(bad):
    x = noise(2, 600)
    x[0, 303] = bad
    for given in (x, x.clone().requires_grad_()):
        ours, theirs = (kind(**SMALL)(given).isfinite().all(1) for kind in (TSSTN, FSSTN))
        assert torch.equal(ours, theirs)


@pytest.mark.parametrize("shape", [(0, 100), (1,), (2, 3, 10)])
def test_odd_shapes(shape):
    assert TSSTN(**SMALL)(torch.randn(shape)).shape == FSSTN(**SMALL)(torch.randn(shape)).shape


@pytest.mark.parametrize("name", [name for name in SETTINGS if name != "grid"])
def test_masks_that_sum_to_one_give_parts_that_sum_to_the_signal(name):
    tsst, x = TSSTN(**SMALL | SETTINGS[name] | {"f_min": None, "f_max": None}), noise(2, 500)
    mask = torch.rand(tsst(x).shape, dtype=torch.float64, requires_grad=True)
    parts = tsst.filter(x, torch.stack([mask, 1 - mask]))
    close(parts.sum(0).real, x, 1e-9)
    assert torch.autograd.grad(parts[0].abs().sum(), mask)[0].abs().sum() > 0


@pytest.mark.parametrize("center", [True, False])
def test_a_thin_mask_takes_one_of_two_packets_that_overlap_in_time(center):
    first, second = (pulse(lambda f, at=at: at + 1500 * f) for at in (500, 630))
    tsst = TSSTN(n_fft=256, sigma=48, hop_length=4, estimator="pooled", center=center)
    near = (tsst.times(len(first)) - 500 - 1500 * tsst.frequencies[:, None]).abs() < 12
    close(tsst.filter(first + second, near), first, 0.01)


def test_a_warp_and_a_jitter_keep_a_pulse_on_its_delay():
    x, tsst = pulse(lambda f: 600 + 1600 * f), TSSTN(2, n_fft=256, hop_length=1)
    varied = augment.WarpFrequency(augment.Jitter(tsst, p=1), scale=(1.1, 1.1), p=1)
    for plane in varied(x.expand(2, -1)):
        energy = plane.abs().square()
        assert share_on_delay(energy, tsst.frequencies, lambda f: 600 + 1600 * f / 1.1) > 0.99


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: TSSTN(window="hann"), "needs window='gaussian'"),
        (lambda: TSSTN(sigma="adaptive"), "give one sigma"),
        (lambda: TSSTN(sigma=48, sample_rate=16000), "in seconds"),
        (lambda: th.decompose(noise(99), TSSTN(**SMALL), 1), "use find_impulses"),
    ],
)
def test_what_cannot_work_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_moves_copies_and_transforms():
    tsst, x = TSSTN(**SMALL), torch.randn(2, 300)
    expected = tsst(x)
    assert not tsst.state_dict()
    for other in (pickle.loads(pickle.dumps(tsst)), copy.deepcopy(tsst).half().float()):
        assert torch.equal(other(x), expected)
    with torch.autocast("cpu"):
        assert torch.equal(tsst(x), expected)
    close(torch.vmap(tsst)(x.double()), tsst(x.double()), 1e-9)
    assert tsst.to("meta")(x.to("meta")).shape == expected.shape


@pytest.mark.slow
def test_it_compiles_as_one_graph():
    torch.compiler.reset()
    tsst, x = TSSTN(**SMALL, learn_sigma=True).double(), noise(2, 200)
    compiled = torch.compile(tsst, fullgraph=True, backend="aot_eager")
    for pair in zip(*(output_and_gradients(f, x) for f in (compiled, tsst)), strict=True):
        close(*pair, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [TSSTN, lambda **rest: th.FSSTFeatures(["impulses"], **rest)])
def test_it_exports_with_a_free_batch_and_length(kind):
    layer, stored = kind(**SMALL), io.BytesIO()
    sizes = {0: torch.export.Dim("batch"), 1: torch.export.Dim.DYNAMIC}
    torch.export.save(torch.export.export(layer, (noise(2, 200),), dynamic_shapes=(sizes,)), stored)
    program = torch.export.load(stored).module()
    for x in (noise(5, 3333), noise(1, 77)):
        close(program(x), layer(x), 1e-4)


@pytest.mark.parametrize("settings", [{}, {"n_fft": 128, "hop_length": 8}], ids=str)
def test_a_tone_is_the_same_alone_padded_and_streamed(settings):
    layer, x = TSSTN(**settings), torch.sin(0.7 * torch.arange(9000.0, dtype=torch.float64)).float()
    alone, stream = layer(x[:6000]), Stream(layer)
    close(layer(x[None], torch.tensor([6000]))[0, :, : alone.shape[-1]], alone, 1e-2)
    close(torch.cat([*map(stream.push, x[:6000].split(300)), stream.flush()], -1), alone, 1e-2)
