"""Counts for the GPU path that need no GPU: registers, spills, launches and bytes moved.

    python -m benchmarks.gpu_counts [--json] [--quick]

These are counts, not timings. Kernels go through Triton's own specialisation and compiler, for a
target that is named here instead of being read from a device.
"""

import argparse
import functools
import json
import re
import subprocess
import tempfile
from typing import Any
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget

from torch_hosst import FSSTN, WSSTN, presets
from torch_hosst.functional.banks.synthesis import onesided_destination as destination
from torch_hosst.functional.channels import ChannelLayout
from torch_hosst.functional.estimators.readings import readings
from torch_hosst.kernels.gaussian import Gaussian
from torch_hosst.kernels.gpu import channels, driver, launching, levels, passes, path, windows
from torch_hosst.kernels.gpu.elementwise import elementwise
from torch_hosst.layers.transform import Transform

TARGETS = {f"sm_{number}": GPUTarget("cuda", number, 32) for number in (75, 80, 90, 120)}
if not triton.__version__.startswith("3.4"):  # That one needs ROCm's own linker.
    TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)
PAPERS = functools.partial(FSSTN, estimator="pointwise", gradient="exact")
EVERYWHERE = ("order 4, pooled", "presets.speech", "wavelets, order 2, pooled")


def inputs(layer: Transform, batch: int, dtype: torch.dtype = torch.float32) -> list[Any]:
    signal = torch.randn(batch, 16000 + layer.framing.n_fft, 1, dtype=dtype)
    return [
        signal,
        layer.bank.windows(signal, layer.spec.layout.counts, 1.0)[0].detach(),
        signal.new_tensor(2.0),
        layer.bank.nodes(signal),
        layer.spec,
    ]


def launches(
    direction: str, arguments: list[Any], by_windows: bool = False
) -> list[tuple[Any, ...]]:
    """Run the driver, and return each launch that it would have made."""
    signal, spec = arguments[0], arguments[-1]
    with mock.patch.object(launching, "launch") as launch:
        if direction == "forward":
            driver.forward(*arguments)
        else:
            shape = (len(signal), spec.frames_in(signal.shape[1]), spec.columns)
            driver.backward(signal.new_empty(shape), *arguments, by_windows)
    return [(*call.args, *call.kwargs.values()) for call in launch.call_args_list]


def compile_kernel(call: tuple[Any, ...], target: str) -> Any:
    kernel, _, arguments, threads, cap = (*call, *(128, None)[len(call) - 3 :])
    options = {"maxnreg": cap} if cap else {}
    device = mock.Mock()
    device.get_current_target.return_value = TARGETS[target]
    device.get_current_device.return_value = target
    triton.runtime.driver.set_active(device)
    return kernel.warmup(
        *arguments, grid=(1,), num_warps=threads // 32, enable_fp_fusion=True, **options
    )


