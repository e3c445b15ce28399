"""Run the comparisons of configs/experiments.yaml, and print a table for each.

    python benchmarks/experiments.py [NAME ...] [--digits path/to/recordings]

Each run takes one core. Results are kept in runs/experiments, so a stopped sweep goes on where it
was; delete that folder to start afresh.
"""

import argparse
import hashlib
import json
import logging
import multiprocessing
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
import yaml

from torch_hosst.training.cli import Command

CONFIGS = Path(__file__).parents[1] / "configs"
QUIET = {
    "trainer.logger": False,
    "trainer.enable_progress_bar": False,
    "trainer.enable_checkpointing": False,
    "trainer.enable_model_summary": False,
    "trainer.limit_val_batches": 0,
}


def build(config: str, keys: dict[str, Any]) -> Command:
    flags = []
    for key, value in (QUIET | keys).items():
        name = "model.front_end" + key if key.startswith(".") else key
        flags.append(f"--{name}={value if isinstance(value, str) else json.dumps(value)}")
    return Command(["--config", str(CONFIGS / config), *flags], run=False)


def train(job: tuple[str, dict[str, Any], str]) -> dict[str, float]:
    """Fit, then score on one split: a tuning run never sees the test data."""
    config, keys, split = job
    digest = hashlib.sha256(json.dumps([(CONFIGS / config).read_text(), keys, split]).encode())
    kept = Path("runs/experiments") / f"{digest.hexdigest()[:16]}.json"
    if kept.exists():
        return json.loads(kept.read_text())
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    start, command = time.perf_counter(), build(config, keys)
    trainer, model, data = command.trainer, command.model, command.datamodule
    trainer.fit(model, data)
    loader = data.val_dataloader() if split == "val" else data.test_dataloader()
    result = {"error": trainer.test(model, loader, verbose=False)[0]["test_error"]}
    result["seconds"] = time.perf_counter() - start
    if list(model.front_end.parameters()):
        result["sigma"] = model.front_end.sigma.item()
    kept.parent.mkdir(parents=True, exist_ok=True)
    kept.write_text(json.dumps(result))
    return result


def compare(experiment: dict[str, Any], common: dict[str, Any], run: Callable[..., Any]) -> None:
    config, arms = experiment["config"], experiment["arms"]
    folds, chosen = experiment.get("folds", [{}]), {}
    tuning = {
        name: [
            run(train, [(config, common | arm.get("set", {}) | keys | f, "val") for f in folds])
            for keys in arm["tune"]
        ]
        for name, arm in arms.items()
        if "tune" in arm
    }
    for name, candidates in tuning.items():
        errors = [round(statistics.mean(r["error"] for r in results), 4) for results in candidates]
        chosen[name] = arms[name]["tune"][errors.index(min(errors))]
        print(f"  {name}: validation errors {errors}, so {chosen[name]}", flush=True)
    finals = {}
    for name, arm in arms.items():
        keys = common | arm.get("set", {}) | chosen.get(arm.get("tuned_as", name), {})
        keys |= experiment.get("final", {})
        seeds = range(1, experiment["seeds"] + 1)
        finals[name] = run(train, [(config, keys | {"seed_everything": s}, "test") for s in seeds])
    for name, pending in finals.items():
        results = list(pending)
        errors = [result["error"] for result in results]
        sigmas = [f"{1000 * result['sigma']:.1f}" for result in results if "sigma" in result]
        print(
            f"| {name} | {statistics.mean(errors):.3f} +- {statistics.stdev(errors):.3f} "
            f"| longest run {max(result['seconds'] for result in results):.0f} s |"
            + (f" sigma {', '.join(sigmas)} ms" if sigmas else ""),
            flush=True,
        )


def main() -> None:
    experiments = yaml.safe_load((CONFIGS / "experiments.yaml").read_text())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(experiments))
    parser.add_argument("--digits", help="the folder of spoken digits; see configs/digits.yaml")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn")) as pool:
        for name in arguments.names or experiments:
            experiment = experiments[name]
            needs_digits = experiment["config"] == "digits.yaml"
            if needs_digits and arguments.digits is None:
                print(f"{name}: skipped, as it needs --digits")
                continue
            for common in experiment.get("each", [{}]):
                print(name, common or "")
                compare(
                    experiment,
                    common | ({"data.root": arguments.digits} if needs_digits else {}),
                    pool.map,
                )


if __name__ == "__main__":
    main()
