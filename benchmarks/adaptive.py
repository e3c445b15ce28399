"""The adaptive window beside the best fixed one, and beside ssqueezepy at its best.

    python -m benchmarks.adaptive [scenes] [time] [recordings] [--pictures FOLDER]

No scene here was used to train the gate or to choose among gates; `--first-seed` gives others.
"""

import argparse
import functools
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.tasks import data_path
from benchmarks.timing import side_by_side
from tools.gate.scenes import LENGTH, Mode, Scene, scene
from tools.gate.scores import Truth, errors, mode_snr, truth
from torch_hosst import FSSTN, FSSTSpectrogram, load
from torch_hosst.metrics import renyi_entropy
from torch_hosst.plot import new_figure, plot_plane

N_FFT, HOP, FRAMES = 1024, 32, np.arange(6, 123)
SIGMAS = [N_FFT / 5 / 2 ** (k / 2) for k in range(9)]
WANTED = 4.0  # dB that a window for each mode would gain over the best for the scene
pooled = functools.partial(FSSTN, 4, estimator="pooled")


def pair(seed: int) -> Scene:
    """Two close tones beside a fast vibrato."""
    draw, t = np.random.default_rng(seed).uniform, np.arange(LENGTH)
    low, gap, depth, rate = draw(0.05, 0.12), draw(0.008, 0.014), draw(0.04, 0.08), draw(4, 8) / 1e3
    laws = low + 0 * t, low + gap + 0 * t, 0.33 + depth * np.sin(2 * np.pi * (rate * t + draw()))
    modes = [Mode(np.exp(2j * np.pi * (f.cumsum() - f / 2 + draw())), f) for f in laws]
    noise = np.random.default_rng([seed, 1]).standard_normal(LENGTH)
    return Scene(np.sum([mode.analytic.real for mode in modes], 0), noise, modes)


