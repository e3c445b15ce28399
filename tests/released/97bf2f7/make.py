"""Write this folder's files with the torch_hosst on the path: that of commit 97bf2f7.

They stand for what users have stored, so they are never made again with later code.
"""

import shutil

import torch

from tests.released.surface import X, export, train
from torch_hosst import FSSTFeatures, Pitch, augment, presets
from torch_hosst.functional import log_grid

RATE = 8000
VOICE = sum(torch.sin(k * (0.17 + 2e-6 * torch.arange(4000)) * torch.arange(4000)) for k in (1, 2))


def layers():
    """The chain's generator is seeded, so its first call can be repeated."""
    drawn = {"generator": torch.Generator().manual_seed(0), "sigma": 0.016}
    return {
        "speech": presets.speech(RATE, n_mels=8),
        "harmonic": presets.harmonic(2000, n_mels=8, learn_gains=True),
        "biosignal": presets.biosignal(4, f_min=0.5, voices=2, hop_length=100),
        "fine rows": FSSTFeatures(n_fft=32, hop_length=100, grid=log_grid(0.02, 0.06, 8)),
        "chain": augment.Compose(
            augment.TimeStretch(RATE, **drawn),
            augment.PitchShift(RATE, **drawn),
            presets.speech(RATE, n_mels=8),
        ),
        "pitch": Pitch(2 * RATE, f_max=600),
    }


def first_field(out):
    return (out[0] if isinstance(out, tuple) else out).detach()


def main():
    from torch_hosst.pitch.weights import SHIPPED

    made = layers()
    outputs = {name: first_field(layer(VOICE)).clone() for name, layer in made.items()}
    torch.save(outputs | {"preset": made["speech"](X)}, "outputs.pt")
    export(made["speech"], "preset.pt2")
    shutil.copy(SHIPPED, "pitch.npz")
    train()


if __name__ == "__main__":
    main()
