import os
import re
import subprocess
import sys

import pytest
import torch

from tests.support.helpers import ROOT

pytestmark = pytest.mark.slow
# All that a machine with a GPU need not have.
OPTIONAL = "av edfio h5py jedi jsonargparse librosa nptdms obspy soundfile ssqueezepy wfdb"


def run(*command):
    environment = {name: value for name, value in os.environ.items() if name != "CI"}
    done = subprocess.run(
        [sys.executable, *command], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.cuda
def test_the_gpu_benchmark_runs():
    device = "cuda" if torch.cuda.is_available() else "cpu"
    parts = ["fixed", "changing", "kernels"] + ["sweep"] * (device == "cpu")
    printed = run("-m", "benchmarks.gpu", *parts, "--small", "--device", device)
    for name in ("torch.stft", "log-mel", "pooled order 4", "presets.speech, plain torch"):
        assert len(re.findall(rf"\| {name} \| training step \| \d", printed)) == 2
    assert "GB/s" in printed and "| presets.speech | 2 | training step |" in printed
    assert "| presets.speech, training step | launches | ms |" in printed


def test_no_test_of_a_device_needs_an_optional_package():
    def collected(missing):
        hidden = f"import sys; sys.modules.update(dict.fromkeys({missing.split()}))"
        lines = run(
            "-c", f"{hidden}; import pytest; sys.exit(pytest.main(['--co', '-q', 'tests']))"
        )
        return set(re.findall(r"^\S+::.*(?:cpu|triton|cuda).*", lines, re.MULTILINE))

    assert collected(OPTIONAL) == collected("") != set()
