"""Whether the gradients are of use: two measures, and three small training problems.

python -m benchmarks.gradients [measures] [sigma] [chirp] [loss] [recordings] [denoiser]
"""

import functools
import itertools
import statistics
import sys

import torch
from torch import Tensor

from benchmarks.tasks import data_path
from tests.support.denoiser import distance_after_training, on_planes, stft
from tests.support.gradients import (
    SEEDS,
    centroid_slopes,
    chirp_is_found,
    cosine_on_sound,
    cosine_under_noise,
    fit,
    fit_chirp,
    fit_sigma,
    grid_sigma,
    transform,
)
from torch_hosst import FSSTN, FSSTLoss, load

ESTIMATORS = ("pointwise", "pooled")


def stft_loss(estimate: Tensor, target: Tensor) -> Tensor:
    """The usual multi-resolution loss: spectral convergence plus the distance of log magnitudes."""
    total = torch.zeros(())
    for n_fft in (128, 256):
        spectrum = functools.partial(
            torch.stft, n_fft=n_fft, window=torch.hann_window(n_fft), return_complex=True
        )
        ours, theirs = (spectrum(x).abs() + 1e-7 for x in (estimate, target))
        total = total + (ours - theirs).norm() / theirs.norm() + (ours / theirs).log().abs().mean()
    return total


def print_fits(name: str, errors: list[Tensor]) -> None:
    median = " | ".join(f"{e:.2f}" for e in torch.stack(errors).median(0).values)
    print(f"| {name} | {sum(map(chirp_is_found, errors))} | {median} |", flush=True)


def _sounds(folder: str, pattern: str = "*.flac") -> list[Tensor]:
    return [load(path)[0][0] for path in sorted(data_path(folder).glob(pattern))]


def recordings() -> None:
    torch.manual_seed(0)
    sounds = _sounds("speech") + _sounds("music")
    print(f"| order | estimator | gradient | cosine on {len(sounds)} recordings: least, median |")
    for order, estimator, gradient in itertools.product((2, 4), ESTIMATORS, ("exact", "stable")):
        layer = FSSTN(order, estimator=estimator, gradient=gradient)
        cosines = [cosine_on_sound(layer, x) for x in sounds]
        cells = f"{min(cosines):.2f} | {statistics.median(cosines):.2f}"
        print(f"| {order} | {estimator} | {gradient} | {cells} |", flush=True)


def denoiser() -> None:
    speech, losses = _sounds("speech", "LJ*.flac"), {"an STFT": on_planes(stft)}
    for estimator in ESTIMATORS:
        for gradient in ("exact", "stable"):
            layer = FSSTN(estimator=estimator, gradient=gradient)
            losses[f"FSSTN, {estimator}, {gradient}"] = on_planes(layer)
        losses[f"FSSTLoss, {estimator}"] = FSSTLoss(estimator=estimator)
    sounds = torch.cat(speech[:12]), torch.cat(speech[12:])
    print("| trained through | log-spectral distance on other speech, for two seeds |")
    for name, loss in losses.items():
        cells = [f"{distance_after_training(loss, *sounds, seed=seed):.2f}" for seed in (0, 1)]
        print(f"| {name} | {', '.join(cells)} |", flush=True)


def main(parts: list[str]) -> None:
    if "measures" in parts:
        print("| order | cosine: exact, detached, stable, pooled | slope: the same four |")
        for order in range(1, 7):
            layers = [transform(order, name) for name in ("exact", "detached", "stable", "pooled")]
            cells = [f"{cosine_under_noise(layer):.2f}" for layer in layers]
            cells += [f"{min(s):.2f} to {max(s):.2f}" for s in map(centroid_slopes, layers)]
            print(f"| {order} | {' | '.join(cells)} |", flush=True)
    if "recordings" in parts:
        recordings()
    if "denoiser" in parts:
        denoiser()
    if "sigma" in parts:
        print("| order | grid search | gradient | runs within 15%, of 20 | found / best |")
        for order in (2, 4):
            best = grid_sigma(order)
            for name in ("exact", "stable"):
                ratios = [
                    fit_sigma(order, name, best * k, s) / best for k in (0.5, 2) for s in SEEDS
                ]
                near = sum(abs(ratio - 1) <= 0.15 for ratio in ratios)
                spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
                print(
                    f"| {order} | {1000 * best:.0f} ms | {name} | {near} | {spread} |", flush=True
                )
    if "chirp" in parts:
        print("| gradient | found, of 10 | median errors: Hz, Hz/s, Hz of depth |")
        for order in (2, 4):
            for name in ("exact", "stable"):
                print_fits(f"order {order}, {name}", [fit_chirp(order, name, s) for s in SEEDS])
    if "loss" in parts:
        print("| loss | found, of 10 | median errors: Hz, Hz/s, Hz of depth |")
        for name, loss in {
            "transport, order 2": FSSTLoss(2, n_ffts=(128, 256)),
            "transport, order 0": FSSTLoss(0, n_ffts=(128, 256)),
            "pointwise, order 2": FSSTLoss(2, n_ffts=(128, 256), distance="pointwise"),
            "multi-resolution STFT": stft_loss,
        }.items():
            print_fits(name, [fit(loss, seed) for seed in SEEDS])


if __name__ == "__main__":
    main(sys.argv[1:] or ["measures", "sigma", "chirp", "loss", "recordings", "denoiser"])
