"""Write this folder's files with the torch_hosst on the path: that of commit ee8ef3d.

They stand for what users have stored, so they are never made again with later code.
"""

from pathlib import Path

import numpy as np
import torch

import torch_hosst
from tests.released.surface import X, export, train
from torch_hosst import FSSTN, WSSTN, FSSTFeatures, WSSTFeatures, augment

ROWS = {"f_min": 0.1, "f_max": 0.2, "cycles": 2, "voices": 4, "hop_length": 16}
LEARNT = {"estimator": "pooled", "floor": "noise", "learn_gains": True}


def layers():
    gains = FSSTFeatures(n_fft=64, n_mels=8, sample_rate=8000, learn_sigma=True, **LEARNT)
    return {
        "pooled": FSSTN(4, n_fft=64, estimator="pooled", pool_width=0.7, pad_mode="predict"),
        "gains": gains,
        "wrapped": augment.WarpFrequency(augment.Jitter(gains)).eval(),
        "wavelets": WSSTN(1, **ROWS),
        "wavelet features": WSSTFeatures(
            ["spectrogram", "offset"], order=1, learn_cycles=True, **ROWS, **LEARNT
        ),
        "sampled window": torch_hosst.FSSTSpectrogram(64, window_fn=torch.hann_window, order=2),
        "mode gain": augment.ModeGain(FSSTN(2, n_fft=64), 1, gain_db=(6, 6)),
    }


def main():
    from torch_hosst.cli import main as command

    made = layers()
    for name in ("gains", "wavelet features"):
        for parameter in made[name].parameters():
            parameter.data -= 0.5
    torch.save({name: layer.state_dict() for name, layer in made.items()}, "state_dicts.pt")
    torch.save({name: layer(X).detach() for name, layer in made.items()}, "outputs.pt")
    export(made["gains"], "gains.pt2")
    export(made["wavelets"], "wavelets.pt2")

    np.savez("x.npz", x=X.numpy(), fs=100)
    flags = ["--wavelet", "--f-min=10", "--f-max=30", "--voices=4", "--hop=16", "--out=out"]
    command(["transform", "x.npz", *flags])
    Path("out/x.npz").rename("transform.npz")
    train()


if __name__ == "__main__":
    main()
