import csv
import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import yaml
from lightning import Callback, Trainer

from tests.support.helpers import ROOT, close
from torch_hosst import FSSTFeatures
from torch_hosst.cli import main
from torch_hosst.training import (
    GeneratedSignals,
    Model,
    PitchExamples,
    PitchModel,
    TorchaudioFrontEnd,
)
from torch_hosst.training.cli import Command
from torch_hosst.training.predict.writing import Writer

pytestmark = pytest.mark.filterwarnings("ignore")
DEFAULT = ["--config", str(ROOT / "configs/default.yaml")]
SMALL = ["--data.train_size=64", "--data.val_size=16", "--data.test_size=16", "--data.batch_size=8"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def clips(tmp_path):
    """Rising and falling chirps, in a folder each, at two sample rates."""
    for label, sign in (("=rising", 1), ("falling", -1)):
        (tmp_path / "clips" / label).mkdir(parents=True)
        for take in range(10):
            rate = 16000 if take == 3 else 8000
            t = np.arange(rate // 8 + 20 * take) / rate
            x = 0.5 * np.sin(2 * np.pi * ((1500 + 70 * take) * t + sign * 4000 * t**2))
            soundfile.write(tmp_path / "clips" / label / f"{take}.wav", x, rate)
    return tmp_path / "clips"


def last_checkpoint():
    return str(max(Path("runs").glob("**/*.ckpt"), key=os.path.getmtime))


@pytest.mark.slow
def test_fit_resume_and_test(capsys):
    learnt = "--model.front_end.learn_sigma=true"
    assert main(["fit", *DEFAULT, *SMALL, learnt, "--trainer.max_epochs=1"]) == 0
    first = torch.load(last_checkpoint(), weights_only=True)
    assert (
        main(["fit", *DEFAULT, *SMALL, "--trainer.max_epochs=2", "--ckpt_path", last_checkpoint()])
        == 0
    )
    second = torch.load(last_checkpoint(), weights_only=True)
    assert (first["global_step"], second["global_step"]) == (8, 16)
    key = "front_end.analyser.window.sigma_logit"
    assert first["state_dict"][key] != second["state_dict"][key]
    assert main(["test", *DEFAULT, *SMALL, "--ckpt_path", last_checkpoint()]) == 0
    assert "test_error" in capsys.readouterr().out
    model = Model.load_from_checkpoint(last_checkpoint(), weights_only=True)
    assert model.state_dict()[key] == second["state_dict"][key]


@pytest.mark.slow
def test_flags_go_over_a_checkpoint(capsys):
    assert main(["fit", *DEFAULT, *SMALL, "--trainer.max_epochs=1"]) == 0
    resume = ["fit", *DEFAULT, *SMALL, "--trainer.max_epochs=2", "--ckpt_path", last_checkpoint()]
    assert main([*resume, "--model.learning_rate", "1e-6", "--model.front_end.backend=torch"]) == 0
    saved = torch.load(last_checkpoint(), weights_only=True)
    assert saved["hyper_parameters"]["front_end"]["init_args"]["backend"] == "torch"
    assert saved["lr_schedulers"][0]["base_lrs"][0] == 1e-6
    key, before = "network.head.0.weight", torch.load(resume[-1], weights_only=True)["state_dict"]
    assert 0 < (saved["state_dict"][key] - before[key]).abs().max() < 2e-5
    assert main([*resume, "--model.outputs=3"]) == 1
    assert "network.head.2.bias is (1,) there and (3,) here" in capsys.readouterr().err


def test_an_old_checkpoint_opens_under_todays_config():
    assert (
        main(
            ["test", *DEFAULT, *SMALL, f"--ckpt_path={ROOT / 'tests/released/b2cfd64/model.ckpt'}"]
        )
        == 0
    )


def test_training_in_true_bfloat16():
    flags = ["--trainer.precision=bf16-true", "--model.front_end.learn_sigma=true"]
    assert main(["fit", *DEFAULT, *SMALL, *flags, "--trainer.max_epochs=1"]) == 0
    state = torch.load(last_checkpoint(), weights_only=True)["state_dict"]
    assert state["network.head.0.weight"].dtype == torch.bfloat16
    assert all(value.isfinite().all() for value in state.values())


def test_a_model_built_by_hand_saves_no_pickled_modules():
    trainer = Trainer(max_steps=1, logger=False, enable_checkpointing=False, limit_val_batches=0)
    trainer.fit(
        Model(FSSTFeatures(n_fft=64), outputs=1, task="regression"), GeneratedSignals(train_size=8)
    )
    trainer.save_checkpoint("model.ckpt")
    model = Model.load_from_checkpoint(
        "model.ckpt", front_end=FSSTFeatures(n_fft=64), weights_only=True
    )
    assert model.task == "regression"


@pytest.mark.slow
def test_a_folder_is_learnt_and_then_predicted(clips, capsys):
    config = yaml.safe_load((ROOT / "configs/default.yaml").read_text())
    config["model"] |= {"task": "classification", "outputs": 2}
    config["trainer"]["max_epochs"] = 12
    settings = {"root": str(clips), "sample_rate": 8000, "batch_size": 4}
    config["data"] = {"class_path": "torch_hosst.training.AudioFolder", "init_args": settings}
    Path("clips.yaml").write_text(yaml.safe_dump(config))
    assert main(["fit", "--config", "clips.yaml"]) == 0

    (clips / "broken.wav").write_text("no")
    command = [
        "predict",
        "--config",
        "clips.yaml",
        "--ckpt_path",
        last_checkpoint(),
        "--out",
        "clips/out",
    ]
    command += ["--inputs", "clips"]
    assert main(command) == 1
    out, error = capsys.readouterr()
    assert "20 written, 0 already done, 1 unreadable" in out
    assert "broken.wav: cannot read it as audio" in error
    with open("clips/out/predictions.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows] == ["'=rising"] * 10 + ["falling"] * 10

    (clips / "broken.wav").unlink()
    Path("clips/out/falling/4.wav.predictions.npz").unlink()
    assert main(command) == 0
    assert "1 written, 19 already done, 0 unreadable" in capsys.readouterr().out


def test_features_of_text_need_no_checkpoint():
    x = torch.randn(900)
    np.savetxt("x.txt", x)
    flags = ["--output", "features", "--out", "out", "--sample-rate", "8000", "--inputs", "x.txt"]
    assert main(["predict", *DEFAULT, *flags]) == 0
    expected = Command(DEFAULT, run=False).model.front_end(x[None])
    close(torch.tensor(np.load("out/x.txt.features.npz")["features"]), expected, 1e-6)
    assert main(["predict", *DEFAULT, "--model.front_end.hop_length=64", *flags]) == 0
    assert np.load("out/x.txt.features.npz")["features"].shape[-1] == 15  # not skipped as done


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "--model.front_end.order=99"], "to 16, got 99"),
        (["fit", "--model.no_such_key=1"], "no_such_key"),
        (["fit", "--model.sample_rate=16000"], "data is at 8000 Hz"),
        (["test"], "--ckpt_path"),
        (["test", "--ckpt_path", "bad.ckpt"], "checkpoint"),
        (["predict"], "--inputs and --out"),
    ],
)
def test_mistakes_get_one_line(arguments, message, capsys):
    Path("bad.ckpt").write_text("no")
    assert main([arguments[0], *DEFAULT, *arguments[1:]]) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_the_baseline_is_scaled_like_our_spectrogram_channel():
    x, lengths = torch.randn(2, 900), torch.tensor([900, 400])
    x[1, 400:] = 0
    shared = {"sample_rate": 8000, "n_fft": 256, "hop_length": 64, "n_mels": 20}
    make = functools.partial(FSSTFeatures, ["spectrogram"], pad_mode="constant", **shared)
    ours = make(floor=1e-8)(x, lengths)[:, 0]
    close(TorchaudioFrontEnd(window="gaussian", **shared)(x, lengths), ours, 1e-4)
    ours = make()(x, lengths)[:, 0]
    close(TorchaudioFrontEnd(window="gaussian", floor="noise", **shared)(x, lengths), ours, 1e-4)


