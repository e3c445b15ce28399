"""`WSSTN` in ridges, modes, pictures and the command."""

import numpy as np
import pytest
import torch

from tests.support.helpers import clock, close, noise, wave
from torch_hosst import (
    WSSTN,
    decompose,
    extract_ridges,
    load_transform,
    reconstruct_modes,
    separate,
)
from torch_hosst.cli import main
from torch_hosst.metrics import output_snr
from torch_hosst.plot import new_figure, plot_plane


def far_apart():
    """A slow mode, and six octaves up one with a fast vibrato."""
    t = clock(8000, 200)
    return torch.stack([wave(0.6 * t + 0.002 * t**2), 0.5 * wave(40 * t + 1.5 * wave(0.8 * t))])


@pytest.mark.parametrize("estimator", ["pointwise", "pooled"])
def test_ridges_never_swap_and_are_smooth(estimator):
    t = clock(3000, 1000)
    wsst = WSSTN(sample_rate=1000, f_min=10, hop_length=10, estimator=estimator)
    x, true = wave(20 * t + 5 * t**2) + wave(80 * t), 20 + 10 * wsst.times(3000)
    ridges = extract_ridges(wsst(x + 0.3 * noise(3000)), wsst.frequencies, 2)[:, 30:-30]
    assert (ridges[0] / true[30:-30] - 1).abs().max() < 0.1 > (ridges[1] / 80 - 1).abs().max()
    slow = extract_ridges(wsst(wave(100 * t + t**2)), wsst.frequencies)[0]
    assert (32 * (slow / (100 + 2 * wsst.times(3000))).log2())[30:-30].abs().max() < 0.05


@pytest.mark.parametrize("hop", [1, 8])
def test_decompose_over_six_octaves(hop):
    modes = far_apart()
    x = (modes.sum(0) + 5).requires_grad_()
    parts = decompose(x, WSSTN(sample_rate=200, f_min=0.3, voices=16, hop_length=hop), 2)
    assert output_snr(modes[:, 2000:-2000], parts.modes[:, 2000:-2000].detach()).min() > 30
    close(parts.modes.sum(0) + parts.residual, x, 1e-12)
    assert torch.autograd.grad(parts.modes.square().sum(), x)[0].isfinite().all()


def test_modes_from_the_plane_take_five_rows_at_any_height():
    modes, wsst = far_apart(), WSSTN(sample_rate=200, f_min=0.3, voices=16)
    tfr = wsst(modes.sum(0))
    ridges = extract_ridges(tfr, wsst.frequencies, 2)
    found = reconstruct_modes(tfr, wsst.frequencies, ridges, half_rows=5)
    assert output_snr(modes[:, 2000:-2000], found.real[:, 2000:-2001]).min() > 30


@pytest.mark.slow
def test_separate_gives_each_band_its_own_window():
    modes = far_apart()
    x = (modes.sum(0) + 0.05 * noise(8000)).requires_grad_()
    parts = separate(x, transform=WSSTN(sample_rate=200, f_min=0.2))
    assert int(parts.count) == 2
    assert output_snr(modes, parts.modes.detach()).min() > 22
    assert torch.autograd.grad(parts.modes.square().sum(), x)[0].isfinite().all()
    assert separate(torch.zeros(500), transform=WSSTN()).count == 0


@pytest.mark.parametrize("onesided", [True, False])
def test_the_picture_has_a_log_axis_and_a_cone(onesided):
    wsst = WSSTN(sample_rate=1000, f_min=4, hop_length=10, onesided=onesided)
    ax, x = new_figure(6, 8)[1][0, 0], wave(197.35 * clock(2000, 1000))
    mesh = plot_plane(wsst(x), wsst.frequencies, wsst.times(2000), ax=ax, cone=wsst.cone(2000))
    assert ax.get_yscale() == ("log" if onesided else "symlog") and len(ax.collections) == 2
    row = int(mesh.get_array()[:, 100].argmax())
    low, high = sorted(np.abs(mesh.get_coordinates()[row : row + 2, 0, 1]))
    assert low < 197.35 < high < 1.05 * low


def test_the_cone_is_where_a_click_has_lost_two_nepers():
    wsst, x = WSSTN(sample_rate=1000, f_min=4, f_max=100), torch.zeros(3000)
    x[0] = 1
    size = wsst.cwt(x).abs()[32]
    frame = int((wsst.cone(3000)[:1500] - 8).abs().argmin())
    assert float((size[frame] / size[0]).square().log()) == pytest.approx(-2, abs=0.02)


@pytest.mark.slow
def test_the_command_saves_what_builds_the_layer_again(tmp_path, capsys):
    x, path = far_apart().sum(0), tmp_path / "in.npz"
    np.savez(path, x=x.numpy(), fs=200)
    flags = ["--wavelet", str(path), "--out", str(tmp_path / "out")]
    assert main(["transform", *flags, "--detrend", "none", "--wavelet-shape", "morse"]) == 0
    saved = load_transform(tmp_path / "out/in.npz")
    assert (
        saved.transform == "WSSTN" and "--wavelet --wavelet-shape morse" in capsys.readouterr().out
    )
    close(saved.tfr, WSSTN(**saved.settings)(x), 1e-9)
    for modes in (["--modes", "2"], []):
        assert main(["decompose", *flags, *modes, "--f-min", "0.3", "--voices", "8"]) == 0
        found = torch.from_numpy(np.load(tmp_path / "out/in_mode2.npz")["x"])
        assert output_snr(far_apart()[1, 500:-500], found[500:-500]) > 30
    assert (
        main(["transform", *flags, "--n-fft", "64"])
        == main(["transform", *flags[1:], "--cycles", "4"])
        == 1
    )
    assert "--cycles needs --wavelet" in capsys.readouterr().err
