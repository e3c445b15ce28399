"""Write the recordings and the table of labels that configs/heart_rate.yaml trains on.

    python -m tools.bidmc runs/bidmc

It needs `bidmc` in the folder TORCH_HOSST_DATA; see docs/data.md.
"""

import csv
import sys
from pathlib import Path

import numpy as np

from benchmarks.tasks import data_path

SECONDS, STEP = 16, 8  # of a row, and from one to the next


def write(folder: Path) -> None:
    """A quarter of the patients validate and another tests, as in the benchmarks."""
    source = dict(np.load(data_path("bidmc/bidmc.npz")))
    patients, rows = sorted(set(source["group"].tolist())), []
    folder.mkdir(parents=True, exist_ok=True)
    for k, (name, patient) in enumerate(zip(source["name"], source["group"], strict=True)):
        signals = np.stack([source[key][k] for key in ("ppg", "ecg", "resp")])
        np.savez(folder / f"{name}.npz", x=signals, sample_rate=source["sample_rate"])
        split = ("train", "test", "train", "val")[patients.index(patient) % 4]
        for start in range(0, source["heart_rate"].shape[1] - SECONDS, STEP):
            if np.isfinite(rate := source["heart_rate"][k, start : start + SECONDS + 1].mean()):
                rows.append([f"{name}.npz", start, start + SECONDS, f"{rate:.2f}", patient, split])
    with (folder / "labels.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [["file", "start", "end", "heart_rate", "group", "split"], *rows]
        )


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        raise SystemExit(__doc__)
    write(Path(sys.argv[1]))
