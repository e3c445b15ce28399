"""`torch-hosst check`: the fused kernels beside plain torch on this machine, with their times."""

import argparse
import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosst.cli.settings import checked_device
from torch_hosst.features.fourier import FSSTFeatures
from torch_hosst.kernels.backends import choose
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.layers.tsstn import TSSTN
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.modes.ridges import extract_ridges

TOLERANCE = 1e-6  # of the largest value, in float64
_CASES: dict[str, Callable[..., nn.Module]] = {
    "order 4": functools.partial(FSSTN, 4),
    "order 4, pooled, learnt sigma": functools.partial(FSSTN, estimator="pooled", learn_sigma=True),
    "four mel channels": functools.partial(FSSTFeatures, n_mels=64, sample_rate=16000),
    "wavelets": functools.partial(WSSTN, hop_length=128),
    "an adaptive window": functools.partial(FSSTN, 2, sigma="adaptive", estimator="pooled"),
    "along time": functools.partial(TSSTN, 2, estimator="pooled"),
    "a running floor": functools.partial(FSSTFeatures, estimator="pooled", floor="running"),
}


def _step(layer: nn.Module, x: Tensor) -> tuple[Tensor, ...]:
    """The output, and the gradients of a fixed projection of it."""
    x = x.detach().requires_grad_()
    out = layer(x)
    weights = torch.arange(out.numel(), device=out.device).sin().view(out.shape).to(out.dtype)
    return out.detach(), *torch.autograd.grad(out, [x, *layer.parameters()], weights)


def _results(layer: nn.Module, x: Tensor) -> tuple[Tensor, ...]:
    """Some kernels run only where no gradient is wanted."""
    with torch.no_grad():
        alone = layer(x)
    return alone, *_step(layer, x)


def _milliseconds(call: Callable[[], Any], device: torch.device) -> float:
    times: list[float] = []
    while len(times) < 2 or (len(times) < 6 and sum(times) < 2000):
        start = time.perf_counter()
        call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(1000 * (time.perf_counter() - start))
    return statistics.median(times[1:])


def run(arguments: argparse.Namespace) -> int:
    device = checked_device(arguments.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    if (fused := choose("auto", device)) == "torch":
        raise ValueError(f"there are no fused kernels for {device} here; CUDA needs Triton")
    x = torch.randn(max(1, arguments.batch), 16000, generator=torch.Generator().manual_seed(0))
    x, failed = x.to(device), False
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    print(f"{fused} on {where}, torch {torch.__version__}; {len(x)} x 16,000 samples")
    print(f"{'':31}{'difference':>10}   ms forward: fused, plain   and backward: fused, plain")
    for label, make in _CASES.items():
        layers = [make(backend=backend).to(device) for backend in (fused, "torch")]
        try:
            pairs = zip(*(_results(each.double(), x[:2].double()) for each in layers), strict=True)
        except RuntimeError as error:
            print(f"{label:31}FAILED: {error}")
            failed = True
            continue
        worst = float(torch.stack([(a - b).abs().max() / b.abs().max() for a, b in pairs]).max())
        with torch.no_grad():
            times = [_milliseconds(functools.partial(each.float(), x), device) for each in layers]
        times += [_milliseconds(functools.partial(_step, each, x), device) for each in layers]
        verdict = "" if worst <= TOLERANCE else "  FAILED"
        print("{:31}{:10.0e}{:19.1f}{:8.1f}{:21.1f}{:8.1f}".format(label, worst, *times) + verdict)
        failed |= bool(verdict)
    if device.type == "cuda":
        fsst = FSSTN(2).to(device)
        plane, rows = fsst(x).abs(), fsst.frequencies
        search = functools.partial(extract_ridges, frequencies=rows, penalty=0.1)
        share = float(((search(plane).cpu() - search(plane.cpu())).abs() > 1e-4).float().mean())
        taken = _milliseconds(functools.partial(search, plane), device)
        print(f"ridges: {taken:.1f} ms; {share:.1%} of points differ from the CPU's")
        failed |= share > 0.02  # A near tie may go either way.
    print("Some kernels FAILED; backend='torch' avoids them." if failed else "All agree.")
    return int(failed)
