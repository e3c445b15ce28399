"""Programs keep working, and stored data keeps opening: checked against each released commit."""

import importlib
import json

import pytest
import torch

import torch_hosst
from tests.released.b2cfd64.make import layers
from tests.released.d11818a import make as fourth
from tests.released.ee8ef3d.make import layers as later_layers
from tests.released.surface import X, interface
from tests.support.helpers import ROOT, close, summed_error
from torch_hosst import Pitch, load_transform
from torch_hosst._migrations import rebuild_old_layers
from torch_hosst.cli import main
from torch_hosst.training import Model

COMMITS = "b2cfd64", "ee8ef3d", "97bf2f7", "d11818a"
RELEASES = [ROOT / "tests/released" / commit for commit in COMMITS]
FIRST, SECOND, THIRD, FOURTH = RELEASES
OUTPUTS = {k: v for folder in RELEASES for k, v in torch.load(folder / "outputs.pt").items()}
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)
third = importlib.import_module("tests.released.97bf2f7.make")
# The changelog gives, for each of these, the argument that brings back the released result.
NEW_DEFAULTS = {"estimator", "gradient", "pad_mode", "floor", "n_fft", "bands", "dynamic_range"}
# It gives the upgrade step for these.
UPGRADED = {
    "torch_hosst.Pitch.times",
    "torch_hosst.SynchroSqueeze",
    "torch_hosst.SynchroSqueeze.forward",
    "torch_hosst.functional.Bank",
    "torch_hosst.functional.Modulation",
}


def as_released(layer):
    """Built again with the arguments that a released program now has to add."""
    rebuild_old_layers(holder := torch.nn.Sequential(layer))
    return holder[0]


def comparable(parameters):
    named = [each for each in parameters if each[1] != "VAR_KEYWORD"]
    return [[name, kind, "new" if name in NEW_DEFAULTS else old] for name, kind, old in named]


def alike(actual, expected):
    """Estimates that leave the band are now placed otherwise, but they hold little of `X`."""
    assert actual.shape == expected.shape
    assert (actual - expected).abs().norm() < 1e-3 * expected.abs().norm()


def test_every_documented_name_argument_default_and_flag_is_still_there():
    today = interface()
    for name, released in json.loads((FOURTH / "interface.json").read_text()).items():
        if name in UPGRADED or ".PooledModulation" in name:
            continue
        ours, released = comparable(today[name]), comparable(released)
        positional = [p for p in released if p[1].startswith("POSITIONAL")]
        assert ours[: len(positional)] == positional, name
        assert all(p in ours for p in released), name
        added = [p for p in ours if p not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_a_state_dict_with_a_learnt_sigma():
    layer = as_released(layers()["fsstn"])
    layer.load_state_dict(torch.load(FIRST / "state_dict.pt"))
    alike(layer(X), OUTPUTS["fsstn"])


def test_state_dicts_with_learnt_gains_and_cycles():
    states = torch.load(SECOND / "state_dicts.pt")
    for name, layer in later_layers().items():
        layer = as_released(layer)
        layer.load_state_dict(states[name])
        alike(layer(X), OUTPUTS[name])


@pytest.mark.parametrize("name", ["speech", "harmonic", "biosignal", "fine rows", "chain"])
def test_presets_and_seeded_draws_keep_their_numbers(name):
    layer = third.layers()[name]
    layer = as_released(layer) if name == "fine rows" else layer
    alike(third.first_field(layer(third.VOICE)), OUTPUTS[name])


def test_a_file_of_the_trackers_weights():
    pitch = Pitch(2 * third.RATE, f_max=600, weights=THIRD / "pitch.npz")
    alike(pitch(third.VOICE).frequency, OUTPUTS["pitch"])


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch does not load a later one's programs")
@pytest.mark.parametrize(
    "path",
    [FIRST / "features.pt2", SECOND / "gains.pt2", SECOND / "wavelets.pt2", THIRD / "preset.pt2"],
    ids=lambda path: path.stem,
)
def test_an_exported_program(path):
    alike(torch.export.load(path).module()(X), OUTPUTS[path.stem])


@pytest.mark.parametrize(
    "path",
    [path for folder in RELEASES for path in folder.glob("*.npz") if path.stem != "pitch"],
    ids=lambda path: f"{path.parent.name} {path.stem}",
)
def test_a_saved_transform(path):
    saved = load_transform(path)
    layer = getattr(torch_hosst, saved.transform)(**saved.settings)
    # Where along its row a tone landed was left to rounding in that release; its sum was not.
    seen = (lambda plane: plane.sum(-1)) if saved.transform == "TSSTN" else torch.as_tensor
    alike(seen(layer(X)), seen(saved.tfr))
    close(layer.frequencies, saved.frequencies, 1e-6)
    close(layer.times(len(X)), saved.times, 1e-6)


@each_release
@pytest.mark.filterwarnings("ignore")
def test_a_checkpoint_and_its_config(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = Model.load_from_checkpoint(folder / "model.ckpt", weights_only=True).eval()
    x = fourth.RAISED[::7] if folder == FOURTH else X[None]
    expected = torch.load(folder / "model_output.pt")
    close(model(x), expected, 1e-5) if folder == FOURTH else alike(model(x), expected)
    fourth.write_recordings()
    flags = [f"--config={folder / 'config.yaml'}", f"--ckpt_path={folder / 'model.ckpt'}"]
    assert main(["fit", *flags, "--trainer.max_epochs=4"]) == 0
    resumed = Model.load_from_checkpoint(next(tmp_path.rglob("*.ckpt")), weights_only=True).eval()
    if not list(model.front_end.parameters()):
        close(resumed.features(x, None), model.features(x, None), 1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", fourth.front_ends())
def test_a_checkpoint_of_a_program_that_relied_on_defaults(name, tmp_path):
    def loaded(path):
        front_end = fourth.front_ends()[name]
        return Model.load_from_checkpoint(path, front_end=front_end, weights_only=True).eval()

    model, x = loaded(FOURTH / f"{name}.ckpt"), fourth.RAISED[::7]
    close(model.front_end(x), OUTPUTS[f"front end {name}"], 1e-3)
    close(model(x), OUTPUTS[f"trained {name}"], 1e-5)

    resumed = fourth.by_hand(fourth.front_ends()[name])
    fourth.fit(resumed, 3, ckpt_path=FOURTH / f"{name}.ckpt").save_checkpoint(tmp_path / "a.ckpt")
    assert repr(resumed.front_end) == repr(model.front_end)
    close(loaded(tmp_path / "a.ckpt")(x), resumed.eval()(x), 1e-6)

    fourth.fit(new := fourth.by_hand(fourth.front_ends()[name]), 1).save_checkpoint(
        tmp_path / "b.ckpt"
    )
    assert (
        repr(loaded(tmp_path / "b.ckpt").front_end) == repr(new.front_end) != repr(model.front_end)
    )


@pytest.mark.skipif(torch.__version__ < "2.14", reason="torch does not load a later one's programs")
@pytest.mark.parametrize("name", ["fsstn", "speech"])
def test_an_exported_program_keeps_its_offset_and_its_gradient(name):
    program = torch.export.load(FOURTH / f"{name}.pt2").module()
    close(program(fourth.RAISED[0]), OUTPUTS[f"raised {name}"], 1e-3)
    assert summed_error(fourth.gradient(program), OUTPUTS[f"gradient {name}"]) < 1e-2


def test_a_saved_draw_with_an_amount_for_each_channel():
    draw = torch.load(FOURTH / "draw.pt")
    close(fourth.chain()(fourth.STEREO, draw=draw)[0], OUTPUTS["drawn"], 1e-3)
