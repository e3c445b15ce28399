"""Several views of a signal as channels, from one pass over the bank."""

from collections.abc import Sequence

from torch import Tensor

from torch_hosst import _checks
from torch_hosst._choices import (
    Backend,
    EstimatorName,
    Floor,
    Gradient,
    PadMode,
    Sigma,
    WaveletLike,
    WindowLike,
)
from torch_hosst._migrations import keeps_arguments
from torch_hosst.analysis.adaptive.analyser import fourier_analyser
from torch_hosst.analysis.channels import CHANNELS, Channels, checked_names
from torch_hosst.analysis.impulses import with_impulses
from torch_hosst.analysis.settings import Settings
from torch_hosst.analysis.wavelet import WaveletAnalyser
from torch_hosst.functional.scatter.grids import mel_rows
from torch_hosst.layers.transform import FourierTransform, WaveletTransform


class FSSTFeatures(FourierTransform):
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

    Args:
        channels: The names, in the order wanted. A number after one sets its order, as in
            "squeezed4".
        order: Of the channels whose names have no number.
        n_mels: Squeeze onto this many of torchaudio's mel rows between `f_min` and `f_max`.
        floor: The energy below which channels fade to zero. "noise" sets it for each item, just
            above that item's noise, and so ignores units and loudness. "running" does the same for
            each frame from the frames before it, so the layer can stream. As a number, a tone of
            amplitude 1 has about 0.1.
        keep_offset: Under "noise" or "running" a constant offset is removed first, since it would
            raise the floor. Keep it where the level is the signal.
        link_channels: Take the input as `(..., channels, time)`, and give an item's channels one
            floor, so that their levels relative to each other survive. A floor that is a number
            always keeps them.
        learn_gains: Multiply each channel by a parameter. All but the spectrogram's start at zero,
            so a network takes up the others only as far as they help it.
        gradient: As for `FSSTN`, but "stable" by default.

    The other arguments are as for `FSSTN`.

    Example:
        >>> import torch
        >>> features = FSSTFeatures(["spectrogram", "squeezed4", "chirp"], n_fft=256)
        >>> features(torch.randn(8, 4000)).shape
        torch.Size([8, 3, 129, 63])
    """

    head: Channels

    @keeps_arguments
    def __init__(
        self,
        channels: Sequence[str] = CHANNELS,
        *,
        sample_rate: float = 1.0,
        n_fft: int | None = None,
        hop_length: int | None = None,
        sigma: Sigma | None = None,
        order: int = 2,
        n_mels: int | None = None,
        f_min: float | None = None,
        f_max: float | None = None,
        grid: object | None = None,
        floor: Floor = "noise",
        keep_offset: bool = False,
        link_channels: bool = False,
        learn_gains: bool = False,
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = "stable",
        window: WindowLike = "gaussian",
        learn_sigma: bool = False,
        onesided: bool = True,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        backend: Backend = "auto",
    ) -> None:
        settings = Settings.among(locals())
        with _checks.first_argument(channels):
            checked_names(channels)
        head = Channels(channels, order, floor, keep_offset, link_channels, learn_gains, backend)
        if n_mels is not None:
            if grid is not None:
                raise ValueError("give n_mels or grid, not both")
            if sample_rate == 1:
                _checks.warn("mel rows are placed in Hz, but sample_rate is 1; give the real one")
            settings = settings.replace(**mel_rows(sample_rate, f_min, f_max, n_mels, "htk"))
        analyser = fourier_analyser(head.planes, head.suited(settings), is_mel=n_mels is not None)
        super().__init__(with_impulses(analyser, head.impulses), head)
        self.channels, self.floor, self.keep_offset = head.channels, head.floor, keep_offset

    @property
    def gains(self) -> Tensor | None:
        return self.head.gains


class WSSTFeatures(WaveletTransform):
    """`FSSTFeatures` on the rows of `WSSTN`: `(..., time)` to real `(..., channels, freq, frames)`.

    Here the channel "spectrogram" is the scalogram. At the default hop of 1 the output is
    far too large for a network; `torch_hosst.presets.biosignal` has settings that work.

    The other arguments are as for `FSSTFeatures` and `WSSTN`.

    Example:
        >>> import torch
        >>> features = WSSTFeatures(sample_rate=125, f_min=0.25, f_max=8, voices=8, hop_length=50)
        >>> features(torch.randn(8, 4000)).shape
        torch.Size([8, 4, 41, 81])
    """

    head: Channels

    @keeps_arguments
    def __init__(
        self,
        channels: Sequence[str] = CHANNELS,
        *,
        sample_rate: float = 1.0,
        hop_length: int = 1,
        cycles: float = 3.0,
        voices: int = 32,
        order: int = 2,
        f_min: float | None = None,
        f_max: float | None = None,
        floor: Floor = "noise",
        keep_offset: bool = False,
        link_channels: bool = False,
        learn_gains: bool = False,
        estimator: EstimatorName | None = None,
        pool_width: float = 1.0,
        gradient: Gradient | None = "stable",
        wavelet: WaveletLike = "morlet",
        learn_cycles: bool = False,
        onesided: bool = True,
        center: bool = True,
        pad_mode: PadMode = "reflect",
        backend: Backend = "auto",
    ) -> None:
        settings = Settings.among(locals())
        with _checks.first_argument(channels, has_n_fft=False):
            checked_names(channels)
        head = Channels(channels, order, floor, keep_offset, link_channels, learn_gains, backend)
        analyser = WaveletAnalyser(head.planes, head.suited(settings))
        super().__init__(with_impulses(analyser, head.impulses), head)
        self.channels, self.floor, self.keep_offset = head.channels, head.floor, keep_offset

    @property
    def gains(self) -> Tensor | None:
        return self.head.gains
