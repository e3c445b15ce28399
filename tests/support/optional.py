"""Packages that are imported at first use, so that a file's CUDA tests run without them."""

import importlib


class _AtFirstUse:
    def __init__(self, package):
        self._package = package

    def __getattr__(self, name):
        if name.startswith(("_", "pytest")):  # Collection looks into every object of a module.
            raise AttributeError(name)
        return getattr(importlib.import_module(self._package), name)


librosa, soundfile = _AtFirstUse("librosa"), _AtFirstUse("soundfile")
