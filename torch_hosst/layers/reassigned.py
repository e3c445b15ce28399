"""The reassigned spectrogram, the paper's point of comparison."""

from torch import Tensor

from torch_hosst._choices import Backend, Binning, EstimatorName, PadMode, WindowLike
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.heads import without_padding
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.scatter.reassign import reassign_planes
from torch_hosst.functional.statement.coefficient import Plane
from torch_hosst.kernels.ops import run_without_gradient
from torch_hosst.layers.transform import Framed


class ReassignedSpectrogram(Framed):
    """Each coefficient's energy, moved to its centre of gravity in time and frequency.

    It maps `(..., time)` to real `(..., bins, frames)`. It is as sharp as order 2 on a linear
    chirp and sharp on clicks too, but no mode can be recovered from it. Energy that moves beyond
    the first or last frame is dropped.

    Args:
        binning: As for `FSSTN`; "soft" shares energy among four cells.
        estimator, curvature: These change nothing here. Saved configs name them.

    The other arguments are as for `FSSTN`.

    Example:
        >>> import torch
        >>> ReassignedSpectrogram(n_fft=128)(torch.randn(1000)).shape
        torch.Size([65, 32])
    """

    @keeps_arguments
    def __init__(
        self,
        *,
        sample_rate: float = 1.0,
        n_fft: int | None = None,
        hop_length: int | None = None,
        sigma: float | None = None,
        estimator: EstimatorName | None = None,
        window: WindowLike = "gaussian",
        learn_sigma: bool = False,
        onesided: bool = True,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        binning: Binning = "soft",
        curvature: bool = False,
        backend: Backend = "auto",
    ) -> None:
        settings = Settings.among(locals())
        super().__init__()
        self.binning = settings.binning
        planes = Plane("energy", 0), Plane("row", 1), Plane("delay", 0)
        self.bank = Fourier(planes, settings.replace(estimator="pointwise"))
        self.framing = self.bank.framing

    @property
    def axis(self) -> Constant:
        return self.bank.axis

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Analyse `x`. With `lengths`, each item is as if alone, followed by frames of zeros."""
        frames, bank = self.frames_of(x, lengths), self.bank
        bank.check_size(frames.signal, bank.spec)
        planes = without_padding(bank.forward(frames).mT, frames.lengths, bank).mT
        how = self.framing.hop_length, self.binning
        out = run_without_gradient(reassign_planes, bank.backend, planes, *how)
        return without_padding(out.mT, frames.lengths, bank)
