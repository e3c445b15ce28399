# Written by `make stubs`.
from collections.abc import Sequence
from typing import Literal

from torch import Generator
from torch.nn import Module
from torch.nn.parameter import Parameter

from torch_hosst.augment.compose import Compose
from torch_hosst.augment.labels import Draw
from torch_hosst.augment.plane import Jitter as _Jitter
from torch_hosst.augment.plane import WarpFrequency as _WarpFrequency
from torch_hosst.augment.stretch import PitchShift as _PitchShift
from torch_hosst.augment.stretch import Speed as _Speed
from torch_hosst.augment.stretch import TimeStretch as _TimeStretch
from torch_hosst.augment.waveform import DropMode as _DropMode
from torch_hosst.augment.waveform import MixModes as _MixModes
from torch_hosst.augment.waveform import ModeGain as _ModeGain
from torch_hosst.augment.waveform import ResidualGain as _ResidualGain
from torch_hosst.augment.waveform import ScaleModulation as _ScaleModulation
from torch_hosst.augment.waveform import ShiftHarmonics as _ShiftHarmonics
from torch_hosst.augment.waveform import ShiftMode as _ShiftMode
from torch_hosst.layers.fsstn import FSSTN as _FSSTN

__all__ = [
    "Compose",
    "Draw",
    "DropMode",
    "Jitter",
    "MixModes",
    "ModeGain",
    "PitchShift",
    "ResidualGain",
    "ScaleModulation",
    "ShiftHarmonics",
    "ShiftMode",
    "Speed",
    "TimeStretch",
    "WarpFrequency",
]

class DropMode(_DropMode):
    """Remove one mode.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t = torch.arange(2000)
        >>> drop = DropMode(FSSTN(2, n_fft=256), 2, mode=0)
        >>> out = drop(torch.sin(0.5 * t) + torch.sin(2 * t))
        >>> torch.allclose(out[300:1700], torch.sin(2 * t)[300:1700], atol=1e-3)
        True
    """
    def __init__(
        self,
        fsst: _FSSTN,
        n_modes: int,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        half_width: float | None = None,
        mode: int | None = None,
    ) -> None:
        """
        Args:
            fsst: The transform that finds the modes. Its window must keep them apart.
            n_modes: How many to look for.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            half_width: As for `decompose`.
            mode: Which mode to take, counting up in frequency from 0; drawn by default.
        """

class Jitter(_Jitter):
    """Analyse each item with a window of another width, and perhaps at another order.

    Example:
        >>> from torch_hosst import FSSTN
        >>> Jitter(FSSTN(n_fft=128), orders=[2, 4])(torch.randn(4, 1000)).shape
        torch.Size([4, 65, 32])
    """
    def __init__(
        self,
        transform: Module,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        sigma: tuple[float, float] = (0.8164965809277261, 1.224744871391589),
        orders: Sequence[int] = (),
    ) -> None:
        """
        Args:
            transform: An `FSSTN`, a `WSSTN`, a feature layer, or another of these wrappers.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            sigma: The range of the factor on sigma or the cycles, as far as the frame has room.
            orders: The orders to draw from, in place of the layer's highest; none by default.
        """

class MixModes(_MixModes):
    """Add one mode of another item of the batch, from its start. A lone item is left as it is.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> tones = torch.sin(2 * torch.pi * torch.tensor([[0.1], [0.3]]) * t)
        >>> mixed = MixModes(fsst, 1)(tones)
        >>> torch.fft.rfft(mixed).abs().topk(2).indices.tolist()
        [[200, 600], [600, 200]]
    """
    def __init__(
        self,
        fsst: _FSSTN,
        n_modes: int,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        half_width: float | None = None,
        mode: int | None = None,
        gain_db: tuple[float, float] | Parameter = (-18.0, -6.0),
    ) -> None:
        """
        Args:
            fsst: The transform that finds the modes. Its window must keep them apart.
            n_modes: How many to look for.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            half_width: As for `decompose`.
            mode: Which mode to take, counting up in frequency from 0; drawn by default.
            gain_db: The range of the other item's level over this one's.
        """

