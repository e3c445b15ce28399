"""How near a squeezed plane is to the one that its modes should give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tools.gate.scenes import Mode

CAP = 40.0  # dB, above which a mode counts as recovered
_ALIVE = 0.1  # of a mode's peak


class Truth(NamedTuple):
    """For a batch of scenes.

    Attributes:
        plane: `(items, frames, rows, 2)`, with each mode shared between its two nearest rows.
        cells: the flat index in that of each mode's nearest row, at the frames where it is alive.
        owners: for each of those, the mode's number.
        energies, items: for each mode, its energy over those frames, and its scene.
    """

    plane: Tensor
    cells: Tensor
    owners: Tensor
    energies: Tensor
    items: Tensor


def truth(scenes: Sequence[Sequence[Mode]], samples: np.ndarray, n_fft: int) -> Truth:
    """On the one-sided bins of `n_fft`, at these frame centres."""
    rows, frames = n_fft // 2 + 1, np.arange(len(samples))
    plane = np.zeros((len(scenes), len(samples), rows), np.complex64)
    cells, owners, energies, items = [], [], [], []
    for item, modes in enumerate(scenes):
        for mode in modes:
            value, row = mode.analytic[samples], mode.frequency[samples] * n_fft
            below = row.astype(int)
            plane[item, frames, below] += value * (1 - row + below)
            plane[item, frames, below + 1] += value * (row - below)
            if (alive := np.abs(value) > _ALIVE * np.abs(mode.analytic).max()).any():
                cells.append(
                    ((item * len(samples) + frames) * rows + row.round().astype(int))[alive]
                )
                owners.append(np.full(alive.sum(), len(items)))
                energies.append(np.sum(np.abs(value[alive]) ** 2))
                items.append(item)
    joined = (torch.from_numpy(np.concatenate(each)) for each in (cells, owners))
    parts = torch.view_as_real(torch.from_numpy(plane))
    return Truth(parts, *joined, torch.tensor(energies).float(), torch.tensor(items))


def errors(plane: Tensor, known: Truth) -> Tensor:
    """`(items, frames, rows)`: the squared error of the sum over each row and its neighbours."""
    wrong = (plane.view_as(known.plane) - known.plane).flatten(-2)
    near = torch.nn.functional.pad(wrong, (2, 2))
    squares = (wrong + near[..., :-4] + near[..., 4:]).square()
    return squares[..., ::2] + squares[..., 1::2]


def mode_snr(squares: Tensor, known: Truth) -> Tensor:
    """For each mode, its SNR in dB as read at its true ridge."""
    lost = torch.zeros_like(known.energies).index_add(
        0, known.owners, squares.flatten()[known.cells]
    )
    return -10 * (lost / known.energies + 10 ** (-CAP / 10)).log10()


def scene_snr(squares: Tensor, known: Truth) -> Tensor:
    """For each scene, the mean of that over its modes."""
    total, decibels = squares.new_zeros(len(squares)), mode_snr(squares, known)
    return total.index_add(0, known.items, decibels) / known.items.bincount(minlength=len(total))
