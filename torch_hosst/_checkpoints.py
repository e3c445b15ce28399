"""A checkpoint runs no code of its own choosing.

Its settings name classes and functions, which the parser of configs imports and calls. So every
text among them is checked first, wherever it stands.
"""

import importlib
import inspect
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.cloud_io import _load
from torch import nn

_PRESETS = "torch_hosst.presets"
_WITH_LAYERS = {
    *("torch_hosst", "torch_hosst.augment", "torch_hosst.training"),
    *("torch.nn", "torchaudio.transforms"),
}
# Not all of torch: `window_fn=torch.save` would be called, with arguments that the file chose.
_HARMLESS = re.compile(
    r"[\w -]*"  # a word, which is no path to import
    r"|[-+\d.e]+"
    r"|torch\.(_VariableFunctionsClass\.)?[a-z]+_window"
    r"|torch\.signal\.windows\.[a-z_]+"
    r"|torch\.Generator"
    r"|lightning\.pytorch\.cli\.instantiate_module"
)
# Lightning reads a model's settings under each of these keys.
_SETTINGS = "hyper_parameters", "hparams", "module_arguments"


def texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from texts_in(list(value.values()))
    elif isinstance(value, list | tuple | set):
        for each in value:
            yield from texts_in(each)


def is_harmless(text: str) -> bool:
    module, _, name = text.rpartition(".")
    if module == _PRESETS:
        return name in importlib.import_module(module).__all__
    if module in _WITH_LAYERS:
        found = getattr(importlib.import_module(module), name, None)
        return inspect.isclass(found) and issubclass(found, nn.Module)
    return bool(_HARMLESS.fullmatch(text))


def refuse_foreign_names(settings: Any, trusted: Collection[str] = ()) -> None:
    """Allow our layers, torch's layers and windows, and the texts that the user has given too."""
    for text in texts_in(settings):
        if text not in trusted and not is_harmless(text):
            raise ValueError(
                f"the checkpoint's settings name {text!r}, which would be imported and could run "
                "any code. If you trust it, name it in your own config too, or pass that argument "
                "to load_from_checkpoint"
            )


class CheckedModule(lightning.LightningModule):
    """A Lightning module whose checkpoints are checked before anything is built from them.

    Attributes:
        plain_settings: the arguments that are never imported, such as paths.
    """

    plain_settings: Collection[str] = ()

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        """Lightning's, but nothing is unpickled unless `weights_only` is False."""
        weights_only = weights_only is not False
        start = checkpoint_path.tell() if hasattr(checkpoint_path, "tell") else None
        checkpoint = _load(checkpoint_path, torch.device("meta"), weights_only)
        if start is not None:
            checkpoint_path.seek(start)
        for key in _SETTINGS:
            skipped = {*kwargs, *cls.plain_settings}
            used = [value for name, value in checkpoint.get(key, {}).items() if name not in skipped]
            refuse_foreign_names(used, [f"{cls.__module__}.{cls.__qualname__}"])
        arguments = checkpoint_path, map_location, hparams_file, strict, weights_only
        return super().load_from_checkpoint(*arguments, **kwargs)
