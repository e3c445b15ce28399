"""Several processes give what one gives, and a run that is told to stop does so."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import soundfile
import torch
from lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.support.helpers import ROOT, generator
from tests.support.sensors import RATE, machines
from torch_hosst import FSSTFeatures, augment
from torch_hosst.training import Model, Recordings

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs fork")]
QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def results(devices):
    """Of 7 items, the odd ones have no label at all, and the others unequal numbers of them."""

    def trainer():
        strategy = "ddp_fork" if devices > 1 else "auto"
        return Trainer(accelerator="cpu", devices=devices, strategy=strategy, max_steps=2, **QUIET)

    torch.manual_seed(0)
    x, y = torch.randn(7, 200), torch.randint(2, (7, 200))
    y[1::2], y[2, 50:] = -100, -100
    unused = augment.Speed(speed=nn.Parameter(torch.tensor([0.9, 1.1])), p=0)
    network = nn.Sequential(nn.Flatten(1, 2), nn.Conv1d(68, 2, 1))
    model = Model(
        FSSTFeatures(n_fft=32), outputs=2, per_frame=True, network=network, augmentations=[unused]
    )
    trainer().fit(model, DataLoader(TensorDataset(x[:6], y[:6]), 6 // devices))
    y[0] = 0
    scores = trainer().test(model, DataLoader(TensorDataset(x, y), 2), verbose=False)[0]
    sensors = Model(FSSTFeatures(n_fft=32), outputs=3, channels=3)
    trainer().fit(sensors, Recordings("labels.csv", target="state", seconds=1))
    memory = [sensors.classes, sensors.sample_rate, sensors.inputs.titles, sensors.split]
    return scores | {"weights": network[1].weight.flatten().tolist(), "memory": memory}


def test_two_processes_give_what_one_gives():
    machines()
    script = f"import json; from {__name__} import results; "
    script += "json.dump([results(2), results(1)], open('found.json', 'w'))"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=200)
    two, one = json.loads(Path("found.json").read_text())
    assert two.pop("memory") == (memory := one.pop("memory")) and memory[1] == RATE
    assert two.pop("weights") == pytest.approx(one.pop("weights"), abs=1e-4)
    assert two == pytest.approx(one, rel=1e-4) and len(one) == 4


@pytest.mark.parametrize("command", ["fit", "predict"])
def test_a_run_that_is_told_to_stop_says_so_and_leaves_nothing(command):
    for name in ("in", "scratch"):
        Path(name).mkdir()
    for k in range(30 if command == "fit" else 2000):
        group = ("nicolas", "theo", "yweweler", "george", "lucas")[k % 5]
        soundfile.write(f"in/{k % 2}_{group}_{k}.wav", generator(k).normal(size=8000) / 9, 8000)
    flags = {
        "fit": ["--data.root=in", "--trainer.max_epochs=9999", "--trainer.default_root_dir=out"],
        "predict": ["--output=features", "--inputs=in", "--out=out", "--batch-seconds=1"],
    }[command]
    given = [
        sys.executable,
        "-m",
        "torch_hosst",
        command,
        f"--config={ROOT / 'configs/digits.yaml'}",
    ]
    environment = os.environ | {"TMPDIR": os.path.abspath("scratch")}
    with subprocess.Popen([*given, *flags], env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not [*Path().glob("out/*.npz"), *Path().rglob("*.ckpt")]:
            time.sleep(0.01)
        process.terminate()
        assert process.wait(20) == 128 + signal.SIGTERM
    assert len(list(Path().glob("out/*.npz"))) < 2000 and not list(Path().rglob(".*part*"))
    assert not [path for path in Path("scratch").rglob("*") if path.stat().st_size > 10**4]
