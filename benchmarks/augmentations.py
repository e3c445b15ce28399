"""Stretching and shifting in training, under the protocol of configs/augmentations.yaml.

    python -m benchmarks.augmentations [TASK ...]

It needs TORCH_HOSST_DATA, and resumes as experiments.py does.
"""

import argparse
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import yaml
from scipy import stats

from benchmarks import experiments
from benchmarks.fitting import Settings

PROTOCOL = yaml.safe_load((Path(__file__).parents[1] / "configs/augmentations.yaml").read_text())


def chosen(pool: Executor, jobs: list[Settings]) -> tuple[Settings, list[float]]:
    """The job that does best on validation, and its test error from each seed."""
    trials = list(pool.map(experiments.run, jobs))
    scores = [[sum(r[key] for r in trial) for key in ("error", "loss")] for trial in trials]
    best = scores.index(min(scores))
    return jobs[best], [result["test_error"] for result in trials[best]]


def one_fold(pool: Executor, name: str, fold: int) -> dict[str, list[float]]:
    shared = experiments.PROTOCOL
    job = next(j for j, _ in experiments.conditions(name) if j["few"] and j["snr"] is None)
    front_end = experiments.candidates(shared["tasks"][name], "pooled")[PROTOCOL["window"]]
    job |= {"front_end": front_end, "fold": fold, "split": "val", "copies": shared["copies"]}
    job |= {"seeds": PROTOCOL["seeds"][name]}
    errors = {"none": chosen(pool, [job])[1]}
    masks = [["SpecAugment", each] for each in shared["augmentations"]["SpecAugment"]]
    job, errors["SpecAugment"] = chosen(pool, [job | {"augmentation": each} for each in masks])
    for arm in PROTOCOL["arms"]:
        _, errors[arm] = chosen(pool, [job | {"warp": [arm, k]} for k in PROTOCOL["strengths"]])
    return errors


def difference(errors: np.ndarray, others: np.ndarray) -> str:
    """Of two `(folds, seeds)`: the paired mean, its 95% t interval, and the folds that gained."""
    pairs = errors - others
    reach = stats.t.ppf(0.975, pairs.size - 1) * stats.sem(pairs, axis=None)
    return f"{pairs.mean():+.3f} ± {reach:.3f} ({(pairs.mean(1) < 0).sum()} of {len(pairs)})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(PROTOCOL["folds"]))
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, each on one core")
    arguments = parser.parse_args()
    if unknown := set(arguments.tasks) - set(PROTOCOL["folds"]):
        parser.error(f"there is no task {min(unknown)!r}")
    print("| task | arm | test error | less SpecAugment's | less ours |")
    with experiments.workers(arguments.jobs) as pool:
        for name in arguments.tasks or PROTOCOL["folds"]:
            folds = [one_fold(pool, name, fold) for fold in range(PROTOCOL["folds"][name])]
            errors = {arm: np.array([fold[arm] for fold in folds]) for arm in folds[0]}
            for arm, own in errors.items():
                cells = [difference(own, errors[other]) for other in ("SpecAugment", "ours")]
                print(f"| {name} | {arm} | {own.mean():.3f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
