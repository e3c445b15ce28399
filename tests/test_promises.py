"""Programs keep working, and stored data keeps opening: checked against each released commit."""

import dataclasses
import importlib
import io
import json
import lzma
from unittest import mock

import pytest
import torch

import torch_hosst
from tests.released.b2cfd64.make import layers
from tests.released.d11818a import make as fourth
from tests.released.ee8ef3d.make import layers as later_layers
from tests.released.surface import X, interface
from tests.support.helpers import ROOT, close, summed_error
from torch_hosst import FSSTN, FSSTSpectrogram, Pitch, Separation, load_transform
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
NEW_DEFAULTS = {"estimator", "gradient", "pad_mode", "floor", "n_fft", "bands"}


def as_released(layer):
    """Built again with the arguments that a released program now has to add."""
    rebuild_old_layers(holder := torch.nn.Sequential(layer))
    return holder[0]


def comparable(parameters):
    return [[name, kind, "new" if name in NEW_DEFAULTS else old] for name, kind, old in parameters]


def alike(actual, expected):
    """Estimates that leave the band are now placed otherwise, but they hold little of `X`."""
    assert actual.shape == expected.shape
    assert (actual - expected).abs().norm() < 1e-3 * expected.abs().norm()


def test_every_documented_name_argument_default_and_flag_is_still_there():
    today = interface()
    for name, released in json.loads((FOURTH / "interface.json").read_text()).items():
        ours, released = comparable(today[name]), comparable(released)
        positional = [p for p in released if p[1].startswith("POSITIONAL")]
        assert ours[: len(positional)] == positional, name
        assert all(p in ours for p in released), name
        added = [p for p in ours if p not in released]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_the_trackers_times_take_either_name():
    pitch = Pitch(8000)
    for times in (pitch.times(800), pitch.times(length=800), pitch.times(n_samples=800)):
        close(times, torch.arange(11) / 100, 1e-6)


@pytest.mark.parametrize("name", ["learning.features", "learning.loss", "paper", "paper.report"])
def test_modules_that_moved_still_import(name):
    new = name.replace("learning", "features").replace("paper", "cli.paper")
    old, new = (importlib.import_module(f"torch_hosst.{each}") for each in (name, new))
    assert old is new


def test_pickled_layers():
    pickled, (bank, operators, squeeze), loss = torch.load(FIRST / "layers.pt", weights_only=False)
    for name, layer in pickled.items():
        alike(layer(X), OUTPUTS[name])
        alike(layer.double()(X.double()), OUTPUTS[name])
        assert repr(layer)
    stfts = bank(X)
    out = squeeze(stfts.moments[0], operators(stfts).frequency, bank.frequencies)
    alike(out, FSSTN(2, n_fft=64)(X))
    assert loss(X, X) == 0 < loss(X, X.flip(0))


def test_a_state_dict_with_a_learnt_sigma():
    layer = as_released(layers()["fsstn"])
    layer.load_state_dict(torch.load(FIRST / "state_dict.pt"))
    alike(layer(X), OUTPUTS["fsstn"])


def test_every_module_still_imports():
    for name in json.loads((SECOND / "modules.json").read_text()):
        assert importlib.import_module(name).__doc__, name


def test_what_the_manual_told_people_to_import():
    from torch_hosst.functional.coefficient import ESTIMATORS, KINDS, Kind, Plane, Recipe, squash
    from torch_hosst.functional.hankel import power, stable_sensitivity
    from torch_hosst.functional.planes import Spec, compute_planes
    from torch_hosst.functional.site import Numbers, Site, Taps

    from torch_hosst.cli.paper.report import load_config
    from torch_hosst.cli.paper.synthetic import Synthetic

    assert all(map(callable, (load_config, Synthetic, stable_sensitivity, compute_planes, Taps)))
    assert {"pointwise", "pooled"} <= set(ESTIMATORS)

    def reaching(here, order):
        assert isinstance(here.site, Site) and isinstance(here.recipe, Recipe)
        assert isinstance(here.site.numbers, Numbers)
        return [power(here.value) * squash(here.shift(order) * here.site.numbers.inverse_reach)]

    layer, outputs = FSSTSpectrogram(64, order=2, backend="torch"), []
    assert isinstance(layer.spec, Spec)
    with mock.patch.dict(KINDS, reaching=Kind(reaching)):
        for kind in ("reaching", "offset"):
            layer.spec = dataclasses.replace(layer.spec, planes=(Plane(kind, 2),))
            outputs.append(layer(X))
    close(*outputs, 1e-6)


def test_pickled_pooled_wavelet_and_wrapped_layers():
    stored = io.BytesIO(lzma.decompress((SECOND / "layers.pt.xz").read_bytes()))
    for name, layer in torch.load(stored, weights_only=False).items():
        alike(layer(X), OUTPUTS[name])
        assert repr(layer)


def test_state_dicts_with_learnt_gains_and_cycles():
    states = torch.load(SECOND / "state_dicts.pt")
    for name, layer in later_layers().items():
        layer = as_released(layer)
        layer.load_state_dict(states[name])
        alike(layer(X), OUTPUTS[name])


def test_pickled_presets_a_chain_and_a_tracker():
    stored = io.BytesIO(lzma.decompress((THIRD / "layers.pt.xz").read_bytes()))
    for name, layer in torch.load(stored, weights_only=False).items():
        alike(third.first_field(layer(third.VOICE)), OUTPUTS[name])
        assert repr(layer)


@pytest.mark.parametrize("name", ["speech", "harmonic", "biosignal", "fine rows", "chain"])
def test_presets_and_seeded_draws_keep_their_numbers(name):
    layer = third.layers()[name]
    layer = as_released(layer) if name == "fine rows" else layer
    alike(third.first_field(layer(third.VOICE)), OUTPUTS[name])


def test_a_file_of_the_trackers_weights():
    pitch = Pitch(2 * third.RATE, f_max=600, weights=THIRD / "pitch.npz")
    alike(pitch(third.VOICE).frequency, OUTPUTS["pitch"])


def test_a_pickled_separation():
    parts = torch.load(SECOND / "separation.pt", weights_only=False)
    assert isinstance(parts, Separation)
    close(parts.modes.sum(0) + parts.residual, X, 1e-6)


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
    tfr, frequencies, times, settings = saved = load_transform(path)
    layer = getattr(torch_hosst, saved.transform)(**settings)
    alike(layer(X), tfr)
    close(layer.frequencies, frequencies, 1e-6)
    close(layer.times(len(X)), times, 1e-6)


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


def test_the_tracker_still_gives_its_own_stream():
    pitch, x = torch_hosst.Pitch(16000), torch.sin(0.1 * torch.arange(12000))
    first, second = (each.push(x) for each in (pitch.own_stream(), torch_hosst.Stream(pitch)))
    assert first.voiced.any() and first.frequency.equal(second.frequency)