def usage(kernel: Any) -> dict[str, int]:
    if "hsaco" in kernel.asm:
        fields = dict(re.findall(r"\.(vgpr_count|vgpr_spill_count): +(\d+)", kernel.asm["amdgcn"]))
        return {
            "registers": int(fields["vgpr_count"]),
            "spilled_bytes": 4 * int(fields["vgpr_spill_count"]),
        }
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    used = {name: int(value) for name, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    code = kernel.asm["ttir"]
    constants = set(re.findall(r"(%\w+) = arith\.constant", code))
    sums = re.findall(r"tt\.addptr \S+, (%\w+) : tensor<.*>, tensor<\d+x(i\d+)>", code)
    offsets = [kind for name, kind in sums if name not in constants]
    return {
        "registers": used["REG"],
        "spilled_bytes": used["STACK"] + used["LOCAL"],
        "offsets_64_bit": offsets.count("i64"),
        "offsets_32_bit": offsets.count("i32"),
    }


def builds_for_many_settings() -> int:
    """How many builds of each kernel it takes to serve layers that differ only in numbers."""
    layers = [FSSTN(), FSSTN(sigma=100), FSSTN(n_fft=801, f_min=0.1, hop_length=1), FSSTN(f_max=0)]
    calls = [call for layer in layers for call in launches("forward", inputs(layer, 1))]
    built = {(call[0], compile_kernel(call, "sm_80").hash) for call in calls}
    return len(built) // len({kernel for kernel, _ in built})


def resources(quick: bool) -> dict[str, dict[str, Any]]:
    single, double = torch.float32, torch.float64
    cases = {
        "order 1": (FSSTN(1), single),
        "order 4": (PAPERS(4), single),
        "order 4, stable": (PAPERS(4, gradient="stable"), single),
        "order 4, deterministic": (PAPERS(4), single),
        "order 4, float64, Hann, two-sided, hard": (
            PAPERS(4, window="hann", onesided=False, binning="hard", threshold=1e-3),
            double,
        ),
        "order 4, pooled": (FSSTN(4, estimator="pooled"), single),
        "order 4, pooled, learnt sigma": (FSSTN(4, estimator="pooled", learn_sigma=True), single),
        "presets.speech": (presets.speech(16000), single),
        "wavelets, order 2, pooled": (WSSTN(estimator="pooled", hop_length=512), single),
        "order 8": (PAPERS(8), single),
        "each item's own windows and rows": (FSSTN(2, estimator="pooled"), single),
    }
    if quick:
        del cases["order 8"]
    table = {}

    def add(name: str, calls: list[Any], targets: list[str]) -> None:
        for target in targets:
            used = [usage(compile_kernel(call, target)) for call in calls]
            table[f"{name} | {target}"] = {k: max(each[k] for each in used) for k in used[0]}

    for name, (layer, dtype) in cases.items():
        with mock.patch("torch.are_deterministic_algorithms_enabled", lambda n=name: "determ" in n):
            for direction in ("forward", "backward"):
                given, is_own = inputs(layer, 1, dtype), "own" in name
                given[1:4] = [each[None] if is_own else each for each in given[1:4]]
                for target in TARGETS if is_own or name in EVERYWHERE else ["sm_80"]:
                    tuning = passes.Tuning(filters=TARGETS[target].backend == "cuda")
                    with mock.patch.object(passes, "TUNING", tuning):
                        calls = launches(direction, given, is_own or "wavelets" in name)
                    add(f"{name} | {direction}", calls, [target])
    ones, shape = torch.ones(2), Gaussian(512, (4, 1), True, 1.0, 100.0, 170.0)
    rows, layout = (
        torch.ones(2, 9000),
        ChannelLayout((True, True, False, False), (0, 1, 2, 3), 0, True),
    )
    for name, call in {
        "ridges": lambda: path.cheapest_paths(
            torch.ones(2, 9, 257), ones, 0.0, ones, torch.ones(2, 9).long()
        ),
        "the tracker's readings": lambda: elementwise(ones, readings, *[ones] * 14),
        "destinations": lambda: elementwise(ones, destination, ones, 8.0, -4.0, 0, 4.0),
        "an offset": lambda: [levels.levelled(rows, None, by) for by in (None, rows)],
        "a learnt Gaussian": lambda: windows.gaussian(ones, ones[0], ones, shape),
        "floor and logarithms": lambda: [
            channels.finish_channels(torch.ones(2, 9, 256), None, layout, False, by)
            for by in (None, torch.ones(2, 4, 9, 64))
        ],
    }.items():
        with mock.patch.object(launching, "launch") as launch:
            call()
        add(name, [each.args for each in launch.call_args_list], list(TARGETS))
    return table


class Traffic(TorchDispatchMode):
    """Counts operators that compute, and the bytes of their inputs and outputs."""

    launches = moved = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = op(*args, **(kwargs or {}))
        if not op.is_view and "empty" not in op.__name__:
            creates = op.__name__.startswith("new_") or "_like" in op.__name__
            for tensor in tree_leaves((() if creates else args, out)):
                if isinstance(tensor, torch.Tensor):
                    self.moved += min(tensor.nbytes, tensor.untyped_storage().nbytes())
            self.launches += 1
        return out


def _moved(call: tuple[Any, ...]) -> int:
    """The bytes that a launch reads and writes."""
    kernel, _, given = call[:3]
    if not kernel.__name__.startswith("pass"):  # between the signal and windowed frames
        return given[1].nbytes + given[0].nbytes * (1 + (kernel.__name__ == "_join"))
    named = dict(zip(kernel.arg_names, given, strict=True))
    bank, source = named["bank"].nbytes, kernel.src
    quads = len(re.findall(r"= kept \+ 4", source))
    planes = named["planes"].nbytes * (("cell(" in source) + ("add" in source))
    return bank * (1 + ("store_two" in source)) + 16 * quads * named["total"] + planes


def traffic() -> dict[str, dict[str, Any]]:
    """In float32 on 32 x 16,000 samples, without the padding and a feature layer's finish."""
    table = {}
    for name, layer in {
        "pooled order 4": FSSTN(estimator="pooled"),
        "pooled order 4, learnt sigma": FSSTN(estimator="pooled", learn_sigma=True),
        "pointwise order 4": FSSTN(estimator="pointwise"),
        "presets.speech": presets.speech(16000),
    }.items():
        arguments = inputs(layer, 32)
        frames = 32 * layer.spec.frames_in(arguments[0].shape[1])
        for direction in ("forward", "backward"):
            with Traffic() as count:
                calls = launches(direction, arguments)
            moved = count.moved + sum(_moved(call) for call in calls)
            cost = {"launches": count.launches + len(calls), "kB a frame": moved / frames // 1000}
            table[f"{name} | {direction}"] = cost
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--quick", action="store_true", help="leave out order 8")
    flags = parser.parse_args()
    as_json = flags.json
    results = (
        resources(flags.quick)
        | traffic()
        | {"builds for four settings": builds_for_many_settings()}
    )
    print(json.dumps(results) if as_json else "\n".join(f"{k}: {v}" for k, v in results.items()))
