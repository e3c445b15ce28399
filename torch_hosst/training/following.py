"""Targets that follow a model's augmentations, wherever those stand in it."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.augment.compose import is_ours
from torch_hosst.augment.foreign import movers_in
from torch_hosst.augment.labels import Draw

TargetKind = Literal["frequency", "time", "invariant"]


def checked_kinds(given: Any, task: str, outputs: int) -> list[str] | None:
    """One for each output; None if they are not known."""
    if given is None:
        return None if task == "regression" else ["invariant"] * outputs
    kinds = [given] * outputs if isinstance(given, str) else list(given)
    for kind in kinds:
        _checks.one_of("target_kind", kind, get_args(TargetKind))
    if len(kinds) != outputs:
        raise ValueError(f"target_kind must be one kind, or one for each of {outputs} outputs")
    if task != "regression" and set(kinds) != {"invariant"}:
        raise ValueError(
            "a class cannot be a frequency or a time, so target_kind is for regression"
        )
    return kinds


def refuse_untracked(module: nn.Module, can_tell: bool = True) -> None:
    """Only one of our augmentations, or a `Compose` of them, tells how far it moves things."""
    if not (can_tell and is_ours(module)) and (movers := movers_in(module)):
        raise ValueError(
            f"the targets cannot follow {movers[0]} where it stands; put it under the model's "
            "augmentations, or into an augment.Compose with the front end"
        )


def drawn(module: Any, x: Tensor, lengths: Tensor | None) -> Draw | None:
    """What the module is to do to this batch, if it may move times or frequencies."""
    refuse_untracked(module)
    return module.draw(x, lengths) if movers_in(module) else None


def moved(target: Tensor, kinds: Sequence[str], draw: Draw) -> Tensor:
    """`(batch, outputs)` or `(batch, outputs, frames)`, after the augmentation."""
    if not draw or set(kinds) == {"invariant"}:
        return target
    rules = {"frequency": draw.frequencies, "time": draw.times, "invariant": Tensor.float}
    columns = target.reshape(len(target), len(kinds), -1).unbind(1)
    found = [rules[kind](column) for kind, column in zip(kinds, columns, strict=True)]
    return torch.stack(found, 1).view(target.shape).detach()
