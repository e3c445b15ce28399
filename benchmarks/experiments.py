"""Front ends on real recordings, under the protocol of configs/experiments.yaml, as a table.

    python -m benchmarks.experiments [TASK ...]

It needs TORCH_HOSST_DATA, and takes about 45 minutes on two cores. Results are kept in
runs/experiments, so a stopped run goes on where it was; delete that folder to start afresh.
"""

import argparse
import hashlib
import itertools
import json
import multiprocessing
import os
import statistics
import warnings
from collections.abc import Collection
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import yaml

from benchmarks.fitting import Settings, fit_and_score
from torch_hosst.io.outputs import atomic_files


def protocol(name: str) -> Settings:
    return yaml.safe_load((Path(__file__).parents[1] / "configs" / f"{name}.yaml").read_text())


PROTOCOL = protocol("experiments")


def candidates(name: str, arm: str) -> list[Settings]:
    """The jobs among which an arm chooses, as yet without their noise, seeds and steps."""
    task = PROTOCOL["tasks"][name]
    rows, windows, hop = task["rows"], task["windows"], task["hop_length"]
    if arm == "wavelet":
        rows, windows = task["octaves"], task["wavelet"]
    elif arm == "stack":
        halvings = [{"sigma": windows[2]["sigma"] / 2**k} for k in range(4)]
        windows = [{"stack": windows}, {"stack": halvings}]
    elif arm == "finer":
        windows = [{"sigma": rows["n_fft"] / 5 / task["sample_rate"]} | each for each in windows]
        key = "n_mels" if "n_mels" in rows else "n_fft"
        rows, hop = rows | {key: 2 * rows[key]}, hop // 2
    shared = PROTOCOL["arms"][arm] | rows | {"hop_length": hop}
    widths = PROTOCOL["finer_widths" if arm == "finer" else "widths"]
    job = {"task": task | {"name": name}, "widths": widths}
    return [job | {"front_end": shared | each} for each in windows]


def run(job: Settings) -> list[dict[str, Any]]:
    digest = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()
    kept = Path("runs/experiments") / f"{digest[:16]}.json"
    if not kept.exists():
        warnings.simplefilter("ignore")
        with atomic_files() as scratch:
            scratch(kept).write_text(json.dumps({"job": job, "results": fit_and_score(job)}))
    return json.loads(kept.read_text())["results"]


def best_of(pool: Executor, jobs: list[Settings]) -> Settings:
    """The job of least validation error, or among equals of least loss."""
    trials = pool.map(run, jobs)
    scores = [[sum(r[key] for r in trial) for key in ("error", "loss")] for trial in trials]
    return jobs[scores.index(min(scores))]


def spread(errors: list[float], digits: int = 3) -> str:
    return f"{statistics.mean(errors):.{digits}f} ± {statistics.stdev(errors):.{digits}f}"


def row(pool: Executor, name: str, snr: float | None) -> str:
    chosen = {
        arm: best_of(pool, [j | PROTOCOL["tuning"] | {"snr": snr} for j in candidates(name, arm)])
        for arm in PROTOCOL["arms"]
    }
    blended = chosen["pooled"]["front_end"] | PROTOCOL["adaptive"]
    chosen["adaptive"] = chosen["pooled"] | {"front_end": blended}
    final = {"steps": PROTOCOL["to_the_end"], "seeds": PROTOCOL["seeds"], "test_snrs": [snr]}
    digits = 2 if "unit" in PROTOCOL["tasks"][name] else 3
    cells = [
        spread([result["test_errors"][0] for result in results], digits)
        for results in pool.map(run, [job | final for job in chosen.values()])
    ]
    return " | ".join([name, "clean" if snr is None else f"{snr} dB", *cells])


def workers(count: int) -> Executor:
    # glibc would hand each step's tensors back to the system, and fault them in again.
    os.environ |= {"MALLOC_MMAP_THRESHOLD_": str(2**30), "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1)}
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def parser_for(description: str | None, tasks: Collection[str]) -> argparse.ArgumentParser:
    def task(name: str) -> str:
        if name not in tasks:
            raise argparse.ArgumentTypeError(f"there is no task {name!r}")
        return name

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tasks", nargs="*", type=task, metavar="TASK", help=", ".join(tasks))
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time, each on one core")
    return parser


def main() -> None:
    arguments = parser_for(__doc__, PROTOCOL["tasks"]).parse_args()
    rows = itertools.product(arguments.tasks or PROTOCOL["tasks"], PROTOCOL["snrs"])
    with workers(arguments.jobs) as pool, ThreadPoolExecutor(2) as waiting:
        print("| task | noise |", " | ".join(PROTOCOL["arms"]), "| adaptive |")
        for cells in waiting.map(lambda each: row(pool, *each), rows):
            print(f"| {cells} |", flush=True)


if __name__ == "__main__":
    main()
