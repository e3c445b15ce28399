"""A bank's frequency axis: all that differs between STFT bins, wavelets and moments in time.

The static methods are part of the statement, so they shape a kernel and read their sizes from the
`RuntimeParameters`. An instance holds the sizes of one bank. Frequencies are in bins.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hosst.functional.banks.fourier import stft_bank, stft_bank_in_parts
from torch_hosst.functional.banks.framing import Framing
from torch_hosst.functional.banks.octaves import Octaves, wavelet_bank
from torch_hosst.functional.onnx import for_fft, is_for_onnx
from torch_hosst.functional.scatter.grids import Rows
from torch_hosst.functional.scatter.squeeze import is_stray, wrap
from torch_hosst.functional.statement.operands import Operand, RuntimeParameters, Taps

_LOWEST_RATIO = 1e-6


class Axis:
    """What a bank's bins are.

    Attributes:
        is_uniform: they are the evenly spaced bins of an STFT, which continue round a circle.
        has_twins: each also stands for the bin of opposite frequency.
        is_circle: every bin of the circle is held, so the last is beside the first.
        bins: their indices.
        window_size: the numbers in one window.
    """

    is_uniform, has_twins, is_circle = True, False, False

    def __init__(self, framing: Framing) -> None:
        self.framing, self.window_size = framing, framing.n_fft
        self.bins = range(framing.first_bin, framing.first_bin + framing.bins)

    def parameters(self, rows: Rows) -> dict[str, Any]:
        """The fields of `RuntimeParameters` that describe the axis."""
        n_fft = self.framing.n_fft
        return {"n_fft": n_fft, "seam": -n_fft / 2, "floor": rows.floor, "ceiling": rows.ceiling}

    def analyse(self, signal: Tensor, windows: Tensor, parities: list[bool]) -> Tensor:
        """Padded `(batch, samples, parts)` to `(batch, windows, frames, bins, 2)`."""
        x, windows = (for_fft(each, self.framing.n_fft) for each in (signal, windows))
        if is_for_onnx() and not self.framing.onesided:
            return stft_bank_in_parts(x, windows, self.framing).to(signal.dtype)
        x = x[..., 0] if x.shape[-1] == 1 else torch.complex(*x.unbind(-1))
        return torch.view_as_real(stft_bank(x, windows, self.framing)).to(signal.dtype)

    @classmethod
    def destination(
        cls, bin_index: Operand, shift: Operand, parameters: RuntimeParameters
    ) -> tuple[Operand, Operand]:
        """Where a coefficient goes, and whether it arrives as its conjugate, which None rules out.

        An estimate outside the band stands for its alias inside. In a real signal, what goes to -f
        has a mirror image that goes to f. A stray stays where it is.
        """
        shift = shift.where(~is_stray(bin_index, shift, parameters.n_fft, cls.has_twins), 0.0)
        moved, mirrored = wrap(bin_index + shift, parameters.n_fft, parameters.seam), None
        if cls.has_twins:
            mirrored = moved < 0
            moved = (-moved).where(mirrored, moved)
        return moved.clamp(parameters.floor, parameters.ceiling), mirrored

    @staticmethod
    def taps(distance: int, tilt: int) -> Taps:
        """Weights for a neighbour's distance, and its frequency ratio, each to a power."""
        return Taps(distance)

    @staticmethod
    def bin_period(parameters: RuntimeParameters) -> Operand:
        """One cycle of a frequency as large as the bins' spacing: here, in samples."""
        return parameters.n_fft


class OneSidedAxis(Axis):
    """The STFT bins of a real signal, from 0 Hz up."""

    has_twins = True


class TwoSidedAxis(Axis):
    """All the STFT bins, from the most negative."""

    is_circle = True

    def parameters(self, rows: Rows) -> dict[str, Any]:
        found, half = super().parameters(rows), self.framing.n_fft / 2
        if rows.first_bin is not None:
            return found | {"floor": -half, "ceiling": half}
        # Cut the circle halfway across the gap between the grid's ends.
        return found | {"seam": (max(rows.floor, -half) + min(rows.ceiling, half)) / 2 - half}


class Delays(NamedTuple):
    """In bins: the spacing of the rows, and the farthest that a coefficient may move."""

    spacing: int
    farthest: float


class DelayAxis(TwoSidedAxis):
    """The bins of an STFT of a spectrum, which are moments in time, from the latest."""

    def __init__(self, framing: Framing, delays: Delays) -> None:
        super().__init__(framing)
        self.delays = delays

    def parameters(self, rows: Rows) -> dict[str, Any]:
        along_time = {"farthest": self.delays.farthest, "rows_per_bin": 1 / self.delays.spacing}
        return super().parameters(rows) | along_time

    @classmethod
    def destination(
        cls, bin_index: Operand, shift: Operand, parameters: RuntimeParameters
    ) -> tuple[Operand, Operand]:
        """In rows. A coefficient that would go too far stays, so that blocks need not meet."""
        shift = shift.where(shift.abs() < parameters.farthest, 0.0)
        return (bin_index + shift) * -parameters.rows_per_bin, None


class WaveletAxis(Axis):
    """Wavelets of positive frequency, each exp(`growth`) times as high and as short as the last."""

    is_uniform = False

    def __init__(self, framing: Framing, octaves: Octaves) -> None:
        self.framing, self.octaves, self.bins = framing, octaves, range(octaves.bins)
        self.window_size = octaves.tables * 2 * octaves.density * octaves.width

    def parameters(self, rows: Rows) -> dict[str, Any]:
        sizes = {"n_fft": self.octaves.bins, "growth": self.octaves.growth}
        return super().parameters(rows) | sizes

    def analyse(self, signal: Tensor, windows: Tensor, parities: list[bool]) -> Tensor:
        return wavelet_bank(signal, windows, parities, self.octaves, self.framing.hop_length)

    @classmethod
    def destination(
        cls, bin_index: Operand, shift: Operand, parameters: RuntimeParameters
    ) -> tuple[Operand, Operand]:
        """A coefficient whose estimate is not positive stays where it is."""
        ratio = shift * parameters.growth + 1
        steps = ratio.where(ratio > _LOWEST_RATIO, 1.0).log() * (1 / parameters.growth)
        return (bin_index + steps).clamp(parameters.floor, parameters.ceiling), None

    @staticmethod
    def taps(distance: int, tilt: int) -> Taps:
        return Taps(0, distance, tilt)

    @staticmethod
    def bin_period(parameters: RuntimeParameters) -> Operand:
        """In cycles of the bin's own frequency."""
        return 1 / parameters.growth


def axis_of(framing: Framing, octaves: Octaves | None = None, delays: Delays | None = None) -> Axis:
    if delays is not None:
        return DelayAxis(framing, delays)
    if octaves is not None:
        return WaveletAxis(framing, octaves)
    return OneSidedAxis(framing) if framing.onesided else TwoSidedAxis(framing)
