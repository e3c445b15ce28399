"""Two measures of a gradient's use, and two small training problems."""

import functools
import math
import statistics
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from torch_hosst import FSSTN, FSSTLoss, ModulationOperators, STFTBank, SynchroSqueeze
from torch_hosst.metrics import renyi_entropy

Transform: TypeAlias = Callable[[Tensor], Tensor]

RATE = 1024
FRAMES = {"n_fft": 256, "hop_length": 16, "sample_rate": RATE, "pad_mode": "constant"}
SEEDS = range(10)


def clock(seconds: float) -> Tensor:
    """Times with zero in the middle."""
    return torch.arange(round(seconds * RATE)) / RATE - seconds / 2


def wave(cycles: Tensor) -> Tensor:
    return torch.cos(2 * math.pi * cycles)


def transform(order: int, gradient: str) -> Transform:
    if gradient == "pooled":
        return FSSTN(order, estimator="pooled", **FRAMES)
    if gradient != "detached":
        return FSSTN(order, estimator="pointwise", gradient=gradient, **FRAMES)
    bank, operators = STFTBank(order, **FRAMES), ModulationOperators(order, estimator="pointwise")
    squeeze = SynchroSqueeze(bank.frequencies)

    def detached(x: Tensor) -> Tensor:
        with torch.no_grad():
            frequency = operators(bank(x)).frequency
        stfts = bank(x)
        return squeeze(stfts.moments[0], frequency, stfts)

    return detached


def cosine_under_noise(layer: Transform) -> float:
    """The median cosine of a log-power loss's gradients, before and after noise at -40 dB."""
    t, cosines = clock(1), []
    for seed in SEEDS:
        torch.manual_seed(seed)
        x = wave(140 * t + 40 * t**2) + wave(320 * t + 3 * wave(3 * t)) + 0.3 * torch.randn(len(t))
        pair = [
            x.requires_grad_(),
            (x + 0.01 * x.std() * torch.randn(len(t))).detach().requires_grad_(),
        ]
        losses = [(layer(y).abs().square() + 1e-3).log().mean() for y in pair]
        cosines.append(float(torch.cosine_similarity(*torch.autograd.grad(losses, pair), dim=0)))
    return statistics.median(cosines)


def cosine_on_sound(layer: Transform, x: Tensor) -> float:
    """The same for a recording, under noise at -60 dB, with a floor 50 dB below its peak."""
    x = x / x.abs().max()
    pair = [
        x.requires_grad_(),
        (x + 1e-3 * x.std() * torch.randn_like(x)).detach().requires_grad_(),
    ]
    losses = [(layer(y).abs().square() + 1e-5).log().mean() for y in pair]
    return float(torch.cosine_similarity(*torch.autograd.grad(losses, pair), dim=0))


def centroid_slopes(layer: Transform) -> list[float]:
    """Each draw's derivative of a noisy chirp's spectral centroid by its carrier: ideally 1."""
    t, slopes = clock(1), []
    for seed in SEEDS:
        torch.manual_seed(seed)
        carrier = torch.tensor(190.0 + seed, requires_grad=True)
        power = layer(wave(carrier * t + 40 * t**2) + 0.1 * torch.randn(len(t))).abs().square()
        centroids = torch.linspace(0, RATE / 2, len(power)) @ power / power.sum(0)
        slopes.append(float(torch.autograd.grad(centroids[8:-8].mean(), carrier)[0]))
    return slopes


def descend(loss: Callable[[], Tensor], parameters: list[Tensor], rate: float, steps: int) -> None:
    optimiser = torch.optim.Adam(parameters, rate, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        schedule.step()


def sigma_task() -> Tensor:
    """Pairs of close modes with vibrato: a short window mixes them, a long one smears them."""
    t = clock(1)
    phases = torch.rand(4, 8, 1)
    low = wave(150 * t + 0.8 * wave(5 * t + phases[0]) + phases[1])
    high = wave(260 * t + 0.8 * wave(6 * t + phases[2]) + phases[3])
    return low + high + 0.1 * torch.randn_like(low)


def sigma_loss(fsst: FSSTN, x: Tensor) -> Tensor:
    return renyi_entropy(fsst(x)[..., 8:-8]).mean()


def sigma_layer(order: int, sigma: float, **options: object) -> FSSTN:
    return FSSTN(order, sigma=sigma, **FRAMES | {"n_fft": 512, "estimator": "pointwise"} | options)


@functools.cache
def grid_sigma(order: int) -> float:
    torch.manual_seed(100)
    x = torch.cat([sigma_task() for _ in range(8)])
    sigmas = [0.004 * 2 ** (k / 12) for k in range(55)]
    return min(sigmas, key=lambda sigma: float(sigma_loss(sigma_layer(order, sigma), x)))


def fit_sigma(order: int, gradient: str, start: float, seed: int) -> float:
    torch.manual_seed(seed)
    fsst = sigma_layer(order, start, learn_sigma=True, gradient=gradient)
    descend(lambda: sigma_loss(fsst, sigma_task()), list(fsst.parameters()), 0.08, 60)
    return fsst.sigma.item()


TRUE_CHIRP = torch.tensor([250.0, 120.0, 20.0])  # Hz, Hz/s, and Hz of vibrato


def chirp(parameters: Tensor) -> Tensor:
    frequency, rate, depth = parameters
    t = clock(1)
    # An abrupt end would click by an amount that depends on the phase, and ripple every loss.
    fade = torch.sin(math.pi / 2 * ((0.5 - t.abs()) / 0.05).clamp(max=1)) ** 2
    return fade * wave(frequency * t + rate / 2 * t**2 + depth / (8 * math.pi) * wave(4 * t))


def fit(loss: Callable[[Tensor, Tensor], Tensor], seed: int) -> Tensor:
    """Errors after descent from 100 Hz away, with no sweep or vibrato. Both signals are noisy."""
    torch.manual_seed(seed)
    target = (chirp(TRUE_CHIRP) + 0.1 * torch.randn(RATE)).expand(8, -1)
    found = torch.tensor([150.0, 0.0, 0.0], requires_grad=True)
    descend(lambda: loss(chirp(found) + 0.1 * torch.randn(8, RATE), target), [found], 4.0, 200)
    return (found.detach() - TRUE_CHIRP).abs()


def fit_chirp(order: int, gradient: str, seed: int) -> Tensor:
    return fit(FSSTLoss(order, n_ffts=(128, 256), estimator="pointwise", gradient=gradient), seed)


def chirp_is_found(errors: Tensor) -> bool:
    return bool((errors < torch.tensor([1.0, 4.0, 2.0])).all())
