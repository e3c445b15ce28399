"""A checkpoint runs no code of its own choosing."""

import io
import json
import sys

import pytest
import torch
import yaml

from tests.released.d11818a.make import write_recordings
from tests.support.helpers import ROOT
from torch_hosst.cli import main
from torch_hosst.training import Model

pytestmark = pytest.mark.filterwarnings("ignore")
RELEASE = ROOT / "tests/released/b2cfd64"
PLANTED = (
    "import torch\ndef window(n): return torch.hann_window(n)\nclass Net(torch.nn.ReLU): ...\n"
)


def windowed(name):
    settings = {"n_fft": 64, "window_fn": name, "sample_rate": 8000}
    return {"class_path": "torch_hosst.FSSTSpectrogram", "init_args": settings}


@pytest.fixture(autouse=True)
def with_a_module_to_import(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "planted.py").write_text(PLANTED)
    monkeypatch.syspath_prepend(tmp_path)
    write_recordings()
    yield
    sys.modules.pop("planted", None)


def checkpoint_with(**settings):
    checkpoint = torch.load(RELEASE / "model.ckpt")
    checkpoint["hyper_parameters"] |= settings
    torch.save(checkpoint, "changed.ckpt")
    return "changed.ckpt"


def run_test_command(path, config=RELEASE / "config.yaml"):
    return main(["test", f"--config={config}", f"--ckpt_path={path}", "--trainer.logger=false"])


@pytest.mark.parametrize(
    "settings",
    [
        {"front_end": windowed("planted.window")},
        {"front_end": windowed("torch.save")},
        {"front_end": windowed("torch_hosst.load")},
        {"masks": [{"class_path": "planted.Net"}]},
        {"network": "planted.Net"},
        {"network": json.dumps({"class_path": "planted.Net"}).replace(".", r"\u002e")},
    ],
    ids=range(6),
)
def test_a_foreign_name_is_refused_before_it_is_imported(settings, capsys):
    path = checkpoint_with(**settings)
    with pytest.raises(ValueError, match="could run any code"):
        Model.load_from_checkpoint(path)
    assert run_test_command(path) != 0
    assert "could run any code" in capsys.readouterr().err and "planted" not in sys.modules


def test_a_checkpoint_cannot_choose_what_builds_the_model():
    with pytest.raises(ValueError, match="could run any code"):
        Model.load_from_checkpoint(checkpoint_with(_instantiator="planted.window"))
    assert "planted" not in sys.modules


def test_the_users_own_config_or_call_vouches_for_a_name(tmp_path):
    masks = [{"class_path": "planted.Net"}]
    path, config = (
        checkpoint_with(masks=masks),
        yaml.safe_load((RELEASE / "config.yaml").read_text()),
    )
    assert "Net" not in repr(Model.load_from_checkpoint(path, masks=[]).masks)
    assert "planted" not in sys.modules
    config["model"]["masks"] = masks
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config))
    assert run_test_command(path, "own.yaml") == 0


def test_torchs_layers_and_windows_need_no_vouching(tmp_path):
    mask = {"class_path": "torchaudio.transforms.TimeMasking", "init_args": {"time_mask_param": 2}}
    layer = {"class_path": "torch_hosst.augment.Compose", "init_args": {"modules": []}}
    path = checkpoint_with(masks=[mask, {"class_path": "torch.nn.Dropout"}], augmentations=[layer])
    model = Model.load_from_checkpoint(io.BytesIO((tmp_path / path).read_bytes()))
    assert "TimeMasking" in repr(model.masks) and "Dropout" in repr(model.masks)


def test_a_model_trained_with_a_window_of_torchs_loads_alone(tmp_path):
    config = yaml.safe_load((RELEASE / "config.yaml").read_text())
    config["model"]["front_end"] = windowed("torch.hann_window")
    (tmp_path / "own.yaml").write_text(yaml.safe_dump(config))
    assert main(["fit", "--config=own.yaml"]) == 0
    assert Model.load_from_checkpoint(next(tmp_path.rglob("*.ckpt"))).front_end.window.shape


@pytest.mark.parametrize(
    "change",
    [
        {"class_path": "planted.Net"},
        {"init_args": {"reading": {"key": {"class_path": "planted.Net"}}}},
        {"init_args": {"reading": {"key": "class_path: planted.Net"}}},
        {"init_args": {"reading": '{"key": {"class_path": "planted.Net"}}'}},
    ],
    ids=range(4),
)
def test_nor_can_its_data_settings_name_any_code(change, capsys):
    data = {"class_path": "torch_hosst.training.Recordings", "init_args": {}} | change
    torch.save(torch.load(RELEASE / "model.ckpt") | {"data": data}, "changed.ckpt")
    assert main(["test", "--ckpt_path=changed.ckpt"]) == 1
    assert "could run any code" in capsys.readouterr().err and "planted" not in sys.modules
