"""What order, sigma, hop, window and precision cost and give, on signals with known laws.

python -m benchmarks.settings
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_hosst import FSSTN, STFTBank, decompose
from torch_hosst.metrics import output_snr
from torch_hosst.signals import add_noise, paper_signal, polynomial_mode

TRUTH, DRAWS = paper_signal(), 8
SNRS = (math.inf, 40, 20, 10, 0)


def recovered(
    snr: float,
    order: int,
    sigma: float = 0.05,
    hop: int = 8,
    width: float | None = None,
    dtype: torch.dtype = torch.float64,
    estimator: str = "pooled",
) -> str:
    """Median output SNR of f1 and f2 from `decompose`, away from the real signal's ends."""
    x = add_noise(
        TRUTH.signal.real.expand(DRAWS, -1), snr, generator=torch.Generator().manual_seed(0)
    )
    fsst = FSSTN(
        order, n_fft=512, hop_length=hop, sample_rate=1024, sigma=sigma, estimator=estimator
    )
    modes = decompose(x.to(dtype), fsst, 2, width).modes
    scores = output_snr(TRUTH.modes.real[:, 128:896], modes[..., 128:896]).quantile(0.5, 0)
    return "{:.0f} / {:.0f}".format(*scores)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def sweep(title: str, name: str, values: Iterable[object], **fixed: object) -> None:
    print(f"\n{title}")
    row(name, *(f"{snr} dB" for snr in SNRS))
    for value in values:
        row(value, *(recovered(snr, **fixed, **{name: value}) for snr in SNRS))


def estimate_error(x: Tensor, law: Tensor, order: int, **settings: object) -> str:
    """Median error in Hz over the coefficients within 20 dB of their frame's largest."""
    settings |= {"hop_length": 8, "sample_rate": 1024, "onesided": False, "estimator": "pointwise"}
    size = STFTBank(1, **settings)(x).stft[:, 32:96].abs()
    error = FSSTN(order, **settings).instantaneous_frequency(x)[:, 32:96] - law[256:768:8]
    return f"{error[size > 0.1 * size.amax(0)].abs().median():.0e}"


def main() -> None:
    orders = (1, 2, 3, 4, 6, 8)
    for estimator in ("pooled", "pointwise"):
        sweep(estimator, "order", orders, estimator=estimator)
    sweep("pooled 4", "sigma", (0.015, 0.025, 0.035, 0.05, 0.07, 0.1), order=4)
    sweep("pooled 4", "hop", (1, 16, 25, 50, 100), order=4)
    print("\nno noise, half-width 4 Hz: pointwise in float64 and float32, then pooled")
    kinds = [(e, d) for e in ("pointwise", "pooled") for d in (torch.float64, torch.float32)]
    for order in (2, 4, 8):
        row(order, *(recovered(math.inf, order, width=4.0, dtype=d, estimator=e) for e, d in kinds))

    print(
        "\nerror on a linear chirp, which every order from 2 should get exactly: orders 2, 4, 6, 8"
    )
    chirp = polynomial_mode(TRUTH.times, [0, 100.3, 97.1])
    x, law = chirp.signal, chirp.frequency[0]
    for ratio in (4, 5, 6):
        row(
            f"Gaussian, n_fft = {ratio} sigma",
            *(estimate_error(x, law, k, n_fft=256, sigma=0.25 / ratio) for k in (2, 4, 6, 8)),
        )
    row(
        "Gaussian, float32",
        *(estimate_error(x.to(torch.complex64), law, k, n_fft=256) for k in (2, 4, 6, 8)),
    )
    for window in ("hann", "blackmanharris", "kaiser", "hamming"):
        row(window, *(estimate_error(x, law, k, n_fft=256, window=window) for k in (2, 4, 6, 8)))


if __name__ == "__main__":
    main()
