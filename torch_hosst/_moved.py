"""The names that released versions had, which programs and pickled layers still use."""

import importlib
import operator
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

from torch_hosst.functional import coefficient, context, planes

# The first entry that matches applies, to a module and to all below it.
_MODULES = {
    "cli.separate": "cli.tracks",
    "cli.steady": "cli.drift",
    "cli.survey": "modes.survey",
    "features.features": "features.fourier",
    "functional.site": "functional.context",
    "io.cells": "io.text.cells",
    "io.header": "io.text.header",
    "io.records": "io.text.rows",
    "kernels.pool": "kernels.threads",
    "kernels.record": "kernels.trace",
    "learning.features": "features.fourier",
    "learning": "features",
    "paper": "cli.paper",
    "separation.item": "modes.fit.find",
    "separation.loops": "modes.fit.waves",
    "separation.separate": "modes.separate",
    "separation.tracks": "modes.fit.tracking",
    "separation": "modes.fit",
}
# What someone who has added a plane or an estimator may have used.
_NAMES = {
    context: {"Site": "BinContext", "Numbers": "RuntimeParameters"},
    coefficient: {"Recipe": "KernelKey"},
    context.BinContext: {"numbers": "parameters"},
    coefficient.Coefficient: {"site": "context", "recipe": "key"},
    planes.Spec: {"recipe": "kernel_key", "numbers": "parameters"},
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
    for owner, names in _NAMES.items():
        for old, new in names.items():
            read = operator.attrgetter(new)
            setattr(owner, old, property(read) if isinstance(owner, type) else read(owner))
