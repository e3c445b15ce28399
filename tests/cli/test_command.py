import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
import soundfile
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg

from tests.support.helpers import close
from torch_hosst import FSSTN, load_transform
from torch_hosst.cli import files, main
from torch_hosst.io import read_recording
from torch_hosst.plot import new_figure, plot_plane
from torch_hosst.signals import paper_signal

T = np.arange(4000) / 1000
LOW, HIGH = 0.4 * np.cos(2 * np.pi * 60 * T), 0.4 * np.cos(2 * np.pi * 197.35 * T)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("tones.wav", LOW + HIGH, 1000)

    def call(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.slow
def test_demo_as_a_module(tmp_path):
    subprocess.run([sys.executable, "-m", "torch_hosst", "demo"], cwd=tmp_path, check=True)
    assert matplotlib.image.imread(tmp_path / "out/demo.png").std() > 0.2


def test_a_saved_transform_loads_back_and_is_the_layers(run, monkeypatch):
    monkeypatch.setattr(files, "_CHUNK_CELLS", 20000)
    soundfile.write("stereo.flac", np.c_[LOW, HIGH], 1000)
    status, out, _ = run("transform", "tones.wav", "stereo.flac")
    assert status == 0
    for name in ("tones.wav", "stereo.flac"):
        saved = load_transform(f"out/{name.split('.')[0]}.npz")
        fsst, x = FSSTN(**saved.settings), torch.tensor(read_recording(name).samples())
        assert torch.equal(saved.tfr, fsst(x).squeeze(0))
        close(saved.times.float(), fsst.times(4000), 1e-7)
        assert f"--sigma {fsst.sigma:g} --n-fft {fsst.n_fft}" in out
        assert saved.settings["estimator"] == "pooled"
        assert "--estimator pooled" in out
    assert "--estimator pooled --order 4" in run("transform", "tones.wav", "--order", 4)[1]
    assert "--estimator pointwise --order 1" in run("transform", "tones.wav", "--order", 1)[1]
    peak = saved.frequencies[saved.tfr[1].abs().sum(1).argmax()]
    assert abs(peak - 197.35) <= saved.frequencies[1] / 2


def test_format_version_1_keeps_opening(tmp_path):
    fields = {
        "tfr": np.ones((2, 3), "c8"),
        "frequencies": [0.0, 1],
        "times": [0.0, 1, 2],
        "settings": '{"order": 4}',
    }
    np.savez(tmp_path / "old.npz", **fields, format_version=1)
    settings = {"order": 4, "estimator": "pointwise", "pad_mode": "constant"}
    assert load_transform(tmp_path / "old.npz").settings == settings
    np.savez(tmp_path / "new.npz", **fields, format_version=4)
    with pytest.raises(ValueError, match="upgrade"):
        load_transform(tmp_path / "new.npz")


def test_sigma_auto_is_near_the_papers(run):
    np.savez("paper.npz", x=paper_signal().signal.numpy(), fs=1024)
    assert run("transform", "paper.npz", "--sigma", "auto")[0] == 0
    settings = load_transform("out/paper.npz").settings
    assert 0.035 < settings["sigma"] < 0.06
    assert not settings["onesided"]


@pytest.mark.parametrize("name", ["tones.wav", "tones.csv", "tones.npz"])
def test_decompose_writes_modes_in_the_inputs_format(name, run):
    np.savetxt("tones.csv", np.c_[T + 2, LOW + HIGH], delimiter=";")
    np.savez("tones.npz", x=LOW + HIGH, fs=1000)
    assert run("decompose", name, "--modes", 2, "--sigma", 0.1)[0] == 0
    parts = [
        read_recording("out/" + name.replace(".", f"_{p}.")) for p in ("mode1", "mode2", "residual")
    ]
    assert {(part.sample_rate, part.start) for part in parts} == {(1000, 2 * name.endswith("csv"))}
    for part, truth in zip(parts, (LOW, HIGH, 0 * T), strict=True):
        assert np.abs(part.samples()[0] - truth)[400:-400].max() < 2e-3
    ridges = np.genfromtxt("out/tones_ridges.csv", delimiter=",", names=True)
    assert np.median(ridges["mode_2_hz"]) == pytest.approx(197.35, abs=0.05)


@pytest.mark.parametrize("name", ["square.wav", "square.flac"])
def test_a_mode_louder_than_full_scale_is_not_clipped(name, run):
    soundfile.write(name, 0.95 * np.sign(np.sin(2 * np.pi * 50 * T + 0.1)), 1000)
    assert run("decompose", name, "--modes", 1, "--sigma", 0.1)[0] == 0
    assert np.abs(soundfile.read("out/square_mode1.wav")[0]).max() > 1.15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("transform missing.wav", "missing.wav: No such file"),
        ("transform .", "is a folder"),
        ("transform tones.wav --order 99", "order must be from 1 to 16"),
        ("transform tones.wav --order two", "invalid int"),
        ("transform tones.wav --sigma 100", "--sigma is in seconds"),
        ("transform tones.wav --sigma nan", "--sigma must be finite"),
        ("transform tones.wav --n-fft 1000000000", "--n-fft must be from 4"),
        ("transform tones.wav --hop 0", "hop_length must be from 1"),
        ("transform tones.wav --f-min 600", "no row lies between"),
        ("transform tones.wav --channel 2", "--channel must be from 1 to 1"),
        ("transform tones.wav --device nowhere", "--device nowhere"),
        ("transform tones.wav --out tones.wav", "not a folder"),
        ("decompose tones.wav --modes 0", "--modes must be from 1"),
        ("decompose tones.wav --modes 1 --sigma 0.01 --hop 200", "largest hop that works"),
        ("reproduce --gw-observed tones.wav", "both"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(arguments, message, run, tmp_path):
    status, _, error = run(*arguments.split())
    assert status != 0
    assert message in error
    assert error.count("\n") == 1
    assert listing(tmp_path) == ["tones.wav"]


def test_a_result_that_cannot_fit_is_refused(run):
    soundfile.write("long.wav", np.zeros(200_000), 48000)
    status, _, error = run("transform", "long.wav", "--hop", 1, "--n-fft", 2**19, "--sigma", 0.1)
    assert status == 1
    assert "419.4 GB" in error
    assert "--hop-length" in error


def test_one_bad_file_does_not_stop_the_rest(run, tmp_path):
    (tmp_path / "bad.wav").write_text("no")
    assert run("transform", "bad.wav", "tones.wav")[0] == 1
    assert listing(tmp_path / "out") == ["tones.npz", "tones.png"]


def test_a_failure_half_way_keeps_the_earlier_result(run, tmp_path, monkeypatch):
    run("transform", "tones.wav", "--order", 1)

    def disk_full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(files.Analysed, "save_picture", disk_full)
    assert run("transform", "tones.wav", "--order", 2)[0] == 1
    assert listing(tmp_path / "out") == ["tones.npz", "tones.png"]
    assert load_transform("out/tones.npz").settings["order"] == 1


def test_stems_never_collide_and_inputs_are_never_overwritten(run, tmp_path):
    np.savez("tones.npz", x=LOW, fs=1000)
    before = (tmp_path / "tones.npz").read_bytes()
    assert run("transform", "tones.wav", "tones.npz", "--out", ".")[0] == 0
    assert run("transform", "tones.wav", "--out", ".")[0] == 0
    assert (tmp_path / "tones.npz").read_bytes() == before
    assert [name for name in listing(tmp_path) if "png" in name] == ["tones-2.png", "tones-3.png"]


def test_awkward_names_and_signals(run):
    soundfile.write("a $\\frac{ $ é.wav", np.zeros(1), 8000)
    np.savez("flat.npz", x=np.full(50, 3), fs=0.01)
    assert run("transform", "a $\\frac{ $ é.wav", "flat.npz")[::2] == (0, "")


def test_every_wav_format_goes_through_both_commands(run, data, tmp_path, monkeypatch):
    monkeypatch.setattr(files.Analysed, "save_picture", lambda *_: None)
    paths = sorted((data / "wav_formats").glob("*.wav"))
    assert run("transform", *paths)[0] == run("decompose", *paths, "--modes", 1)[0] == 0
    assert len(listing(tmp_path / "out")) == 4 * 18


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    soundfile.write("x.h5", LOW, 1000, format="WAV")
    assert 'pip install ".[io]"' in run("transform", "x.h5")[2]


@pytest.mark.slow
def test_reproduce_without_the_gwosc_files(run, tmp_path):
    (tmp_path / "small.toml").write_text(
        "signal.hop_length = 32\ntable.orders = [2]\nentropy.sigmas = [0.03, 0.1, 3]\n"
        "distance = {snrs = [10], draws = 1}\nwidths.largest = 2\n"
    )
    status, out, _ = run("reproduce", "--config", "small.toml")
    assert status == 0
    assert "https://gwosc.org/" in out
    assert listing(tmp_path / "out") == [*(f"figure{k}.png" for k in range(1, 7)), "table1.csv"]


def test_a_one_row_ridge_survives_scaling_down_and_lies_on_its_frequency():
    frequencies, times = torch.arange(5000) / 10, torch.arange(3000.0)
    for row in range(1973, 2003, 8):
        plane = torch.zeros(5000, 3000)
        plane[row, ::7] = 1
        figure, [[ax]] = new_figure(3, 2)
        plot_plane(plane, frequencies, times, ax=ax)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        red = np.asarray(canvas.buffer_rgba())[::-1, :, 0]
        (left, height), (right, _) = ax.transData.transform([(100, row / 10), (2900, 0)]).astype(
            int
        )
        assert (red[height - 2 : height + 3, left:right].max(0) > 240).all()