class Witness(Callback):
    """Each process notes its final sigma, and every file that it writes."""

    def on_fit_end(self, trainer, model):
        Path(f"sigma-{trainer.global_rank}").write_text(repr(model.front_end.sigma.item()))

    def on_predict_start(self, trainer, model):
        write = Writer.write

        def noted(self, job, wave):
            write(self, job, wave)
            with open(f"written-{trainer.global_rank}", "a") as file:
                print(job.source, file=file)

        Writer.write = noted


def in_two_processes(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "PYTHONPATH": str(ROOT),
    }
    flags = ["--trainer.devices=2", "--trainer.accelerator=cpu"]
    flags += ["--trainer.callbacks", json.dumps([{"class_path": f"{__name__}.Witness"}])]
    command = [sys.executable, "-m", "torch_hosst", arguments[0], *DEFAULT, *flags, *arguments[1:]]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_two_gloo_processes(clips):
    settings = ("learn_sigma=true", "sigma=0.0064", "order=2", "estimator=pointwise")
    flags = [f"--model.front_end.{setting}" for setting in settings]
    in_two_processes("fit", *SMALL, *flags, "--trainer.max_epochs=1")
    sigmas = {float(Path(f"sigma-{rank}").read_text()) for rank in (0, 1)}
    assert len(sigmas) == 1
    assert abs(sigmas.pop() - 0.0064) > 1e-6

    (clips / "falling/0.wav").unlink()  # An odd count, which a padding sampler would repeat.
    out = in_two_processes(
        "predict", "--ckpt_path", last_checkpoint(), "--out", "out", "--inputs", "clips"
    )
    written = [Path(f"written-{rank}").read_text().splitlines() for rank in (0, 1)]
    assert sorted(written[0] + written[1]) == sorted(map(str, Path("clips").glob("*/*.wav")))
    assert all(written)
    assert "19 written" in out


