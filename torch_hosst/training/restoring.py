"""What a `Model` does with a checkpoint's weights and optimiser before Lightning loads them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from torch_hosst._migrations import rename_parameters
from torch_hosst.layers.transform import Transform, rewrap


def refuse_other_shapes(model: nn.Module, state: Mapping[str, Tensor]) -> None:
    saved, current = (
        {key: value for key, value in each.items() if not key.startswith("scaling.")}
        for each in (state, model.state_dict())
    )
    for each in (saved, current):  # Keys load with or without augmentations round the front end.
        rewrap(each, "front_end.")
    for name, layer in model.named_modules():
        if isinstance(layer, Transform):
            prefix = re.sub(r"^front_end(\.transform)*", "front_end", name) + "."
            rename_parameters(saved, prefix, layer)
    for key in sorted({*saved, *current}):
        shapes = [tuple(each[key].shape) if key in each else "absent" for each in (saved, current)]
        if shapes[0] != shapes[1] and shapes != [(), (1,)]:
            raise ValueError(
                f"the model's settings do not fit this checkpoint: {key} is {shapes[0]} there "
                f"and {shapes[1]} here; leave out the flag that changes it, and give again any "
                "module of your own"
            )


def keep_rates(checkpoint: Mapping[str, Any], rates: Sequence[float]) -> None:
    """The optimiser's state would bring back the learning rates that the run began with."""
    states, schedules = (checkpoint.get(key, []) for key in ("optimizer_states", "lr_schedulers"))
    for state, schedule in zip(states, schedules, strict=False):
        for group, rate in zip(state["param_groups"], rates, strict=True):
            if group["initial_lr"] != rate:
                group["lr"] *= rate / group["initial_lr"] if group["initial_lr"] else 0
                group["initial_lr"] = rate
        schedule["base_lrs"] = list(rates)


def give_logits_an_axis(checkpoint: Mapping[str, Any], groups: Sequence[Mapping[str, Any]]) -> None:
    """Up to 0.3.0 they had none, and so neither had the optimiser's averages for them."""
    parameters = [each for group in groups for each in group["params"]]
    for stored in checkpoint.get("optimizer_states", []):
        for index, averages in stored["state"].items():
            if index < len(parameters) and parameters[index].shape == (1,):
                averages |= {k: v.reshape(1) for k, v in averages.items() if k != "step"}
