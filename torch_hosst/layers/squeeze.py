"""The third step of the transform: moving values along frequency."""

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._choices import Binning
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.banks.axes import axis_of
from torch_hosst.functional.banks.fourier import Bank
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.scatter.grids import checked_grid
from torch_hosst.functional.scatter.squeeze import synchrosqueeze


class SynchroSqueeze(nn.Module):
    """Sum any values into the rows of `grid`, each at the frequency given for it.

    Args:
        grid: ascending frequencies in Hz.
        binning: as for `FSSTN`.

    Example:
        >>> squeeze = SynchroSqueeze([0.0, 10.0, 20.0])
        >>> squeeze(torch.tensor([[1.0], [2.0]]), torch.tensor([[10.0], [15.0]])).flatten()
        tensor([0., 2., 1.])
    """

    def __init__(self, grid: object, *, binning: Binning = "soft") -> None:
        super().__init__()
        self.grid = Constant(checked_grid(grid))
        self.binning = Settings(binning=binning).binning

    @property
    def frequencies(self) -> Tensor:
        """The rows in Hz, of shape `(freq,)`."""
        return self.grid.value.clone()

    def forward(
        self,
        values: Tensor,
        frequency: Tensor,
        own: Bank | None = None,
        lengths: Tensor | None = None,
    ) -> Tensor:
        """`(..., bins, frames)`, real or complex, to `(..., freq, frames)`.

        Args:
            values: what to move.
            frequency: where to, in Hz. What is not finite or falls off the grid is dropped.
            own: the `Bank` that the values come from. A value whose destination is not finite then
                stays put, and one that leaves the band is reflected or wraps round, as in `FSSTN`.
            lengths: each item's valid frames. Beyond them the result is zero.
        """
        values = _checks.tensor("values", values, ("bins", "frames"))
        frequency = _checks.tensor("frequency", frequency, ("bins", "frames"))
        frequency = frequency.to(values.real.dtype)
        if lengths is not None:
            values = mask_padding(values, _checks.frame_counts(lengths, values))
        grid = self.grid(values)
        if own is None:
            return synchrosqueeze(values, frequency, grid, binning=self.binning)
        if not isinstance(own, Bank):
            raise TypeError(
                f"own must be the Bank that the values come from, got {type(own).__name__}"
            )
        framing, bins = own.framing, own.frequencies.to(frequency)[:, None]
        step, period = framing.bin_width, framing.sample_rate
        shift = ((frequency - bins) / step).nan_to_num(0, 0, 0)
        place, mirrored = axis_of(framing).alias(bins / step, shift)
        frequency = place * step
        if mirrored is not None:
            values = torch.where(mirrored, values.conj(), values)
        kept = frequency.clamp(bins[0], bins[-1])
        if framing.onesided or len(grid) != len(bins):
            return synchrosqueeze(values, kept, grid, binning=self.binning)
        # On a circle the first and the last row share what falls between them.
        shared = ((grid[:, None] - bins).abs() < step / 100).all() & (kept != frequency)
        image = torch.where(shared, frequency - period * frequency.sign(), torch.inf)
        places = torch.stack([torch.where(shared, frequency, kept), image], -3)
        return synchrosqueeze(values.unsqueeze(-3), places, grid, binning=self.binning).sum(-3)

    def extra_repr(self) -> str:
        return f"rows={len(self.grid.original)}, binning={self.binning}"
