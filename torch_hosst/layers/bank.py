"""The first step of the transform: a waveform's STFTs under a family of windows."""

from dataclasses import field

from torch import Tensor

from torch_hosst import _checks
from torch_hosst._signatures import takes
from torch_hosst.functional.banks.axes import axis_of
from torch_hosst.functional.banks.fourier import Bank, mirror_weights, stft_bank
from torch_hosst.functional.banks.windows import ROOT_2PI, relative_norms, window_shape
from torch_hosst.functional.statement.coefficient import ESTIMATORS
from torch_hosst.layers.analysis import Framed
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.options import Order, Windows
from torch_hosst.layers.window import Window


class _Options(Order, Windows):
    order: int = field(default=4, kw_only=False)
    estimator: str | None = None
    """With "pooled" it makes only the STFTs which that needs. Otherwise it serves both."""
    curvature: bool = False
    """Add the STFT with g'', which `ModulationOperators(derivative="time")` reads."""


class STFTBank(Framed):
    """The STFTs that the estimator of an order needs: `(..., time)` to a `Bank`.

    The Gaussian takes 2N - 1 of them and any other window 3N - 1. Orders 1 and 2 take one more,
    for the group delay and for the stable gradient. `bank.moments[..., 0, :, :]` is the plain
    STFT, scaled so that its bins sum to the signal at the frame's centre.

    A bank serves any order up to its own. With `estimator="pooled"` it makes only the N STFTs
    which that needs; the default bank serves both estimators.

    Example:
        >>> import torch
        >>> STFTBank(4, n_fft=128)(torch.randn(3, 1000)).moments.shape
        torch.Size([3, 7, 65, 32])
    """

    @takes(_Options)
    def __init__(self, options: _Options) -> None:
        super().__init__()
        self.order, self.framing = options.order, options.framing(options.frame_size())
        gaussian = window_shape(options.window) is None
        axis = type(axis_of(self.framing))
        layout = ESTIMATORS[options.estimator or "pointwise"].layout(
            [self.order], 2, axis, gaussian
        )
        counts = (layout.moments, 0 if gaussian else layout.derivatives, int(options.curvature))
        self.window = Window(self.framing, options, counts, 1 / self.framing.n_fft)
        self.framing = self.framing.suited_to(self.window.initial)
        self.axis = Constant(self.framing.bin_frequencies())

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Bank:
        """The `Bank` of `x`. With `lengths`, each item is as if alone, then frames of zeros."""
        x = self.framing.waveform(x)
        lengths = None if lengths is None else _checks.item_lengths(lengths, x)
        windows, width = self.window(x)
        # The windowed frames, their spectra and the scaled spectra are all held at once.
        self.framing.check_size(x, 6 * len(windows) * self.framing.bins, "the bank", "or use FSSTN")
        weights = mirror_weights(self.framing, windows.dtype, x.device)
        used = sum(self.window.counts[:2])

        def analyse(signal: Tensor) -> Tensor:
            stfts = stft_bank(self.framing.pad(signal, lengths), windows, self.framing)
            return self.without_padding((stfts * weights).mT, lengths)

        moments, derivatives, curvature = analyse(x).split(list(self.window.counts), -3)
        sigma = width / self.framing.sample_rate
        bank = Bank(
            moments,
            derivatives if self.window.counts[1] else None,
            curvature.squeeze(-3) if self.window.counts[2] else None,
            self.axis(x),
            sigma,
            sigma.detach() / ROOT_2PI,
            relative_norms(windows)[:used],
            analyse(x.detach())[..., :used, :, :] if windows.requires_grad else None,
        )
        bank.framing = self.framing
        return bank

    def extra_repr(self) -> str:
        return f"order={self.order}, {self.framing}"
