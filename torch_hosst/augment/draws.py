"""The randomness that all augmentations share."""

import math
import weakref
from multiprocessing.context import get_spawning_popen
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import get_worker_info

from torch_hosst import _checks
from torch_hosst.augment.labels import Draw

Range = tuple[float, float]
Learnable = tuple[float, float] | nn.Parameter

_reseeded: set[int] = set()  # generators, in this DataLoader worker


def _restored(state: bytes, device: torch.device) -> torch.Generator:
    values = torch.frombuffer(bytearray(state), dtype=torch.uint8)
    return torch.Generator(device).set_state(values)


class _ByValue:
    """Unpickles as the generator. torch's own way sends a spawned worker the state in shared
    memory, which is freed too soon."""

    def __init__(self, generator: torch.Generator) -> None:
        self.generator = generator

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.generator.get_state().numpy().tobytes(), self.generator.device)


# One for each generator, so that modules which share it still do in the worker.
_in_transit = weakref.WeakValueDictionary[int, _ByValue]()


def is_learnt(bounds: Any) -> bool:
    return isinstance(bounds, nn.Parameter) or getattr(bounds, "requires_grad", False)


def checked_range(name: str, bounds: Any, positive: bool = False) -> Any:
    """Two numbers, or the tensor itself if it is to be learnt."""
    if isinstance(bounds, tuple | list) and any(map(is_learnt, bounds)):
        raise TypeError(f"to learn {name}, give both of its ends as one nn.Parameter")
    try:
        low, high = map(float, bounds.detach() if isinstance(bounds, Tensor) else bounds)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (low, high), got {bounds!r}") from None
    if not (math.isfinite(low) and math.isfinite(high) and low <= high) or (positive and low <= 0):
        kind = "positive" if positive else "finite"
        raise ValueError(f"{name} must be {kind}, with low <= high, got {bounds!r}")
    return bounds if is_learnt(bounds) else (low, high)


def fixed_range(name: str, bounds: Range, positive: bool = False) -> Range:
    if is_learnt(bounds):
        raise TypeError(f"this module has no gradient by its {name}, so that cannot be learnt")
    return checked_range(name, bounds, positive)


def spread(bounds: Any, draws: Tensor, *, log: bool = False) -> Tensor:
    """Uniform draws over a range, or over its logarithm."""
    low, high = bounds.to(draws.device).to(draws.dtype) if isinstance(bounds, Tensor) else bounds
    if log and isinstance(bounds, Tensor):  # A step may have taken an end past zero.
        low, high = low.clamp(min=1e-3), high.clamp(min=1e-3)
    return low * (high / low) ** draws if log else low + (high - low) * draws


def item_shape(signals: torch.Size, lengths: Tensor | None) -> torch.Size:
    """The axes along which draws differ: those of the lengths, or else the first alone."""
    return signals[: 1 if lengths is None else torch.as_tensor(lengths).ndim]


class Random(nn.Module):
    """A module that acts on each item with probability `p`.

    Attributes:
        moves: it changes times or frequencies, so labels of those must follow.
    """

    moves = False

    def __init__(self, p: float, generator: torch.Generator | None) -> None:
        super().__init__()
        self.p, self.generator = _checks.between("p", p, 0, 1), generator

    def draw(self, x: Tensor, lengths: Tensor | None = None) -> Draw:
        """What a call on this batch would draw. In `eval()` that is no change."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self.generator is not None and get_spawning_popen() is not None:
            sent = _in_transit.setdefault(id(self.generator), _ByValue(self.generator))
            state["generator"] = sent
            if "arguments" in state:
                state["arguments"] = state["arguments"] | {"generator": sent}
        return state

    def draws(self, *shape: int, device: torch.device | str = "cpu") -> Tensor:
        """Uniform in [0, 1). They are made on `device`, unless the generator lives elsewhere."""
        generator = self.generator
        if generator is None:
            return torch.rand(shape, device=device)
        if torch._C._current_graph_task_id() != -1:
            raise RuntimeError(
                "activation checkpointing would draw anew from this generator, and so give a wrong "
                "gradient; make the draw outside and pass it as draw=, or leave out generator"
            )
        if (worker := get_worker_info()) and id(generator) not in _reseeded:
            # Every worker of every epoch starts with a copy of the same state.
            _reseeded.add(id(generator))
            seed = torch.randint(2**62, (), generator=generator, device=generator.device)
            generator.manual_seed(int(seed) ^ worker.seed)
        return torch.rand(shape, generator=generator, device=generator.device).to(device)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * float(self.draws())

    def index(self, count: int) -> int:
        return int(self.uniform() * count)

    def acts(self) -> bool:
        return self.training and self.uniform() < self.p
