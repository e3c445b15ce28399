"""Several views of a signal as channels, from one pass over the bank."""

import dataclasses
from collections.abc import Sequence

from torch_hosst import _checks
from torch_hosst._signatures import takes
from torch_hosst.features.channels import CHANNELS, ChannelOptions, Channels
from torch_hosst.features.impulses import FourierImpulses
from torch_hosst.functional.scatter.grids import mel_rows
from torch_hosst.layers.fourier import FourierAnalysis
from torch_hosst.layers.options import Fourier


class FourierFeatureOptions(ChannelOptions, Fourier):
    n_mels: int | None = None
    """Squeeze onto this many of torchaudio's mel rows between `f_min` and `f_max`."""


class _Options(FourierFeatureOptions):
    channels: Sequence[str] = dataclasses.field(default=CHANNELS, kw_only=False)


class FSSTFeatures(Channels, FourierAnalysis):
    """A front end for networks: `(..., time)` to real `(..., channels, freq, frames)`.

    Squeezing adds to a spectrogram where the energy lies inside a row and how it moves. A network
    does best when it gets that beside the spectrogram, not in its place. The channels are:

    - "spectrogram": the plain one, as log(1 + energy / floor) / 5.
    - "squeezed": the squeezed energy, scaled likewise.
    - "offset": the frequency estimate less the bin's own, in (-1, 1), averaged by energy.
    - "chirp": the chirp rate, likewise. It needs order 2 or more.
    - "coherence": from 0 to 1, how well one mode explains the row's neighbourhood. It needs
      the pooled estimator.
    - "impulses": the energy squeezed along time, as by `TSSTN`, and scaled like the spectrogram.

    Silence gives zeros. `torch_hosst.presets` builds this layer with settings that work.

    Example:
        >>> import torch
        >>> features = FSSTFeatures(["spectrogram", "squeezed4", "chirp"], n_fft=256)
        >>> features(torch.randn(8, 4000)).shape
        torch.Size([8, 3, 129, 63])
    """

    _along_time = FourierImpulses

    @takes(_Options)
    def __init__(self, options: _Options) -> None:
        if options.n_mels is not None:
            if options.grid is not None:
                raise ValueError("give n_mels or grid, not both")
            if options.sample_rate == 1:
                _checks.warn("mel rows are placed in Hz, but sample_rate is 1; give the real one")
            rows = mel_rows(
                options.sample_rate, options.f_min, options.f_max, options.n_mels, "htk"
            )
            options = dataclasses.replace(options, **rows)
        super().__init__(options.planes(), options)
        if options.n_mels is not None:
            self.use_mel_rows()
        self.set_channels(options)
