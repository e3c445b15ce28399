"""Editors and type checkers see every option, with its default and its choices."""

import ast
import inspect
import re
import subprocess
import sys

import jedi
import pytest

import torch_hosst
from tests.support.helpers import ROOT
from tools.stubs import stubs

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


def declarations(text):
    """What a stub says, whatever the formatter has done to it."""
    found = set()
    for node in ast.parse(text).body:
        if isinstance(node, ast.ImportFrom):
            found |= {(node.module, alias.name, alias.asname) for alias in node.names}
        else:
            found.add(re.sub(r"\s|\\n", "", ast.unparse(node)))
    return found


def test_the_stubs_are_fresh():
    for path, text in stubs().items():
        assert declarations(path.read_text("utf-8")) == declarations(text), "run `make stubs`"


@pytest.mark.parametrize("name", ["FSSTN", "MelFSST", "Pitch", "presets.speech", "augment.Jitter"])
def test_jedi_shows_and_completes_every_option(name):
    item = eval(name, vars(torch_hosst))
    code, environment = f"import torch_hosst\ntorch_hosst.{name}(", jedi.InterpreterEnvironment()
    script = jedi.Script(code, project=jedi.Project(ROOT), environment=environment)
    [signature] = script.get_signatures()
    shown = {each.name: each.to_string() for each in signature.params}
    for each in inspect.signature(item).parameters.values():
        if each.default is not each.empty:
            assert ast.literal_eval(shown[each.name].partition("=")[2]) == each.default
    assert {f"{each}=" for each in shown} <= {each.name for each in script.complete()}


@pytest.mark.slow
def test_a_wrong_choice_or_name_fails_a_type_check(tmp_path):
    (tmp_path / "user.py").write_text(RIGHT + "\n".join(WRONG))
    command = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    lines = [int(each) for each in re.findall(r":(\d+): error", said)]
    assert lines == [RIGHT.count("\n") + 1 + k for k in range(len(WRONG))], said
