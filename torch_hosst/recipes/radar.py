"""Radar pulses as I/Q, to be told apart by their modulation. They need no download.

The twelve waveforms are the usual set for low-probability-of-intercept radar, as described by Pace,
"Detecting and Classifying Low Probability of Intercept Radar" (2009). Phases here are in cycles.
"""

import math
import random
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hosst._migrations import keeps_arguments
from torch_hosst._splits import Example
from torch_hosst.recipes.generated import Generated
from torch_hosst.signals import add_noise

SAMPLE_RATE = 1_000_000
LENGTH = 256
WAVEFORMS = ("LFM", "Costas", "Barker", "Frank", "P1", "P2", "P3", "P4", "T1", "T2", "T3", "T4")
_BARKER_RUNS = ((3, 2, 1, 1), (3, 3, 1, 2, 1, 1), (5, 2, 2, 1, 1, 1, 1))  # of 7, 11 and 13 chips
_PRIMITIVE_ROOTS = ((5, 2), (5, 3), (7, 3), (7, 5))  # with their primes


def costas_code(prime: int, root: int, shift: int) -> Tensor:
    """Welch's construction: an order of `prime - 1` frequencies in which no jump occurs twice."""
    return torch.tensor([pow(root, step + shift, prime) for step in range(prime - 1)])


def phase_code(name: str, size: int) -> Tensor:
    """The phase of each chip. `size` is the root of their number, or picks a Barker code."""
    if name == "Barker":
        runs = torch.tensor(_BARKER_RUNS[size % 3])
        return (torch.arange(len(runs)) % 2 / 2).repeat_interleave(runs)
    chip = torch.arange(size**2, dtype=torch.float64)
    if name in ("P3", "P4"):
        return chip * (chip - size**2 * (name == "P4")) / (2 * size**2)
    step, within, middle = chip // size, chip % size, (size - 1) / 2
    if name == "Frank":
        return step * within / size
    return (step - middle) * (chip if name == "P1" else middle - within) / size


def _phase(name: str, samples: int, source: random.Random) -> Tensor:
    place = torch.arange(samples, dtype=torch.float64) / samples
    sweep = source.uniform(0.2, 0.5) * samples  # the time-bandwidth product
    if name == "LFM":
        return source.choice((-1, 1)) * sweep * place * (place - 1) / 2
    if name == "Costas":
        code = costas_code(*source.choice(_PRIMITIVE_ROOTS), source.randrange(6)).double()
        frequencies = (code - code.mean()) / (len(code) - 1) * sweep / samples
        return frequencies[(place * len(code)).long()].cumsum(0)
    if name in ("T1", "T2"):
        count = source.randint(4, 6)
        segment = (place * count).floor()
        smooth = (place * count - segment) * (segment - (name == "T2") * (count - 1) / 2)
    elif name in ("T3", "T4"):
        smooth = sweep / 6 * place * (place - int(name == "T4"))
    else:
        code = phase_code(name, source.choice((6, 8) if name == "P2" else (6, 7, 8)))
        return code[(place * len(code)).long()]
    return (2 * smooth).floor() / 2  # Polytime codes have two states here.


def pulse(name: str, source: random.Random) -> Tensor:
    samples = source.randint(LENGTH // 2, LENGTH)
    carrier = source.uniform(-1 / 6, 1 / 6) * torch.arange(samples) + source.random()
    wave = torch.exp(2j * math.pi * (carrier + _phase(name, samples, source)))
    before = source.randint(0, LENGTH - samples)
    return torch.nn.functional.pad(wave.to(torch.complex64), (before, LENGTH - samples - before))


class RadarWaveforms(Generated):
    """One radar pulse in white noise, as 256 complex samples at 1 MHz. The label is its waveform.

    There are twelve, equally often: a linear sweep, Costas hopping, Barker codes, the Frank code,
    the polyphase codes P1 to P4, and the polytime codes T1 to T4. A pulse fills half to all of the
    samples, and its carrier lies within a sixth of the sample rate from 0 Hz.

    Args:
        snr: the range in dB from which each item's is drawn, over all its samples.
        train_size, val_size, test_size: how many signals. Each split is the same in every run.
        batch_size, num_workers: for the loaders.

    Example:
        >>> x, lengths, labels = next(iter(RadarWaveforms(val_size=32).val_dataloader()))
        >>> x.shape, x.dtype
        (torch.Size([32, 256]), torch.complex64)
    """

    sample_rate, classes = SAMPLE_RATE, WAVEFORMS

    @keeps_arguments
    def __init__(
        self,
        *,
        snr: Sequence[float] = (-5.0, 15.0),
        train_size: int = 12000,
        val_size: int = 2400,
        test_size: int = 4800,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        super().__init__((train_size, val_size, test_size), batch_size, num_workers)
        if not (isinstance(snr, Sequence) and len(snr) == 2 and snr[0] <= snr[1]):
            raise ValueError(f"snr must be a range in dB such as [0, 10], got {snr!r}")
        self.snr = snr

    def draw(self, count: int, generator: torch.Generator) -> list[Example]:
        source, labels = random.Random(generator.initial_seed()), torch.arange(count) % 12
        clean = torch.stack([pulse(WAVEFORMS[label], source) for label in labels.tolist()])
        snr = torch.empty(count).uniform_(*self.snr, generator=generator)
        return list(zip(add_noise(clean, snr, generator=generator), labels, strict=True))
