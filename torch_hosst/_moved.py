"""The names that released versions had, which programs and pickled layers still use."""

import importlib
import operator
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from torch_hosst import functional
from torch_hosst.functional.banks import windows
from torch_hosst.functional.statement import coefficient, context, planes
from torch_hosst.layers.analysis import Analysis
from torch_hosst.layers.stream import Stream
from torch_hosst.pitch import network, rows
from torch_hosst.pitch.tracker import Pitch

# These lay side by side in `functional`.
_FOLDERS = {
    "banks": "framing octaves wavelets windows",
    "estimators": "hankel operators pointwise pooled",
    "filters": "drift prediction trend",
    "scatter": "grids reassign squeeze",
    "statement": "coefficient context pairs planes",
}
_FUNCTIONAL = {name: f"{folder}.{name}" for folder, own in _FOLDERS.items() for name in own.split()}
_FUNCTIONAL |= {"bank": "banks.fourier", "site": "statement.context"}
# The first entry that matches applies, to a module and to all below it.
_MODULES = {
    "cli.separate": "cli.tracks",
    "cli.steady": "cli.drift",
    "cli.survey": "survey.window",
    "features.features": "features.fourier",
    "io.cells": "io.text.cells",
    "io.header": "io.text.header",
    "io.records": "io.text.rows",
    "kernels.pool": "kernels.threads",
    "kernels.record": "kernels.trace",
    "learning.features": "features.fourier",
    "learning": "features",
    "modes.survey": "survey.window",
    "paper": "cli.paper",
    "separation.item": "modes.fit.find",
    "separation.loops": "modes.fit.waves",
    "separation.separate": "modes.separate",
    "separation.tracks": "modes.fit.tracking",
    "separation": "modes.fit",
    "modes.fit.found": "modes.fit.result",
    "modes.fit.leftovers": "modes.fit.residual",
    "training.pitch.surroundings": "training.pitch.degradations",
    "vocoder.sounds": "vocoder.batch",
    "vocoder.turns": "vocoder.phase_propagation",
}
# Classes that pickles name, and what someone who has added a plane or an estimator may have used.
_NAMES: dict[Any, dict[str, str]] = {
    windows: {"Sampled": "SampledWindow"},
    network: {"Network": "PitchNetwork"},
    rows: {"Rows": "PitchFeatures"},
    context: {"Site": "BinContext", "Numbers": "RuntimeParameters"},
    coefficient: {"Recipe": "KernelKey"},
    context.BinContext: {
        "numbers": "parameters",
        "own": "bin_index",
        "unit": "bins_per_radian",
        "split": "layout.moments",
    },
    coefficient.Coefficient: {"site": "context", "recipe": "key"},
    coefficient.Estimator: {"hermite": "follows_width"},
    coefficient.KernelKey: {
        "counts": "layout.counts",
        "gaussian": "layout.gaussian",
        "onesided": "layout.axis.has_twins",
    },
    planes.Spec: {
        "recipe": "kernel_key",
        "numbers": "parameters",
        "counts": "layout.counts",
        "bins": "axis.bins",
    },
}


def _from_padded(self: Analysis, padded: Any, variation: Any = None, *, bare: bool = False) -> Any:
    return self.output_of(padded, None, variation, is_padded=not bare)


def _planes(
    self: Analysis, padded: Any, spec: Any, variation: Any = None, *, bare: bool = False
) -> Any:
    return self.planes_of(padded, spec, None, variation, is_padded=not bare)


_ADDED: dict[Any, dict[str, Any]] = {
    Analysis: {"from_padded": _from_padded, "planes": _planes},
    Pitch: {"own_stream": lambda self: Stream(self)},
    context.BinContext: {"logarithmic": property(lambda self: not self.layout.axis.is_uniform)},
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        for old, new in _MODULES.items():
            if f"{name}.".startswith(f"torch_hosst.{old}."):
                return ModuleSpec(name, self, loader_state=name.replace(f".{old}", f".{new}", 1))
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)


def install() -> None:
    sys.meta_path.insert(0, _Finder())
    for old, new in _FUNCTIONAL.items():
        module = importlib.import_module(f"{functional.__name__}.{new}")
        sys.modules[f"{functional.__name__}.{old}"] = module
        vars(functional).setdefault(old, module)  # `reassign` stays the function.
    for owner, members in _ADDED.items():
        for name, member in members.items():
            setattr(owner, name, member)
    for owner, names in _NAMES.items():
        for old, new in names.items():
            read = operator.attrgetter(new)
            setattr(owner, old, property(read) if isinstance(owner, type) else read(owner))
