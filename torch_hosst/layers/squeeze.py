"""The third step of the transform: move each value to its frequency."""

import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst._choices import Backend, Binning
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.banks.fourier import Bank
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.estimators.modulation import Modulation
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.scatter.grids import Rows, bin_rows, checked_grid
from torch_hosst.functional.scatter.squeeze import synchrosqueeze, with_guard_nodes
from torch_hosst.functional.statement.coefficient import GIVEN, Plane
from torch_hosst.functional.statement.late_spec import spec_for
from torch_hosst.functional.statement.planes import run_on_bank
from torch_hosst.kernels import run_planes

_COMPLEX = {torch.float32: torch.complex64, torch.float64: torch.complex128}


def _spec_fields(framing: Framing, hertz: tuple[float, ...], hard: bool) -> dict[str, Any]:
    """A grid that is the bank's bins to float32's precision counts as those."""
    rows, grid = bin_rows(framing), [each / framing.bin_width for each in hertz]
    are_bins = len(grid) == rows.count and all(
        math.isclose(each, k, rel_tol=1e-6, abs_tol=1e-6)
        for k, each in enumerate(grid, framing.first_bin)
    )
    if grid and not are_bins:
        rows = Rows(len(grid), None, min(rows.floor, grid[0]), max(rows.ceiling, grid[-1]))
    fields = {"planes": (Plane("complex", 1),), "gaussian": True, "estimator": GIVEN, "stored": 2}
    return {**fields, "rows": rows, "hard": hard}


class SynchroSqueeze(nn.Module):
    """Sum any values into rows, each at the frequency given for it.

    Given a `Modulation`, it moves that one's STFT to its frequencies, so the three steps chain.

    Args:
        grid: Ascending frequencies in Hz. None means the bins of the bank.

    The other arguments are as for `FSSTN`.

    Example:
        >>> from torch_hosst import FSSTN, ModulationOperators, STFTBank
        >>> steps = nn.Sequential(STFTBank(4), ModulationOperators(4), SynchroSqueeze())
        >>> x = torch.randn(2000, dtype=torch.float64)
        >>> torch.allclose(steps(x), FSSTN(4)(x))
        True
        >>> squeeze = SynchroSqueeze([0.0, 10.0, 20.0])
        >>> squeeze(torch.tensor([[1.0], [2.0]]), torch.tensor([[10.0], [15.0]])).flatten()
        tensor([0., 2., 1.])
    """

    def __init__(
        self, grid: object | None = None, *, binning: Binning = "soft", backend: Backend = "auto"
    ) -> None:
        super().__init__()
        settings = Settings(binning=binning, backend=backend)
        self.binning, self.backend = settings.binning, settings.backend
        self.grid = None if grid is None else Constant(checked_grid(grid))
        self.hertz = () if self.grid is None else tuple(self.grid.original.tolist())

    @property
    def frequencies(self) -> Tensor:
        """The rows in Hz, of shape `(freq,)`."""
        if self.grid is None:
            raise AttributeError("with no grid, the rows are the frequencies of the bank")
        return self.grid.value.clone()

    def forward(
        self,
        values: Tensor | Modulation,
        frequency: Tensor | None = None,
        own: Bank | None = None,
        lengths: Tensor | None = None,
    ) -> Tensor:
        """`(..., bins, frames)`, real or complex, to `(..., freq, frames)`.

        Args:
            values: what to move. A `Modulation` gives its STFT, and stands in for the next two.
            frequency: where to, in Hz. What is not finite or falls off the grid is dropped.
            own: the `Bank` that the values come from. A value whose destination is not finite then
                stays put, and one that leaves the band is reflected or wraps round, as in `FSSTN`.
                Without it, the work is done in plain torch.
            lengths: each item's valid frames. Beyond them the result is zero.
        """
        if isinstance(values, Modulation):
            frequency = values.frequency if frequency is None else frequency
            own = values.bank if own is None else own
            values = values.stft
        if frequency is None:
            raise TypeError("give a Modulation, or values and their frequency")
        if own is not None and not isinstance(own, Bank):
            kind = type(own).__name__
            raise TypeError(f"own must be the Bank that the values come from, got {kind}")
        values = _checks.tensor("values", values, ("bins", "frames"))
        frequency = _checks.tensor("frequency", frequency, ("bins", "frames"))
        frequency = frequency.to(values.real.dtype)
        if lengths is not None:
            values = mask_padding(values, _checks.frame_counts(lengths, values))
        if own is not None:
            return self._on_bank(values, frequency, own.framing)
        if self.grid is None:
            raise ValueError(
                "with no grid the rows are the bank's, so give that as the third input"
            )
        return synchrosqueeze(values, frequency, self.grid(values), binning=self.binning)

    def _on_bank(self, values: Tensor, frequency: Tensor, framing: Framing) -> Tensor:
        spec = spec_for(_spec_fields, framing, self.hertz, self.binning == "hard")
        if self.grid is None:
            nodes = frequency.new_zeros(framing.bins + 2)
        else:
            nodes = with_guard_nodes(self.grid.forward(frequency)) / framing.bin_width
        both = torch.broadcast_tensors(values.mT, frequency.mT)
        stored = torch.stack([each.to(_COMPLEX[frequency.dtype]) for each in both], -2)
        unread, per_hertz = nodes.new_ones(2, 1), nodes.new_full((), 1 / framing.bin_width)
        run = functools.partial(run_planes, backend=self.backend)
        out = torch.unflatten(run_on_bank(run, stored, unread, per_hertz, nodes, spec), -1, (-1, 2))
        return (torch.view_as_complex(out) if values.is_complex() else out[..., 0]).mT

    def extra_repr(self) -> str:
        return f"rows={len(self.hertz) or 'bins'}, binning={self.binning}, backend={self.backend}"
