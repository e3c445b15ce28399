"""Old names of modules, which programs and pickled layers still use."""

import importlib
import pkgutil
import sys


def alias(old: str, new: str) -> None:
    """Make the package `new`, and each of its modules, answer to the name `old` too."""
    package = importlib.import_module(new)
    for module in pkgutil.iter_modules(package.__path__):
        sys.modules[f"{old}.{module.name}"] = importlib.import_module(f"{new}.{module.name}")
    sys.modules[old] = package
