"""The transform on a GPU, beside its peers and the card's copy bandwidth; in float32 at 16 kHz.

    python -m benchmarks.gpu [--device cpu] [--small] [PART ...]

Times are medians between CUDA events, so they hold the host's work only where the card waits for
it. A floor is the time to read the input and write the result once, at the speed of a copy. The
kernels are asked for by name, so one that cannot run stops the benchmark.
"""

import argparse
import dataclasses
import functools
import importlib.util
import logging
import os
import random
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import torch
import torchaudio
from torch import Tensor
from torch.profiler import DeviceType, ProfilerActivity, profile

from torch_hosst import FSSTN, ModulationOperators, STFTBank, SynchroSqueeze, presets

RATE = 16000
SHAPES = [(1, RATE), (32, RATE), (256, 10 * RATE)]
SMALL_SHAPES = [(1, 2000), (2, 4000)]
Transform = Callable[[Tensor], Tensor]


class Entry(NamedTuple):
    """A transform, and the name of the one that it is measured in."""

    run: Transform
    unit: str = "torch.stft"
    has_gradient: bool = True


def entries(device: torch.device) -> dict[str, Entry]:
    fused = "triton" if device.type == "cuda" else "numba"
    window = torch.hann_window(512, device=device)
    mel = torchaudio.transforms.MelSpectrogram(RATE, 512, hop_length=160, n_mels=64).to(device)
    found = {
        "torch.stft": Entry(lambda x: torch.stft(x, 512, 128, window=window, return_complex=True)),
        "log-mel": Entry(lambda x: (mel(x) + 1e-6).log(), "log-mel"),
    }
    for backend, suffix in ((fused, ""), ("torch", ", plain torch")):
        for estimator in ("pooled", "pointwise"):
            layer = FSSTN(4, estimator=estimator, backend=backend)
            found[f"{estimator} order 4{suffix}"] = Entry(layer.to(device))
        layer = presets.speech(RATE, backend=backend)
        found[f"presets.speech{suffix}"] = Entry(layer.to(device), "log-mel")
    steps = (
        STFTBank(backend=fused),
        ModulationOperators(backend=fused),
        SynchroSqueeze(backend=fused),
    )
    found["the three layers"] = Entry(torch.nn.Sequential(*steps).to(device), "pooled order 4")
    needs = ["ssqueezepy", "cupy"] if device.type == "cuda" else ["ssqueezepy"]
    if all(map(importlib.util.find_spec, needs)):
        found["ssqueezepy order 1"] = Entry(_ssqueezepy(device), has_gradient=False)
    else:
        print(f"ssqueezepy is left out; it needs {' and '.join(needs)}")
    return found


def _ssqueezepy(device: torch.device) -> Transform:
    os.environ["SSQ_GPU"] = str(int(device.type == "cuda"))
    from ssqueezepy import ssq_stft

    logging.disable(logging.WARNING)  # It logs one at each call.

    # It takes no tensor on a GPU, so its time holds the copy of the input to the card.
    on_host = functools.lru_cache(maxsize=1)(lambda x: x.cpu().numpy())

    def run(x: Tensor) -> Tensor:
        out = ssq_stft(on_host(x), n_fft=512, hop_len=128, dtype="float32")[0]
        out = torch.as_tensor(out)
        if out.device != x.device:
            raise RuntimeError(f"ssqueezepy ran on {out.device}, not on {x.device}")
        return out

    return run


def elapsed(call: Callable[[], object], device: torch.device) -> float:
    """Milliseconds of one call."""
    if device.type != "cuda":
        began = time.perf_counter()
        call()
        return 1000 * (time.perf_counter() - began)
    start, stop = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    start.record()
    call()
    stop.record()
    stop.synchronize()
    return start.elapsed_time(stop)


def milliseconds(call: Callable[[], object], device: torch.device) -> float:
    """After a call that compiles, as many as fit in a fifth of a second, and from 3 to 50."""
    call()
    times: list[float] = []
    while len(times) < 3 or (len(times) < 50 and sum(times) < 200):
        times.append(elapsed(call, device))
    return statistics.median(times)


def megabytes(call: Callable[[], object], device: torch.device) -> float:
    """The peak of a call, with its result. Only CUDA's allocator counts it."""
    if device.type != "cuda":
        return float("nan")
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    return (torch.cuda.max_memory_allocated() - before) / 1e6


def training_step(run: Transform, x: Tensor) -> Callable[[], object]:
    x = x.detach().requires_grad_()
    with torch.no_grad():
        weights = torch.randn_like(run(x))
    return lambda: torch.autograd.grad(run(x), x, weights)


def passes(entry: Entry, x: Tensor) -> Iterator[tuple[str, Callable[[], object]]]:
    yield "forward", functools.partial(entry.run, x)
    if entry.has_gradient:
        yield "training step", training_step(entry.run, x)


def copy_bandwidth(like: Tensor) -> float:
    """Bytes in a millisecond, counting those read and those written."""
    source = torch.rand(2**28 if like.is_cuda else 2**22, device=like.device)
    copy = functools.partial(torch.empty_like(source).copy_, source)
    return 2 * source.nbytes / milliseconds(copy, like.device)


