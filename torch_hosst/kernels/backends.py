"""Which back end runs, and what happens when it cannot."""

import importlib
import importlib.util
import os
import warnings
from typing import Any

import torch

from torch_hosst.kernels import plain

BACKENDS = ("auto", "torch", "numba", "triton")

_PACKAGES = {"numba": "torch_hosst.kernels.cpu", "triton": "torch_hosst.kernels.gpu"}
_BY_DEVICE = {"cpu": "numba", "cuda": "triton"}
# Those that "auto" may take. One that fails is struck off for the rest of the process.
_usable = {name: importlib.util.find_spec(name) is not None for name in _PACKAGES}


def choose(backend: str, device: torch.device) -> str:
    """The back end for tensors on `device`. One asked for by name is never replaced."""
    native = _BY_DEVICE.get(device.type)
    if backend == "auto":
        return native if native is not None and _usable[native] else "torch"
    if backend in ("torch", native) or device.type == "meta":
        return backend
    if backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1":
        return backend
    needs = "CPU tensors" if backend == "numba" else "CUDA tensors, or TRITON_INTERPRET=1"
    raise RuntimeError(
        f"backend={backend!r} needs {needs}, got a tensor on {device}; use backend='auto'"
    )


def call(backend: str, function: str, *arguments: Any) -> Any:
    """Run `forward` or `backward` of the chosen back end."""
    name = choose(backend, arguments[0].device)
    if name != "torch":
        try:
            return getattr(importlib.import_module(_PACKAGES[name]), function)(*arguments)
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            if backend != "auto":
                raise RuntimeError(f"backend={name!r} cannot run: {error}") from error
            _usable[name] = False
            warnings.warn(
                f"the {name} kernels cannot run ({type(error).__name__}: {error}); "
                "going on in plain torch, which is slower",
                RuntimeWarning,
                stacklevel=2,
            )
    return getattr(plain, function)(*arguments)
