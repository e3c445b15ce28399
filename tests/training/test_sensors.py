"""From a folder and a table to a trained model, and to its predictions."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import yaml
from lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.support.helpers import ROOT, close, generator
from tests.support.sensors import HERTZ, RATE, machines, vibration, write_csv, write_table
from torch_hosst import FSSTFeatures, augment, load
from torch_hosst.cli import main
from torch_hosst.io import ReadOptions
from torch_hosst.recipes import radar
from torch_hosst.training import AudioFolder, Model, RadarWaveforms, Recordings
from torch_hosst.training.predict.run import Predictor

pytestmark = pytest.mark.filterwarnings("ignore")
FRONT = {"sample_rate": RATE, "n_fft": 40, "estimator": "pooled", "pad_mode": "reflect"}
SMALL = {"widths": (8, 8), "bands": 6}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def front_end(**more):
    return FSSTFeatures(**FRONT | {"floor": "noise"} | more)


def trainer(steps=100):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    rarely = {"check_val_every_n_epoch": 99, "num_sanity_val_steps": 0}
    return Trainer(
        max_steps=steps, accelerator="cpu", enable_checkpointing=False, **quiet, **rarely
    )


def scores(model, data, steps=100):
    trainer(steps).fit(model, data)
    return trainer().test(model, data, verbose=False)[0]


def predicted(model, files, output="predictions", budget=None, window=None):
    out = Path(f"out{budget}")
    trainer().predict(
        Predictor(model, list(map(Path, files)), out, output, ReadOptions(), 0, budget, window)
    )
    saved = dict(np.load(out / f"{Path(files[0]).name}.{output}.npz"))
    table = out / "predictions.csv"
    return saved, table.exists() and list(csv.DictReader(table.read_text().splitlines()))


def test_classes_and_a_row_for_each_window(capsys):
    model = Model(front_end(link_channels=True), outputs=3, channels=3, **SMALL)
    found = scores(model, Recordings(machines(), target="state", seconds=1, batch_size=16))
    assert (found["test_error"], found["test_accuracy"], found["test_f1"]) == (0, 1, 1)
    write_csv("new.csv", vibration(["worn", "good", "loose"], 1.5, 99)[::-1], "zyx")
    write_csv("short.csv", vibration(["good"], 0.75, 98))
    write_csv("two.csv", vibration(["good"])[:2], "xy")
    saved, rows = predicted(model, ["new.csv", "short.csv", "two.csv"])
    assert "it has 2 channels (x, y), and the model has 3 (x, y, z)" in capsys.readouterr().err
    assert [(float(row["start"]), float(row["end"]), row["label"]) for row in rows[::2]] == [
        (0, 1, "worn"),
        (2, 3, "good"),
        (3.5, 4.5, "loose"),
    ]
    assert (len(rows), rows[-1]["label"], rows[-1]["end"]) == (6, "good", "0.75")
    window = load("new.csv", column="all")[0].flip(0)[None, :, RATE : 2 * RATE].float()
    close(torch.tensor(saved["predictions"][1:2]), model.eval()(window).softmax(-1), 1e-4)
    in_pieces = predicted(model, ["new.csv"], budget=7)[0]
    assert np.allclose(in_pieces["predictions"], saved["predictions"], atol=1e-5)


@pytest.mark.slow
def test_numbers_in_their_own_units_survive_a_checkpoint():
    data = Recordings(machines(), target="hertz", task="regression", seconds=1, batch_size=16)
    model = Model(front_end(), outputs=1, channels=3, task="regression", **SMALL)
    fitter = trainer(150)
    fitter.fit(model, data)
    found = fitter.test(model, data, verbose=False)[0]
    assert found["test_error"] <= found["test_rmse"] < 5 and found["test_r2"] > 0.9
    fitter.save_checkpoint("a.ckpt")
    again = Model.load_from_checkpoint("a.ckpt", front_end=front_end(), weights_only=True)
    x = torch.tensor(vibration(["worn"], 1, 50)).float()[None]
    assert again.inputs == model.inputs and again.eval()(x) == model.eval()(x)
    assert float(predicted(again, ["files/2.csv"])[1][0]["hertz"]) == pytest.approx(70, abs=8)


@pytest.mark.parametrize("task", ["classification", "multilabel", "regression"])
@pytest.mark.slow
def test_frames(task):
    rows = []
    for k in range(8):
        states = generator(k).permutation(list(HERTZ))
        write_csv(f"{k}.csv", vibration(states, 2, k))
        rows += [[f"{k}.csv", 2 * n, 2 * n + 2, s, HERTZ[s]] for n, s in enumerate(states)]
    target, outputs = ("hertz", 1) if task == "regression" else ("state", 3)
    data = Recordings(
        write_table("file,start,end,state,hertz", rows),
        target=target,
        task=task,
        seconds=2.5,
        batch_size=8,
    )
    model = Model(front_end(), outputs=outputs, channels=3, task=task, per_frame=True, **SMALL)
    assert scores(model, data, 150)["test_error"] < (4 if task == "regression" else 0.05)
    saved, table = predicted(model, ["7.csv"])
    assert np.allclose(saved["times"], np.arange(121) / 20) and len(table) == 121
    middles = [table[k].get("label") or float(table[k]["hertz"]) for k in (20, 60, 100)]
    wanted = pytest.approx([HERTZ[s] for s in states], abs=10) if outputs == 1 else list(states)
    assert middles == wanted


def test_each_item_of_a_frame_model_is_as_alone():
    model = Model(front_end(), outputs=2, channels=3, per_frame=True, **SMALL).eval()
    x = torch.randn(2, 3, 400)
    out = model(x, torch.tensor([400, 250]))
    close(out[1:, :, :26], model(x[1:, :, :250]), 1e-5)
    assert out.shape == (2, 2, 41) and not out[1, :, 26:].any()


def test_a_model_built_by_hand_is_quiet_and_stores_no_module(recwarn):
    model = Model(front_end(), outputs=2, network=nn.Flatten())
    assert not recwarn.list
    assert "outputs" in model.hparams and not {"front_end", "network"} & set(model.hparams)


def test_complex_pairs_and_the_users_own_network():
    signs = torch.arange(64) % 2
    x = torch.exp(1j * (2 * signs[:, None, None] - 1) * torch.arange(100.0)) + 0.3 * torch.randn(
        64, 2, 100, dtype=torch.complex64
    )
    loader = DataLoader(TensorDataset(x, signs), 16)
    network = nn.Sequential(nn.Flatten(), nn.Linear(2 * 4 * 40 * 11, 2))
    model = Model(front_end(onesided=False), outputs=2, channels=2, network=network)
    trainer(20).fit(model, loader)
    assert trainer().test(model, loader, verbose=False)[0]["test_accuracy"] == 1
    with pytest.raises(ValueError, match=r"must have shape \(batch, 2, time\), got \(64, 100\)"):
        model(x[:, 0])
    model.outputs = 3
    with pytest.raises(ValueError, match=r"must give \(64, 3\)"):
        model(x)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": 2}, "channels=3"),
        ({"task": "multilabel"}, "task="),
        ({"outputs": 2}, "3 labels"),
    ],
)
def test_a_model_that_does_not_fit_its_data(settings, message):
    model = Model(front_end(), **{"outputs": 3, "channels": 3} | settings)
    with pytest.raises(ValueError, match=f"the data has {message}"):
        trainer().fit(model, Recordings(machines(6), target="state"))


@pytest.mark.parametrize("floor", ["noise", "running"])
@pytest.mark.parametrize("link_channels", [False, True])
def test_features_come_with_their_axes(floor, link_channels):
    write_csv("a.csv", vibration(["good", "worn"], 10))
    layer = front_end(floor=floor, link_channels=link_channels)
    model, x = Model(layer, outputs=2, channels=3).eval(), load("a.csv", column="all")[0].float()
    for budget in (None, 20):
        saved = predicted(model, ["a.csv"], "features", budget)[0]
        close(torch.tensor(saved["features"]), layer(x), 1e-3)
        close(torch.tensor(saved["times"]).float(), layer.times(4000), 1e-6)
        assert saved["frequencies"].tolist() == layer.frequencies.tolist()
        assert (tuple(saved["channels"]), "".join(saved["signals"])) == (layer.channels, "xyz")
        close(
            torch.tensor(predicted(model, ["a.csv"], budget=budget)[0]["predictions"]),
            model(x[None]).softmax(-1),
            1e-4,
        )


def test_a_model_of_mixed_sound_mixes_and_any_other_takes_each_channel():
    for label in "ab":
        Path(f"clips/{label}").mkdir(parents=True)
        for k in range(3):
            soundfile.write(
                f"clips/{label}/{k}.wav", 0.1 * generator(k).normal(size=(400, 2)), RATE, "FLOAT"
            )
    model = Model(front_end(), outputs=2)
    apart = predicted(model, ["clips/a/0.wav"], window=1)[1]
    assert [(row["channel"], row["start"]) for row in apart] == [
        (c, s) for c in "12" for s in ("0.0", "1.0")
    ]
    trainer(1).fit(model, AudioFolder("clips", sample_rate=RATE))
    expected = model.eval()(load("clips/a/0.wav")[0].mean(0, keepdim=True)).softmax(-1)
    close(torch.tensor(predicted(model, ["clips/a/0.wav"])[0]["predictions"]), expected, 1e-4)


def fit_and_test(config, *flags):
    arguments = ["--config", str(config), "--trainer.enable_progress_bar=false", *flags]
    assert main(["fit", *arguments]) == 0
    checkpoint = str(next(Path().glob("**/*.ckpt")))
    assert main(["test", *arguments, "--ckpt_path", checkpoint]) == 0
    log = max(Path().glob("**/metrics.csv")).read_text().splitlines()
    return float(next(csv.DictReader(log))["test_error"]), [*arguments, "--ckpt_path", checkpoint]


@pytest.mark.slow
def test_the_radar_config():
    sizes = [
        f"--data.{split}_size={n}" for split, n in (("train", 2400), ("val", 96), ("test", 480))
    ]
    error, arguments = fit_and_test(ROOT / "configs/radar.yaml", *sizes, "--trainer.max_epochs=3")
    assert error < 0.3
    x, label = RadarWaveforms(snr=(20, 20), test_size=1).examples("test")[0]
    x.numpy().tofile("pulse.cf32")
    assert (
        main(["predict", *arguments, "--inputs=pulse.cf32", "--out=out", "--sample-rate=1e6"]) == 0
    )
    assert f",{radar.WAVEFORMS[label]}," in Path("out/predictions.csv").read_text().splitlines()[1]


@pytest.mark.slow
def test_a_config_for_sensors_under_two_processes():
    front = {"class_path": "torch_hosst.FSSTFeatures", "init_args": FRONT | {"floor": "running"}}
    data = {
        "table": machines(),
        "target": "state",
        "seconds": 1,
        "channels": ["y", "z"],
        "reading": {"interpolate": True},
    }
    config = {
        "trainer": {"max_epochs": 2, "accelerator": "cpu", "devices": 2},
        "model": {"outputs": 3, "channels": 2, "front_end": front},
        "data": {"class_path": "torch_hosst.training.Recordings", "init_args": data},
    }
    Path("config.yaml").write_text(yaml.safe_dump(config))
    subprocess.run([sys.executable, "-m", "torch_hosst", "fit", "--config=config.yaml"], check=True)
    assert "val_f1" in next(Path().glob("**/metrics.csv")).read_text()
    flags = ["--trainer.devices=1", "--ckpt_path", str(next(Path().glob("**/*.ckpt")))]
    assert main(["predict", "--config=config.yaml", *flags, "--inputs=files", "--out=out"]) == 0
    assert len(Path("out/predictions.csv").read_text().splitlines()) == 1 + 15 * 4


@pytest.mark.recordings
def test_the_heart_rate_config(data):
    from tools import bidmc

    data.require("bidmc")
    bidmc.write(Path("runs/bidmc"))
    error, _ = fit_and_test(ROOT / "configs/heart_rate.yaml", "--trainer.max_epochs=4")
    assert error < 6  # A constant guess errs by about ten beats a minute.


def test_a_front_end_with_no_rate_takes_that_of_the_recordings():
    model = Model(FSSTFeatures(n_fft=40), outputs=3, channels=3)
    trainer(1).fit(model, Recordings(machines(6), target="state", seconds=1))
    assert model.sample_rate == model.hparams["sample_rate"] == RATE


def test_the_range_of_an_augmentation_is_trained():
    speed = augment.Speed(speed=nn.Parameter(torch.tensor([0.9, 1.1])))
    model = Model(front_end(), outputs=3, channels=3, augmentations=[speed])
    trainer(2).fit(model, Recordings(machines(6), target="state", seconds=1))
    assert (speed.speed - torch.tensor([0.9, 1.1])).abs().min() > 1e-4


def test_a_short_training_leaves_a_network_that_works_in_eval():
    """Its running variances must not keep the 1 that they start from."""
    x, y = torch.randn(32, 400), torch.arange(32) % 2
    model = Model(front_end(), outputs=2, learning_rate=0, **SMALL)
    trainer(3).fit(model, DataLoader(TensorDataset(x, y), 32))
    close(model.eval()(x), model.train()(x), 0.01)
