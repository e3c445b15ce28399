"""The modules of other libraries in a chain: calling them, and repeating what they draw."""

import contextlib
import random
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hosst.augment.draws import Random
from torch_hosst.augment.labels import UNTRACKED, Draw

# The names, in torchaudio and torch-audiomentations, of what moves times or frequencies.
_MOVERS = re.compile(r"Speed\w*|\w*Shift|TimeStretch|TimeInversion|RandomCrop|SpliceOut")


def may_draw(module: nn.Module) -> bool:
    return isinstance(module, Random) or not type(module).__module__.startswith("torch_hosst.")


def movers_in(module: nn.Module) -> list[str]:
    """The classes of its parts that change times or frequencies, as far as that is known."""
    return [
        type(part).__name__
        for part in module.modules()
        if (part.moves if isinstance(part, Random) else _MOVERS.fullmatch(type(part).__name__))
    ]


def foreign_draw(module: nn.Module) -> Draw:
    if not may_draw(module):
        return Draw()
    draw = Draw(seed=torch.randint(2**32, (), device="cpu"))
    if module.training and movers_in(module):
        draw[UNTRACKED] = torch.tensor(True, device="cpu")
    return draw


@contextlib.contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """torch's, Python's and NumPy's global generators, which are then put back as they were."""
    python, numpy = random.getstate(), np.random.get_state()
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng([]))
        stack.callback(random.setstate, python)
        stack.callback(np.random.set_state, numpy)
        if device.type not in ("cpu", "meta"):
            kind = torch.get_device_module(device)
            stack.callback(kind.set_rng_state, kind.get_rng_state(device), device)
            kind.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        torch.default_generator.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)
        yield


def foreign_call(
    module: nn.Module, x: Tensor, given: dict[str, Any], draw: Mapping[str, Tensor] | None
) -> Any:
    if draw:
        with _seeded(int(draw["seed"]), x.device):
            return foreign_call(module, x, given, None)
    if not type(module).__module__.startswith("torch_audiomentations."):
        return module(x, **given)
    # These need an axis of channels, and may return a dict.
    out = module(x[:, None] if x.ndim == 2 else x)
    out = out["samples"] if isinstance(out, Mapping) else out
    return out.squeeze(1) if x.ndim == 2 else out
