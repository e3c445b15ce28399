"""The third step of the transform: moving values along frequency."""

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.functional.grids import checked_grid
from torch_hosst.functional.squeeze import BINNINGS, band_slack, synchrosqueeze
from torch_hosst.layers.constant import Constant


class SynchroSqueeze(nn.Module):
    """Sum any values into the rows of `grid`, each at the frequency given for it.

    Args:
        grid: ascending frequencies in Hz.
        binning: "soft" shares a value between two rows; "hard" takes the nearest.

    Example:
        >>> squeeze = SynchroSqueeze([0.0, 10.0, 20.0])
        >>> squeeze(torch.tensor([[1.0], [2.0]]), torch.tensor([[10.0], [15.0]])).flatten()
        tensor([0., 2., 1.])
    """

    def __init__(self, grid: object, *, binning: str = "soft") -> None:
        super().__init__()
        self.grid = Constant(checked_grid(grid))
        self.binning = _checks.one_of("binning", binning, BINNINGS)

    @property
    def frequencies(self) -> Tensor:
        """`(freq,)`: the rows in Hz."""
        return self.grid.value.clone()

    def forward(self, values: Tensor, frequency: Tensor, own: Tensor | None = None) -> Tensor:
        """`(..., bins, frames)`, real or complex, to `(..., freq, frames)`.

        Args:
            values: what to move.
            frequency: where to, in Hz. What is not finite or falls off the grid is dropped.
            own: the `(bins,)` frequencies that the values come from. If given, a value whose
                destination is not finite or outside their range stays put, as in `FSSTN`.
        """
        values = _checks.tensor("values", values, ("bins", "frames"))
        frequency = _checks.tensor("frequency", frequency, ("bins", "frames"))
        frequency = frequency.to(values.real.dtype)
        if own is not None:
            own = own.to(frequency)
            slack = band_slack(torch.finfo(own.dtype).eps) * (own[1] - own[0])
            inside = (frequency >= own[0] - slack) & (frequency <= own[-1] + slack)
            frequency = torch.where(inside, frequency.clamp(own[0], own[-1]), own[:, None])
        return synchrosqueeze(values, frequency, self.grid(values), binning=self.binning)

    def extra_repr(self) -> str:
        return f"rows={len(self.grid.original)}, binning={self.binning}"
