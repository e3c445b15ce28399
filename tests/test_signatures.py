"""Editors and type checkers see every option, with its default and its choices."""

import dataclasses
import inspect
import re
import subprocess
import sys

import jedi
import pytest

import torch_hosst
import torch_hosst.io
from tests.support.helpers import ROOT
from torch_hosst.analysis.settings import Settings

LAYERS = [
    *("FSSTN", "WSSTN", "TSSTN", "FSSTFeatures", "WSSTFeatures", "FSSTSpectrogram", "MelFSST"),
    *("STFTBank", "ModulationOperators", "SynchroSqueeze", "ReassignedSpectrogram", "FSSTLoss"),
]
FOR_TRAINING = "FSSTFeatures", "WSSTFeatures", "FSSTSpectrogram", "MelFSST", "FSSTLoss"
MEANT_TO_DIFFER = {
    "hop_length": {"WSSTN": 1, "WSSTFeatures": 1},  # Wavelets have no frame to take a quarter of.
    "f_min": {"MelFSST": 0.0},  # as in torchaudio
    "pad_mode": {"TSSTN": "constant"},  # The mirror image of a click would be a second click.
    "gradient": dict.fromkeys(FOR_TRAINING, "stable"),
}
WITH_OPTIONS = [
    *LAYERS,
    *("Pitch", "load", "decompose"),
    *(f"presets.{name}" for name in torch_hosst.presets.__all__),
    *(f"augment.{name}" for name in torch_hosst.augment.__all__),
]
RIGHT = """
import torch
from torch_hosst import FSSTN, WSSTN, FSSTFeatures, MelFSST, Stream, augment, decompose, presets

fsst = FSSTN(2, estimator="pooled", window=("kaiser", 8.0), pad_mode="predict")
decompose(torch.zeros(9), fsst, 1, harmonics=2)
layer: FSSTFeatures = presets.speech(16000, floor="noise")
Stream(WSSTN(wavelet="morse"))
augment.Compose(augment.DropMode(fsst, 1), MelFSST(8000, hop_length=3, norm="slaney"))
"""
WRONG = [
    'FSSTN(estimator="poled")',
    "MelFSST(hop=3)",
    'MelFSST(window="han")',
    'presets.speech(16000, pad_mode="zeros")',
    "augment.PitchShift(16000, semitone=(1, 2))",
]


def options(name):
    item = eval(name, vars(torch_hosst))
    found = inspect.signature(item).parameters.values()
    return {each.name: each.default for each in found if each.kind is each.KEYWORD_ONLY}


def explained(name):
    """The arguments that its text explains, or sends the reader on for."""
    item = eval(name, vars(torch_hosst.presets) | vars(torch_hosst.io) | vars(torch_hosst))
    if dataclasses.is_dataclass(item):
        return {field.name for field in dataclasses.fields(item) if field.metadata["help"]}
    text = inspect.getdoc(item)
    found = set(re.findall(r"\w+", " ".join(re.findall(r"\n    ([\w, ]+): \S", text))))
    others = re.findall(r"`(\w+)`", "".join(re.findall(r"arguments are as for (.*)", text)))
    return found.union(*map(explained, others))


@pytest.mark.parametrize("name", WITH_OPTIONS)
def test_every_option_has_its_help(name):
    assert not set(options(name)) - explained(name)


@pytest.mark.parametrize("field", dataclasses.fields(Settings), ids=lambda field: field.name)
def test_layers_agree_on_each_default(field):
    defaults = {name: options(name)[field.name] for name in LAYERS if field.name in options(name)}
    assert defaults
    assert defaults == dict.fromkeys(defaults, field.default) | MEANT_TO_DIFFER.get(field.name, {})


def test_a_mistyped_option_names_the_layer():
    with pytest.raises(TypeError, match=r"FSSTN.* unexpected keyword argument 'hop'"):
        torch_hosst.FSSTN(hop=3)


@pytest.mark.parametrize("name", ["FSSTN", "MelFSST", "Pitch", "presets.speech", "augment.Jitter"])
def test_jedi_shows_and_completes_every_option(name):
    item = eval(name, vars(torch_hosst))
    code, environment = f"import torch_hosst\ntorch_hosst.{name}(", jedi.InterpreterEnvironment()
    script = jedi.Script(code, project=jedi.Project(ROOT), environment=environment)
    [signature] = script.get_signatures()
    shown = {each.name: each.to_string() for each in signature.params}
    for each in inspect.signature(item).parameters.values():
        if each.default is not each.empty:
            written = shown[each.name].partition("=")[2]
            assert eval(written, vars(inspect.getmodule(item))) == each.default
    assert {f"{each}=" for each in shown} <= {each.name for each in script.complete()}


@pytest.mark.slow
def test_a_wrong_choice_or_name_fails_a_type_check(tmp_path):
    (tmp_path / "user.py").write_text(RIGHT + "\n".join(WRONG))
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    lines = [int(each) for each in re.findall(r":(\d+): error", said)]
    assert lines == [RIGHT.count("\n") + 1 + k for k in range(len(WRONG))], said
