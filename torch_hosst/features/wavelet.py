"""The channels of `FSSTFeatures`, from wavelets."""

from collections.abc import Sequence
from dataclasses import field

from torch_hosst._signatures import takes
from torch_hosst.features.channels import CHANNELS, ChannelOptions, Channels
from torch_hosst.features.impulses import WaveletImpulses
from torch_hosst.layers.options import Wavelets
from torch_hosst.layers.wavelet import WaveletAnalysis


class WaveletFeatureOptions(ChannelOptions, Wavelets):
    """Those of `WSSTFeatures` and its preset."""


class _Options(WaveletFeatureOptions):
    channels: Sequence[str] = field(default=CHANNELS, kw_only=False)


class WSSTFeatures(Channels, WaveletAnalysis):
    """`FSSTFeatures` on the rows of `WSSTN`: `(..., time)` to real `(..., channels, freq, frames)`.

    Here the channel "spectrogram" is the scalogram. At the default hop of 1 the output is
    far too large for a network; `torch_hosst.presets.biosignal` has settings that work.

    Example:
        >>> import torch
        >>> features = WSSTFeatures(sample_rate=125, f_min=0.25, f_max=8, voices=8, hop_length=50)
        >>> features(torch.randn(8, 4000)).shape
        torch.Size([8, 4, 41, 81])
    """

    _along_time = WaveletImpulses

    @takes(_Options)
    def __init__(self, options: _Options) -> None:
        super().__init__(options.planes(), options)
        self.set_channels(options)
