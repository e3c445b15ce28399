"""Several views of a signal as channels, from one pass over the bank."""

from collections.abc import Sequence

from torch_hosst.features.channels import Channels, planes_for
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.grids import mel_rows
from torch_hosst.functional.windows import WindowLike
from torch_hosst.layers.fourier import FourierAnalysis


class FSSTFeatures(Channels, FourierAnalysis):
    """A front end for networks: `(..., time)` to real `(..., channels, freq, frames)`.

    Squeezing adds to a spectrogram where the energy lies inside a row and how it moves. A network
    does best when it gets that beside the spectrogram, not in its place. The channels are:

    - "spectrogram": the plain one, as log(1 + energy / floor) / 5.
    - "squeezed": the squeezed energy, scaled likewise.
    - "offset": the frequency estimate less the bin's own, in (-1, 1), averaged by energy.
    - "chirp": the chirp rate, likewise. It needs order 2 or more.
    - "coherence": from 0 to 1, how well one mode explains the row's neighbourhood. It needs
      `estimator="pooled"`.

    A number after a name sets that channel's order, as in "squeezed4". Silence gives zeros.

    Args:
        channels: the names, in the order wanted.
        order: for names without a number.
        n_mels: squeeze onto this many of torchaudio's mel rows between `f_min` and `f_max`.
        floor: the energy below which channels fade to zero. A tone of amplitude 1 has about 0.1.
            "noise" sets it for each item, just above that item's noise, and so ignores loudness.
        learn_gains: multiply each channel by a parameter. All but the spectrogram's start at zero,
            so a network takes up the others only as far as they help it.

    The other arguments are those of `FSSTN`.

    Example:
        >>> import torch
        >>> features = FSSTFeatures(["spectrogram", "squeezed4", "chirp"], n_fft=256)
        >>> features(torch.randn(8, 4000)).shape
        torch.Size([8, 3, 129, 63])
    """

    def __init__(
        self,
        channels: Sequence[str] = ("spectrogram", "squeezed", "offset", "chirp"),
        *,
        order: int = 2,
        n_fft: int = 512,
        hop_length: int | None = None,
        sample_rate: float = 1.0,
        sigma: float | None = None,
        window: WindowLike = "gaussian",
        onesided: bool = True,
        center: bool = True,
        pad_mode: str = "constant",
        f_min: float | None = None,
        f_max: float | None = None,
        n_mels: int | None = None,
        grid: object | None = None,
        floor: float | str = 1e-8,
        learn_gains: bool = False,
        learn_sigma: bool = False,
        gradient: str = "stable",
        backend: str = "auto",
        estimator: str = "pointwise",
        pool_width: float = 1.0,
    ) -> None:
        planes = planes_for(channels, order, estimator, floor)
        if n_mels is not None:
            if grid is not None:
                raise ValueError("give n_mels or grid, not both")
            grid, f_min, f_max = mel_rows(sample_rate, f_min, f_max, n_mels, "htk")
        framing = Framing.checked(n_fft, hop_length, sample_rate, onesided, center, pad_mode)
        super().__init__(
            planes,
            framing,
            window=window,
            sigma=sigma,
            learn_sigma=learn_sigma,
            gain=1 / framing.n_fft,
            mirrored=True,
            grid=grid,
            f_min=f_min,
            f_max=f_max,
            binning="soft",
            threshold=0.0,
            gradient=gradient,
            backend=backend,
            estimator=estimator,
            pool_width=pool_width,
        )
        self.set_channels(channels, order, floor, learn_gains)
