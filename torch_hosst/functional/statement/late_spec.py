"""The spec of a layer that learns its framing only from its input."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.statement.planes import Spec

SpecFields = Callable[..., dict[str, Any]]


def spec_for(fields: SpecFields, framing: Framing, *settings: Any) -> Spec:
    """The one with `fields(framing, *settings)`. Settings are plain values, or tuples of them."""
    sizes = framing.n_fft, 1, framing.sample_rate, framing.onesided
    if torch.jit.is_tracing():  # It gives sizes as tensors.
        sizes, settings = tree_map_only(Tensor, Tensor.item, (sizes, settings))
    if not torch.compiler.is_dynamo_compiling():
        return _kept_spec(fields, sizes, settings)
    sizes, settings = _fixed((sizes, settings))
    framing, key = Framing(*sizes), _key(fields, sizes, settings)
    return _KeyedSpec(framing, **fields(framing, *settings), key=key)


@functools.lru_cache(maxsize=256)
def _kept_spec(fields: SpecFields, sizes: tuple[Any, ...], settings: tuple[Any, ...]) -> Spec:
    return Spec(Framing(*sizes), **fields(Framing(*sizes), *settings))


def _fixed(value: Any) -> Any:
    """Have the compiler specialise on these numbers, of which it may have made symbols."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar

    if isinstance(value, tuple):
        return tuple([_fixed(each) for each in value])
    return value if isinstance(value, str) else guard_scalar(value)


def _key(fields: SpecFields, sizes: tuple[Any, ...], settings: tuple[Any, ...]) -> str:
    return _kept_spec(fields, sizes, settings).key


# This is `torch.compiler.assume_constant_result`, which would add a second to every import.
_key._dynamo_marked_constant = True  # type: ignore[attr-defined]


@dataclasses.dataclass(frozen=True)
class _KeyedSpec(Spec):
    """It is given its key, since `torch.compile` cannot trace the writing of JSON."""

    def __post_init__(self) -> None:
        pass
