"""Lowering the sample rate by a whole factor, since the tracker reads only a narrow band."""

import torch
from torch import Tensor, nn

from torch_hosst.analysis.constant import Constant
from torch_hosst.functional.devices import in_full
from torch_hosst.functional.filters.kaiser import kaiser_sinc

LEAST_RATE = 8000
_REACH, _BETA = 32, 7.0  # of the filter: samples of the lower rate each way, and Kaiser's shape
_RUN = 64  # outputs that one row of a matrix product gives


class Decimator(nn.Module):
    """By the largest divisor of `step` that leaves `LEAST_RATE`. Each end loses a `margin`."""

    def __init__(self, sample_rate: float, step: int) -> None:
        super().__init__()
        self.factor = max(k for k in range(1, int(sample_rate // LEAST_RATE) + 1) if step % k == 0)
        self.margin = _REACH * self.factor * (self.factor > 1)
        inputs = torch.arange(_RUN * self.factor + 2 * self.margin, device="cpu")[:, None]
        apart = (inputs - self.margin).double() / self.factor - torch.arange(_RUN, device="cpu")
        taps = kaiser_sinc(apart, 0.5, _REACH, _BETA)
        self.taps = Constant(taps / taps.sum(0))

    def forward(self, x: Tensor) -> Tensor:
        if self.factor == 1:
            return x
        taps, count = self.taps(x), (x.shape[-1] - 2 * self.margin) // self.factor
        runs = nn.functional.pad(x, (0, _RUN * self.factor)).unfold(
            -1, len(taps), _RUN * self.factor
        )
        return in_full(torch.matmul, runs, taps).flatten(-2)[..., :count]
