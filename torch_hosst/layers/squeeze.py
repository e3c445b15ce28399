"""The third step of the transform: moving values along frequency."""

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.functional.grids import checked_grid
from torch_hosst.functional.squeeze import is_stray, synchrosqueeze, wrap
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.options import Binning


class SynchroSqueeze(nn.Module):
    """Sum any values into the rows of `grid`, each at the frequency given for it.

    Args:
        grid: ascending frequencies in Hz.
        binning: as for `FSSTN`.
        sample_rate: tells `forward` where a one-sided band ends. It is needed only for an odd
            `n_fft`, whose last bin lies below half the sample rate.

    Example:
        >>> squeeze = SynchroSqueeze([0.0, 10.0, 20.0])
        >>> squeeze(torch.tensor([[1.0], [2.0]]), torch.tensor([[10.0], [15.0]])).flatten()
        tensor([0., 2., 1.])
    """

    sample_rate: float | None = None

    def __init__(
        self, grid: object, *, binning: str = "soft", sample_rate: float | None = None
    ) -> None:
        super().__init__()
        self.grid = Constant(checked_grid(grid))
        self.binning = Binning(binning=binning).binning
        if sample_rate is not None:
            self.sample_rate = _checks.positive("sample_rate", sample_rate)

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
                destination is not finite stays put. If they are all the bins of an STFT, one that
                leaves the band is reflected or wraps round as in `FSSTN`; otherwise it stays put.
        """
        values = _checks.tensor("values", values, ("bins", "frames"))
        frequency = _checks.tensor("frequency", frequency, ("bins", "frames"))
        frequency = frequency.to(values.real.dtype)
        grid = self.grid(values)
        if own is None:
            return synchrosqueeze(values, frequency, grid, binning=self.binning)
        own = own.to(frequency)
        step = (own[-1] - own[0]) / (len(own) - 1)
        is_real = own[0] == 0
        is_circle = ~is_real & (own[len(own) // 2] == 0)
        inside = (frequency >= own[0]) & (frequency <= own[-1])
        period = torch.where(is_real, self.sample_rate or 2 * own[-1], len(own) * step)
        bins = (own[:, None] / step, (frequency - own[:, None]) / step, period / step)
        strays = torch.where(is_real, is_stray(*bins, True), is_stray(*bins, False))
        moves = torch.where(is_real | is_circle, frequency.isfinite() & ~strays, inside)
        frequency = torch.where(moves, frequency, own[:, None])
        frequency = wrap(frequency, period, torch.where(is_real, -period / 2, own[0] - step / 2))
        mirrored = is_real & (frequency < 0)
        values = torch.where(mirrored, values.conj(), values)
        frequency = torch.where(mirrored, -frequency, frequency)
        kept = frequency.clamp(own[0], own[-1])
        if len(grid) != len(own):
            return synchrosqueeze(values, kept, grid, binning=self.binning)
        # On a circle the first and the last row share what falls between them.
        shared = is_circle & ((grid - own).abs() < step / 100).all() & (kept != frequency)
        image = torch.where(shared, frequency - period * frequency.sign(), torch.inf)
        places = torch.stack([torch.where(shared, frequency, kept), image], -3)
        return synchrosqueeze(values.unsqueeze(-3), places, grid, binning=self.binning).sum(-3)

    def extra_repr(self) -> str:
        return f"rows={len(self.grid.original)}, binning={self.binning}"
