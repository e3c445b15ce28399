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
from torch_hosst.kernels.backends import choose
from torch_hosst.layers.features import FSSTFeatures
from torch_hosst.layers.fsstn import FSSTN
from torch_hosst.layers.tsstn import TSSTN
from torch_hosst.layers.wsstn import WSSTN
from torch_hosst.modes.ridges import extract_ridges

TOLERANCE = 1e-6  # of the largest value, in float64
# In float32 single values can be far off, beside a pole. So the summed error is held to a multiple
# of plain torch's own, or to a small share of the result.
ROUNDINGS, SLACK = 10, 1e-4
_ITEMS = {"cpu": 32, "cuda": 1024}  # of 16,000 samples, to fill the device
_PLAIN_ITEMS = 32  # Plain autograd holds up to 200 MB for each.
_CASES: dict[str, Callable[..., nn.Module]] = {
    "order 4, pooled": functools.partial(FSSTN, 4),
    "order 4, pointwise": functools.partial(FSSTN, 4, estimator="pointwise"),
    "order 4, pooled, learnt sigma": functools.partial(FSSTN, learn_sigma=True),
    "four mel channels": functools.partial(FSSTFeatures, n_mels=64, sample_rate=16000),
    "wavelets": functools.partial(WSSTN, hop_length=128),
    "an adaptive window": functools.partial(FSSTN, 2, sigma="adaptive"),
    "along time": functools.partial(TSSTN, 2),
    "a running floor": functools.partial(FSSTFeatures, floor="running"),
}


def _step(layer: nn.Module, x: Tensor) -> tuple[Tensor, ...]:
    """The output, and the gradients of a fixed projection of it."""
    x = x.detach().requires_grad_()
    out = layer(x)
    weights = torch.arange(out[0].numel(), device=out.device).sin().view(out.shape[1:])
    weights = weights.to(out.dtype).expand_as(out)
    return out.detach(), *torch.autograd.grad(out, [x, *layer.parameters()], weights)


def _results(layer: nn.Module, x: Tensor) -> tuple[Tensor, ...]:
    """Some kernels run only where no gradient is wanted."""
    with torch.no_grad():
        alone = layer(x)
    return alone, *_step(layer, x)


def _errors(fused: nn.Module, plain: nn.Module, x: Tensor) -> tuple[float, float]:
    """The largest in float64; and the summed one in float32, as a share of what is allowed."""
    found, truths = (_results(each.double(), x.double()) for each in (fused, plain))
    ours, theirs = (_results(each.float(), x) for each in (fused, plain))
    largest = [(a - b).abs().max() / b.abs().max() for a, b in zip(found, truths, strict=True)]
    shares = [
        (a - truth).abs().sum() / (ROUNDINGS * (b - truth).abs().sum() + SLACK * truth.abs().sum())
        for a, b, truth in zip(ours, theirs, truths, strict=True)
    ]
    return float(torch.stack(largest).max()), float(torch.stack(shares).max())


def _microseconds(layer: nn.Module, x: Tensor) -> tuple[float, float]:
    """For each item: forward, and with the backward pass."""
    with torch.no_grad():
        forward = _milliseconds(functools.partial(layer, x), x.device)
    both = _milliseconds(functools.partial(_step, layer, x), x.device)
    return 1000 * forward / len(x), 1000 * both / len(x)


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
    items = _ITEMS[device.type] if arguments.batch is None else max(1, arguments.batch)
    x = torch.randn(items, 16000, generator=torch.Generator().manual_seed(0))
    x, failed = x.to(device), False
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU"
    print(f"{fused} on {where}, torch {torch.__version__}; {len(x)} x 16,000 samples")
    print(f"{'':31}{'error in':>10}{'share allowed':>15}{'µs an item':>20}{'with backward':>20}")
    print(f"{'':31}{'float64':>10}{'in float32':>15}" + f"{'fused':>11}{'plain':>9}" * 2)
    for label, make in _CASES.items():
        ours, plain = (make(backend=backend).to(device) for backend in (fused, "torch"))
        try:
            double, single = _errors(ours, plain, x[:2])
        except RuntimeError as error:
            print(f"{label:31}FAILED: {error}")
            failed = True
            continue
        pairs = zip(_microseconds(ours, x), _microseconds(plain, x[:_PLAIN_ITEMS]), strict=True)
        times = "".join(f"{a:11,.1f}{b:9,.0f}" for a, b in pairs)
        verdict = "" if double <= TOLERANCE and single <= 1 else "  FAILED"
        print(f"{label:31}{double:10.0e}{single:15.2f}{times}{verdict}")
        failed |= bool(verdict)
    if device.type == "cuda":
        fsst = FSSTN(2).to(device)
        plane, rows = fsst(x[:256]).abs(), fsst.frequencies
        search = functools.partial(extract_ridges, frequencies=rows, penalty=0.1)
        share = float(((search(plane).cpu() - search(plane.cpu())).abs() > 1e-4).float().mean())
        taken = _milliseconds(functools.partial(search, plane), device)
        print(f"ridges: {taken:.1f} ms; {share:.1%} of points differ from the CPU's")
        failed |= share > 0.02  # A near tie may go either way.
    print("Some kernels FAILED; backend='torch' avoids them." if failed else "All agree.")
    return int(failed)
