"""A task in which modulation is the signal, and which needs no download."""

import math

import torch

from torch_hosst import _checks
from torch_hosst.signals import add_noise
from torch_hosst.training.splits import Example, Splits

SAMPLE_RATE = 8000
LENGTH = 1024
_SEEDS = {"train": 1, "val": 2, "test": 3}


class GeneratedSignals(Splits):
    """A fast chirp beside a steady tone, in noise. The target is the chirp's rate.

    Each signal is 128 ms at 8 kHz. The chirp is a burst with a Gaussian envelope of 15 to 40 ms
    (its sigma), centred at 1 to 3 kHz, and sweeps at up to 40 kHz/s either way. The tone lies
    anywhere from 0.2 to 3.8 kHz at up to half the chirp's amplitude. The target is the rate in
    units of 40 kHz/s, so guessing 0 has an error of 0.5.

    Args:
        snr: of the mixture, in dB.
        train_size, val_size, test_size: how many signals. Each split is the same in every run.
        batch_size, num_workers: for the loaders.
    """

    def __init__(
        self,
        *,
        snr: float = 20.0,
        train_size: int = 4096,
        val_size: int = 1024,
        test_size: int = 2048,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, num_workers)
        self.snr, self.sizes = snr, {"train": train_size, "val": val_size, "test": test_size}
        for split, size in self.sizes.items():
            _checks.whole_number(f"{split}_size", size, 1)

    def examples(self, split: str) -> list[Example]:
        generator = torch.Generator().manual_seed(_SEEDS[split])

        def draw(low: float, high: float) -> torch.Tensor:
            return low + (high - low) * torch.rand(self.sizes[split], 1, generator=generator)

        t = (torch.arange(LENGTH) - LENGTH / 2) / SAMPLE_RATE - draw(-0.02, 0.02)
        rate = draw(-1, 1)
        phase = draw(0, 1) + draw(1000, 3000) * t + 20_000 * rate * t**2
        chirp = torch.exp(-math.pi * (t / draw(0.015, 0.04)) ** 2) * torch.cos(2 * math.pi * phase)
        tone = draw(0, 0.5) * torch.cos(2 * math.pi * (draw(0, 1) + draw(200, 3800) * t))
        waves = add_noise((chirp + tone) * draw(0.5, 1), self.snr, generator=generator)
        return list(zip(waves, rate, strict=True))
