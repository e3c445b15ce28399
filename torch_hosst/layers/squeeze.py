"""The third step of the transform: moving values along frequency."""

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.functional.banks.fourier import Bank
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.scatter.grids import checked_grid
from torch_hosst.functional.scatter.squeeze import is_stray, synchrosqueeze, wrap
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.options import Binning


class SynchroSqueeze(nn.Module):
    """Sum any values into the rows of `grid`, each at the frequency given for it.

    Args:
        grid: ascending frequencies in Hz.
        binning: as for `FSSTN`.
        sample_rate: needed only if `forward` is given the bare frequencies of a one-sided STFT
            with an odd `n_fft`, whose last bin lies below half the sample rate.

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
        """The rows in Hz, of shape `(freq,)`."""
        return self.grid.value.clone()

    def forward(
        self,
        values: Tensor,
        frequency: Tensor,
        own: Bank | Tensor | None = None,
        lengths: Tensor | None = None,
    ) -> Tensor:
        """`(..., bins, frames)`, real or complex, to `(..., freq, frames)`.

        Args:
            values: what to move.
            frequency: where to, in Hz. What is not finite or falls off the grid is dropped.
            own: the `Bank` that the values come from. A value whose destination is not finite then
                stays put, and one that leaves the band is reflected or wraps round, as in `FSSTN`.
                The `(bins,)` frequencies alone will do too. They stand for a one-sided STFT if they
                begin at 0 Hz, and for a two-sided one if that is their middle. With any others, a
                value that leaves their range stays put.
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
        framing = own.framing if isinstance(own, Bank) else None
        own = (own.frequencies if isinstance(own, Bank) else own).to(frequency)
        step = (own[-1] - own[0]) / (len(own) - 1)
        if framing is None:
            is_real = own[0] == 0
            is_circle = ~is_real & (own[len(own) // 2] == 0)
            period = torch.where(is_real, self.sample_rate or 2 * own[-1], len(own) * step)
        else:
            is_real = torch.full_like(step, framing.onesided, dtype=torch.bool)
            is_circle, period = ~is_real, torch.full_like(step, framing.sample_rate)
        inside = (frequency >= own[0]) & (frequency <= own[-1])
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
