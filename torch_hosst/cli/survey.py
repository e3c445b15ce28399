"""What an excerpt of a recording says about the settings. Lengths are in samples."""

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.trend import SEGMENT, find_trends
from torch_hosst.io import Recording
from torch_hosst.layers.bank import STFTBank
from torch_hosst.metrics import stft_entropy


def loudest_excerpt(recording: Recording) -> Tensor:
    """The loudest stretch of the loudest channel, without its mean, at a peak of 1."""
    best, chosen = -1.0, np.zeros(1)
    for block in recording.blocks(SEGMENT):
        for channel in block:
            centred = channel - channel.mean()
            if (size := float(np.abs(centred).sum())) > best:
                best, chosen = size, centred
    chosen = chosen / (np.abs(chosen).max() or 1)
    return torch.from_numpy(chosen.astype(np.complex64 if np.iscomplexobj(chosen) else np.float32))


def _in_band(x: Tensor, low: float | None, high: float | None) -> Tensor:
    """With soft edges, in time and in frequency, that add no sharp feature of their own."""
    frequencies = torch.fft.fftfreq(len(x))
    frequencies = frequencies if x.is_complex() else frequencies.abs()
    gain = torch.ones(len(x))
    for edge, side in ((low, 1), (high, -1)):
        if edge is not None:
            gain *= (1 + side * (frequencies - edge) / max(0.1 * abs(edge), 2 / len(x))).clamp(0, 1)
    steps = torch.arange(len(x)) + 0.5
    ramp = (torch.minimum(steps, steps.flip(0)) * 20 / len(x)).clamp(max=1)
    kept = torch.fft.ifft(torch.fft.fft(x * torch.sin(torch.pi / 2 * ramp) ** 2) * gain)
    return kept if x.is_complex() else kept.real


def sharpest_sigma(
    x: Tensor, widest: float, low: float | None, high: float | None, detrend: bool
) -> float:
    """The sigma of least entropy for what lies from `low` to `high` cycles a sample.

    Frame and hop grow with sigma, so cells keep their area and entropies compare. With `detrend`,
    all below the slowest oscillation is left out, if it is a drift.
    """
    if detrend and (trend := find_trends([x[None].numpy()], widest, 0.5)[0]):
        x = trend.remove(x)
    narrowest = 0.0
    if low is not None or high is not None:
        x = _in_band(x, low, high)
        span = (0.5 if high is None else high) - (-0.5 * x.is_complex() if low is None else low)
        narrowest = 2 / max(span, 1e-9)  # The band must be wider than the window's own.
    widths = sorted({2 * round(2 ** (k / 4)) for k in range(4, 64)})
    widths = [width for width in widths if narrowest <= width <= widest]
    if not widths or not x.any():
        return widest
    entropies = [
        float(stft_entropy(x, [w], n_fft=5 * w, hop_length=w // 2, onesided=not x.is_complex()))
        for w in widths
    ]
    return float(widths[int(np.argmin(entropies))])


def busy_band(x: Tensor) -> float:
    """The frequency, in cycles a sample, above which there is little to see."""
    bank = STFTBank(1, n_fft=min(4096, max(16, len(x))), onesided=not x.is_complex())
    frequencies, order = bank.frequencies.abs().sort()
    cells = bank(x).moments[0].abs().square()
    # White noise reaches every frequency, and this far above its median in one cell of a million.
    loud = cells > 20 * cells.median()
    energy = (cells * loud if cells[loud].sum() > 0.05 * cells.sum() else cells).sum(-1)
    energy = energy[order].cumsum(0)
    if energy[-1] == 0:
        return 0.5
    most, nearly_all = (float(frequencies[energy >= q * energy[-1]][0]) for q in (0.95, 0.999))
    # The first bound keeps faint broadband sounds, such as a singer's consonants, from setting it.
    return min(0.5, min(3 * most, 1.4 * nearly_all) + 2 / bank.framing.n_fft)
