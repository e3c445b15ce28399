"""Counting what a call would ask of a GPU, where the host reads values to plan the work.

The call runs on the CPU. Its input is taken to be on a device, and so is all that comes from that.
"""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_hosst.kernels import backends

_READS = {"cpu", "item", "numpy", "tolist", "__bool__", "__float__", "__int__", "__index__"}
_SIZED_BY_VALUES = ("nonzero", "masked_select", "_unique", "unique")


@dataclasses.dataclass
class HostCounts:
    launches: int = 0
    copies: int = 0
    waits: int = 0
    storages: Any = dataclasses.field(default_factory=weakref.WeakSet, repr=False)

    def holds(self, values: Any) -> bool:
        return any(each.untyped_storage() in self.storages for each in _tensors(values))

    def hold(self, values: Any) -> None:
        self.storages.update(each.untyped_storage() for each in _tensors(values))


def _tensors(values: Any) -> list[Tensor]:
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


class _Operators(TorchDispatchMode):
    def __init__(self, counts: HostCounts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = op(*args, **(kwargs or {}))
        if self.counts.holds(args) and _tensors(out):
            self.counts.hold(out)
            self.counts.launches += not op.is_view and "empty" not in op.__name__
            self.counts.waits += op.__name__.startswith(_SIZED_BY_VALUES)
        return out


class _Transfers(TorchFunctionMode):
    """Code that means the host says "cpu", and code that means the input's device passes that."""

    def __init__(self, counts: HostCounts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        counts, name, kwargs = self.counts, getattr(f, "__name__", ""), kwargs or {}
        is_held, out = counts.holds(args[:1]), f(*args, **kwargs)
        if is_held and f == Tensor.is_cpu.__get__:
            return False
        if is_held and name in _READS:
            counts.waits += 1
            return torch.from_numpy(out.detach().numpy().copy()) if name == "cpu" else out
        is_sent = any(isinstance(each, torch.device) for each in (*args, *kwargs.values()))
        if not is_held and (is_sent or (name == "to" and counts.holds(args[1:]))):
            is_copy, out = name in ("to", "tensor", "as_tensor"), out.clone()
            counts.copies, counts.launches = (
                counts.copies + is_copy,
                counts.launches + (not is_copy),
            )
            counts.hold(out)
        return out


def with_values(call: Callable[[Tensor], object], x: Tensor) -> HostCounts:
    """Of a second call, without gradient."""
    counts = HostCounts()
    counts.hold(x)
    for _ in range(2):
        counts.launches = counts.copies = counts.waits = 0
        no_kernels = mock.patch.dict(backends._usable, numba=False)
        with no_kernels, torch.no_grad(), _Operators(counts), _Transfers(counts):
            call(x)
    return counts