def by_ssqueezepy(sigma: float) -> Callable[[Tensor], Tensor]:
    from ssqueezepy import ssq_stft

    window = np.exp(-np.pi * ((np.arange(N_FFT) - N_FFT // 2) / sigma) ** 2)

    def plane(x: Tensor) -> Tensor:
        return torch.from_numpy(ssq_stft(x.numpy(), window, N_FFT, hop_len=HOP)[0])

    unit = plane(torch.cos(torch.pi / 2 * torch.arange(LENGTH)))[:, 64].sum()
    return lambda x: plane(x) / unit


def _snrs(layers: list[Callable[[Tensor], Tensor]], x: Tensor, known: Truth) -> Tensor:
    """`(layers, modes)`."""
    planes = (torch.view_as_real(each(x)[:, FRAMES].T.contiguous()) for each in layers)
    return torch.stack([mode_snr(errors(plane, known), known) for plane in planes])


def scenes(arguments: argparse.Namespace) -> None:
    ours = [pooled(n_fft=N_FFT, hop_length=HOP, sigma=each) for each in ["adaptive", *SIGMAS]]
    layers, every = [*ours, *map(by_ssqueezepy, SIGMAS)], []

    def scores(made: Scene, snr: float) -> list[float]:
        known = truth([made.modes], FRAMES * HOP, N_FFT)
        found = _snrs(layers, torch.from_numpy(made.at(snr)).float(), known)
        blend, fixed, theirs = found.split([1, len(SIGMAS), len(SIGMAS)])
        means = theirs.mean(1).max(), fixed.mean(1).max(), blend.mean(), fixed.amax(0).mean()
        return [float(each) for each in means]

    def report(name: str, rows: np.ndarray) -> None:
        gains, means = rows[:, 2] - rows[:, 1], " | ".join(f"{v:.1f}" for v in rows.mean(0))
        print(f"| {name} | {len(rows)} | {means} | {gains.mean():+.1f} | {gains.min():+.1f} |")

    print("| scenes | count | ssqueezepy | fixed | adaptive | for each mode | gain | worst |")
    for name, make, count in (("mixed", scene, 100), ("tones and vibrato", pair, 20)):
        made = [make(arguments.first_seed + k) for k in range(count)]
        for snr in (np.inf, 30, 20, 10):
            every.append(np.array([scores(each, snr) for each in made]))
            report(f"{name}, {snr} dB", every[-1])
    rows = np.concatenate(every)
    is_wanted = rows[:, 3] - rows[:, 1] >= WANTED
    report("two windows wanted", rows[is_wanted])
    report("the others", rows[~is_wanted])


def time(_: argparse.Namespace) -> None:
    print("| input | n_fft | hop | longest window, ms | adaptive, ms | ratio |")
    for shape in ((32, 16000), (480000,), (16000,)):
        for n_fft, hop in ((2048, 16), (2048, 64), (2048, 128), (2048, 512), (512, 16), (512, 128)):
            x, sigmas = torch.randn(shape), {"fixed": None, "adaptive": "adaptive"}
            layers = {k: pooled(n_fft=n_fft, hop_length=hop, sigma=s) for k, s in sigmas.items()}
            times = side_by_side({k: functools.partial(f, x) for k, f in layers.items()}, 5)
            fixed, ours = times.values()
            print(f"| {shape} | {n_fft} | {hop} | {fixed:.1f} | {ours:.1f} | {ours / fixed:.1f} |")


def _clips() -> Iterator[tuple[str, Tensor, float, int, float]]:
    """The name, three seconds, the sample rate, `n_fft`, and the top of the picture in Hz."""
    music = ["contrabass_A2", "drums_compus", "drums_tabla", "flute_C4", "guitar_acoustic"]
    files = [(f"music/{n}.flac", 1, 2500) for n in [*music, "mix_jazz", "mix_strings", "trumpet"]]
    files += [("music/mix_jazz.flac", 1, 300), ("vocadito/vocadito_1.wav", 0.4, 2000)]
    files += [(f"speech/{n}.flac", 0.4, 3000) for n in ("LJ001-0001", "libri_198-209-0000")]
    for name, seconds, top in files:
        x, rate = load(data_path(name))
        x, n_fft = x.reshape(-1, x.shape[-1]).mean(0), 2 ** round(np.log2(seconds * rate))
        start = int(min(rate, max(0, len(x) - 3 * rate)))
        yield f"{Path(name).stem} to {top} Hz", x[start : start + int(3 * rate)], rate, n_fft, top
    with np.load(data_path("bengalese_finch/bengalese_finch.npz")) as file:
        x = torch.tensor(file["audio"][: file["offsets"][8]]).float()
    yield "finches to 10000 Hz", x, 32000, 2048, 10000


def recordings(arguments: argparse.Namespace) -> None:
    print("| recording | best sigma, ms | its STFT | squeezed | adaptive | least of any width |")
    for name, x, rate, n_fft, top in _clips():
        shared = {"n_fft": n_fft, "hop_length": len(x) // 700, "sample_rate": rate, "f_max": top}
        layer = pooled(sigma="adaptive", **shared)
        # A squeezed plane's own entropy would favour a short window that merges the modes.
        stfts = {s: FSSTSpectrogram(order=0, power=1, sigma=s, **shared)(x) for s in layer.sigma}
        best = min(stfts, key=lambda sigma: float(renyi_entropy(stfts[sigma])))
        plane, fixed = layer(x), {s: pooled(sigma=s, **shared)(x) for s in layer.sigma}
        planes = stfts[best], fixed[best], plane, min(fixed.values(), key=renyi_entropy)
        bits = " | ".join(f"{renyi_entropy(each):.1f}" for each in planes)
        print(f"| {name} | {1000 * best:.3g} | {bits} |")
        if arguments.pictures:
            figure, axes = new_figure(16, 5, 1, 2, sharey=True)
            panels = {f"{name}: sigma {1000 * best:.3g} ms": fixed[best], "adaptive": plane}
            for (title, each), ax in zip(panels.items(), axes[0], strict=True):
                plot_plane(each, layer.frequencies, layer.times(len(x)), ax=ax, title=title)
            arguments.pictures.mkdir(parents=True, exist_ok=True)
            figure.savefig(arguments.pictures / f"{name.replace(' ', '_')}.png")


def main() -> None:
    parts = {each.__name__: each for each in (scenes, time, recordings)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--pictures", type=Path, help="a folder for those of the recordings")
    parser.add_argument("--first-seed", type=int, default=1_000_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)  # ssqueezepy logs one at each call.
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