def fixed(found: dict[str, Entry], inputs: list[Tensor]) -> None:
    device, bandwidth = inputs[0].device, copy_bandwidth(inputs[0])
    print(f"A copy moves {bandwidth / 1e6:,.0f} GB/s.")
    for x in inputs:
        print(f"\n| {len(x)} x {x.shape[1]:,} | pass | ms | ratio | to | floor, ms | peak, MB |")
        times: dict[tuple[str, str], float] = {}
        for name, entry in found.items():
            floor = (x.nbytes + entry.run(x).nbytes) / bandwidth
            for trips, (kind, call) in enumerate(passes(entry, x), 1):
                try:
                    times[name, kind] = taken = milliseconds(call, device)
                except torch.OutOfMemoryError:
                    if not name.endswith("plain torch"):
                        raise
                    print(f"| {name} | {kind} | out of memory |")
                    continue
                cells = f"{taken:.3f} | {taken / times[entry.unit, kind]:.2f} | {entry.unit}"
                limits = f"{trips * floor:.3f} | {megabytes(call, device):,.0f}"
                print(f"| {name} | {kind} | {cells} | {limits} |")


def changing(found: dict[str, Entry], inputs: list[Tensor]) -> None:
    """No length is timed twice, so whatever is planned for a new one counts."""
    print(
        "\n| lengths from 30 to 100% | batch | pass | time for a sample, against a fixed length |"
    )
    for x in inputs[1:]:
        longest = x.shape[1]
        lengths = random.Random(0).sample(range(3 * longest // 10, longest), 80 if x.is_cuda else 4)
        warming, timed = lengths[::2], lengths[1::2]
        for name, entry in found.items():
            if not entry.has_gradient or name.endswith("plain torch"):
                continue
            for is_training in (False, True):
                times = functools.partial(_one_call, entry.run, x, is_training)
                for length in warming:
                    times(length)
                varied = sum(map(times, timed))
                usual = [times(sum(timed) // len(timed)) for _ in range(9)]
                kind = "training step" if is_training else "forward"
                ratio = varied / len(timed) / statistics.median(usual)
                print(f"| {name} | {len(x)} | {kind} | {ratio:.2f} |")


def _one_call(run: Transform, x: Tensor, is_training: bool, length: int) -> float:
    x = x[:, :length].clone().requires_grad_(is_training)

    def call() -> None:
        out = run(x)
        if is_training:
            torch.autograd.grad(out, x, out.detach())

    return elapsed(call, x.device)


def kernels(found: dict[str, Entry], inputs: list[Tensor]) -> None:
    """On the CPU, the rows are torch's operators."""
    x = inputs[-1]
    activities = [ProfilerActivity.CUDA if x.is_cuda else ProfilerActivity.CPU]
    for name in ("pooled order 4", "pointwise order 4", "presets.speech"):
        for kind, call in passes(found[name], x):
            call()
            with profile(activities=activities) as seen:
                elapsed(call, x.device)
            rows = [
                (each.self_device_time_total if x.is_cuda else each.self_cpu_time_total, each)
                for each in seen.key_averages()
                if (each.device_type == DeviceType.CUDA) == x.is_cuda
            ]
            print(f"\n| {name}, {kind} | launches | ms |")
            for taken, each in sorted(rows, key=lambda row: -row[0])[:12]:
                print(f"| {each.key[:60]} | {each.count} | {taken / 1000:.3f} |")


def sweep(found: dict[str, Entry], inputs: list[Tensor]) -> None:
    """Each choice of the kernels' `Tuning`, changed alone. It is not among the default parts."""
    from torch_hosst.kernels.gpu import passes as launches

    usual = launches.Tuning()
    changes: list[dict[str, Any]] = [{}, {"filters": False}, {"run": 1}, {"threads": 256}]
    changes += [{"programs": usual.programs * factor // 4} for factor in (1, 2, 16)]
    names = ("pooled order 4", "presets.speech")
    print("\n| change | " + " | ".join(f"{name}: forward, step, ms" for name in names) + " |")
    for change in changes:
        with mock.patch.object(launches, "TUNING", dataclasses.replace(usual, **change)):
            calls = [call for name in names for _, call in passes(found[name], inputs[-1])]
            times = [f"{milliseconds(call, inputs[-1].device):.3f}" for call in calls]
        print(f"| {change or 'none'} | {' | '.join(times)} |")


def main(given: list[str] | None = None) -> None:
    parts = {part.__name__: part for part in (fixed, changing, kernels, sweep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--small", action="store_true", help="only to see that it runs")
    arguments = parser.parse_args(given)
    device, shapes = arguments.device, SMALL_SHAPES if arguments.small else SHAPES
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    print(f"torch {torch.__version__} on {where}")
    torch.manual_seed(0)
    found, inputs = entries(device), [torch.randn(shape, device=device) for shape in shapes]
    for name in arguments.parts or list(parts)[:-1]:
        parts[name](found, inputs)


if __name__ == "__main__":
    main()
