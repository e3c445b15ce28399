"""Programs keep working, and stored data keeps opening: checked against commit b2cfd64."""

import importlib
import json

import pytest
import torch
from helpers import ROOT, close
from released.make import X, interface, layers

from torch_hosst import FSSTN, load_transform
from torch_hosst.cli import main
from torch_hosst.training import Model

FOLDER = ROOT / "tests/released"
OUTPUTS = torch.load(FOLDER / "outputs.pt")


def alike(actual, expected):
    """Estimates that leave the band are now placed otherwise, but they hold little of `X`."""
    assert actual.shape == expected.shape
    assert (actual - expected).abs().norm() < 1e-3 * expected.abs().norm()


def test_every_name_argument_default_and_flag_is_still_there():
    today = interface()
    for name, released in json.loads((FOLDER / "interface.json").read_text()).items():
        ours = today[name]
        positional = [p for p in released if p[1].startswith("POSITIONAL")]
        assert ours[: len(positional)] == positional, name
        assert all(p in ours for p in released), name
        added = [p for p in ours if p not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


@pytest.mark.parametrize("name", ["learning.features", "learning.loss", "paper", "paper.report"])
def test_modules_that_moved_still_import(name):
    new = name.replace("learning", "features").replace("paper", "cli.paper")
    old, new = (importlib.import_module(f"torch_hosst.{each}") for each in (name, new))
    assert old is new


def test_pickled_layers():
    pickled, (bank, operators, squeeze), loss = torch.load(FOLDER / "layers.pt", weights_only=False)
    for name, layer in pickled.items():
        alike(layer(X), OUTPUTS[name])
        alike(layer.double()(X.double()), OUTPUTS[name])
        assert repr(layer)
    stfts = bank(X)
    out = squeeze(stfts.moments[0], operators(stfts).frequency, bank.frequencies)
    alike(out, FSSTN(2, n_fft=64)(X))
    assert loss(X, X) == 0 < loss(X, X.flip(0))


def test_a_state_dict_with_a_learnt_sigma():
    layer = layers()["fsstn"]
    layer.load_state_dict(torch.load(FOLDER / "state_dict.pt"))
    alike(layer(X), OUTPUTS["fsstn"])


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch does not load a later one's programs")
def test_an_exported_program():
    alike(torch.export.load(FOLDER / "features.pt2").module()(X), OUTPUTS["features"])


def test_a_saved_transform():
    tfr, frequencies, times, settings = load_transform(FOLDER / "transform.npz")
    fsst = FSSTN(**settings)
    alike(fsst(X), tfr)
    close(fsst.frequencies, frequencies, 1e-6)
    close(fsst.times(len(X)), times, 1e-6)


@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_and_its_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = Model.load_from_checkpoint(FOLDER / "model.ckpt", weights_only=True).eval()
    alike(model(X[None]), torch.load(FOLDER / "model_output.pt"))
    flags = [f"--config={FOLDER / 'config.yaml'}", f"--ckpt_path={FOLDER / 'model.ckpt'}"]
    assert main(["fit", *flags, "--trainer.max_epochs=2"]) == 0
