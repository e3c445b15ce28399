"""Write this folder's files with the torch_hosst on the path: that of commit d11818a.

They stand for what users have stored, so they are never made again with later code.
"""

import shutil
from pathlib import Path

import lightning
import numpy as np
import torch
from scipy.io import wavfile
from torch.utils.data import DataLoader, TensorDataset

from tests.released.surface import X, export, train, write_interface
from torch_hosst import FSSTN, FSSTFeatures, MelFSST, WSSTFeatures, augment, presets
from torch_hosst.cli import main as command
from torch_hosst.training import Model

LEVELS = torch.linspace(2, 9, 20)
RAISED = (
    LEVELS[:, None] + X + 0.3 * torch.sin(2.1 * torch.arange(400.0))
)  # The offset is the label.
STEREO = RAISED[:4].view(2, 2, -1)


def write_recordings():
    Path("levels").mkdir()
    for k, x in enumerate(RAISED):
        wavfile.write(f"levels/{k}.wav", 8000, x.numpy())
    rows = [f"{k}.wav,{level:.3f}" for k, level in enumerate(LEVELS)]
    Path("levels/labels.csv").write_text("\n".join(["file,level", *rows]))


def front_ends():
    """As a program builds them, with the defaults of its day."""
    return {
        "features": FSSTFeatures(n_fft=32, hop_length=50, learn_sigma=True),
        "wavelets": WSSTFeatures(f_min=0.05, voices=3, hop_length=50),
        "mel": augment.Jitter(MelFSST(8000, n_fft=64, n_mels=8, log=True)),
        "preset": presets.speech(8000, n_mels=8),
    }


def by_hand(front_end):
    return Model(front_end, outputs=1, task="regression", widths=[2], bands=1)


def fit(model, epochs, **arguments):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet)
    trainer.fit(model, DataLoader(TensorDataset(RAISED, LEVELS[:, None]), 10), **arguments)
    return trainer


def chain():
    """Its draw has an amount for each channel."""
    return augment.Compose(augment.Speed(), augment.PitchShift(8000, sigma=0.004))


def gradient(layer):
    x = RAISED[0].clone().requires_grad_()
    return torch.autograd.grad(layer(x).abs().square().sum(), x)[0]


def main():
    write_interface()
    write_recordings()
    train(RAISED[::7])
    shutil.rmtree("levels")
    outputs = {}
    for name, front_end in front_ends().items():
        fit(model := by_hand(front_end), 2).save_checkpoint(f"{name}.ckpt")
        outputs[f"trained {name}"] = model.eval()(RAISED[::7]).detach()
        outputs[f"front end {name}"] = model.front_end(RAISED[::7]).detach()
    for name, layer in {"fsstn": FSSTN(n_fft=32), "speech": front_ends()["preset"]}.items():
        export(layer, f"{name}.pt2")
        outputs |= {f"raised {name}": layer(RAISED[0]), f"gradient {name}": gradient(layer)}
    torch.save(draw := chain().draw(STEREO), "draw.pt")
    outputs["drawn"] = chain()(STEREO, draw=draw)[0]
    np.save("x.npy", X.numpy())
    for name, flags in {
        "adaptive": ["--sigma=3,9"],
        "along_time": ["--along=time", "--sigma=6"],
    }.items():
        command(
            [
                "transform",
                "x.npy",
                "--sample-rate=1",
                "--n-fft=48",
                "--hop=20",
                "--detrend=none",
                *flags,
            ]
        )
        Path("out/x.npz").rename(f"{name}.npz")
        shutil.rmtree("out")
    Path("x.npy").unlink()
    torch.save({name: each.clone() for name, each in outputs.items()}, "outputs.pt")


if __name__ == "__main__":
    main()
