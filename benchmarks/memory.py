"""Peak memory, each case in a fresh process. On the CPU this needs Linux.

python -m benchmarks.memory [--device cuda] [--hour]
"""

import argparse
import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from torch_hosst import FSSTN, TSSTN, WSSTN, decompose, extract_ridges
from torch_hosst.cli import main


def status(field: str) -> float:
    return (
        int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    )


def prepare(job: str, fsst: FSSTN, x: Tensor) -> Callable[[], object]:
    if job == "ridges":
        plane = fsst(x)
        return lambda: extract_ridges(plane, fsst.frequencies, 2)
    if job == "backward":
        weights = torch.ones_like(fsst(x))
        return lambda: fsst(x.requires_grad_()).backward(weights)
    return lambda: decompose(x, fsst, 2) if job == "decompose" else fsst(x)


def growth(job: str, shape: tuple[int, ...], settings: dict[str, object], device: str) -> float:
    """MB by which the peak exceeds what was held before the call."""
    kind = TSSTN if job == "along time" else WSSTN if "voices" in settings else FSSTN
    fsst = kind(**settings).to(device)
    prepare(job, fsst, torch.randn(2000, device=device))()
    call = prepare(job, fsst, torch.randn(shape, device=device))
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return (torch.cuda.max_memory_allocated() - before) / 1e6
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = status("VmRSS")
    call()
    return status("VmHWM") - before


def command_on_an_hour() -> str:
    with tempfile.TemporaryDirectory() as folder:
        path, t = Path(folder) / "hour.wav", np.arange(48000) / 48000
        with soundfile.SoundFile(path, "w", 48000, 1) as file:
            for _ in range(3600):
                file.write(
                    0.3 * np.sin(2 * np.pi * 440 * t + 9 * np.sin(4 * np.pi * t))
                    + 0.01 * np.random.randn(48000)
                )
        start = time.perf_counter()
        main(
            [
                "transform",
                str(path),
                "--out",
                folder,
                "--n-fft=1024",
                "--hop-length=256",
                "--order=4",
                "--detrend=none",
            ]
        )
        seconds = time.perf_counter() - start
        size = path.with_suffix(".npz").stat().st_size / 1e9
        return f"{status('VmHWM'):.0f} MB in all, {seconds:.0f} s, {size:.1f} GB written"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument(
        "--hour", action="store_true", help="also run the command on an hour of audio"
    )
    arguments = parser.parse_args()
    # Otherwise glibc keeps freed blocks, which would hide or inflate the growth.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(2**17)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:

        def measure(job: str, shape: tuple[int, ...], **settings: object) -> float:
            return pool.submit(growth, job, shape, settings, arguments.device).result()

        samples = 600 * 48000
        total = measure("transform", (samples,), n_fft=1024, hop_length=256)
        output = (samples // 256 + 1) * 513 * 8 / 1e6
        print(f"ten minutes: {total:.0f} MB = output {output:.0f} + {total - output:.0f}")
        for job, sigma in (("adaptive", "adaptive"), ("along time", None)):
            total = measure(job, (samples,), n_fft=1024, hop_length=256, sigma=sigma)
            print(f"  {job}: output + {total - output:.0f}", flush=True)
        print(
            f"backward, plain autograd: {measure('backward', (32, 16000), backend='torch'):.0f} MB"
        )
        for name in ("transform", "backward", "ridges", "decompose"):
            sizes = [measure(name, shape) for shape in ((32, 16000), (32, 160000), (320, 16000))]
            print(
                "{}: {:.0f} MB; 10 x length: {:.0f}; 10 x batch: {:.0f}".format(name, *sizes),
                flush=True,
            )
        for name in ("transform", "backward"):
            sizes = [measure(name, (32, n), estimator="pooled") for n in (16000, 160000)]
            print("pooled {}: {:.0f} MB; 10 x length: {:.0f}".format(name, *sizes), flush=True)
        for hop, length in (
            (1, 16384),
            (1, 163840),
            (64, 163840),
            (441, samples // 10),
            (441, samples),
        ):
            low = 0.5 * 2 ** (-359 / 32)
            total = measure("transform", (length,), voices=32, f_min=low, hop_length=hop)
            output = (length // hop + 1) * 360 * 8 / 1e6
            print(
                f"wavelets, {length:,} samples ({length * 4 / 1e6:.1f} MB) at hop {hop}: "
                f"output {output:.0f} MB + {total - output:.1f}"
            )
        if arguments.hour:
            del os.environ["MALLOC_MMAP_THRESHOLD_"]
            print("the command on an hour at 48 kHz:", pool.submit(command_on_an_hour).result())
