"""Two recordings of one name, given in runs of their own."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from torch_hosst.cli import main


@pytest.mark.parametrize("command", [["transform"], ["stretch", "--rate", "0.8"]], ids=str)
def test_results_are_replaced_only_by_their_own_recordings(command, tmp_path, monkeypatch):
    def run(folder):
        assert main([command[0], f"{folder}/x.wav", *command[1:]]) == 0
        return {path.name: path.read_bytes() for path in Path("out").iterdir()}

    monkeypatch.chdir(tmp_path)
    for folder, step in (("A", 0.3), ("B", 0.9)):
        Path(folder).mkdir()
        soundfile.write(f"{folder}/x.wav", 0.5 * np.sin(step * np.arange(4000)), 8000)
    first, both = run("A"), run("B")
    assert first.items() <= both.items() and len(both) == 2 * len(first)
    assert run("A").keys() == run("B").keys() == both.keys()
