"""A task in which modulation is the signal, and which needs no download."""

import math

import torch

from torch_hosst import _checks
from torch_hosst._migrations import keeps_arguments
from torch_hosst._splits import Example, Splits
from torch_hosst.signals import add_noise

SAMPLE_RATE = 8000
LENGTH = 1536
_SEEDS = {"train": 1, "val": 2, "test": 3}


class Generated(Splits):
    """Examples that a subclass draws, from a seed for each split."""

    def __init__(self, sizes: tuple[int, int, int], batch_size: int, num_workers: int) -> None:
        super().__init__(batch_size, num_workers)
        self.sizes = dict(zip(_SEEDS, sizes, strict=True))
        for split, size in self.sizes.items():
            _checks.whole_number(f"{split}_size", size, 1)

    def draw(self, count: int, generator: torch.Generator) -> list[Example]:
        raise NotImplementedError

    def examples(self, split: str) -> list[Example]:
        return self.draw(self.sizes[split], torch.Generator().manual_seed(_SEEDS[split]))


class GeneratedSignals(Generated):
    """A tone with fast vibrato, beside a steady one, in noise. The target is the vibrato's depth.

    Each signal is 192 ms at 8 kHz. The carrier lies at 1 to 3 kHz and swings by 0 to 50 Hz, 15 to
    45 times a second. An unrelated tremolo of up to 60% makes sidebands of its own. The steady tone
    lies at 0.2 to 3.8 kHz, at up to half the amplitude. The target is the depth mapped to [-1, 1],
    so an error of 0.1 is 2.5 Hz, and a constant guess has an error of 0.5.

    Args:
        snr: of the mixture, in dB.
        train_size, val_size, test_size: how many signals. Each split is the same in every run.
        batch_size, num_workers: for the loaders.

    Example:
        >>> x, lengths, depth = next(iter(GeneratedSignals(val_size=8).val_dataloader()))
        >>> x.shape, depth.shape
        (torch.Size([8, 1536]), torch.Size([8, 1]))
    """

    @keeps_arguments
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
        super().__init__((train_size, val_size, test_size), batch_size, num_workers)
        self.sample_rate, self.snr = SAMPLE_RATE, snr

    def draw(self, count: int, generator: torch.Generator) -> list[Example]:
        def draw(low: float, high: float) -> torch.Tensor:
            return low + (high - low) * torch.rand(count, 1, generator=generator)

        t = torch.arange(LENGTH) / SAMPLE_RATE
        target, rate = draw(-1, 1), draw(15, 45)
        swing = 25 * (target + 1) / rate * torch.sin(2 * math.pi * (rate * t + draw(0, 1)))
        tremolo = 1 + draw(0, 0.6) * torch.sin(2 * math.pi * (draw(15, 45) * t + draw(0, 1)))
        mode = tremolo * torch.cos(2 * math.pi * (draw(1000, 3000) * t + draw(0, 1)) + swing)
        tone = draw(0, 0.5) * torch.cos(2 * math.pi * (draw(0, 1) + draw(200, 3800) * t))
        waves = add_noise((mode + tone) * draw(0.5, 1), self.snr, generator=generator)
        return list(zip(waves, target, strict=True))
