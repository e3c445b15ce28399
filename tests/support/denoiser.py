"""A small denoiser, trained through a time-frequency layer and judged by an STFT."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

Loss = Callable[[Tensor, Tensor], Tensor]
LENGTH, _FLOOR = 4096, 1e-6


class Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.filters, self.gates = nn.Conv1d(1, 24, 33, padding=16), nn.Conv1d(24, 24, 9, padding=4)
        self.mix = nn.Conv1d(24, 1, 33, padding=16)

    def forward(self, x: Tensor) -> Tensor:
        bands = self.filters(x[:, None])
        return x + self.mix(bands * self.gates(bands.abs()).sigmoid())[:, 0]


def stft(x: Tensor) -> Tensor:
    window = torch.hann_window(512)
    return torch.stft(x, 512, 128, window=window / 256, return_complex=True)


def on_planes(layer: Callable[[Tensor], Tensor], is_log: bool = False, gain: float = 1) -> Loss:
    """L1 between logarithms of energies; a layer that `is_log` gives those itself."""

    def levels(x: Tensor) -> Tensor:
        out = layer(gain * x)
        return out if is_log else ((out.abs().square() if out.is_complex() else out) + _FLOOR).log()

    return lambda estimate, clean: (levels(estimate) - levels(clean)).abs().mean()


def _pairs(sound: Tensor, count: int) -> tuple[Tensor, Tensor]:
    starts = torch.randint(len(sound) - LENGTH, (count, 1))
    clean = sound[starts + torch.arange(LENGTH)]
    return clean + 0.3 * sound.std() * torch.randn_like(clean), clean


def distance_after_training(
    loss: Loss, sound: Tensor, other_sound: Tensor, steps: int = 200, seed: int = 0
) -> float:
    """The log-spectral distance on `other_sound`. One seed gives every loss the same examples."""
    torch.manual_seed(seed)
    network = Denoiser()
    optimiser = torch.optim.Adam(network.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, max(steps, 1))
    unseen, truth = _pairs(other_sound, 32)
    for _ in range(steps):
        noisy, clean = _pairs(sound, 4)
        optimiser.zero_grad()
        loss(network(noisy), clean).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        out = network(unseen)  # Some layers are blind to loudness, so that is matched.
        return float(on_planes(stft)(out * (truth.std() / out.std()), truth))
