"""The channels of `FSSTFeatures`, from wavelets."""

from collections.abc import Sequence

from torch_hosst.features.channels import Channels, planes_for
from torch_hosst.functional.wavelets import WaveletLike
from torch_hosst.layers.wavelet import WaveletAnalysis


class WSSTFeatures(Channels, WaveletAnalysis):
    """`FSSTFeatures` on the rows of `WSSTN`: `(..., time)` to real `(..., channels, freq, frames)`.

    Here the channel "spectrogram" is the scalogram. `channels`, `order`, `floor` and `learn_gains`
    are as for `FSSTFeatures`, and the other arguments as for `WSSTN`.

    Example:
        >>> import torch
        >>> features = WSSTFeatures(sample_rate=125, f_min=0.25, f_max=8, voices=8, hop_length=50)
        >>> features(torch.randn(8, 4000)).shape
        torch.Size([8, 4, 41, 81])
    """

    def __init__(
        self,
        channels: Sequence[str] = ("spectrogram", "squeezed", "offset", "chirp"),
        *,
        order: int = 2,
        sample_rate: float = 1.0,
        f_min: float | None = None,
        f_max: float | None = None,
        voices: int = 32,
        cycles: float = 3.0,
        wavelet: WaveletLike = "morlet",
        hop_length: int = 1,
        onesided: bool = True,
        center: bool = True,
        pad_mode: str = "constant",
        floor: float | str = "noise",
        learn_gains: bool = False,
        learn_cycles: bool = False,
        gradient: str = "stable",
        backend: str = "auto",
        estimator: str = "pointwise",
        pool_width: float = 1.0,
    ) -> None:
        super().__init__(
            planes_for(channels, order, estimator, floor),
            sample_rate=sample_rate,
            f_min=f_min,
            f_max=f_max,
            voices=voices,
            cycles=cycles,
            wavelet=wavelet,
            hop_length=hop_length,
            onesided=onesided,
            center=center,
            pad_mode=pad_mode,
            binning="soft",
            threshold=0.0,
            learn_cycles=learn_cycles,
            gradient=gradient,
            backend=backend,
            estimator=estimator,
            pool_width=pool_width,
        )
        self.set_channels(channels, order, floor, learn_gains)
