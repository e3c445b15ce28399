"""A chain of modules that carries each item's length along."""

import inspect
import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst.augment.draws import Random
from torch_hosst.functional import Modulation, PooledModulation
from torch_hosst.functional.lengths import mask_padding

_LENGTHS = re.compile(r"len|length|(\w+_)?(lens|lengths)")


class Compose(nn.Sequential):
    """Waveform augmentations, a front end and masks in a row: `(x, lengths)` to `(out, lengths)`.

    The lengths count samples, or frames once a front end has run, and what lies beyond them is
    zero. They stay None if none are given and no module makes any.

    A module is given the lengths if it has an argument named so, such as `lengths` or `x_lens`, or
    a second argument with no default. It may return new ones beside its output. If it
    changes the last axis without saying, they follow its `frame_lengths`, the frames of a
    torchaudio spectrogram, or else the change in proportion. Plain modules such as torchaudio's
    masks run in `eval()` too.

    Args:
        *chain: the modules, in order.
        modules: the same as a list, for a config.

    Example:
        >>> from torch_hosst import presets
        >>> pipeline = Compose(presets.speech(16000), nn.Dropout(0.1))
        >>> out, frames = pipeline(torch.randn(2, 16000), torch.tensor([16000, 8000]))
        >>> out.shape, frames.tolist()
        (torch.Size([2, 4, 64, 101]), [101, 51])
    """

    def __init__(self, *chain: Any, modules: Sequence[nn.Module] = ()) -> None:
        super().__init__(*chain, *modules)

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        if lengths is not None:
            lengths = torch.as_tensor(lengths)
            if lengths.is_floating_point() and bool((lengths % 1 != 0).any()):
                raise ValueError("lengths must count samples, and not be shares of the longest")
            lengths = lengths.long()
        for module in self:
            x, lengths = carried(module, x, lengths)
        return x, lengths


def lengths_name(module: nn.Module) -> str | None:
    forward = getattr(module, "_orig_mod", module).forward  # through torch.compile
    others = [
        p for p in inspect.signature(forward).parameters.values() if "VAR" not in p.kind.name
    ][1:]
    if named := [each.name for each in others if _LENGTHS.fullmatch(each.name)]:
        return named[0]
    if not others or others[0].default is not others[0].empty:
        return None
    if others[0].name in ("sample_rate", "sampling_rate", "sr", "fs"):
        raise TypeError(
            f"{type(module).__name__} needs {others[0].name} in each call, and Compose has only "
            "lengths to give; wrap it in a module that passes the rate"
        )
    return others[0].name


def carried(module: nn.Module, x: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """One step of `Compose`."""
    name = lengths_name(module)
    return followed(module, x, module(x, **{name: lengths} if name else {}), lengths)


def followed(
    module: nn.Module, x: Tensor, out: Any, lengths: Tensor | None
) -> tuple[Any, Tensor | None]:
    """A module's output for `x`, with zeros for padding, and the output's lengths."""
    frame_lengths = getattr(module, "frame_lengths", None)
    if hasattr(out, "_fields") and frame_lengths:  # such as a `PitchTrack`
        return out, None if lengths is None else frame_lengths(lengths)
    if isinstance(out, Modulation | PooledModulation):
        return out, lengths
    if isinstance(out, tuple):
        out, lengths = out
        if lengths is not None:  # torchaudio's `Speed` gives fractions.
            lengths = lengths.ceil().long()
    elif lengths is not None:
        lengths = _new_lengths(module, lengths.long(), x.shape[-1], out.shape[-1])
        if hasattr(module, "frame_lengths"):
            return out, lengths
    return mask_padding(out, lengths), lengths


def _new_lengths(module: Any, lengths: Tensor, before: int, after: int) -> Tensor:
    if hasattr(module, "frame_lengths"):
        return module.frame_lengths(lengths)
    if after == before:
        return lengths
    for part in module.modules():
        if all(hasattr(part, name) for name in ("n_fft", "hop_length", "center", "pad")):
            margin = part.pad + part.n_fft // 2 * part.center
            return (1 + (lengths + 2 * margin - part.n_fft) // part.hop_length).clamp(0, after)
    return (lengths * after + before - 1) // before


def bare_layer(front_end: Any) -> Any:
    """Without the augmentations, which do nothing in `eval()`."""
    if isinstance(front_end, Compose):
        parts = [m for m in front_end if hasattr(m, "layer") or not isinstance(m, Random)]
        return bare_layer(parts[0]) if len(parts) == 1 else front_end
    return front_end.layer if isinstance(front_end, Random) else front_end
