"""What stored data from earlier releases needs in order to give the results that it gave.

Up to 0.3.0 the layers had other defaults, and stored data does not always name every option.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

import torch
from torch import nn

CHECKPOINT_VERSION = 1
VERSION_KEY = "torch_hosst_format_version"

_P = ParamSpec("_P")
_TRANSFORM = {"estimator": "pointwise", "gradient": "exact", "pad_mode": "constant"}
_FEATURES = _TRANSFORM | {"gradient": "stable"}
_SPECTROGRAM = {"estimator": "pointwise", "gradient": "stable", "n_fft": 400}
_OLD_DEFAULTS: dict[str, dict[str, Any]] = {
    "FSSTN": _TRANSFORM | {"n_fft": 512},
    "TSSTN": _TRANSFORM | {"n_fft": 512},
    "WSSTN": _TRANSFORM,
    "FSSTFeatures": _FEATURES | {"n_fft": 512, "floor": 1e-8},
    "WSSTFeatures": _FEATURES,
    "FSSTSpectrogram": _SPECTROGRAM,
    "MelFSST": _SPECTROGRAM,
    "STFTBank": {"n_fft": 512, "pad_mode": "constant"},
    "ReassignedSpectrogram": {"n_fft": 512, "pad_mode": "constant"},
    "ModulationOperators": {"estimator": "pointwise", "gradient": "exact"},
}


def keeps_arguments(init: Callable[_P, None]) -> Callable[_P, None]:
    """Have a constructor keep what it was given, for checkpoints and for `rebuild_old_layers`."""
    names = list(inspect.signature(init).parameters)[1:]

    @functools.wraps(init)
    def keeping(*args: _P.args, **kwargs: _P.kwargs) -> None:
        vars(args[0])["arguments"] = dict(zip(names, args[1:], strict=False)) | kwargs
        init(*args, **kwargs)

    return keeping


def rename_parameters(state: dict[str, Any], prefix: str, layer: nn.Module) -> None:
    """Up to 0.3.0 they belonged to the layer itself, and not to its analyser or its head."""
    for name, _ in layer.named_parameters():
        for old in ("window.sigma_logit", "filters.cycles_logit", "gains"):
            if name.endswith(f".{old}") and prefix + old in state:
                state[prefix + name] = state.pop(prefix + old)


def old_settings(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a saved transform. Today's files name all of these."""
    return {name: saved.get(name, _TRANSFORM[name]) for name in ("estimator", "pad_mode")}


def old_arguments(layer: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that build the layer of this name as 0.3.0 built it from the `given` ones."""
    old = _OLD_DEFAULTS[layer]
    found = {**given, **{name: value for name, value in old.items() if given.get(name) is None}}
    if layer.endswith("Features"):
        found["keep_offset"] = True
    is_adaptive = isinstance(found.get("sigma"), str | list | tuple)
    if found.get("estimator") == "pooled" and "gradient" in found and not is_adaptive:
        found["gradient"] = "exact"  # The pooled estimator ignored gradient="stable".
    return found


def rebuild_old_layers(module: nn.Module) -> None:
    """Replace each of our layers inside `module` by the one that 0.3.0 would have built."""
    for name, child in list(module.named_children()):
        kind = type(child)
        if not (kind.__module__.startswith("torch_hosst.") and kind.__name__ in _OLD_DEFAULTS):
            rebuild_old_layers(child)
            continue
        rebuilt = kind(**old_arguments(kind.__name__, vars(child)["arguments"]))
        for like in [*child.buffers(), *child.parameters()][-1:]:
            is_double = any(getattr(each, "is_double", False) for each in child.modules())
            rebuilt.to(like.device, torch.float64 if is_double else like.dtype)
        for new, old in zip(rebuilt.parameters(), child.parameters(), strict=True):
            new.requires_grad_(old.requires_grad)
        setattr(module, name, rebuilt.train(child.training))
