"""What a release offers: its names, their arguments, and the command's flags."""

import importlib
import inspect
import json
from pathlib import Path

import torch

MODULES = ["", ".functional", ".augment", ".metrics", ".signals", ".plot", ".io", ".training"]
MODULES += [".presets"]
X = torch.cos(0.9 * torch.arange(400.0) + 5e-4 * torch.arange(400.0) ** 2) * torch.hann_window(400)


def parameters(function):
    plain = (int, float, str, tuple, type(None))
    return [
        [p.name, p.kind.name, repr(p.default) if isinstance(p.default, plain) else None]
        for p in inspect.signature(function).parameters.values()
    ]


def is_documented(owner, name):
    """Whether the manual calls this member public: a field, or what the reference shows."""
    from tools.reference import _members

    fields = getattr(owner, "_fields", getattr(owner, "__dataclass_fields__", ()))
    return name in (*fields, *_members(owner))


def interface(documented=False):
    """Each public name's parameters, each of its methods', and each command's flags."""
    from torch_hosst.cli.main import _parser

    found = {}
    for module in (importlib.import_module("torch_hosst" + name) for name in MODULES):
        for name in module.__all__:
            if not callable(item := getattr(module, name)):
                continue
            found[f"{module.__name__}.{name}"] = parameters(item)
            for key in getattr(item, "__dataclass_fields__", ()):
                found[f"{module.__name__}.{name}.{key}"] = []
            for base in getattr(item, "__mro__", ()):
                for key, member in vars(base).items():
                    is_ours = base.__module__.startswith("torch_hosst") and key[0] != "_"
                    if is_ours and (not documented or is_documented(item, key)):
                        listed = parameters(member) if inspect.isfunction(member) else []
                        found.setdefault(f"{module.__name__}.{name}.{key}", listed)
    for name, command in _parser()._subparsers._group_actions[0].choices.items():
        found |= {f"{name} {flag}": [] for flag in command._option_string_actions}
    return found


def write_interface():
    found = interface(documented=True)
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in found.items())
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def export(layer, path):
    program = torch.export.export(layer, (X,))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    torch.export.save(program, path)


def train(x=X[None]):
    """From config.yaml, to a checkpoint and its output."""
    from torch_hosst.training.cli import Command

    flags = [
        "--config=config.yaml",
        "--trainer.logger=false",
        "--trainer.enable_checkpointing=false",
        "--trainer.default_root_dir=runs",
    ]
    run = Command(["fit", *flags])
    run.trainer.save_checkpoint("model.ckpt")
    torch.save(run.model.eval()(x).detach(), "model_output.pt")
