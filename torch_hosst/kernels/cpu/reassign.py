"""`functional.scatter.reassign.reassign_planes` without gradient."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_hosst.kernels.cpu.job import as_array
from torch_hosst.kernels.jit import loop
from torch_hosst.kernels.threads import run_tasks

_FEWEST = 2**16  # coefficients in a task


@loop()
def _reassign(planes: np.ndarray, out: np.ndarray, per_sample: float, hard: bool) -> None:
    items, frames, bins = out.shape
    for item in range(items):
        cells = out[item].reshape(-1)
        for frame in range(frames):
            energies, rows, delays = planes[item, frame]
            for k in range(bins):
                row = rows[k] if 0 <= rows[k] <= bins - 1 else 0.0
                time = frame + (0.0 if math.isnan(delays[k]) else delays[k] * per_sample)
                if not -1 < time < frames:
                    continue
                low, early = min(int(row), bins - 2), int(time + 1) - 1
                up, late = row - low, time - early
                if hard:
                    up, late = np.floor(up + 0.5), np.floor(late + 0.5)
                above = energies[k] * up
                below, at = energies[k] - above, early * bins + low
                if early >= 0:
                    cells[np.uint64(at)] += below * (1 - late)
                    cells[np.uint64(at + 1)] += above * (1 - late)
                if early < frames - 1:
                    cells[np.uint64(at + bins)] += below * late
                    cells[np.uint64(at + bins + 1)] += above * late


def reassign_planes(planes: Tensor, hop: int, binning: str) -> Tensor:
    *batch, frames, columns = planes.shape
    given = as_array(planes).reshape(-1, frames, 3, columns // 3)
    out = np.zeros((len(given), frames, columns // 3), given.dtype)
    step = max(1, _FEWEST // out[0].size)

    def work(first: int) -> None:
        some = slice(first, first + step)
        _reassign(given[some], out[some], 1 / hop, binning == "hard")

    run_tasks(lambda: work, range(0, len(out), step))
    return torch.from_numpy(out).view(*batch, frames, columns // 3)
