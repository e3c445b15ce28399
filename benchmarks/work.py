"""Error against the network's multiply-adds, under the protocol of configs/work.yaml.

    python -m benchmarks.work [TASK ...] [--plot FILE]

It needs no data, takes about an hour on two cores, and resumes.
"""

import itertools
import statistics
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

from benchmarks import experiments
from benchmarks.fitting import Settings

PROTOCOL = experiments.protocol("work")


class Point(NamedTuple):
    """One front end and network. `errors` has a list over the seeds for each test SNR."""

    arm: str
    cells: int
    multiply_adds: int
    steps: float
    errors: list[Any]


def candidates(name: str, arm: str, cells: int) -> list[Settings]:
    task, jobs = PROTOCOL["tasks"][name], []
    windows: list[Settings] = [{"sigma": each} for each in task["windows"]]
    if arm == "stack":
        windows = [{"stack": windows[at : at + 4]} for at in range(len(windows) - 3)]
    for (rows, hop), window in itertools.product(task["shapes"][cells], windows):
        low, high = task["band"]
        half = (high - low) / rows / 2
        shape = {"even_rows": [low + half, high - half, rows], "hop_length": hop}
        front_end = PROTOCOL["arms"][arm]["front_end"] | task["frames"] | shape | window
        jobs.append({"task": task | {"name": name}, "front_end": front_end, "snr": task["snr"]})
    return jobs


def points(pool: Executor, name: str, arm: str, cells: int) -> list[Point]:
    networks, found = PROTOCOL["networks"][cells], []
    tuning = PROTOCOL["tuning"] | {"widths": networks[0]}
    job = experiments.best_of(pool, [each | tuning for each in candidates(name, arm, cells)])
    job |= {"steps": PROTOCOL["to_the_end"], "seeds": PROTOCOL["seeds"]}
    job |= {"test_snrs": job["task"]["test_snrs"]}
    for results in pool.map(experiments.run, [job | {"widths": each} for each in networks]):
        errors = list(zip(*(result["test_errors"] for result in results), strict=True))
        steps = statistics.mean(result["steps"] for result in results)
        found.append(Point(arm, cells, results[0]["multiply_adds"], steps, errors))
    return found


def draw(found: dict[str, list[Point]], path: str) -> None:
    import matplotlib.pyplot as plt

    panels = [(n, *each) for n in found for each in enumerate(PROTOCOL["tasks"][n]["test_snrs"])]
    figure, axes = plt.subplots(1, len(panels), figsize=(2.6 * len(panels), 3), squeeze=False)
    for ax, (name, k, snr) in zip(axes[0], panels, strict=True):
        for colour, (arm, settings) in enumerate(PROTOCOL["arms"].items()):
            for cells in settings["sizes"]:  # A line joins the networks on one plane.
                own = [p for p in found[name] if (p.arm, p.cells) == (arm, cells)]
                sizes = [[f(p.errors[k]) for p in own] for f in (statistics.mean, statistics.stdev)]
                style = {"marker": "o", "color": f"C{colour}", "label": arm * (cells == 256)}
                ax.errorbar([p.multiply_adds / 1e6 for p in own], *sizes, **style)
        ax.set(title=f"{name}, {snr} dB", xlabel="million multiply-adds", xscale="log", ylim=0)
        ax.set_xticks([0.2, 0.5, 1, 2, 4], ["0.2", "0.5", "1", "2", "4"])
        ax.minorticks_off()
    axes[0, 0].set(ylabel="test error")
    axes[0, 0].legend()
    figure.tight_layout()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = experiments.parser_for(__doc__, PROTOCOL["tasks"])
    parser.add_argument("--plot", help="a picture to write")
    arguments, found = parser.parse_args(), dict[str, list[Point]]()
    sizes = [(arm, cells) for arm, own in PROTOCOL["arms"].items() for cells in own["sizes"]]
    with experiments.workers(arguments.jobs) as pool, ThreadPoolExecutor(3) as waiting:
        for name in arguments.tasks or PROTOCOL["tasks"]:
            snrs = " | ".join(f"{snr} dB" for snr in PROTOCOL["tasks"][name]["test_snrs"])
            print(f"| {name} | cells | million multiply-adds | steps | {snrs} |")
            pending = [waiting.submit(points, pool, name, *each) for each in sizes]
            found[name] = [point for each in pending for point in each.result()]
            for arm, cells, work, steps, errors in found[name]:
                scores = " | ".join(map(experiments.spread, errors))
                print(
                    f"| {arm} | {cells} | {work / 1e6:.2f} | {steps:.0f} | {scores} |", flush=True
                )
    if arguments.plot:
        draw(found, arguments.plot)


if __name__ == "__main__":
    main()
