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

from torch_hosst.augment import Compose
from torch_hosst.augment.draws import Random
from torch_hosst.features.channels import Channels
from torch_hosst.features.floor import noise_floor_in_pieces
from torch_hosst.functional.levels import unit_gain
from torch_hosst.layers.stream import LayerFrames, Stream
from torch_hosst.training.model import Model, Network

Pieces = Callable[[], Iterable[Tensor]]


def bare_layer(front_end: Any) -> Any:
    """Without the augmentations, which do nothing in `eval()`."""
    if isinstance(front_end, Compose):
        parts = [m for m in front_end if hasattr(m, "layer") or not isinstance(m, Random)]
        return bare_layer(parts[0]) if len(parts) == 1 else front_end
    return front_end.layer if isinstance(front_end, Random) else front_end


def _has_noise_floor(layer: Any) -> bool:
    """If so its planes are streamed, and finished once the whole recording's floor is known."""
    return isinstance(layer, Channels) and layer.floor == "noise"


def _stream(layer: Any) -> Stream:
    return Stream(LayerFrames(layer, raw=True) if _has_noise_floor(layer) else layer)


def why_not_in_pieces(model: Model) -> str | None:
    try:
        _stream(bare_layer(model.front_end))
    except (TypeError, ValueError) as error:
        return str(error)
    return None


def _frames(layer: Any, waves: Iterable[Tensor]) -> Iterator[Tensor]:
    stream = _stream(layer)
    yield from filter(Tensor.numel, map(stream.push, waves))
    yield from filter(Tensor.numel, [stream.flush()])


def feature_pieces(model: Model, waves: Pieces, scratch: Path) -> Iterator[Tensor]:
    """`model.features`, some frames at a time. A floor of "noise" keeps planes under `scratch`."""
    layer: Any = bare_layer(model.front_end)
    peak = torch.ones(1, 1, device=model.device)
    if model.normalize or _has_noise_floor(layer):
        peak = functools.reduce(torch.maximum, (w.abs().amax(-1, keepdim=True) for w in waves()))
    if model.normalize:
        scaled = (wave / peak.clamp(min=torch.finfo(peak.dtype).tiny) for wave in waves())
    else:
        scaled = (wave * unit_gain(peak) for wave in waves())
    if not _has_noise_floor(layer):
        yield from (each[:, None] if each.ndim == 3 else each for each in _frames(layer, scaled))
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

        floor = noise_floor_in_pieces(lambda: map(layer.energy, planes()))
        yield from (layer.finish(piece, floor) for piece in planes())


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
