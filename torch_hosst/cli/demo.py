"""`torch-hosst demo`: one picture, from a signal made in code."""

import argparse
from typing import Any

from torch_hosst.io.outputs import atomic_files
from torch_hosst.layers.bank import STFTBank
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.plot import new_figure, plot_plane
from torch_hosst.signals import paper_signal

_NEXT = """Next, try a recording of your own:
  torch-hosst transform FILE   draws its squeezed plane
  torch-hosst decompose FILE   writes its modes
  torch-hosst pitch FILE       follows the pitch of a voice
In Python, torch_hosst.presets.speech(16000) is a feature layer for a network."""


def run(arguments: argparse.Namespace) -> None:
    x = paper_signal().signal.real
    settings: dict[str, Any] = {"n_fft": 1024, "hop_length": 1, "sample_rate": 1024, "sigma": 0.05}
    settings["pad_mode"] = "predict"
    bank = STFTBank(1, **settings)
    planes = {"STFT": bank(x).stft}
    settings["estimator"] = "pointwise"  # the paper's
    planes |= {f"order {order}": FSSTN(order, **settings)(x) for order in (1, 2, 4, 8)}
    figure, axes = new_figure(15, 4.2, 1, len(planes), sharey=True)
    for ax, (title, plane) in zip(axes[0], planes.items(), strict=True):
        plot_plane(
            plane, bank.frequencies, bank.times(len(x)), ax=ax, dynamic_range=36, title=title
        )
        ax.label_outer()
    target = arguments.out / "demo.png"
    with atomic_files() as scratch:
        figure.savefig(scratch(target), format="png")
    print(f"wrote {target}\n{_NEXT}")
