"""An optimiser for a small network on a short budget."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _SQUARES, _DECAY = 0.9, 0.99, 0.02
_MATRIX_SIZE = 0.3  # the root mean square of a matrix's step, which is about that of Adam's


class Orthogonalised(torch.optim.Optimizer):
    """Muon (Jordan and colleagues, 2024) for matrices, and Adam for the rest.

    A matrix steps along its momentum with all singular values made equal. torch has this from
    version 2.9 on, and only for weights with two axes.
    """

    def __init__(self, parameters: Iterable[Tensor], rate: float) -> None:
        super().__init__(parameters, {"lr": rate})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    if weight.grad is not None:
                        change = self._direction(weight.grad, self.state[weight])
                        weight.sub_(change + _DECAY * weight, alpha=group["lr"])
        return loss

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
        mean = state.setdefault("mean", torch.zeros_like(gradient)).lerp_(gradient, 1 - _MOMENTUM)
        matrix = gradient.lerp(mean, _MOMENTUM).reshape(len(mean), -1)
        if min(matrix.shape) < 4:
            square = state.setdefault("square", gradient.square())
            return mean / (square.lerp_(gradient.square(), 1 - _SQUARES).sqrt() + 1e-10)
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        equal = left * (values / (values + 3e-3 * values[0] + 1e-20)) @ right
        return equal.view_as(mean) * (_MATRIX_SIZE * max(matrix.shape) ** 0.5)
