"""Where the CPU kernels' time goes: cycles for each coefficient on one core, beside a limit.

    python -m benchmarks.account

The loop over frames is compiled with ever more of its steps, and each step is charged the
difference. The limits take two fused multiply-adds and two additions a cycle, for as many frames as
a vector holds; or one vector stored a cycle; or the speed of a plain copy of the result.
"""

import contextlib
import math
import os
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from torch_hosst import FSSTN, presets
from torch_hosst.analysis.frames import Frames
from torch_hosst.kernels.cpu import build, lanes, plans, stages, sweep, tiles
from torch_hosst.kernels.trace import Task, trace
from torch_hosst.layers.transform import FourierTransform

LANES = lanes.VECTOR_BYTES // 4
# Each step, and what to leave out so that a kernel ends before it.
STEPS = {
    "load": (sweep.FourierMember, "load"),
    "FFT": (sweep.FourierMember, "_analyse"),
    "solve": (tiles, "call_address"),
    "scatter": (stages._Stage, "_scatter"),
    "write": (tiles, "move_planes"),
}


def least(call: Callable[[], object]) -> float:
    times = []
    for _ in range(12):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def _kept_alive(stage: stages._Stage, cells: lanes.Memory, shares: list[lanes.Memory]) -> None:
    """In place of the scatter, so that LLVM does not drop the solve with it."""
    for k, each in enumerate([cells, *shares]):
        stage.tile.write(k * LANES, each.read(0, LANES))


def seconds_without(
    layer: FourierTransform, x: torch.Tensor, steps: list[str], folder: str
) -> float:
    with contextlib.ExitStack() as stack:
        cache = str(Path(folder, str(len(steps))))
        stack.enter_context(mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache))
        for step in steps:
            instead = _kept_alive if step == "scatter" else lambda *_: None
            stack.enter_context(mock.patch.object(*STEPS[step], instead))
        build.build_stage.cache_clear()
        build.build_loop.cache_clear()
        plans.forget()
        return least(lambda: layer.bank(Frames(x)))


def limits(layer: FourierTransform, copying: float) -> list[float]:
    task, n = Task.of(layer.spec, torch.float32, False, False), layer.n_fft
    ops = [node.op for each in trace(task).passes for node in each.steps]
    products = ops.count("mul") + 5 * ops.count("pool")
    others = len(ops) - ops.count("mul") - ops.count("neg") - ops.count("number")
    ffts = math.ceil(task.key.layout.size / 2) * 4 * n * math.log2(n) / (n // 2 + 1)
    return [2 / LANES, ffts / 4 / LANES, max(products / 2, others / 4) / LANES, 1.0, copying]


def main() -> None:
    torch.set_num_threads(1)
    clock = re.search(r"cpu MHz\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text())
    hertz, x = 1e6 * float(clock[1] if clock else 3000), torch.randn(32, 16000)
    print(f"| cycles at {hertz / 1e9:.2f} GHz (limit) | {' | '.join(STEPS)} | all |")
    for name, layer in (
        ("order 1", FSSTN(1)),
        ("pointwise", FSSTN(estimator="pointwise")),
        ("pooled", FSSTN()),
        ("presets.speech", presets.speech(16000)),
    ):
        result = layer.bank(Frames(x)).numpy()
        scale = hertz / (math.prod(result.shape[:2]) * layer.framing.bins)
        with tempfile.TemporaryDirectory() as folder:  # In turns, since a machine's speed drifts.
            kernels = [list(STEPS)[k:] for k in range(len(STEPS) + 1)]
            rounds = [
                [seconds_without(layer, x, each, folder) for each in kernels] for _ in range(6)
            ]
        totals = scale * np.min(rounds, 0)
        bounds = limits(layer, scale * least(result.copy))
        cells = (
            f"{took:.1f} ({bound:.1f})" for took, bound in zip(np.diff(totals), bounds, strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} | {totals[-1]:.1f} |")


if __name__ == "__main__":
    main()
