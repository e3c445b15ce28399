"""What each padding does to the first and last sigma of the paper's signal."""

import torch

from torch_hosst import FSSTN, decompose
from torch_hosst.metrics import earth_movers_distance, output_snr
from torch_hosst.signals import paper_signal

ENDS = [*range(51), *range(1024 - 51, 1024)]


def main() -> None:
    truth = paper_signal()
    x, laws = truth.signal.real, (truth.frequency[:, ENDS], truth.amplitude[:, ENDS])
    print(
        "| `pad_mode` | distance from the ideal picture, Hz | f1, dB | f2, dB |\n|---|---|---|---|"
    )
    for mode in ("constant", "reflect", "predict"):
        fsst = FSSTN(
            4,
            n_fft=1024,
            hop_length=1,
            sample_rate=1024,
            sigma=0.05,
            pad_mode=mode,
            estimator="pointwise",
        )
        distance = earth_movers_distance(fsst(x)[:, ENDS], fsst.frequencies, *laws)
        ridges = torch.cat([truth.frequency, truth.frequency[:, -1:]], -1)
        modes = decompose(x, fsst, 2, ridges=ridges).modes
        first, second = output_snr(truth.modes.real[:, ENDS], modes[:, ENDS])
        print(f"| {mode} | {distance:.1f} | {first:.1f} | {second:.1f} |")


if __name__ == "__main__":
    main()
