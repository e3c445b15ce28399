"""The gradient by a shift or a rate, over the trend that steps of half a semitone show.

    python -m benchmarks.amounts

Each cell is the range of that ratio over 21 amounts, from -3 to 3 semitones or by the same factors
in time. The ideal is 1. It needs TORCH_HOSST_DATA, and takes a minute.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torchaudio.functional import resample

from benchmarks.tasks import data_path
from torch_hosst import load, pitch_shift, time_stretch

RATE = 16000
AMOUNTS = torch.linspace(-3, 3, 21)


def sounds() -> dict[str, Tensor]:
    """One second each. Recordings end at 4 kHz, so that a shift pushes nothing out of the band."""
    t = torch.arange(RATE, dtype=torch.float64) / RATE
    phase = 2 * torch.pi * 210 * t + torch.sin(2 * torch.pi * 6 * t)
    found = {"a generated voice": sum(torch.sin(k * phase) / k for k in range(1, 10)).float()}
    for name, path in (("speech", "speech/LJ001-0005.flac"), ("a trumpet", "music/trumpet.flac")):
        x, rate = load(data_path(path))
        found[name] = resample(resample(x[0], int(rate), RATE // 2), 1, 2)[RATE // 2 :][:RATE]
    return found | {"one steady tone": torch.sin(2 * torch.pi * 330 * t).float()}


def centroid(y: Tensor, power: int = 2) -> Tensor:
    stft = torch.stft(y, 1024, 256, window=torch.hann_window(1024), return_complex=True)
    sizes = (stft.abs() ** power).sum(-1)
    return (sizes * torch.arange(513)).sum(-1) / sizes.sum(-1)


def duration(y: Tensor) -> Tensor:
    """The deviation of the energy in time."""
    shares, steps = y.square() / y.square().sum(-1, keepdim=True), torch.arange(y.shape[-1])
    return (shares * (steps - (shares * steps).sum(-1, keepdim=True)).square()).sum(-1).sqrt()


def ratios(x: Tensor, measure: Callable[[Tensor], Tensor], gradient: str) -> Tensor:
    def value(amounts: Tensor) -> Tensor:
        batch, options = x.expand(len(amounts), -1), {"sample_rate": RATE, "gradient": gradient}
        if measure is duration:
            return measure(time_stretch(batch, 2 ** (amounts / 12), **options)[0]).log()
        return measure(pitch_shift(batch, amounts, **options)).log()

    amounts, trend = AMOUNTS.clone().requires_grad_(), value(AMOUNTS + 0.5) - value(AMOUNTS - 0.5)
    return torch.autograd.grad(value(amounts).sum(), amounts)[0] / trend.mean()


if __name__ == "__main__":
    measures = {
        "centroid of power": centroid,
        "centroid of magnitude": lambda y: centroid(y, 1),
        "duration": duration,
    }
    for sound, x in sounds().items():
        for name, measure in measures.items():
            ranges = (ratios(x, measure, each).aminmax() for each in ("exact", "stable"))
            print(f"| {sound} | {name} |", *(f"{low:.2f} to {high:.2f} |" for low, high in ranges))
