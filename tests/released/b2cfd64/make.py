"""Write this folder's files with the torch_hosst on the path: that of commit b2cfd64.

They stand for what users have stored, so they are never made again with later code.
"""

from pathlib import Path

import numpy as np
import torch

import torch_hosst
from tests.released.surface import X, export, train


def layers():
    return {
        "fsstn": torch_hosst.FSSTN(3, n_fft=64, window="hann", learn_sigma=True, f_max=0.4),
        "features": torch_hosst.FSSTFeatures(n_fft=64, n_mels=8, sample_rate=8000, floor=1e-3),
        "mel": torch_hosst.MelFSST(8000, n_fft=64, n_mels=8, norm="slaney"),
        "reassigned": torch_hosst.ReassignedSpectrogram(n_fft=64),
        "warp": torch_hosst.augment.WarpFrequency(torch_hosst.FSSTSpectrogram(64)).eval(),
    }


def main():
    from torch_hosst.cli import main as command

    made = layers()
    made["fsstn"].window.sigma_logit.data -= 0.5
    torch.save(made["fsstn"].state_dict(), "state_dict.pt")
    torch.save({name: layer(X).detach() for name, layer in made.items()}, "outputs.pt")
    export(made["features"], "features.pt2")

    np.savez("x.npz", x=X.numpy(), fs=100)
    command(["transform", "x.npz", "--n-fft=64", "--hop=16", "--out=out"])
    Path("out/x.npz").rename("transform.npz")
    train()


if __name__ == "__main__":
    main()
