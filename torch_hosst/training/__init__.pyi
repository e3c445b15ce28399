# Written by `make stubs`.
from collections.abc import Sequence
from typing import Literal

from torch.nn import Module

from torch_hosst.training.baseline import TorchaudioFrontEnd as _TorchaudioFrontEnd
from torch_hosst.training.folder import AudioFolder
from torch_hosst.training.generated import GeneratedSignals
from torch_hosst.training.model import Model as _Model
from torch_hosst.training.pitch.data import PitchExamples
from torch_hosst.training.pitch.model import PitchModel

__all__ = [
    "AudioFolder",
    "GeneratedSignals",
    "Model",
    "PitchExamples",
    "PitchModel",
    "TorchaudioFrontEnd",
]

class Model(_Model):
    """Classifies waveforms, or estimates numbers from them.

    It logs `val_error` and `test_error`: the share of wrong labels, or the mean absolute error.

    Args:
        front_end: any module from `(waveforms, lengths)` to `(batch, [channels,] freq, frames)`.
        outputs: the number of classes, or of quantities to estimate.
        task: "classification" or "regression".
        sample_rate: in Hz. `predict` resamples files to it. By default it is the front end's, or
            16,000 if that has none.
        normalize: scale each waveform to a peak of 1 before the front end.
        augmentations: modules on waveforms, for training. They are chained by `augment.Compose`.
        masks: likewise on features, such as torchaudio's masks.
        widths: the channels of each convolution.
        bands: frequency bands to pool in; 1 makes the network blind to absolute frequency.
        learning_rate: the peak of a one-cycle schedule.
        sigma_learning_rate: the same for the front end's parameters: sigma, cycles and gains.
    """
    def __init__(
        self,
        front_end: Module,
        *,
        outputs: int,
        task: Literal["classification", "regression"] = "classification",
        sample_rate: int | float | None = 16000,
        normalize: bool = False,
        augmentations: Sequence[Module] = (),
        masks: Sequence[Module] = (),
        widths: Sequence[int] = (16, 32, 48),
        bands: int = 1,
        learning_rate: float = 0.005,
        sigma_learning_rate: float = 0.05,
    ) -> None: ...

class TorchaudioFrontEnd(_TorchaudioFrontEnd):
    """torchaudio's log spectrogram or log-mel spectrogram, scaled and masked like `FSSTFeatures`.

    Args:
        sample_rate, n_fft, win_length, hop_length: as in torchaudio.
        window: "hann", or "gaussian" with a sigma of `win_length / 5`.
        n_mels: the number of mel rows; None keeps the STFT's.
        floor: as for `FSSTFeatures`.
    """
    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        n_fft: int = 512,
        win_length: int | None = None,
        hop_length: int = 128,
        window: Literal["hann", "gaussian"] = "hann",
        n_mels: int | None = None,
        floor: float | Literal["noise"] = 1e-08,
    ) -> None: ...
