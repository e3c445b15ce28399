"""The first step of the transform: a waveform's STFTs under a family of windows."""

from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import EstimatorName, PadMode, WindowLike
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.constant import Constant
from torch_hosst.analysis.settings import Settings
from torch_hosst.analysis.window import Window
from torch_hosst.functional.banks.axes import axis_of
from torch_hosst.functional.banks.fourier import Bank, mirror_weights, stft_bank
from torch_hosst.functional.banks.windows import ROOT_2PI, relative_norms, window_shape
from torch_hosst.functional.lengths import mask_padding
from torch_hosst.functional.statement.coefficient import ESTIMATORS
from torch_hosst.layers.transform import Framed


class STFTBank(Framed):
    """The STFTs that the estimator of an order needs: `(..., time)` to a `Bank`.

    The Gaussian takes 2N - 1 of them and any other window 3N - 1. Orders 1 and 2 take one more,
    for the group delay and for the stable gradient. `bank.moments[..., 0, :, :]` is the plain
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

    @property
    def axis(self) -> Constant:
        return self.bins

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Bank:
        """The `Bank` of `x`. With `lengths`, each item is as if alone, then frames of zeros."""
        x, lengths = self.frames_of(x, lengths)[:2]
        counts = None if lengths is None else self.frame_lengths(lengths)
        windows, width = self.window(x)
        # The windowed frames, their spectra and the scaled spectra are all held at once.
        self.framing.check_size(x, 6 * len(windows) * self.framing.bins, "the bank", "or use FSSTN")
        weights = mirror_weights(self.framing, windows.dtype, x.device)
        used = sum(self.window.counts[:2])

        def analyse(signal: Tensor) -> Tensor:
            stfts = stft_bank(self.framing.pad(signal, lengths), windows, self.framing)
            return mask_padding((stfts * weights).mT, counts)

        moments, derivatives, curvature = analyse(x).split(list(self.window.counts), -3)
        sigma = width / self.framing.sample_rate
        return Bank(
            moments,
            derivatives if self.window.counts[1] else None,
            curvature.squeeze(-3) if self.window.counts[2] else None,
            self.axis(x),
            sigma,
            sigma.detach() / ROOT_2PI,
            relative_norms(windows)[:used],
            analyse(x.detach())[..., :used, :, :] if windows.requires_grad else None,
            self.framing,
        )

    def extra_repr(self) -> str:
        return f"order={self.order}, {self.framing}"