class ModeGain(_ModeGain):
    """Re-weigh one mode by a gain drawn from `gain_db`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> louder = ModeGain(fsst, 1, gain_db=(20, 20))(torch.sin(t))
        >>> round(float(louder[500:1500].max()))
        10
    """
    def __init__(
        self,
        fsst: _FSSTN,
        n_modes: int,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        half_width: float | None = None,
        mode: int | None = None,
        gain_db: tuple[float, float] | Parameter = (-6.0, 6.0),
    ) -> None:
        """
        Args:
            fsst: The transform that finds the modes. Its window must keep them apart.
            n_modes: How many to look for.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            half_width: As for `decompose`.
            mode: Which mode to take, counting up in frequency from 0; drawn by default.
            gain_db: The range of the gain.
        """

class PitchShift(_PitchShift):
    """Raise or lower each item, at the same speed.

    Example:
        >>> PitchShift(8000)(torch.randn(2, 8000)).shape
        torch.Size([2, 8000])
    """
    def __init__(
        self,
        sample_rate: float,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        link_channels: bool = False,
        sigma: float | None = None,
        gradient: Literal["exact", "stable"] = "stable",
        semitones: tuple[float, float] | Parameter = (-2.0, 2.0),
        keep_formants: bool = False,
    ) -> None:
        """
        Args:
            sample_rate: In Hz.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            link_channels: Take the input as `(..., channels, time)`, and change an item's channels as one recording.
            sigma: The window's width in seconds. By default each item's is chosen from its sound.
            gradient: By the amount, as for `time_stretch`.
            semitones: The range of the shift.
            keep_formants: Leave a voice's spectral envelope where it was.
        """

class ResidualGain(_ResidualGain):
    """Re-weigh all but the modes by a gain drawn from `gain_db`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> noisy = torch.sin(t) + 0.1 * torch.randn(2000)
        >>> cleaner = ResidualGain(fsst, 1, gain_db=(-20, -20))(noisy)
        >>> bool((cleaner - torch.sin(t)).std() < 0.07)
        True
    """
    def __init__(
        self,
        fsst: _FSSTN,
        n_modes: int,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        half_width: float | None = None,
        gain_db: tuple[float, float] | Parameter = (-12.0, 6.0),
    ) -> None:
        """
        Args:
            fsst: The transform that finds the modes. Its window must keep them apart.
            n_modes: How many to look for.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            half_width: As for `decompose`.
            gain_db: The range of the gain.
        """

class ScaleModulation(_ScaleModulation):
    """Scale how far one mode strays from its mean frequency, as far as the hop lets it be seen.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> vibrato = torch.sin(2 * torch.pi * 0.1 * t + 3 * torch.sin(2 * torch.pi * t / 1000))
        >>> steady = ScaleModulation(fsst, 1, depth=(0, 0))(vibrato)
        >>> int(torch.fft.rfft(steady).abs().argmax()) / 2000
        0.1
    """
    def __init__(
        self,
        fsst: _FSSTN,
        n_modes: int,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        half_width: float | None = None,
        mode: int | None = None,
        depth: tuple[float, float] | Parameter = (0.5, 1.5),
    ) -> None:
        """
        Args:
            fsst: The transform that finds the modes. Its window must keep them apart.
            n_modes: How many to look for.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            half_width: As for `decompose`.
            mode: Which mode to take, counting up in frequency from 0; drawn by default.
            depth: The range of the factor. 0 makes a steady tone, and 2 doubles a vibrato or a sweep.
        """

class ShiftHarmonics(_ShiftHarmonics):
    """Multiply the frequencies of a fundamental and its overtones by one factor.

    The length, each harmonic's loudness and the residual stay as they were.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t = torch.arange(4000) / 8000
        >>> voice = sum(torch.sin(2 * torch.pi * 200 * k * t) / k for k in (1, 2, 3))
        >>> higher = ShiftHarmonics(FSSTN(2, sample_rate=8000), 3, scale=(1.1, 1.1))(voice)
        >>> (2 * torch.fft.rfft(higher).abs().topk(3).indices).tolist()
        [220, 440, 660]
    """
    def __init__(
        self,
        fsst: _FSSTN,
        harmonics: int,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        half_width: float | None = None,
        scale: tuple[float, float] | Parameter = (0.9, 1.1),
        f_min: float | None = None,
        f_max: float | None = None,
    ) -> None:
        """
        Args:
            fsst: The transform that finds the modes. Its window must keep them apart.
            harmonics: How many, the fundamental included.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            half_width: As for `decompose`.
            scale: The range of the factor, drawn uniformly in its logarithm.
            f_min: Seek the fundamental from this frequency in Hz.
            f_max: Seek it up to this frequency in Hz.
        """

