"""The tracker's weights, as plain arrays in a .npz file."""

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosst.io.outputs import atomic_files
from torch_hosst.pitch import network, refine

SHIPPED = Path(__file__).with_name("weights.npz")
_VERSION_KEY, _VERSION = "format_version", 1


def all_shapes(squeezed: bool) -> dict[str, tuple[int, ...]]:
    layers = network.shapes(3 + squeezed) | refine.SHAPES
    return layers | {f"{name}_bias": shape[:1] for name, shape in layers.items()}


def has_squeezed_rows(weights: network.Weights) -> bool:
    return weights["stem"].shape == all_shapes(True)["stem"]


def save_weights(weights: network.Weights, path: Path) -> None:
    arrays: dict[str, Any] = {
        name: each.detach().cpu().float().numpy() for name, each in weights.items()
    }
    arrays[_VERSION_KEY] = _VERSION
    with atomic_files() as scratch, scratch(path).open("wb") as file:
        np.savez(file, **arrays)


def load_weights(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    wrong = f"{path} does not hold a pitch tracker's weights; `fit` writes them as pitch.npz"
    try:
        with np.load(path, allow_pickle=False) as file:
            version = int(file[_VERSION_KEY])
            arrays = {
                name: file[name].astype(np.float32) for name in all_shapes(True) if name in file
            }
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        raise ValueError(wrong) from None
    if version > _VERSION:
        raise ValueError(f"{path} is from a newer torch_hosst; upgrade to load it")
    if {name: each.shape for name, each in arrays.items()} not in map(all_shapes, (False, True)):
        raise ValueError(wrong)
    if not all(np.isfinite(each).all() for each in arrays.values()):
        raise ValueError(f"{path} holds weights that are not finite")
    return {name: torch.from_numpy(each) for name, each in arrays.items()}
