"""The fundamental of real singing, in cents from its annotation.

    python -m benchmarks.singing FOLDER

FOLDER holds vocadito_1.wav and vocadito_1_f0.csv, from vocadito (Bittner, Pasalo, Bosch,
Meseguer-Brocal and Rubinstein, 2021; CC BY 4.0): https://zenodo.org/record/5578807
"""

import sys
from pathlib import Path

import numpy as np
import soundfile
import torch

from torch_hosst import FSSTN, STFTBank, extract_ridges

BAND = (80, 215)  # Hz: the singer's range, which keeps the second harmonic out for every method.


def cents_from_annotation(
    folder: Path, order: int, sigma: float = 0.025, estimator: str = "pointwise"
) -> np.ndarray:
    """Absolute errors on the voiced frames. Order 0 takes STFT peaks, refined by a parabola."""
    samples, rate = soundfile.read(folder / "vocadito_1.wav", dtype="float32")
    truth = np.loadtxt(folder / "vocadito_1_f0.csv", delimiter=",")[:, 1]
    x, settings = (
        torch.from_numpy(samples),
        {"n_fft": 8192, "hop_length": 256, "sample_rate": rate, "sigma": sigma},
    )
    if order:
        fsst = FSSTN(order, f_min=BAND[0], f_max=BAND[1], estimator=estimator, **settings)
        found = extract_ridges(fsst(x), fsst.frequencies)[0]
    else:
        bank = STFTBank(1, **settings)
        level = bank(x).stft.abs().log()
        inside = (bank.frequencies >= BAND[0]) & (bank.frequencies <= BAND[1])
        row = level.where(inside[:, None], -torch.inf).argmax(0, keepdim=True)
        below, peak, above = (level.gather(0, row + k)[0] for k in (-1, 0, 1))
        found = (
            (row[0] + (0.5 * (below - above) / (below - 2 * peak + above)).clamp(-0.5, 0.5))
            * rate
            / 8192
        )
    return np.abs(1200 * np.log2(found.numpy()[: len(truth)][truth > 0] / truth[truth > 0]))


if __name__ == "__main__":
    print("| method | sigma | median | 90th percentile | frames over 50 cents |")
    for width in (0.015, 0.025):
        for k, name in [*((k, "pointwise") for k in (0, 1, 2, 4)), (2, "pooled"), (4, "pooled")]:
            errors = cents_from_annotation(Path(sys.argv[1]), k, width, name)
            print(
                f"| {f'{name} {k}' if k else 'STFT peaks'} | {1000 * width:.0f} ms "
                f"| {np.median(errors):.1f} "
                f"| {np.quantile(errors, 0.9):.1f} | {np.mean(errors > 50):.1%} |"
            )