class ShiftMode(_ShiftMode):
    """Move one mode by a frequency drawn from `shift`.

    Example:
        >>> from torch_hosst import FSSTN
        >>> t, fsst = torch.arange(2000), FSSTN(2, n_fft=256)
        >>> moved = ShiftMode(fsst, 1, shift=(0.01, 0.01))(torch.sin(2 * torch.pi * 0.1 * t))
        >>> int(torch.fft.rfft(moved).abs().argmax()) / 2000
        0.11
    """
    def __init__(
        self,
        fsst: _FSSTN,
        n_modes: int,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        half_width: float | None = None,
        mode: int | None = None,
        shift: tuple[float, float] | Parameter | None = None,
    ) -> None:
        """
        Args:
            fsst: The transform that finds the modes. Its window must keep them apart.
            n_modes: How many to look for.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            half_width: As for `decompose`.
            mode: Which mode to take, counting up in frequency from 0; drawn by default.
            shift: The range of the shift in Hz; 1 / sigma each way by default.
        """

class Speed(_Speed):
    """Resample each item, so that times and frequencies change together. It returns lengths too.

    Every wave keeps its shape, so this is the one for an ECG, a gait or a turning machine. It is
    linear, and takes complex signals.

    Example:
        >>> speed, x = Speed(speed=(2, 2)), torch.randn(2, 1000)
        >>> draw = speed.draw(x)
        >>> speed(x, draw=draw)[0].shape, draw.frequencies(torch.tensor([[60.0], [70.0]])).tolist()
        (torch.Size([2, 500]), [[120.0], [140.0]])
    """
    def __init__(
        self,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        link_channels: bool = False,
        keep_length: bool = False,
        speed: tuple[float, float] | Parameter = (0.9, 1.1),
    ) -> None:
        """
        Args:
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            link_channels: Take the input as `(..., channels, time)`, and change an item's channels as one recording.
            keep_length: Cut or pad the result to the input's size, and return it without lengths, as the chains of other libraries need.
            speed: The range of the factor, drawn uniformly in its logarithm. Above 1 is faster and higher.
        """

class TimeStretch(_TimeStretch):
    """Play each item faster or slower, at the same pitch. It returns the new lengths too.

    A heart rate counts as a pitch, and stays; `Speed` changes it.

    Example:
        >>> y, lengths = TimeStretch(8000, rate=(2, 2))(torch.randn(2, 8000))
        >>> y.shape, lengths.tolist()
        (torch.Size([2, 4000]), [4000, 4000])
    """
    def __init__(
        self,
        sample_rate: float,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        link_channels: bool = False,
        keep_length: bool = False,
        sigma: float | None = None,
        gradient: Literal["exact", "stable"] = "stable",
        rate: tuple[float, float] | Parameter = (0.8, 1.25),
    ) -> None:
        """
        Args:
            sample_rate: In Hz.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            link_channels: Take the input as `(..., channels, time)`, and change an item's channels as one recording.
            keep_length: Cut or pad the result to the input's size, and return it without lengths, as the chains of other libraries need.
            sigma: The window's width in seconds. By default each item's is chosen from its sound.
            gradient: By the amount, as for `time_stretch`.
            rate: The range of the rate, drawn uniformly in its logarithm. Above 1 is faster.
        """

class WarpFrequency(_WarpFrequency):
    """Move every frequency estimate f to `scale * f + shift` before it is binned.

    Ridges stay as thin as they were, since no picture is interpolated.

    Example:
        >>> from torch_hosst import MelFSST
        >>> WarpFrequency(MelFSST(16000, n_mels=40))(torch.randn(4, 8000)).shape
        torch.Size([4, 40, 41])
    """
    def __init__(
        self,
        transform: Module,
        *,
        p: float = 1.0,
        generator: Generator | None = None,
        scale: tuple[float, float] = (0.9, 1.1),
        shift: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """
        Args:
            transform: An `FSSTN`, a `WSSTN`, a feature layer, or another of these wrappers.
            p: The share of items to change.
            generator: The source of randomness; torch's global one by default.
            scale: The range of the factor, drawn uniformly in its logarithm.
            shift: The range of the shift in Hz. Wavelet rows cannot be shifted.
        """
