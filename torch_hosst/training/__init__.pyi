# Written by `make stubs`.
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal

from torch.nn import Module

from torch_hosst.training.baseline import TorchaudioFrontEnd as _TorchaudioFrontEnd
from torch_hosst.training.folder import AudioFolder
from torch_hosst.training.generated import GeneratedSignals
from torch_hosst.training.model import Model as _Model
from torch_hosst.training.pitch.data import PitchExamples
from torch_hosst.training.pitch.model import PitchModel
from torch_hosst.training.radar import RadarWaveforms
from torch_hosst.training.recordings import Recordings as _Recordings

__all__ = [
    "AudioFolder",
    "GeneratedSignals",
    "Model",
    "PitchExamples",
    "PitchModel",
    "RadarWaveforms",
    "Recordings",
    "TorchaudioFrontEnd",
]

class Model(_Model):
    """Classifies signals, tags them or estimates numbers from them, as a whole or frame by frame.

    A batch is `(x, y)` or `(x, lengths, y)`. For classification `y` is `(batch,)`, and otherwise
    `(batch, outputs)`. With `per_frame` it has a last axis of frames or of samples, along which the
    class -100 or the value NaN marks what has no target.

    It logs `val_error` and `test_error`: the share of wrong labels, or the mean absolute error.
    Beside them go `accuracy` and `f1`, `rmse` and `r2`, or `f1` and `average_precision`.

    Args:
        front_end: any module from `(waveforms, lengths)` to `(batch, ..., freq, frames)`.
        outputs: the number of classes, of labels, or of quantities to estimate.
        channels: of the input, `(batch, channels, time)`; one may also be `(batch, time)`. Complex
            input needs a front end with `onesided=False`.
        task: "classification", "regression" or "multilabel".
        per_frame: give `(batch, outputs, frames)`, on the front end's frames.
        network: yours, from `(batch, planes, freq, frames)` to the outputs, in place of ours. If it
            has an argument `lengths`, that gets each item's frames.
        sample_rate: in Hz. `predict` resamples files to it. By default it is the front end's, or
            else that of the `Recordings`, or else 16,000.
        normalize: scale each waveform to a peak of 1 before the front end; an item's channels
            together if that has `link_channels`.
        augmentations: modules on waveforms, for training. They are chained by `augment.Compose`.
        masks: likewise on features, such as torchaudio's masks.
        widths: the channels of each convolution in our network.
        bands: frequency bands to pool in; None means 4, if there are rows enough. With 1 the
            network is blind to absolute frequency.
        learning_rate: the peak of a one-cycle schedule.
        sigma_learning_rate: the same for the front end's sigma, cycles and gains, and for any
            range of an augmentation that is learnt.

    Example:
        >>> from torch_hosst import presets
        >>> model = Model(presets.biosignal(100, f_min=1), outputs=4, channels=3)
        >>> model(torch.randn(8, 3, 1000)).shape
        torch.Size([8, 4])
    """
    def __init__(
        self,
        front_end: Module,
        *,
        outputs: int,
        channels: int = 1,
        task: Literal["classification", "regression", "multilabel"] = "classification",
        per_frame: bool = False,
        network: Module | None = None,
        sample_rate: int | float | None = 16000,
        normalize: bool = False,
        augmentations: Sequence[Module] = (),
        masks: Sequence[Module] = (),
        widths: Sequence[int] = (16, 32, 48),
        bands: int | None = None,
        learning_rate: float = 0.005,
        sigma_learning_rate: float = 0.05,
    ) -> None: ...

class Recordings(_Recordings):
    """Files of any kind that `load` reads, with their labels in a table of text or a workbook.

    The table has a column `file`, with paths relative to itself, and the targets. With `start` and
    `end`, in seconds into the file, a row labels that part alone. A column `split` says train, val
    or test. Without it, a tenth of the values of the column `group`, or else of the files, is held
    out for validation and another for testing, the same in every run.

    `setup` reads every file once, names any bad rows, and keeps the samples in a temporary file.
    Batches are `(x, lengths, y)`, where `x` is `(batch, channels, time)`, or `(batch, time)` for
    one channel.

    Args:
        table: the file of labels.
        target: the column to learn, or a list of them. For "multilabel" that is columns of 0 and 1,
            or one column with names between semicolons.
        task: "classification", "regression" or "multilabel".
        sample_rate: files are resampled to this. By default it is the model's, or the first file's.
        seconds: cut what a row names into windows of this length: at random in training, and one
            after another otherwise. None keeps it whole.
        channels: those to take, by name or by number from 1. None takes all.
        per_frame: cut windows from whole files, and give a target for each sample, from the rows
            that cover it. By default this follows the model.
        background: with `per_frame`, the class of what no row covers. By default that is left out
            of the loss; in a "multilabel" task it has no label.
        reading: the options of `load`, such as `{"iq": True}`. `encoding` and `decimal` hold for
            the table too.
        cache_dir: where the temporary file goes, which takes 4 bytes for each real sample.
        batch_size, num_workers: for the loaders.

    Attributes:
        classes: after `setup`, the name of each of the model's outputs.

    Example:
        >>> import pathlib, tempfile, numpy
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> for k in range(4):
        ...     numpy.savez(folder / f"{k}.npz", x=numpy.random.randn(3, 4000), sample_rate=500)
        >>> rows = "file,state\n0.npz,good\n1.npz,good\n2.npz,worn\n3.npz,worn"
        >>> _ = (folder / "labels.csv").write_text(rows)
        >>> data = Recordings(folder / "labels.csv", target="state", seconds=4)
        >>> data.setup("fit")
        >>> data.classes, next(iter(data.val_dataloader()))[0].shape
        (['good', 'worn'], torch.Size([2, 3, 2000]))
    """
    def __init__(
        self,
        table: str | PathLike,
        *,
        target: str | Sequence[str] = "label",
        task: Literal["classification", "regression", "multilabel"] = "classification",
        sample_rate: float | None = None,
        seconds: float | None = None,
        channels: Sequence[str | int] | str | None = None,
        per_frame: bool | None = None,
        background: str | None = None,
        reading: Mapping[str, Any] | None = None,
        cache_dir: str | None = None,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None: ...

class TorchaudioFrontEnd(_TorchaudioFrontEnd):
    """torchaudio's log spectrogram or log-mel spectrogram, scaled and masked like `FSSTFeatures`.

    Args:
        sample_rate, n_fft, win_length, hop_length: as in torchaudio.
        window: "hann", or "gaussian" with a sigma of `win_length / 5`.
        n_mels: the number of mel rows; None keeps the STFT's.
        floor: a number or "noise", as for `FSSTFeatures`.

    Example:
        >>> TorchaudioFrontEnd(n_mels=40, floor="noise")(torch.randn(2, 16000)).shape
        torch.Size([2, 40, 126])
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
