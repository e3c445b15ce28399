"""`WSSTN` against closed forms and peers, and what every layer must do."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch

from tests.support.helpers import clock, close, noise, output_and_gradients, wave
from torch_hosst import WSSTN, Stream, WSSTFeatures, augment
from torch_hosst.cli import main

SMALL = {"f_min": 0.03, "voices": 8, "hop_length": 4}


def snr(actual, expected):
    return float(
        10 * torch.log10(expected.abs().square().sum() / (actual - expected).abs().square().sum())
    )


def test_rows_ascend_in_equal_ratios_from_sensible_limits():
    rows = WSSTN(sample_rate=1000, f_min=2, f_max=64, voices=12).double().frequencies
    close(rows, 2 * 2 ** (clock(61, 12)), 1e-12)
    assert WSSTN(sample_rate=1024).frequencies[[0, -1]].tolist() == [2, 512]
    assert WSSTN(sample_rate=1024, f_max=1).frequencies[[0, -1]].tolist() == [1 / 16, 1]


@pytest.mark.parametrize("wavelet", ["morlet", "morse", ("morse", 2)])
def test_unsqueezed_rows_are_the_closed_form(wavelet, backend):
    wsst = WSSTN(
        sample_rate=1000, f_min=10, wavelet=wavelet, hop_length=50, backend=backend
    ).double()
    for hertz in (23.0, 180.0, 440.0):
        ratio = hertz / wsst.frequencies
        gain = torch.exp(-math.pi * 9 * (ratio - 1) ** 2)
        if wavelet != "morlet":  # Lilly and Olhede, with beta gamma = 2 pi cycles^2
            gamma = 3 if wavelet == "morse" else 2
            beta = 18 * math.pi / gamma
            gain = ratio**beta * torch.exp(beta / gamma * (1 - ratio**gamma))
        turn = torch.exp(2j * math.pi * (hertz * 1.5 + 0.1 + clock(1, 1)))
        close(wsst.cwt(2 * wave(hertz * clock(3000, 1000) + 0.1))[:, 30], 2 * gain * turn, 1e-6)


def test_unsqueezed_rows_agree_with_pywavelets():
    import pywt

    wsst, x = WSSTN(f_min=0.01, f_max=0.04, voices=4, pad_mode="constant").double(), noise(3000)
    scales = 1 / wsst.frequencies.numpy()
    theirs = pywt.cwt(x.numpy(), scales, f"cmor{9 / math.pi:.6f}-1.0", precision=18)[0]
    theirs = torch.from_numpy(2 * theirs / np.sqrt(scales)[:, None])
    ours = wsst.cwt(x)[:, :-1]
    # They round each row's centre to a sample, so the phases differ.
    assert snr(ours.abs(), theirs.abs()) > 35


def test_order_1_agrees_with_ssqueezepy():
    from ssqueezepy import ssq_cwt

    t, mu = clock(2048, 1000), 3 * math.sqrt(2 * math.pi)
    x = wave(20 * t + 4 * t**2) + 0.5 * wave(150 * t + 3 * torch.sin(5 * t))
    wsst = WSSTN(1, sample_rate=1000, f_min=8, f_max=260, binning="hard").double()
    rows = wsst.frequencies.numpy()
    plane, cwt, *_, estimates = ssq_cwt(
        x.numpy(),
        ("morlet", {"mu": mu, "dtype": "float64"}),
        scales=mu * 1000 / (2 * math.pi * rows[::-1]),
        ssq_freqs=rows.copy(),
        fs=1000,
        padtype="reflect",
        get_w=True,
    )
    plane, cwt, estimates = (
        torch.from_numpy(a[::-1, 600:1400].copy()) for a in (plane, cwt, estimates)
    )
    ours = wsst.cwt(x)[:, 600:1400]
    close(ours / ours.abs().max(), cwt / cwt.abs().max(), 1e-6)
    strong = ours.abs() > 1e-2
    close(wsst.instantaneous_frequency(x)[:, 600:1400][strong], estimates[strong], 1e-6)
    ours = wsst(x)[:, 600:1400]
    assert snr(ours / ours.norm(), plane / plane.norm()) > 40


@pytest.mark.parametrize("estimator", ["pointwise", "pooled"])
@pytest.mark.parametrize("wavelet", ["morlet", "morse"])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
def test_order_n_is_exact_on_degree_n(order, wavelet, estimator):
    t = clock(1201, 1000) - 0.6
    terms = [100, 100, 200, -500, 300, 900][:order]
    x = torch.exp(2j * math.pi * sum(c * t ** (k + 1) for k, c in enumerate(terms)))
    settings = {"f_min": 85, "f_max": 115, "hop_length": 600, "onesided": False, "backend": "torch"}

    def error(n):
        wsst = WSSTN(n, sample_rate=1000, wavelet=wavelet, estimator=estimator, **settings)
        estimates = wsst.instantaneous_frequency(x)[wsst.frequencies > 0, 1]
        return float((estimates - 100).abs().max())

    assert error(order) < 1e-4
    assert order not in (2, 3) or error(order - 1) > 1e-2


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"voices": 2},
        {"cycles": 12, "voices": 8},
        {"wavelet": "morse", "cycles": 1.5},
        {"estimator": "pooled"},
    ],
    ids=str,
)
def test_a_ridge_is_as_high_as_its_amplitude_even_in_the_outer_rows(settings, backend):
    wsst = WSSTN(sample_rate=1000, f_min=10, f_max=160, hop_length=500, backend=backend, **settings)
    for row in (0, len(wsst.frequencies) // 2, -1):
        column = wsst(3 * wave(float(wsst.frequencies[row]) * clock(12000, 1000)))[:, 12].abs()
        assert float(column[row]) == pytest.approx(3, rel=2e-3)
        assert float(column.sum()) == pytest.approx(3, rel=2e-3)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("onesided", [True, False])
def test_the_inverse_of_noise_up_to_half_the_sample_rate(order, onesided):
    x = noise(4096, dtype=torch.complex64)
    x = torch.fft.ifft(x * (torch.fft.fftfreq(4096).abs() > 0.02))
    x, wsst = x.real if onesided else x, WSSTN(order, onesided=onesided, voices=16)
    back = wsst.inverse(wsst(x))
    assert back.shape == x.shape and back.dtype == x.dtype
    assert snr(back[500:-500], x[500:-500]) > 40


def test_lengths_hops_and_streams(backend):
    dense, sparse = (WSSTN(**SMALL | {"hop_length": hop}, backend=backend) for hop in (1, 16))
    for length in (1000, 1023, 4099, 10, 1):
        x = noise(length)
        assert sparse(x).shape == (len(sparse.frequencies), 1 + length // 16)
        # Beside the input, since the plane of a single sample holds only rounding.
        back = sparse.filter(x, torch.ones(1, 1)) - dense.inverse(dense(x), length)
        for error in (sparse(x) - dense(x)[:, ::16], back):
            assert error.abs().max() < 1e-10 * x.abs().max()
    x, stream = noise(2, 5000), Stream(sparse)
    pieces = [stream.push(chunk) for chunk in x.split(700, -1)] + [stream.flush()]
    close(torch.cat(pieces, -1), sparse(x), 1e-9)


@pytest.mark.parametrize("make", [WSSTN, WSSTFeatures])
@pytest.mark.parametrize("pad_mode", ["constant", "reflect", "predict"])
def test_a_padded_batch(make, pad_mode, backend):
    layer, x = make(**SMALL, pad_mode=pad_mode, backend=backend), noise(2, 900)
    out = layer(x, torch.tensor([900, 333]))
    close(out[0], layer(x[0]), 1e-7)
    close(out[1, ..., :84], layer(x[1, :333]), 1e-7)
    assert not out[1, ..., 84:].any()


def test_f_max_crops_and_nothing_piles_up(backend):
    t = clock(3000, 1000)
    x, settings = wave(30 * t) + wave(300 * t), {"sample_rate": 1000, "hop_length": 100}
    crop = WSSTN(f_max=100, **settings, backend=backend)(x)[:, 10:20]
    close(crop, WSSTN(**settings, backend=backend)(x)[: len(crop), 10:20], 1e-4)
    assert crop[-1].abs().max() < 1e-4


def test_a_negative_frequency(backend):
    x = torch.exp(-2j * math.pi * 100 * clock(1000, 1000))
    wsst = WSSTN(sample_rate=1000, f_min=25, onesided=False, backend=backend)
    tfr, row = wsst(x), int((wsst.frequencies + 100).abs().argmin())
    close(tfr[row, 300:700], x[300:700], 1e-4)
    assert tfr[wsst.frequencies > 0, 300:700].abs().max() < 1e-6
    close(wsst.inverse(tfr)[300:700], x[300:700], 1e-4)
    close(wsst.cwt(x)[row, 300:700], x[300:700], 1e-6)
    assert float(wsst.instantaneous_frequency(x)[row + 3, 500]) == pytest.approx(-100)


def test_band_and_filter_return_a_tone_with_its_phase_at_any_hop(backend):
    t = clock(1500, 1000)
    low, high = wave(50 * t), wave(200 * t + 0.3).requires_grad_()
    wsst = WSSTN(sample_rate=1000, f_min=20, voices=8, hop_length=100, backend=backend)
    close(wsst.band(low + high, 150, 250)[400:1100], high[400:1100], 1e-3)
    mask = ((wsst.frequencies > 120)[:, None] * wsst.times(1500).double()).requires_grad_()
    kept = wsst.filter(low + high, mask)
    close(kept[400:1100], (t * high)[400:1100], 1e-3)
    assert all(g.any() for g in torch.autograd.grad(kept.square().sum(), [high, mask]))


@pytest.mark.parametrize("estimator", ["pointwise", "pooled"])
@pytest.mark.parametrize("make", [WSSTN, WSSTFeatures])
def test_silence_an_impulse_and_a_constant_are_finite(make, estimator, backend):
    x = torch.zeros(3, 600)
    x[1, 300], x[2] = 1, 1
    layer = make(**SMALL, learn_cycles=True, estimator=estimator, backend=backend)
    results = output_and_gradients(layer, x)
    assert all(result.isfinite().all() for result in results)
    assert not results[0][0].any()


@pytest.mark.parametrize("estimator", ["pointwise", "pooled"])
def test_strain_beside_a_loud_item_in_float32(estimator, backend):
    wsst, x = WSSTN(**SMALL, estimator=estimator, backend=backend), torch.randn(800)
    out = wsst(torch.stack([x * 2.0**-70, x * 2.0**30]))
    close(out[0] * 2.0**70, wsst(x), 1e-3)
    close(out[1] * 2.0**-30, wsst(x), 1e-3)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_sample_stays_in_its_frames(bad, backend):
    wsst, x = WSSTN(**SMALL, backend=backend), noise(6000)
    clean = wsst(x)
    x[3000] = bad
    out, far = wsst(x), (wsst.times(6000) - 3000).abs() > wsst.framing.margin
    assert far.float().mean() > 0.5 and not out[:, 750].isfinite().all()
    close(out[:, far], clean[:, far], 1e-12)


@pytest.mark.parametrize("estimator", ["pointwise", "pooled"])
@pytest.mark.parametrize("wavelet", ["morlet", "morse"])
@pytest.mark.slow
def test_gradients_by_the_signal_and_the_cycles_are_the_derivatives(wavelet, estimator):
    wsst = WSSTN(
        **SMALL, wavelet=wavelet, estimator=estimator, learn_cycles=True, gradient="exact"
    ).double()

    def run(x, logit):
        return torch.func.functional_call(wsst, {"filters.cycles_logit": logit}, x)

    inputs = (noise(60).requires_grad_(), wsst.filters.cycles_logit.detach().requires_grad_())
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, eps=1e-7)


@pytest.mark.parametrize("make", [WSSTN, WSSTFeatures])
def test_beside_a_nan_a_pooled_frame_is_nan_or_unchanged(make, backend):
    own = {"floor": 1e-3} if make is WSSTFeatures else {}
    layer, x = make(**SMALL, **own, estimator="pooled", backend=backend), noise(6000)
    clean = layer(x).flatten(0, -2)
    x[3000] = math.nan
    out = layer(x).flatten(0, -2)
    finite = out.isfinite().all(0)
    assert 0.5 < finite.float().mean() < 0.99
    close(out[:, finite], clean[:, finite], 1e-9)


@pytest.mark.parametrize("wavelet", ["morlet", "morse"])
@pytest.mark.slow
def test_learnt_cycles_compile_whole(wavelet):
    torch.compiler.reset()
    wsst, x = WSSTN(**SMALL, wavelet=wavelet, learn_cycles=True).double(), noise(200)
    compiled = torch.compile(wsst, backend="aot_eager", fullgraph=True)
    for ours, wanted in zip(*(output_and_gradients(f, x) for f in (compiled, wsst)), strict=True):
        close(ours, wanted, 1e-7)


def test_a_long_morse_wavelet_is_built_in_little_memory():
    with torch.profiler.profile(profile_memory=True) as seen:
        WSSTN(wavelet="morse", cycles=64)
    assert max(event.self_cpu_memory_usage for event in seen.events()) < 50e6


def test_the_command_refuses_a_wavelet_far_longer_than_the_file(tmp_path, capsys):
    np.savez(tmp_path / "x.npz", x=np.ones(16000), fs=16000)
    assert main(["transform", str(tmp_path / "x.npz"), "--wavelet", "--f-min=0.1"]) == 1
    assert "raise it to 3 Hz or more" in capsys.readouterr().err


def test_cycles_are_learnt_and_stay_in_their_range():
    t = clock(1500, 1000, torch.float32)
    x = wave(100 * t) + wave(125 * t)
    wsst = WSSTN(
        1, sample_rate=1000, f_min=60, f_max=200, voices=12, hop_length=75, learn_cycles=True
    )
    assert list(wsst.state_dict()) == ["analyser.filters.cycles_logit"] and not WSSTN().state_dict()
    optimizer = torch.optim.Adam(wsst.parameters(), 0.3)
    for _ in range(40):
        optimizer.zero_grad()
        size = wsst(x)[:, 5:-5].abs()
        (size.sum() / size.norm()).backward()
        optimizer.step()
    assert 4.5 < wsst.cycles <= 9  # Tones this close need more cycles.
    with torch.no_grad():
        for logit, cycles in ((-1e4, 1.5), (1e4, 9)):
            wsst.filters.cycles_logit.fill_(logit)
            assert float(wsst.cycles) == pytest.approx(cycles)
            assert float(wsst(wave(120 * t))[12, 10].abs()) == pytest.approx(1, abs=0.01)


def test_with_the_rest_of_torch(backend, deterministic):
    wsst, x = WSSTN(**SMALL, backend=backend), torch.randn(2, 300)
    expected = wsst(x)
    for other in (copy.deepcopy(wsst).half().float(), pickle.loads(pickle.dumps(wsst))):
        assert torch.equal(other(x), expected)
    with torch.autocast(x.device.type, torch.bfloat16):
        assert torch.equal(wsst(x), expected)
    assert wsst(x.half()).dtype == torch.complex64 and wsst(x[:0]).shape == (0, 33, 76)
    assert copy.deepcopy(wsst).to("meta")(x.to("meta")).shape == expected.shape
    close(torch.vmap(wsst)(x.double()), wsst(x.double()), 1e-9)
    close(torch.compile(wsst, backend="aot_eager", fullgraph=True)(x), expected, 1e-4)


def test_an_exported_program_reloads_and_takes_any_length():
    layer, file = WSSTFeatures(**SMALL), io.BytesIO()
    shapes = ({0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC},)
    torch.export.save(
        torch.export.export(layer, (torch.randn(2, 400),), dynamic_shapes=shapes), file
    )
    x = torch.randn(3, 777)
    close(torch.export.load(io.BytesIO(file.getvalue())).module()(x), layer(x), 1e-5)


def test_threads_change_no_bit(two_threads):
    wsst, x = WSSTN(**SMALL, learn_cycles=True), torch.randn(3000)
    both = output_and_gradients(wsst, x)
    torch.set_num_threads(1)
    assert all(map(torch.equal, both, output_and_gradients(wsst, x)))


def test_warping_moves_a_ridge_by_its_ratio():
    wsst = WSSTN(sample_rate=1000, f_min=25, hop_length=100)
    varied = augment.WarpFrequency(augment.Jitter(wsst), scale=(2**0.5, 2**0.5))
    column = varied(wave(100 * clock(1000, 1000)))[:, 5].abs()
    assert float(column[64 + 16]) == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"f_min": 0}, "never reach 0"),
        ({"f_min": 30}, "rows end at 0.5 Hz"),
        ({"f_min": 1e-9}, "too long a wavelet"),
        ({"cycles": 0.2}, "cycles must be from 1"),
        ({"voices": 0}, "voices"),
        ({"wavelet": "haar"}, "'morlet', 'morse'"),
        ({"wavelet": ("morse", 20)}, "gamma"),
    ],
)
def test_bad_settings_name_the_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        WSSTN(**settings)


def test_calls_that_cannot_work_say_why():
    with pytest.raises(MemoryError, match="raise hop_length"):
        WSSTN()(torch.zeros(1).expand(10**10))
    with pytest.raises(ValueError, match="onesided=False"):
        WSSTN()(noise(9, dtype=torch.complex64))
    with pytest.raises(ValueError, match="hop_length=1"):
        WSSTN(hop_length=2).inverse(torch.zeros(257, 9))
    with pytest.warns(UserWarning, match="more cycles"):
        WSSTN(cycles=1.2)
