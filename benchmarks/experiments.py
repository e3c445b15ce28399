"""Front ends and augmentations under the protocol of configs/experiments.yaml, as tables.

    python -m benchmarks.experiments [TASK ...]

It needs TORCH_HOSST_DATA, and takes about an hour on two cores. Results are kept in
runs/experiments, so a stopped run goes on where it was; delete that folder to start afresh.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import statistics
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import yaml

from benchmarks.fitting import Settings, fit_and_score
from torch_hosst.io.outputs import atomic_files

PROTOCOL = yaml.safe_load((Path(__file__).parents[1] / "configs/experiments.yaml").read_text())


def candidates(task: Settings, arm: str) -> list[Settings]:
    shared = PROTOCOL["arms"][arm] | task["octaves" if arm == "wavelet" else "rows"]
    return [shared | {"hop_length": task["hop_length"]} | each for each in task[arm]]


def conditions(name: str) -> Iterator[tuple[Settings, list[int]]]:
    """What the jobs of one row of the table share, and the seeds for tuning."""
    task = PROTOCOL["tasks"][name]
    own = {key: value for key, value in task.items() if key not in PROTOCOL["arms"]}
    for size, budget in task.get("sizes", PROTOCOL["sizes"]).items():
        for snr in task.get("snr", [None, 0]):
            job = {"task": own | {"name": name}, "few": size == "few", "snr": snr}
            yield job | {"steps": budget["steps"], "augmentation": None}, budget["tuning_seeds"]


def run(job: Settings) -> list[dict[str, Any]]:
    digest = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()
    kept = Path("runs/experiments") / f"{digest[:16]}.json"
    if not kept.exists():
        warnings.simplefilter("ignore")
        with atomic_files() as scratch:
            scratch(kept).write_text(json.dumps({"job": job, "results": fit_and_score(job)}))
    return json.loads(kept.read_text())["results"]


def tested(pool: Executor, job: Settings) -> str:
    final = pool.submit(run, job | {"split": "test", "seeds": PROTOCOL["seeds"]})
    errors = [result["error"] for result in final.result()]
    digits = 2 if "unit" in job["task"] else 3
    return f"{statistics.mean(errors):.{digits}f} ± {statistics.stdev(errors):.{digits}f}"


def tuned(pool: Executor, jobs: list[Settings], seeds: list[int]) -> tuple[Settings, str]:
    """The job of least validation error, or among equals of least loss; and its test error."""
    trials = pool.map(run, [job | {"split": "val", "seeds": seeds} for job in jobs])
    scores = [[sum(r[key] for r in trial) for key in ("error", "loss")] for trial in trials]
    best = jobs[scores.index(min(scores))]
    return best, tested(pool, best)


def row(pool: Executor, shared: Settings, seeds: list[int], quick: bool) -> tuple[str, str]:
    """A row of the front ends' table, and perhaps one of the augmentations'."""
    name, chosen, cells = shared["task"]["name"], {}, {}
    for arm in ["pooled"] if quick else PROTOCOL["arms"]:
        jobs = [shared | {"front_end": each} for each in candidates(PROTOCOL["tasks"][name], arm)]
        chosen[arm], cells[arm] = tuned(pool, jobs, seeds)
    blended = chosen["pooled"]["front_end"] | PROTOCOL["adaptive"]
    cells["adaptive"] = tested(pool, shared | {"front_end": blended})
    noise = "clean" if shared["snr"] is None else f"{shared['snr']} dB"
    first = [name, "few" if shared["few"] else "full", noise, *cells.values()]
    if quick or not shared["few"] or shared["snr"] is not None or "modes" not in shared["task"]:
        return " | ".join(first), ""
    second, base = [name, cells["pooled"]], chosen["pooled"] | {"copies": PROTOCOL["copies"]}
    for kind, strengths in PROTOCOL["augmentations"].items():
        best, cell = tuned(pool, [base | {"augmentation": [kind, s]} for s in strengths], seeds)
        second.append(f"{cell} ({best['augmentation'][1]})")
    return " | ".join(first), " | ".join(second)


def workers(count: int) -> Executor:
    # glibc would hand each step's tensors back to the system, and fault them in again.
    os.environ |= {"MALLOC_MMAP_THRESHOLD_": str(2**30), "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1)}
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(PROTOCOL["tasks"]))
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, each on one core")
    parser.add_argument("--adaptive", action="store_true", help="only that arm and the pooled one")
    arguments = parser.parse_args()
    if unknown := set(arguments.tasks) - set(PROTOCOL["tasks"]):
        parser.error(f"there is no task {min(unknown)!r}")
    rows = [each for name in arguments.tasks or PROTOCOL["tasks"] for each in conditions(name)]
    with workers(arguments.jobs) as pool, ThreadPoolExecutor(2 * arguments.jobs) as waiting:
        arms = ["pooled"] if arguments.adaptive else PROTOCOL["arms"]
        print("| task | examples | noise |", " | ".join(arms), "| adaptive |")
        augmented = []
        for first, second in waiting.map(lambda each: row(pool, *each, arguments.adaptive), rows):
            print(f"| {first} |", flush=True)
            augmented += [f"| {second} |"] * bool(second)
    if augmented:
        print("\n| task | none |", " | ".join(PROTOCOL["augmentations"]), "|")
        print(*augmented, sep="\n")


if __name__ == "__main__":
    main()
