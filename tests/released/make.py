"""Write this folder's files with the torch_hosst on the path: that of commit b2cfd64.

They stand for what users have stored, so they are never made again with later code.
"""

import importlib
import inspect
import json
from pathlib import Path

import numpy as np
import torch

import torch_hosst

MODULES = ["", ".functional", ".augment", ".metrics", ".signals", ".plot", ".io", ".training"]
X = torch.cos(0.9 * torch.arange(400.0) + 5e-4 * torch.arange(400.0) ** 2) * torch.hann_window(400)


def layers():
    return {
        "fsstn": torch_hosst.FSSTN(3, n_fft=64, window="hann", learn_sigma=True, f_max=0.4),
        "features": torch_hosst.FSSTFeatures(n_fft=64, n_mels=8, sample_rate=8000, floor=1e-3),
        "mel": torch_hosst.MelFSST(8000, n_fft=64, n_mels=8, norm="slaney"),
        "reassigned": torch_hosst.ReassignedSpectrogram(n_fft=64),
        "warp": torch_hosst.augment.WarpFrequency(torch_hosst.FSSTSpectrogram(64)).eval(),
    }


def parameters(function):
    plain = (int, float, str, tuple, type(None))
    return [
        [p.name, p.kind.name, repr(p.default) if isinstance(p.default, plain) else None]
        for p in inspect.signature(function).parameters.values()
    ]


def interface():
    """Each public name's parameters, each public method's, and each command's flags."""
    from torch_hosst.cli.main import _parser

    found = {}
    for module in (importlib.import_module("torch_hosst" + name) for name in MODULES):
        for name in module.__all__:
            if not callable(item := getattr(module, name)):
                continue
            found[f"{module.__name__}.{name}"] = parameters(item)
            for base in getattr(item, "__mro__", ()):
                for key, member in vars(base).items():
                    if base.__module__.startswith("torch_hosst") and key[0] != "_":
                        listed = parameters(member) if inspect.isfunction(member) else []
                        found.setdefault(f"{module.__name__}.{name}.{key}", listed)
    for name, command in _parser()._subparsers._group_actions[0].choices.items():
        found |= {f"{name} {flag}": [] for flag in command._option_string_actions}
    return found


def main():
    from torch_hosst.cli import main as command

    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    made = layers()
    made["fsstn"].window.sigma_logit.data -= 0.5
    steps = [
        torch_hosst.STFTBank(2, n_fft=64),
        torch_hosst.ModulationOperators(2),
        torch_hosst.SynchroSqueeze(torch.arange(33) / 64),
    ]
    torch.save((made, steps, torch_hosst.FSSTLoss(n_ffts=[64])), "layers.pt")
    torch.save(made["fsstn"].state_dict(), "state_dict.pt")
    torch.save({name: layer(X).detach() for name, layer in made.items()}, "outputs.pt")
    program = torch.export.export(made["features"], (X,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(program, "features.pt2")

    np.savez("x.npz", x=X.numpy(), fs=100)
    command(["transform", "x.npz", "--n-fft=64", "--hop=16", "--out=out"])
    Path("out/x.npz").rename("transform.npz")
    from torch_hosst.training.cli import Command

    flags = [
        "--config=config.yaml",
        "--trainer.logger=false",
        "--trainer.enable_checkpointing=false",
        "--trainer.default_root_dir=runs",
    ]
    run = Command(["fit", *flags])
    run.trainer.save_checkpoint("model.ckpt")
    torch.save(run.model.eval()(X[None]).detach(), "model_output.pt")


if __name__ == "__main__":
    main()
