"""Batch inference: each result is that of its file alone, however the files are cut and grouped."""

import csv
import os
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from lightning import Trainer

from tests.support.helpers import ROOT, close, generator
from torch_hosst import FSSTFeatures, MelFSST, WSSTFeatures, augment, presets
from torch_hosst.analysis.analyser import FilterBank
from torch_hosst.io import ReadOptions, read_recording
from torch_hosst.io.resampling import model_input
from torch_hosst.training import Model, TorchaudioFrontEnd
from torch_hosst.training.data.inputs import Inputs
from torch_hosst.training.predict.jobs import FileJob, share_of
from torch_hosst.training.predict.run import Predictor

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = {"sample_rate": 8000, "n_fft": 64, "estimator": "pooled"}
FRONT_ENDS = {
    "preset": lambda: augment.WarpFrequency(presets.speech(8000, n_mels=12)),
    "mel": lambda: augment.Compose(MelFSST(n_mels=8, log=True, order=2, **SMALL)),
    "wavelets": lambda: WSSTFeatures(
        sample_rate=8000, f_min=900, voices=4, hop_length=32, estimator="pooled"
    ),
    "torchaudio": lambda: TorchaudioFrontEnd(
        sample_rate=8000, n_fft=64, hop_length=16, floor="noise"
    ),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Of many lengths and levels; one in stereo, and a long one at another rate."""
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    rng = generator()
    for k, shape in enumerate([700, 901, 1000, 1100, 1203, (1500, 2), 1640, 25000]):
        x = rng.normal(size=shape).T * np.linspace(0.1, 1, np.max(shape)) ** 2 * 0.1 ** (k % 3)
        soundfile.write(f"in/{k}.wav", x.T, 11025 if k == 7 else 8000, "FLOAT")


def model_with(front_end, **settings):
    model = Model(front_end, outputs=3, sample_rate=8000, **settings)
    with torch.no_grad():  # Shifts that padding would pick up.
        for name, parameter in model.network.named_parameters():
            parameter += 0.3 * name.endswith("bias")
    return model.eval()


def predicted(model, output, seconds, workers=0):
    predictor = Predictor(model, [Path("in")], Path("out"), output, ReadOptions(), workers, seconds)
    Trainer(logger=False, enable_progress_bar=False, accelerator="cpu").predict(predictor)
    return predictor.counts


@torch.no_grad()
def each_is_as_alone(model, output):
    for path in Path("in").iterdir():
        x = model_input(read_recording(path), 8000)
        expected = model.features(x, None) if output == "features" else model(x).softmax(-1)
        assert zipfile.ZipFile(f"out/{path.name}.{output}.npz").testzip() is None
        close(torch.tensor(np.load(f"out/{path.name}.{output}.npz")[output]), expected, 1e-3)


def watch(model, monkeypatch, most=np.inf):
    """The size of every call of the front end's kernels. Over `most` there is no memory."""
    sizes, planes = [], FilterBank.forward

    def noted(self, frames, *arguments):
        if (x := frames.signal).numel() > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        sizes.append(x.shape)
        return planes(self, frames, *arguments)

    monkeypatch.setattr(FilterBank, "forward", noted)
    return sizes


@pytest.mark.parametrize("output", ["features", "predictions"])
@pytest.mark.parametrize("name", FRONT_ENDS)
def test_batches_and_pieces_give_each_file_its_own_result(name, output):
    model = model_with(FRONT_ENDS[name](), normalize=name == "mel")
    assert predicted(model, output, None if name == "torchaudio" else 0.5)["written"] == 8
    each_is_as_alone(model, output)


def test_the_budget_bounds_every_call(monkeypatch):
    model = model_with(FSSTFeatures(floor="noise", **SMALL))
    sizes = watch(model, monkeypatch)
    predicted(model, "predictions", 0.5)
    assert max(rows for rows, _ in sizes) >= 3
    assert max(rows * (length - 2 * 64) for rows, length in sizes) <= 4000


def test_workers_read_each_file_once():
    model = model_with(FSSTFeatures(**SMALL))
    Path("in/broken.wav").write_text("no")
    counts = predicted(model, "predictions", 0.5, workers=2)
    assert counts == {"written": 8, "already done": 0, "unreadable": 1}
    assert predicted(model, "predictions", 9)["already done"] == 8
    assert len(Path("out/predictions.csv").read_text().splitlines()) == 1 + 9


@pytest.mark.parametrize("output", ["features", "predictions"])
def test_out_of_memory_halves_the_batch_and_then_the_file(output, monkeypatch):
    model = model_with(FSSTFeatures(floor="noise", **SMALL))
    with monkeypatch.context() as patch:
        watch(model, patch, most=2500)
        assert predicted(model, output, None)["written"] == 8
    each_is_as_alone(model, output)


def test_a_file_that_cannot_be_done_is_named_and_the_rest_are_done(capsys):
    counts = predicted(model_with(FRONT_ENDS["torchaudio"]()), "features", 0.5)
    assert (counts["written"], counts["unreadable"]) == (7, 1)
    assert "7.wav: it is longer than --batch-seconds" in capsys.readouterr().err
    counts = predicted(model_with(FSSTFeatures(n_fft=800, center=False)), "features", None)
    assert (counts["written"], counts["unreadable"]) == (7, 1)
    assert "0.wav: x has 700 samples, fewer than one frame" in capsys.readouterr().err


@pytest.mark.slow
def test_a_killed_run_leaves_whole_results_and_resumes():
    for k in range(8, 1500):
        Path(f"in/{k}.wav").write_bytes(Path("in/6.wav").read_bytes())
    command = [sys.executable, "-m", "torch_hosst", "predict", "--output=features", "--inputs=in"]
    command += ["--out=out", f"--config={ROOT / 'configs/digits.yaml'}", "--batch-seconds=1"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(Path("out").glob("*.npz")):
            time.sleep(0.01)
        process.kill()
    whole = [np.load(path)["features"].shape for path in Path("out").glob("*.npz")]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert 0 < len(whole) < 1500
    assert f"{1500 - len(whole)} written, {len(whole)} already done" in said


def test_a_result_belongs_to_its_input_whatever_the_names_and_dates():
    model, target, other = model_with(FSSTFeatures(**SMALL)), Path("in/1.wav"), Path("other.wav")
    soundfile.write(other, generator(1).normal(size=901), 8000, "FLOAT")
    Path("in/r.hea").write_text("r 1 8000 900\nr.dat 16 200 16 0 0 0 0 a\n")
    for seed, written in ((0, 9), (1, 1), (1, 0)):
        generator(seed).integers(-999, 999, 900).astype("<i2").tofile("in/r.dat")
        os.utime("in/r.dat", (0, 0))
        assert predicted(model, "features", None)["written"] == written
    for each in Path("in").glob("r.*"):
        each.unlink()
    assert other.stat().st_size == target.stat().st_size
    os.utime(other.replace(target), (0, 0))
    assert predicted(model, "features", None)["written"] == 1
    each_is_as_alone(model, "features")


def test_the_sample_rate_is_the_front_ends():
    front_end = FSSTFeatures(sample_rate=125, n_fft=64)
    assert Model(front_end, outputs=2).sample_rate == 125
    assert Model(FSSTFeatures(n_fft=64), outputs=2).sample_rate == 16000
    with pytest.raises(ValueError, match="is 16000 Hz and the front end's is 125 Hz"):
        predicted(Model(front_end, outputs=2, sample_rate=16000), "features", None)


@pytest.mark.parametrize("size", [1e300, 1e30])
def test_samples_that_overflow_are_reported_and_all_else_is_quiet(size, capsys, recwarn):
    soundfile.write("in/huge.wav", size * generator().normal(size=900), 8000, "DOUBLE")
    counts = predicted(model_with(FSSTFeatures(**SMALL, floor=1e-8)), "predictions", None)
    assert (counts["written"], counts["unreadable"]) == (8, 1)
    assert "huge.wav" in capsys.readouterr().err
    assert not [each for each in recwarn if "returned None" in str(each.message)]


def test_processes_share_files_by_size():
    jobs = [FileJob(str(path), path.name) for path in Path("in").iterdir()]
    first, second = (share_of(jobs, rank, 2) for rank in (0, 1))
    assert [job.target for job in first] == ["7.wav"] and sorted(first + second) == sorted(jobs)


@pytest.mark.slow
def test_spawned_processes_report_an_unreadable_file():
    Path("in/broken.wav").write_text("no")
    command = [sys.executable, "-m", "torch_hosst", "predict", "--output=features", "--inputs=in"]
    command += ["--out=out", f"--config={ROOT / 'configs/digits.yaml'}", "--trainer.devices=2"]
    command += ["--trainer.accelerator=cpu", "--trainer.strategy=ddp_spawn"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "8 written, 0 already done, 1 unreadable" in done.stdout
    assert "Traceback" not in done.stderr


def run(model, *inputs, options=None, **settings):
    """The table's rows afterwards."""
    given = model, list(map(Path, inputs)), Path("out"), "predictions", options or ReadOptions()
    predictor = Predictor(*given, None, **settings)
    Trainer(logger=False, enable_progress_bar=False, accelerator="cpu").predict(predictor)
    return list(csv.DictReader(Path("out/predictions.csv").read_text().splitlines()))


def test_no_earlier_result_is_lost():
    model = model_with(FSSTFeatures(**SMALL))
    first = run(model, "in/0.wav", "in/1.wav")
    assert run(model, "in/0.wav", options=ReadOptions(column="7")) == first
    assert run(model, "in/2.wav")[:2] == first
    assert len(run(model, Path("in/0.wav").absolute())) == 3
    rows = run(model, "in/3.wav", window_seconds=0.1)
    assert [row["start"] for row in rows] == ["", "", "", "0.0", "0.0375"]
    assert rows[0]["output_1"] == first[1]["output_1"]
    Path("other").mkdir()
    Path("in/4.wav").rename("other/1.wav")
    kept = Path("out/1.wav.predictions.npz").read_bytes()
    assert len(run(model, "other/1.wav")) == len(run(model, "other/1.wav")) == 6
    assert Path("out/1.wav.predictions.npz").read_bytes() == kept
    assert [path.name for path in Path("out").glob("*-*")] == ["1.wav-2.predictions.npz"]


def test_windows_overlap_by_a_step_and_cover_every_second():
    model = model_with(FSSTFeatures(**SMALL))
    assert run(model, "in/4.wav", window_seconds=0.15)[-1]["end"] == str(1203 / 8000)
    rows = run(model, "in/6.wav", window_seconds=0.1, step_seconds=0.05)[2:]
    assert [float(row["start"]) for row in rows] == [0, 0.05, 0.1, 0.105]
    x = model_input(read_recording("in/6.wav"), 8000)[:, 400:1200]
    assert float(rows[1]["output_2"]) == pytest.approx(model(x).softmax(-1)[0, 1].item(), 1e-4)
    with pytest.raises(ValueError, match="no second is left out"):
        run(model, "in/6.wav", window_seconds=0.1, step_seconds=0.2)


def test_a_row_keeps_its_time_in_a_file_whose_rate_is_nearly_the_models():
    np.savez("slow.npz", x=generator().normal(size=16000), sample_rate=7999.7)
    rows = run(model_with(FSSTFeatures(**SMALL)), "slow.npz", window_seconds=1)
    assert float(rows[1]["start"]) == pytest.approx(8000 / 7999.7, abs=1e-8)


@pytest.mark.skipif(os.name == "nt", reason="links need rights")
def test_a_linked_folder_is_read_once_and_a_file_with_no_rate_is_refused(capsys):
    Path("top").mkdir()
    Path("top/linked").symlink_to("../in")
    Path("in/back").symlink_to("../top")
    np.save("top/bare.npy", np.ones(900))
    (model := model_with(FSSTFeatures(**SMALL))).inputs = Inputs(1, is_mixed=True)
    assert len(run(model, "top")) == 8 and "--sample-rate" in capsys.readouterr().err


def test_another_activation_is_another_model():
    model = model_with(FSSTFeatures(**SMALL))
    assert predicted(model, "predictions", None)["written"] == 8
    model.network.head[1] = torch.nn.SiLU()
    assert predicted(model, "predictions", None)["written"] == 8
