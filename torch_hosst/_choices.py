"""The values that an option may take, as types. `typing.get_args` lists them for the checks."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

from torch import Tensor

Backend: TypeAlias = Literal["auto", "torch", "numba", "triton"]
Binning: TypeAlias = Literal["soft", "hard"]
EstimatorName: TypeAlias = Literal["pointwise", "pooled"]
Floor: TypeAlias = float | Literal["noise", "running"]
Gradient: TypeAlias = Literal["exact", "stable"]
MelScale: TypeAlias = Literal["htk", "slaney"]
PadMode: TypeAlias = Literal["constant", "reflect", "replicate", "circular", "predict"]
Sigma: TypeAlias = float | Literal["adaptive"] | Sequence[float]

if TYPE_CHECKING:
    WindowName: TypeAlias = Literal[
        "gaussian", "kaiser", "hann", "hamming", "blackman", "blackmanharris", "nuttall"
    ]
    WaveletName: TypeAlias = Literal["morlet", "morse"]
else:  # A config may spell these otherwise, as "Blackman-Harris", and its parser would refuse that.
    WindowName = WaveletName = str

WindowLike: TypeAlias = WindowName | tuple[Literal["kaiser"], float] | Callable[[Tensor], Tensor]
WaveletLike: TypeAlias = WaveletName | tuple[Literal["morse"], float]
