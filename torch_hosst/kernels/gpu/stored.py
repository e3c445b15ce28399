"""A bank that is read from memory."""

import torch
from torch import Tensor

from torch_hosst.functional.statement.planes import Spec, stored_bank
from torch_hosst.kernels.gpu.fourier import FourierBank


class StoredBank(FourierBank):
    """For contiguous `(items, frames, stored * bins * 2)`."""

    @staticmethod
    def block_cost(spec: Spec, count: int, backward: bool, by_windows: bool) -> tuple[int, int]:
        return 2 * count * len(spec.axis.bins), 0

    def __init__(self, x: Tensor, windows: Tensor, spec: Spec) -> None:
        self.x, self.spec = x, spec

    def block(self, items: slice, frames: slice) -> Tensor:
        """Always a copy, since the backward pass overwrites it."""
        some = stored_bank(self.x[items, frames], self.spec)
        return some.clone(memory_format=torch.contiguous_format)

    def pull(
        self, items: slice, frames: slice, first: Tensor, second: Tensor | None, out: Tensor
    ) -> None:
        stored_bank(out[items, frames], self.spec).copy_(first)
