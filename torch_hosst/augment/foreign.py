"""The modules of other libraries in a chain, which know nothing of its lengths and its draws.

So each item goes through them alone, without its padding. They draw from a seed, and in `eval()`
they draw nothing.
"""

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
_HEEDLESS = re.compile(r"\w+Masking|SpecAugment|SpeedPerturbation")  # of eval(), in torchaudio
_IDLE = -1  # the seed of a draw in eval()


def may_draw(module: nn.Module) -> bool:
    return isinstance(module, Random) or not type(module).__module__.startswith("torch_hosst.")


def movers_in(module: nn.Module) -> list[str]:
    """The classes of its parts that change times or frequencies, as far as that is known."""
    return [
        type(part).__name__
        for part in module.modules()
        if (part.moves if isinstance(part, Random) else _MOVERS.fullmatch(type(part).__name__))
    ]


def _library(module: nn.Module) -> str:
    return type(module).__module__.partition(".")[0]


def _is_heedless(module: nn.Module) -> bool:
    return _library(module) == "torchaudio" and bool(_HEEDLESS.fullmatch(type(module).__name__))


def foreign_draw(module: nn.Module) -> Draw:
    if not may_draw(module):
        return Draw()
    seed = torch.randint(2**32, (), device="cpu") if module.training else _IDLE
    draw = Draw(seed=torch.as_tensor(seed, device="cpu"))
    # torchaudio's fixed changes of speed and pitch act in eval() too.
    fixed = [m for m in module.modules() if _library(m) == "torchaudio" and not _is_heedless(m)]
    if any(map(movers_in, [module] if module.training else fixed)):
        draw[UNTRACKED] = torch.tensor(True, device="cpu")
    return draw


@contextlib.contextmanager
def _in_mode(module: nn.Module, training: bool) -> Iterator[None]:
    """As it was when it drew. Running statistics are no part of a draw."""
    modes = {part: part.training for part in module.modules() if not _uses_the_batch(part)}
    try:
        for part in modes:
            part.training = training
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def _uses_the_batch(module: nn.Module) -> bool:
    return isinstance(module, nn.modules.batchnorm._BatchNorm)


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


def _called(module: nn.Module, x: Tensor, given: dict[str, Any]) -> Any:
    if _library(module) != "torch_audiomentations":
        return module(x, **given)
    # These need an axis of channels, and may return a dict.
    out = module(x[:, None] if x.ndim == 2 else x)
    out = out["samples"] if isinstance(out, Mapping) else out
    return out.squeeze(1) if x.ndim == 2 else out


def _each_alone(module: nn.Module, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Items of one length go together."""
    if any(type(m).__name__ == "Mix" and m.training for m in module.modules()):
        raise ValueError("Mix needs a whole batch, whose items differ in length; cut them alike")
    items, counts, outs = (
        x.flatten(0, lengths.ndim - 1),
        lengths.flatten().tolist(),
        dict[int, Tensor](),
    )
    for length in sorted(set(counts) - {0}):
        some = [k for k, count in enumerate(counts) if count == length]
        out = _called(module, items[some][..., :length], {})
        outs |= dict(zip(some, out[0] if isinstance(out, tuple) else out, strict=True))
    like = next(iter(outs.values()))
    found = [outs.get(k, like[..., :0]) for k in range(len(counts))]
    sizes = [each.shape[-1] for each in found]
    size = x.shape[-1] if sizes == counts else max(sizes)
    padded = torch.stack([nn.functional.pad(v, (0, size - v.shape[-1])) for v in found])
    return torch.unflatten(padded, 0, lengths.shape), lengths.new_tensor(sizes).view(lengths.shape)


def foreign_call(
    module: nn.Module,
    x: Tensor,
    lengths: Tensor | None,
    name: str | None,
    draw: Mapping[str, Tensor] | None,
) -> Any:
    """Its output, perhaps with new lengths. `name` is its argument for those, if it has one."""
    if draw:
        seed = int(draw["seed"])
        with _in_mode(module, seed != _IDLE), _seeded(max(seed, 0), x.device):
            return foreign_call(module, x, lengths, name, None)
    if not module.training and _is_heedless(module):
        return x
    parts = list(module.modules())
    # torch's own layers keep each sample in its place.
    is_local = all(_library(each) == "torch" for each in parts) or any(map(_uses_the_batch, parts))
    if name or lengths is None or not lengths.ndim or is_local or not may_draw(module):
        return _called(module, x, {name: lengths} if name else {})
    is_padded = bool((lengths < x.shape[-1]).any() and lengths.any())
    return _each_alone(module, x, lengths) if is_padded else _called(module, x, {})
