"""Our layers and data modules, as a config would give them. A checkpoint stores them so."""

import inspect
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hosst._checkpoints import is_harmless
from torch_hosst.augment.compose import Compose

_NAMESPACES = {"augment": "torch_hosst.augment", "layers": "torch_hosst"}
_PATHS = ("table", "root")


class ForeignError(TypeError):
    """It cannot be built again from plain values."""


def _of_instance(value: Any) -> dict[str, Any]:
    kind, arguments = type(value), vars(value).get("arguments")
    if not kind.__module__.startswith("torch_hosst.") or (
        arguments is None and kind is not Compose
    ):
        raise ForeignError
    if kind is Compose:
        arguments = {"modules": list(value)}
    else:  # The defaults too, which a later release may change.
        parameters = inspect.signature(kind).parameters.values()
        arguments = {p.name: p.default for p in parameters if p.default is not p.empty} | arguments
        # Loading an old checkpoint may have replaced a layer inside this one.
        inner = [name for name, each in arguments.items() if isinstance(each, nn.Module)]
        arguments |= {name: getattr(value, name) for name in inner}
    arguments |= {name: os.path.abspath(arguments[name]) for name in _PATHS if arguments.get(name)}
    module = _NAMESPACES.get(kind.__module__.split(".")[1], "torch_hosst.training")
    return {"class_path": f"{module}.{kind.__name__}", "init_args": described(arguments)}


def described(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray | Tensor) and not isinstance(value, nn.Parameter):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, torch.Generator):
        return None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: described(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [described(each) for each in value]
    if inspect.isroutine(value) and is_harmless(name := f"{value.__module__}.{value.__name__}"):
        return name
    if inspect.isroutine(value) or not hasattr(value, "__dict__"):
        raise ForeignError
    return _of_instance(value)


def describable(values: Mapping[str, Any]) -> dict[str, Any]:
    """The descriptions of those that have one."""
    found = {}
    for name, value in values.items():
        try:
            found[name] = described(value)
        except ForeignError:
            continue
    return found
