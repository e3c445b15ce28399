"""The first step of the transform: a waveform's STFTs under a family of windows."""

from torch import Tensor, nn

from torch_hosst import _checks
from torch_hosst.functional.bank import Bank, mirror_weights, stft_bank
from torch_hosst.functional.coefficient import ESTIMATORS
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.windows import ROOT_2PI, WindowLike, relative_norms, window_shape
from torch_hosst.layers.constant import Constant
from torch_hosst.layers.window import Window


class STFTBank(nn.Module):
    """The STFTs that the estimator of an order needs: `(..., time)` to a `Bank`.

    The Gaussian takes 2N - 1 of them and any other window 3N - 1. Orders 1 and 2 take one more,
    for the group delay and for the stable gradient. `bank.moments[..., 0, :, :]` is the plain
    STFT, scaled so that its bins sum to the signal at the frame's centre.

    Args:
        order: the highest order that the bank will serve.
        curvature: add the STFT with g'', which `ModulationOperators(derivative="time")` reads.
        estimator: "pooled" makes only the N STFTs that it needs; the default bank serves both.

    The other arguments are those of `FSSTN`.

    Example:
        >>> import torch
        >>> STFTBank(4, n_fft=128)(torch.randn(3, 1000)).moments.shape
        torch.Size([3, 7, 65, 32])
    """

    def __init__(
        self,
        order: int = 4,
        *,
        n_fft: int = 512,
        hop_length: int | None = None,
        sample_rate: float = 1.0,
        sigma: float | None = None,
        window: WindowLike = "gaussian",
        onesided: bool = True,
        center: bool = True,
        pad_mode: str = "constant",
        learn_sigma: bool = False,
        curvature: bool = False,
        estimator: str = "pointwise",
    ) -> None:
        super().__init__()
        self.order = _checks.whole_number("order", order, 1, _checks.MAX_ORDER)
        self.framing = Framing.checked(n_fft, hop_length, sample_rate, onesided, center, pad_mode)
        gaussian = window_shape(window) is None
        method = ESTIMATORS[_checks.one_of("estimator", estimator, ESTIMATORS)]
        moments, derivatives = method.counts([self.order], gaussian)
        counts = (max(2, moments), 0 if gaussian else derivatives, int(curvature))
        self.window = Window(self.framing, window, sigma, counts, 1 / n_fft, learn_sigma)
        self.framing = self.framing.suited_to(self.window.initial)
        self.axis = Constant(self.framing.bin_frequencies())

    @property
    def frequencies(self) -> Tensor:
        """`(bins,)` in Hz, ascending."""
        return self.axis.value.clone()

    def times(self, length: int) -> Tensor:
        """`(frames,)`: the frame centres in seconds, for a signal of `length` samples."""
        return self.framing.times(length).to(self.axis.value)

    def forward(self, x: Tensor) -> Bank:
        x = self.framing.waveform(x)
        windows, width = self.window(x)
        # The windowed frames, their spectra and the scaled spectra are all held at once.
        self.framing.check_size(x, 6 * len(windows) * self.framing.bins, "the bank", "or use FSSTN")
        weights, used = (
            mirror_weights(self.framing, windows.dtype, x.device),
            sum(self.window.counts[:2]),
        )

        def analyse(signal: Tensor) -> Tensor:
            return (stft_bank(self.framing.pad(signal), windows, self.framing) * weights).mT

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
        )

    def extra_repr(self) -> str:
        return f"order={self.order}, {self.framing}"
