"""A model's output for a recording of any length, in bounded memory."""

import functools
import itertools
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst.analysis.channels import Channels
from torch_hosst.analysis.floor import noise_floor_in_pieces
from torch_hosst.analysis.heads import Head
from torch_hosst.analysis.pieces import LayerFrames
from torch_hosst.augment.compose import bare_layer
from torch_hosst.functional import offsets
from torch_hosst.functional.levels import peak_of, unit_gain
from torch_hosst.layers.stream import Stream, streamed
from torch_hosst.training.model import Model
from torch_hosst.training.network import Network

Pieces = Callable[[], Iterable[Tensor]]


def _has_noise_floor(layer: Any) -> bool:
    """If so its planes are streamed, and finished once the whole recording's floor is known."""
    return isinstance(getattr(layer, "head", None), Channels) and layer.floor == "noise"


def _streamable(layer: Any) -> Any:
    return LayerFrames(layer.analyser, Head()) if _has_noise_floor(layer) else layer


def why_not_in_pieces(model: Model, output: str) -> str | None:
    if output == "predictions" and type(model.network) is not Network:
        return "its network takes whole items; give --window-seconds"
    try:
        Stream(_streamable(bare_layer(model.front_end)))
    except (TypeError, ValueError) as error:
        return str(error)
    return None


def _frames(layer: Any, waves: Iterable[Tensor]) -> Iterator[Tensor]:
    return filter(Tensor.numel, streamed(_streamable(layer), waves))


def _with_unit_peak(waves: Pieces, is_linked: bool, exactly: bool) -> Pieces:
    peak = functools.reduce(torch.maximum, (peak_of(w, None, is_linked) for w in waves()))
    divisor = peak.clamp(min=torch.finfo(peak.dtype).tiny) if exactly else 1 / unit_gain(peak)
    return lambda: (wave / divisor for wave in waves())


def _without_offset(waves: Pieces) -> Pieces:
    start = offsets.first_sample(offsets.as_parts(next(iter(waves()))))
    whole, origin, sums = sum(wave.shape[-1] for wave in waves()), 0, []
    for parts in map(offsets.as_parts, waves()):
        sums.append(torch.stack(offsets.offset_sums(parts, start, None, origin, whole)))
        origin += parts.shape[-1]
    totals = torch.stack(sums).sum(0).unbind()
    remove = offsets.offset_remover(totals, start, torch.finfo(start.dtype))
    return lambda: (offsets.from_parts(remove(offsets.as_parts(wave))) for wave in waves())


def feature_pieces(model: Model, waves: Pieces, scratch: Path) -> Iterator[Tensor]:
    """From `(items, channels, time)` to `(items, channels, planes, freq, frames)`, in pieces.

    A floor of "noise" keeps planes under `scratch`.
    """
    layer: Any = bare_layer(model.front_end)
    is_linked = model.is_linked
    if model.normalize or _has_noise_floor(layer):
        waves = _with_unit_peak(waves, is_linked, exactly=model.normalize)
    if _has_noise_floor(layer) and not layer.keep_offset:
        waves = _with_unit_peak(_without_offset(waves), is_linked, exactly=False)
    scaled = (wave.flatten(0, 0 if is_linked else 1) for wave in waves())

    def shaped(features: Tensor) -> Tensor:
        features = features if is_linked else torch.unflatten(features, 0, (-1, model.channels))
        return features[:, :, None].flatten(2, -3)

    if not _has_noise_floor(layer):
        yield from map(shaped, _frames(layer, scaled))
        return
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=scratch) as file:
        count = 0
        for piece in _frames(layer, scaled):
            np.save(file, piece.mT.cpu().numpy())
            count += 1

        def planes() -> Iterator[Tensor]:
            file.seek(0)
            return (torch.from_numpy(np.load(file)).to(model.device) for _ in range(count))

        floor = noise_floor_in_pieces(lambda: map(layer.head.energy, planes()), is_linked)
        yield from (shaped(layer.head.finish(piece, floor)) for piece in planes())


def pooled_in_pieces(network: Network, pieces: Iterable[Tensor]) -> Tensor:
    """`network(features)`. Each stretch of frames is given its neighbours, which are then cut."""
    step, dtype = network.step, next(network.parameters()).dtype
    held: Any = None
    total: Any = 0
    peak: Any = None
    count = skipped = 0
    for piece in itertools.chain(pieces, [None]):
        if piece is not None:
            held = piece.to(dtype) if held is None else torch.cat([held, piece.to(dtype)], -1)
            if held.shape[-1] < 4 * step:
                continue
        stop = None if piece is None else held.shape[-1] // step - 1
        hidden = network.in_bands(held)[..., skipped:stop]
        total, count = total + hidden.sum(-1, dtype=torch.float32), count + hidden.shape[-1]
        peak = hidden.amax(-1) if peak is None else peak.maximum(hidden.amax(-1))
        if stop is not None:
            held, skipped = held[..., (stop - 1) * step :], 1
    return network.head(torch.cat([(total / count).to(dtype), peak], 1).flatten(1))
