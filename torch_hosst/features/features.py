"""Several views of a signal as channels, from one pass over the bank."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hosst import _checks
from torch_hosst.functional.coefficient import Plane
from torch_hosst.functional.framing import Framing
from torch_hosst.functional.grids import mel_rows
from torch_hosst.functional.windows import WindowLike
from torch_hosst.layers.analysis import Analysis

_SPECTROGRAM = Plane("energy", 0)
_KINDS = {"squeezed": "energy", "offset": "offset", "chirp": "chirp", "coherence": "coherence"}
_LOG_SCALE = 0.2  # Brings 60 dB above the floor to about 2.8.


class FSSTFeatures(Analysis):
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

    The other arguments are those of `FSSTN`.

    Example:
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
        floor: float = 1e-8,
        learn_sigma: bool = False,
        gradient: str = "stable",
        backend: str = "auto",
        estimator: str = "pointwise",
        pool_width: float = 1.0,
    ) -> None:
        if isinstance(channels, str) or not channels:
            raise ValueError(f"channels must be a list of at least one name, got {channels!r}")
        wanted = [_plane(name, order) for name in channels]
        if estimator == "pointwise" and any(plane.kind == "coherence" for plane in wanted):
            raise ValueError("the channel 'coherence' needs estimator='pooled'")
        weighted = any(plane.kind != "energy" for plane in wanted)
        planes = tuple(dict.fromkeys([*wanted, _SPECTROGRAM] if weighted else wanted))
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
        self.channels = tuple(channels)
        self.floor = _checks.positive("floor", floor)
        self.sources = [planes.index(plane) for plane in wanted]
        self.weights = planes.index(_SPECTROGRAM) if weighted else 0

    def finish(self, planes: Tensor) -> Tensor:
        sums = planes.unflatten(-1, (len(self.spec.planes), -1)).unbind(-2)
        channels = [
            _LOG_SCALE * torch.log1p(sums[source] / self.floor)
            if self.spec.planes[source].kind == "energy"
            else sums[source] / (sums[self.weights] + self.floor)
            for source in self.sources
        ]
        return torch.stack(channels, -3).mT

    def extra_repr(self) -> str:
        return f"channels={list(self.channels)}, {super().extra_repr()}"


def _plane(name: str, order: int) -> Plane:
    if name == "spectrogram":
        return _SPECTROGRAM
    match = re.fullmatch(f"({'|'.join(_KINDS)})([0-9]*)", name)
    if match is None:
        raise ValueError(
            "a channel is 'spectrogram', or 'squeezed', 'offset', 'chirp' or 'coherence' with an "
            f"optional order as in 'squeezed4'; got {name!r}"
        )
    lowest = 2 if match[1] == "chirp" else 1
    chosen = int(match[2]) if match[2] else order
    chosen = _checks.whole_number(
        f"the order of channel {name!r}", chosen, lowest, _checks.MAX_ORDER
    )
    return Plane(_KINDS[match[1]], chosen)
