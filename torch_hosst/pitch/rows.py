"""What the network sees: energies on a logarithmic axis, measured against their recent past.

Windows are set in seconds and rows in Hz, so every sample rate gives the same picture.
"""

import torch
from torch import Tensor, nn

from torch_hosst.analysis.fourier import Fourier
from torch_hosst.analysis.frames import Frames
from torch_hosst.analysis.settings import Settings
from torch_hosst.functional.levels import recent
from torch_hosst.functional.statement.coefficient import Plane

LOWEST, VOICES, ROWS = 20.0, 48, 364  # Hz of row 0, rows to an octave, and rows up to 3.8 kHz
FRAME_RATE = 80
LONG_FRAME = 0.2  # seconds, which is four sigmas; the short frame is half of it
HISTORY = 128  # frames that set the level and the background; a power of two
SILENT = 1e-22  # energy, for a waveform whose peak is 1
_FAINT = 1e-8  # of the square of the largest sample in a frame, below which it is as good as silent
_RANGE = 1e-6  # of a frame's strongest row


def row_frequencies() -> Tensor:
    return LOWEST * 2 ** (torch.arange(ROWS, dtype=torch.float64, device="cpu") / VOICES)


def _analyser(sample_rate: float, hop: int, seconds: float, orders: list[int]) -> Fourier:
    n_fft = round(seconds * sample_rate)
    settings = Settings(
        sample_rate=sample_rate,
        n_fft=n_fft,
        hop_length=hop,
        sigma=n_fft / 4 / sample_rate,
        center=False,
        grid=row_frequencies(),
    )
    return Fourier(tuple(Plane("energy", order) for order in orders), settings)


def _energies(analyser: Fourier, x: Tensor) -> Tensor:
    return torch.unflatten(analyser.forward(Frames(x, is_padded=True)), -1, (-1, ROWS))


def _shares(energies: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The planes over each frame's strongest row in the first, and that row's energy."""
    top = energies[:, :, 0].amax(-1, keepdim=True) + floor
    return (energies * ((1 - floor / top) / top)[..., None]).add_(_RANGE), top


class PitchFeatures(nn.Module):
    """From `(items, samples)` to planes `(items, frames, planes, ROWS)` and each frame's level.

    Frame 0 is centred on sample `margin`, and their count must be even.
    The planes are the short window's spectrogram, its
    squeezed energy if wanted, the long window's spectrogram, and the first over its recent mean.
    """

    def __init__(self, sample_rate: float, hop: int, squeezed: bool) -> None:
        super().__init__()
        self.hop = hop
        self.short = _analyser(sample_rate, self.hop, LONG_FRAME / 2, [0, 2] if squeezed else [0])
        # The long window changes slowly, so one frame of it serves two.
        self.long = _analyser(sample_rate, 2 * hop, LONG_FRAME, [0])
        self.size, self.margin = self.long.n_fft, self.long.n_fft // 2

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        before = self.margin - self.short.n_fft // 2
        after = self.size - self.short.n_fft - before
        floor = x.square().unfold(-1, self.size, self.hop).amax(-1, keepdim=True)
        floor = _FAINT * floor + SILENT
        short, top = _shares(_energies(self.short, x[:, before:-after]), floor)
        long = _shares(
            _energies(self.long, x[:, self.hop // 2 :]),
            floor[:, ::2] + floor[:, 1::2],
        )[0]

        # A mean of fourth roots is led neither by the loudest frames nor by silent ones.
        roots, is_heard = (short[:, :, 0] * top).sqrt().sqrt(), 1 - floor / top
        pairs = (
            torch.unflatten(roots * is_heard, 1, (-1, 2)).sum(2),
            torch.unflatten(is_heard, 1, (-1, 2)).sum(2),
        )
        total, count = (recent(each, torch.add, HISTORY // 2) for each in pairs)
        usual = (total / count.clamp(min=1)).repeat_interleave(2, 1)
        contrast = (roots / usual.add(roots, alpha=1e-2)).log().clamp(-2, 2) * is_heard
        level = (top / recent(top, torch.maximum, HISTORY)).clamp(min=_RANGE).log() / 5 + 1
        short, long = (each.log().mul(0.25).add_(1.5) for each in (short, long))
        return torch.cat([short, long.repeat_interleave(2, 1), contrast[:, :, None]], 2), level
