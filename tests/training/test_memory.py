"""A checkpoint holds all that is needed to use it, and data is matched with it by name."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from tests.released.d11818a.make import write_recordings
from tests.support.helpers import ROOT, close
from tests.support.sensors import RATE, machines, vibration, write_csv, write_table
from tests.training.test_sensors import SMALL, front_end, trainer
from torch_hosst import FSSTN, FSSTFeatures, FSSTSpectrogram, augment, presets
from torch_hosst.cli import main
from torch_hosst.functional import log_grid
from torch_hosst.training import Model, Recordings, TorchaudioFrontEnd

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def data(table="labels.csv"):
    return Recordings(table, target="state", seconds=1, batch_size=16)


def trained(steps=1, **settings):
    machines()
    model = Model(**{"front_end": front_end(), "outputs": 3, "channels": 3} | SMALL | settings)
    (fitter := trainer(steps)).fit(model, data())
    fitter.save_checkpoint("a.ckpt")
    return model.eval()


def edit(old, new):
    Path("labels.csv").write_text(Path("labels.csv").read_text().replace(old, new))


FRONT_ENDS = {
    "a preset": lambda: presets.biosignal(RATE, f_min=10, learn_gains=True),
    "a grid": lambda: FSSTFeatures(sample_rate=RATE, n_fft=np.int64(64), grid=log_grid(9, 90, 24)),
    "a window": lambda: FSSTSpectrogram(n_fft=64, window_fn=torch.hann_window, sample_rate=RATE),
    "wrapped": lambda: augment.Compose(
        augment.Speed(), augment.Jitter(front_end(), generator=torch.Generator())
    ),
    "the baseline": lambda: TorchaudioFrontEnd(sample_rate=RATE, n_fft=64, hop_length=16),
}


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_a_model_built_in_python_loads_alone(name):
    extra = [augment.ModeGain(FSSTN(2, n_fft=32), 1)] if name == "wrapped" else []
    model = trained(front_end=FRONT_ENDS[name](), augmentations=extra, bands=2)
    again, x = Model.load_from_checkpoint("a.ckpt").eval(), torch.randn(2, 3, 400)
    assert repr([again.front_end, again.augmentations]) == repr(
        [model.front_end, model.augmentations]
    )
    assert again.memory == model.memory
    close(again(x), model(x), 1e-6)


def test_the_commands_need_no_config(capsys, monkeypatch):
    trained()
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["predict", "--ckpt_path", "../a.ckpt", "--inputs=../files/0.csv", "--out=o"]) == 0
    assert len(Path("o/predictions.csv").read_text().splitlines()) == 1 + 4
    assert main(["test", "--ckpt_path=../a.ckpt", "--data.batch_size=5"]) == 0
    assert "test_accuracy" in capsys.readouterr().out
    assert main(["fit", "--ckpt_path=../a.ckpt", "--trainer.max_steps=6"]) == 0
    assert torch.load(next(Path().rglob("*.ckpt")))["global_step"] == 6


def test_a_module_of_the_users_own_is_asked_for(capsys):
    network = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(12, 3))
    trained(network=network)
    with pytest.raises(ValueError, match="give again any module of your own"):
        Model.load_from_checkpoint("a.ckpt")
    assert Model.load_from_checkpoint("a.ckpt", network=network).classes[0] == "good"


def test_channels_and_classes_go_by_the_checkpoints_names():
    trained(100)
    for k, row in enumerate(csv.DictReader(Path("labels.csv").read_text().splitlines())):
        write_csv(row["file"], vibration([row["state"]], 4, k)[[1, 2, 0]], "yzx")
    table = write_table("file,state,split", [["files/1.csv,LOOSE,test"], ["files/2.csv,worn,test"]])
    model = Model(front_end(), outputs=3, channels=3, **SMALL)
    assert trainer().test(model, data(table), "a.ckpt", False)[0]["test_accuracy"] == 1
    for k in (1, 2):
        write_csv(f"files/{k}.csv", vibration(["worn"]), "uvw")
    with pytest.raises(ValueError, match=r"\(u, v, w\), and the model has 3 \(x, y, z\)"):
        trainer().test(model, data(table), "a.ckpt", False)


def test_a_resumed_fit_refuses_a_renamed_class_and_a_fresh_one_takes_it():
    model = trained()
    edit("good", "zero")
    with pytest.raises(ValueError, match=r"trained on \['good', 'loose', 'worn'\]"):
        trainer(2).fit(model, data(), ckpt_path="a.ckpt")
    trainer(1).fit(model, data())
    assert model.classes == ["loose", "worn", "zero"]


def test_what_has_trained_is_never_tested_even_under_other_groups():
    model = trained()
    tested = {name for name, part in model.split.items() if part == "test" and "file" in name}
    edit("group", "note")
    trainer().test(model, again := data(), "a.ckpt", False)
    assert len(again.examples("test")) == 4 * len(tested)
    assert {name for name, part in again.memory.split.items() if part == "test"} > tested


def test_a_checkpoint_of_the_last_release_is_tested_on_the_files_that_it_held_out():
    write_recordings()
    model = Model.load_from_checkpoint(ROOT / "tests/released/d11818a/model.ckpt")
    recordings = Recordings("levels/labels.csv", target="level", task="regression")
    trainer().test(model, recordings, verbose=False)
    tested = {name for name, part in recordings.memory.split.items() if part == "test"}
    assert tested == {"file 4.wav", "file 6.wav"}  # as that release draws them


@pytest.mark.slow
def test_an_export_to_onnx_says_what_it_takes_and_gives():
    runtime, model = pytest.importorskip("onnxruntime"), trained()
    model.to_onnx("model.onnx")
    session, x = runtime.InferenceSession("model.onnx"), torch.randn(3, 3, 300)
    facts = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert facts == {
        "sample_rate": RATE,
        "window_seconds": 1,
        "channels": ["x", "y", "z"],
        "task": "classification",
        "classes": ["good", "loose", "worn"],
    }
    close(torch.tensor(session.run(None, {"x": x.numpy()})[0]), model(x), 1e-3)
