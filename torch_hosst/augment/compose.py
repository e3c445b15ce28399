"""A chain of modules that carries each item's length along."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst.augment.draws import Random
from torch_hosst.augment.foreign import foreign_call, foreign_draw, may_draw
from torch_hosst.augment.labels import Draw, part_of, prefixed
from torch_hosst.functional import Modulation
from torch_hosst.functional.lengths import mask_padding

_LENGTHS = re.compile(r"len|length|(\w+_)?(lens|lengths)")


class Compose(nn.Sequential):
    """Waveform augmentations, a front end and masks in a row: `(x, lengths)` to `(out, lengths)`.

    The lengths count samples, or frames once a front end has run, and what lies beyond them is
    zero. They stay None if none are given and no module makes any.

    A module is given the lengths if it has an argument named so, such as `lengths` or `x_lens`, or
    a second argument with no default. It may return new ones beside its output. Any other module
    sees each item alone, without its padding, unless it is made of torch's own layers or has a
    batch norm. In `eval()`, torchaudio's masks do nothing.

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

    def draw(self, x: Tensor, lengths: Tensor | None = None) -> Draw:
        """Each module's draw, under its place in the chain.

        A module of another library gets a `seed`. The chain is run as far as it takes to know the
        shapes, or the modes that will be moved.
        """
        modules: list[Any] = list(self)
        draw, lengths = Draw(), _checked_lengths(lengths)
        drawing = [k for k, module in enumerate(modules) if _draws(module)]
        listening = [k for k in drawing if any(map(_listens, modules[k].modules()))]
        for k, module in enumerate(modules[: max(drawing, default=-1) + 1]):
            drawn = module.draw(x, lengths) if is_ours(module) else foreign_draw(module)
            draw |= prefixed(k, drawn)
            is_plain = isinstance(module, Random) and not hasattr(module, "layer")
            if is_plain and k >= max(listening, default=0):
                # Only the shape of the lengths can matter further on.
                amounts = drawn.get("rate", drawn.get("speed"))
                if lengths is None and amounts is not None and not module.keep_length:
                    lengths = torch.full(amounts.shape, x.shape[-1], device="cpu")
            elif any(j > k and is_ours(modules[j]) for j in drawing):
                with torch.no_grad():
                    x, lengths = carried(module, x, lengths, drawn)
        return draw

    def forward(
        self,
        x: Tensor,
        lengths: Tensor | None = None,
        *,
        draw: Mapping[str, Tensor] | None = None,
        like: Tensor | None = None,
    ) -> tuple[Tensor, Tensor | None]:
        """The last module's output, and its lengths.

        Args:
            x: `(..., time)`.
            lengths: the valid samples of each item in a padded batch.
            draw: what `draw` gave, to do just that, in `eval()` too.
            like: a mixture that holds `x`. It goes through the chain too, and leads each step.
        """
        lengths, modules = _checked_lengths(lengths), list(self)
        if like is not None and draw is None:
            draw = self.draw(like, lengths)
        places = {str(k) for k, module in enumerate(modules) if _draws(module)}
        if draw is not None and {name.partition(".")[0] for name in draw} != places:
            raise ValueError(
                f"this draw is of another chain: it has {', '.join(draw) or 'nothing'}"
            )
        for k, module in enumerate(modules):
            part = None if draw is None else part_of(k, draw)
            given, (x, lengths) = lengths, carried(module, x, lengths, part, like)
            is_needed = like is not None and any(map(is_ours, modules[k + 1 :]))
            like = carried(module, like, given, part)[0] if is_needed else None  # type: ignore[arg-type]
        return x, lengths


def _checked_lengths(lengths: Tensor | None) -> Tensor | None:
    if lengths is None:
        return None
    lengths = torch.as_tensor(lengths)
    if lengths.is_floating_point() and bool((lengths % 1 != 0).any()):
        raise ValueError("lengths must count samples, and not be shares of the longest")
    return lengths.long()


def is_ours(module: Any) -> bool:
    return isinstance(getattr(module, "_orig_mod", module), Random | Compose)


def _draws(module: Any) -> bool:
    return any(map(_draws, module)) if isinstance(module, Compose) else may_draw(module)


def _listens(module: nn.Module) -> bool:
    return bool(getattr(module, "moves_a_mode", False))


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


def carried(
    module: nn.Module,
    x: Tensor,
    lengths: Tensor | None,
    draw: Mapping[str, Tensor] | None = None,
    like: Tensor | None = None,
) -> tuple[Tensor, Tensor | None]:
    """One step of `Compose`."""
    name = lengths_name(module)
    if not is_ours(module):
        return followed(module, x, foreign_call(module, x, lengths, name, draw), lengths)
    given: dict[str, Any] = {} if draw is None else {"draw": draw, "like": like}
    if lengths is not None and getattr(module, "keep_length", False):
        return module.at_size(x, lengths, **given)  # type: ignore[operator]
    return followed(module, x, module(x, lengths, **given), lengths)


def followed(
    module: nn.Module, x: Tensor, out: Any, lengths: Tensor | None
) -> tuple[Any, Tensor | None]:
    """A module's output for `x`, with zeros for padding, and the output's lengths."""
    frame_lengths = getattr(module, "frame_lengths", None)
    if hasattr(out, "_fields") and frame_lengths:  # such as a `PitchTrack`
        return out, None if lengths is None else frame_lengths(lengths)
    if isinstance(out, Modulation):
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
