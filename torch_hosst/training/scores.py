"""The scores of a validation or a test, over all its batches and processes."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from torch_hosst.training.tasks import TASKS


def _own_items(loader: Any) -> float:
    """A sampler repeats some items, so that all processes have as many. They come last."""
    sampler = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return math.inf
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


class Scores:
    """Sums are in float64, and processes meet only at the end, however many rows each one had.

    Attributes:
        items_left: of this process's loader, beyond which it repeats those of others.
    """

    def __init__(self, task: str, outputs: int, device: torch.device, loader: Any) -> None:
        self.task, self.device, self.items_left = task, device, _own_items(loader)
        self.measures = {k: each.to(device) for k, each in TASKS[task].measures(outputs).items()}
        # Of 1, the loss and the error; then by output, of the target, its square and the error's.
        self.sums = torch.zeros(3 + 3 * outputs, dtype=torch.float64, device="cpu")

    def add(self, out: Tensor, target: Tensor, loss: Tensor, error: Tensor) -> None:
        self.sums[:3] += len(out) * torch.stack([loss.new_ones(()), loss, error]).cpu().double()
        if self.task == "regression":
            found, wanted = out.cpu().double(), target.cpu().double()
            self.sums[3:] += torch.cat([wanted, wanted**2, (found - wanted) ** 2], 1).sum(0)
        for measure in self.measures.values():
            measure.update(*TASKS[self.task].measured(out.float(), target))

    def computed(self, strategy: Any) -> dict[str, Tensor]:
        sums = self.sums
        if strategy.world_size > 1:
            sums = strategy.reduce(sums.to(self.device), reduce_op="sum").cpu()
        if not sums[0]:
            return {}
        means = sums[1:] / sums[0]
        found = {"loss": means[0], "error": means[1]}
        if self.task == "regression":
            mean, square, error = means[2:].view(3, -1)
            found["rmse"], variance = error.mean().sqrt(), square - mean**2
            if (variance > 1e-15 * square).all():
                found["r2"] = (1 - error / variance).mean()
        found |= {name: measure.compute() for name, measure in self.measures.items()}
        return {name: value.float().to(self.device) for name, value in found.items()}
