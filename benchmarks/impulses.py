"""Squeezing along time, beside reassignment.

python -m benchmarks.impulses [delays] [time] [bearings] [heartbeats]
"""

import argparse
import functools
import warnings

import numpy as np
import torch
from torch import Tensor

from benchmarks.tasks import data_path
from benchmarks.timing import side_by_side
from tests.support.pulses import (
    LENGTH,
    delay_law,
    envelope_rate,
    heart_rates,
    impact_rate,
    pulse,
    share_on_delay,
)
from torch_hosst import FSSTN, TSSTN, ReassignedSpectrogram, find_impulses

N_FFT, SIGMA, DRAWS = 256, 48, 10


def by_librosa(x: Tensor) -> Tensor:
    """Its estimates, with each coefficient's energy put in the nearest cell."""
    import librosa

    window = np.exp(-np.pi * ((np.arange(N_FFT) - N_FFT // 2) / SIGMA) ** 2)
    options = {"sr": 1, "n_fft": N_FFT, "hop_length": 1, "window": window, "ref_power": 0}
    hertz, times, sizes = librosa.reassigned_spectrogram(x.numpy(), fill_nan=True, **options)
    edges = (np.arange(N_FFT // 2 + 2) - 0.5) / N_FFT, np.arange(LENGTH + 2) - 0.5
    cells = np.histogram2d(hertz.ravel(), times.ravel(), edges, weights=sizes.ravel() ** 2)
    return torch.from_numpy(cells[0])


def delays() -> None:
    shared = {"n_fft": N_FFT, "sigma": SIGMA, "hop_length": 1}
    layers = {"FSSTN, pooled 4": FSSTN(4, estimator="pooled", **shared)}
    layers |= {
        f"TSSTN, pointwise {k}": TSSTN(k, estimator="pointwise", **shared) for k in (1, 2, 4)
    }
    layers |= {f"TSSTN, pooled {k}": TSSTN(k, estimator="pooled", **shared) for k in (2, 4)}
    methods = {"librosa": by_librosa, "ReassignedSpectrogram": ReassignedSpectrogram(**shared)}
    methods |= {name: lambda x, f=f: f(x).abs().square() for name, f in layers.items()}
    kinds, rows = ("constant", "linear", "waving"), torch.arange(N_FFT // 2 + 1) / N_FFT
    print("| clean / at 20 dB |", " | ".join(kinds), "|")
    for name, method in methods.items():
        shares = np.zeros((len(kinds), 2, DRAWS))
        for kind, noisy, seed in np.ndindex(shares.shape):
            draw = np.random.default_rng(5000 + seed)
            x = pulse(law := delay_law(kinds[kind], draw))
            x = x + noisy * 0.1 * x.std() * torch.from_numpy(draw.standard_normal(LENGTH))
            shares[kind, noisy, seed] = share_on_delay(method(x.float()), rows, law)
        print(f"| {name} |", " | ".join(f"{a:.2f} / {b:.2f}" for a, b in shares.mean(-1)), "|")


def time() -> None:
    print("| input | n_fft | sigma | pointwise, in FSSTN's time | pooled |")
    for shape in ((32, 16000), (480000,), (16000,)):
        for n_fft, sigma in ((256, 48), (512, 102), (2048, 400)):
            x, ratios = torch.randn(shape), []
            for estimator in ("pointwise", "pooled"):
                shared = {"n_fft": n_fft, "sigma": sigma, "hop_length": sigma // 3}
                layers = [kind(4, estimator=estimator, **shared) for kind in (FSSTN, TSSTN)]
                calls = {type(each).__name__: functools.partial(each, x) for each in layers}
                times = side_by_side(calls, 5)
                ratios.append(f"{times['TSSTN'] / times['FSSTN']:.1f}")
            print(f"| {shape} | {n_fft} | {sigma} |", " | ".join(ratios), "|")


def bearings() -> None:
    with np.load(data_path("bearing/mfpt.npz")) as file:
        rate = float(file["sample_rate"])
        tsst = TSSTN(n_fft=512, sigma=96 / rate, sample_rate=rate, estimator="pooled")
        for name, stated in (("inner", 118.875), ("outer", 81.125)):
            found = find_impulses(x := torch.from_numpy(file[name]), tsst, min_spacing=0.004)
            rates = f"{impact_rate(found):.2f} Hz; {envelope_rate(x, rate):.2f} by the envelope"
            print(f"{name}: {len(found.times)} impulses at {rates}; {stated} stated")


def heartbeats() -> None:
    with np.load(data_path("bidmc/bidmc.npz")) as file:
        pairs = zip(file["ecg"], file["heart_rate"], strict=True)
        errors = [np.subtract(*heart_rates(torch.from_numpy(x), rates)) for x, rates in pairs]
    each, every = [np.abs(own).mean() for own in errors], np.abs(np.concatenate(errors))
    print("mean error of each recording, a minute:", *(f"{v:.1f}" for v in each))
    print(f"{len(every)} minutes: median {np.median(every):.2f}, {np.mean(every < 2):.0%} within 2")


def main() -> None:
    parts = {each.__name__: each for each in (delays, time, bearings, heartbeats)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