def test_regression_takes_one_target_for_each_item():
    model = Model(FSSTFeatures(n_fft=32), outputs=1, task="regression").eval()
    x, lengths, target = torch.randn(4, 400), torch.full((4,), 400), torch.randn(4)
    flat, column = (model.training_step((x, lengths, each)) for each in (target, target[:, None]))
    assert flat == column
    with pytest.raises(ValueError, match=r"targets must have shape \(4, 1\), got \(4, 2\)"):
        model.training_step((x, lengths, torch.randn(4, 2)))


@pytest.mark.parametrize("precision", ["32-true", "bf16-true"])
@pytest.mark.parametrize(("mean", "deviation"), [(2e-4, 1e-4), (50, 0.03)])
def test_r2_is_right_at_any_scale(mean, deviation, precision):
    class First(torch.nn.Module):
        def forward(self, features):
            return features[:, 0, 0, :1]

    class Bare(torch.nn.Module):
        def forward(self, x, lengths):
            return x[:, None]

    x = torch.randn(200, 9).bfloat16().float()
    y = mean + deviation * (x[:, 0] + 0.5 * torch.randn(200))
    model = Model(Bare(), outputs=1, task="regression", network=First())
    model.scaling.set(torch.tensor([mean]), torch.tensor([deviation]))
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 32)
    found = Trainer(logger=False, precision=precision).test(model, loader, verbose=False)[0]
    errors = y.double() - (mean + deviation * x[:, 0].double())
    assert found["test_r2"] == pytest.approx(
        float(1 - errors.square().mean() / y.var(False)), abs=1e-3
    )


def test_a_short_training_warms_up_a_synchronised_norm_too():
    model = Model(FSSTFeatures(n_fft=32), outputs=2)
    torch.nn.SyncBatchNorm.convert_sync_batchnorm(model).network.start_step(1)
    assert model.network.body[2].momentum == 0.5


def test_pitch_examples_are_new_in_each_epoch_of_a_plain_trainer():
    class Noting(Callback):
        def on_train_batch_start(self, trainer, model, batch, index):
            seen.append(float(batch[0].sum()))

    seen, quiet = [], {"logger": False, "enable_checkpointing": False, "limit_val_batches": 0}
    trainer = Trainer(max_epochs=2, callbacks=[Noting()], **quiet)
    trainer.fit(PitchModel(), PitchExamples(steps=1, batch_size=2))
    assert len(set(seen)) == 2
