"""Stretching and shifting in training, under the protocol of configs/augmentations.yaml.

    python -m benchmarks.augmentations [TASK ...]

It needs TORCH_HOSST_DATA, and resumes as experiments.py does.
"""

import functools
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np
from scipy import stats

from benchmarks import experiments
from benchmarks.fitting import Settings

PROTOCOL = experiments.protocol("augmentations")


def chosen(pool: Executor, jobs: list[Settings]) -> tuple[Settings, list[float]]:
    """The job that does best on validation; and trained to the end, its test error by seed."""
    best = experiments.best_of(pool, jobs) if len(jobs) > 1 else jobs[0]
    final = {"steps": experiments.PROTOCOL["to_the_end"], "copies": PROTOCOL["copies"]}
    final |= {"seeds": PROTOCOL["seeds"][best["task"]["name"]], "test_snrs": [None]}
    results = pool.submit(experiments.run, best | final).result()
    return best, [result["test_errors"][0] for result in results]


def one_fold(pool: Executor, name: str, fold: int, others: bool) -> dict[str, list[float]]:
    job = experiments.candidates(name, "pooled")[PROTOCOL["window"]]
    job |= {"few": True, "snr": None, "fold": fold} | PROTOCOL["tuning"]
    errors, masked = {"none": chosen(pool, [job])[1]}, {}
    kinds = {"SpecAugment": PROTOCOL["SpecAugment"]} | (PROTOCOL["others"] if others else {})
    for kind, strengths in kinds.items():
        jobs = [job | {"augmentation": [kind, each]} for each in strengths]
        masked[kind], errors[kind] = chosen(pool, jobs)
    for arm in () if others else PROTOCOL["arms"]:
        jobs = [masked["SpecAugment"] | {"warp": [arm, k]} for k in PROTOCOL["strengths"]]
        errors[arm] = chosen(pool, jobs)[1]
    return errors


def difference(errors: np.ndarray, others: np.ndarray) -> str:
    """Of two `(folds, seeds)`: the paired mean, its 95% t interval, and the folds that gained."""
    pairs = errors - others
    reach = stats.t.ppf(0.975, pairs.size - 1) * stats.sem(pairs, axis=None)
    return f"{pairs.mean():+.3f} ± {reach:.3f} ({(pairs.mean(1) < 0).sum()} of {len(pairs)})"


def main() -> None:
    parser = experiments.parser_for(__doc__, PROTOCOL["folds"])
    parser.add_argument("--others", action="store_true", help="the rest, on the first fold")
    arguments = parser.parse_args()
    rivals = ("SpecAugment", "none" if arguments.others else "ours")
    print("| task | arm | test error |", *(f"less that of {each} |" for each in rivals))
    with experiments.workers(arguments.jobs) as pool, ThreadPoolExecutor(2) as waiting:
        for name in arguments.tasks or PROTOCOL["folds"]:
            count = 1 if arguments.others else PROTOCOL["folds"][name]
            one = functools.partial(one_fold, pool, name, others=arguments.others)
            folds = list(waiting.map(one, range(count)))
            errors = {arm: np.array([fold[arm] for fold in folds]) for arm in folds[0]}
            for arm, own in errors.items():
                cells = [difference(own, errors[other]) for other in rivals]
                print(f"| {name} | {arm} | {own.mean():.3f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
