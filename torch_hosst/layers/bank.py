"""The first step of the transform: a waveform's STFTs under a family of windows."""

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import Backend, EstimatorName, PadMode, WindowLike
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.analyser import as_batch
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.settings import Settings
from torch_hosst.analysis.window import Window
from torch_hosst.functional.banks.axes import axis_of
from torch_hosst.functional.banks.fourier import Bank
from torch_hosst.functional.banks.windows import ROOT_2PI, relative_norms, window_shape
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.scatter.grids import bin_rows
from torch_hosst.functional.statement.coefficient import ESTIMATORS, Plane
from torch_hosst.functional.statement.planes import Spec
from torch_hosst.kernels import pad_or_defer, run_planes
from torch_hosst.layers.transform import Framed


class STFTBank(Framed):
    """The STFTs that the estimator of an order needs: `(..., time)` to a `Bank`.

    The Gaussian takes 2N - 1 of them and any other window 3N - 1. Orders 1 and 2 take one more,
    for the group delay and for the stable gradient. `bank.stft` is the plain
    STFT, scaled so that its bins sum to the signal at the frame's centre.

    A bank serves any order up to its own. With `estimator="pooled"` it makes only the N STFTs
    which that needs; the default bank serves both estimators.

    Args:
        order: From 1 to 16. Higher orders follow faster modulation, and suffer more from noise.
        sigma: As for `FSSTN`, but one width.
        estimator: With "pooled" it makes only the STFTs which that needs. Otherwise it serves both.
        curvature: Add the STFT with g'', which `ModulationOperators(derivative="time")` reads.

    The other arguments are as for `FSSTN`.

    Example:
        >>> import torch
        >>> STFTBank(4, n_fft=128)(torch.randn(3, 1000)).moments.shape
        torch.Size([3, 7, 65, 32])
    """

    @keeps_arguments
    def __init__(
        self,
        order: int = 4,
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
        curvature: bool = False,
        backend: Backend = "auto",
    ) -> None:
        settings = Settings.among(locals())
        super().__init__()
        with _checks.first_argument(order):
            self.order = _checks.order(order)
        self.framing = settings.framing(settings.frame_size())
        gaussian = window_shape(window) is None
        axis = type(axis_of(self.framing))
        layout = ESTIMATORS[estimator or "pointwise"].layout([self.order], 2, axis, gaussian)
        counts = (layout.moments, 0 if gaussian else layout.derivatives, int(curvature))
        self.window = Window(self.framing, settings, counts, 1 / self.framing.n_fft)
        self.framing = self.framing.suited_to(self.window.initial)
        self.bins = Constant(self.framing.bin_frequencies())
        planes = tuple(Plane(f"stft {k}", 0) for k in range(sum(counts)))
        self.spec = Spec(self.framing, bin_rows(self.framing), planes, gaussian, mirrored=True)
        self.backend, self.used = settings.backend, sum(counts[:2])
        self.norms = Constant(relative_norms(self.window.family.original)[: self.used])

    @property
    def axis(self) -> Constant:
        return self.bins

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Bank:
        """The `Bank` of `x`. With `lengths`, each item is as if alone, then frames of zeros."""
        frames = self.frames_of(x, lengths)
        x, lengths = frames.signal, frames.lengths
        self.framing.check_size(x, self.spec.columns, "the bank", "or use FSSTN")
        windows, width = self.window.forward(x)
        stfts = self._stfts(x, lengths, windows)
        moments, derivatives, curvature = self.window.counts
        sigma, is_learnt = width / self.framing.sample_rate, self.window.sigma_logit is not None
        by_sigma = self._stfts(x.detach(), lengths, windows) if windows.requires_grad else None
        return Bank(
            (stfts[..., :moments, :] if derivatives or curvature else stfts).movedim(-3, -1),
            stfts[..., moments : self.used, :].movedim(-3, -1) if derivatives else None,
            stfts[..., -1, :].mT if curvature else None,
            self.bins.forward(x),
            sigma,
            sigma.detach() / ROOT_2PI,
            relative_norms(windows)[: self.used] if is_learnt else self.norms.forward(x),
            None if by_sigma is None else by_sigma[..., : self.used, :].movedim(-3, -1),
            self.framing,
        )

    def _stfts(self, x: Tensor, lengths: Tensor | None, windows: Tensor) -> Tensor:
        """`(..., frames, windows, bins)`."""
        padded, spec = pad_or_defer(x, lengths, self.spec, self.backend)
        unread = windows.new_ones(()), windows.new_zeros(self.framing.bins + 2)
        planes = run_planes(as_batch(padded), windows, *unread, spec, self.backend)
        planes = planes.reshape(*x.shape[:-1], *planes.shape[1:])
        if lengths is not None:
            planes = mask_padding(planes.mT, self.frame_lengths(lengths)).mT.contiguous()
        return torch.view_as_complex(torch.unflatten(planes, -1, (len(windows), -1, 2)))

    def extra_repr(self) -> str:
        return f"order={self.order}, {self.framing}"
