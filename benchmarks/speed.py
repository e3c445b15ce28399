"""Speed on the CPU beside the peers, in float32 with n_fft 512, every library using all cores.

python -m benchmarks.speed [--keep-memory] [PART ...]
"""

import argparse
import functools
import itertools
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.tasks import data_path
from benchmarks.timing import keep_freed_memory, side_by_side
from torch_hosst import (
    FSSTN,
    WSSTN,
    FSSTFeatures,
    ModulationOperators,
    ReassignedSpectrogram,
    STFTBank,
    Stream,
    SynchroSqueeze,
    decompose,
    extract_ridges,
    load,
    presets,
)

ESTIMATORS: list[Any] = ["pooled", "pointwise"]
FIRST_CALL = """
import sys, time, torch
x = torch.randn(16000)
start = time.perf_counter()
from torch_hosst import FSSTN
FSSTN(int(sys.argv[1]))(x)
print(time.perf_counter() - start)
"""


class _Log(torch.nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return (x + 1e-6).log()


def forward() -> None:
    import librosa
    import libtfr
    from ssqueezepy import ssq_stft

    for name, shape, hop in (
        ("batch", (32, 16000), 128),
        ("dense", (16384,), 1),
        ("clip", (16000,), 128),
    ):
        x, window = torch.randn(shape), torch.hann_window(512)
        array = x.numpy()
        rows = np.atleast_2d(array).astype(float)
        calls: dict[str, Callable[[], object]] = {
            "torch.stft": functools.partial(
                torch.stft, x, 512, hop, window=window, return_complex=True
            ),
            "ssqueezepy": functools.partial(
                ssq_stft, array, n_fft=512, hop_len=hop, dtype="float32"
            ),
            "librosa": functools.partial(
                librosa.reassigned_spectrogram, array, n_fft=512, hop_length=hop
            ),
            "libtfr, one taper": lambda rows=rows, hop=hop: [
                libtfr.tfr_spec(row, 512, hop, 511, K=1) for row in rows
            ],
        }
        for order in (1, 2, 4, 8):
            calls[f"order {order}"] = functools.partial(FSSTN(order, hop_length=hop), x)
        calls["pointwise 4"] = functools.partial(FSSTN(hop_length=hop, estimator="pointwise"), x)
        calls["four mel channels"] = functools.partial(
            FSSTFeatures(hop_length=hop, n_mels=64, sample_rate=16000), x
        )
        times = side_by_side(calls, 5)
        print(
            f"{name}: {shape}, hop {hop}",
            *(f"  {k}: {v:.2f} ms" for k, v in times.items()),
            sep="\n",
        )
        for ours in ("order 4", "pointwise 4"):
            print(f"  ssqueezepy / {ours}: {times['ssqueezepy'] / times[ours]:.1f}")
        print(f"  order 4 / torch.stft: {times['order 4'] / times['torch.stft']:.1f}")


def small() -> None:
    x, window = torch.randn(512), torch.hann_window(512)
    calls = {
        "torch.stft": functools.partial(torch.stft, x, 512, window=window, return_complex=True),
        "order 4": functools.partial(FSSTN(), x),
    }
    theirs, ours = side_by_side(calls, 200).values()
    print(f"512 samples: {ours:.3f} ms, which is {ours / theirs:.1f} calls of torch.stft")


def sizes() -> None:
    x, lengths = torch.randn(32, 16000), (432, 441, 448, 450, 512, 864, 882, 900)
    calls = {f"n_fft {n}": functools.partial(FSSTN(n_fft=n, hop_length=128), x) for n in lengths}
    calls["n_fft 443, a prime"] = functools.partial(FSSTN(n_fft=443, hop_length=128), x)
    print(*(f"{name}: {time:.1f} ms" for name, time in side_by_side(calls, 5).items()), sep="\n")


def stream() -> None:
    chunk = torch.randn(160)
    calls = {
        estimator: functools.partial(Stream(FSSTN(hop_length=160, estimator=estimator)).push, chunk)
        for estimator in ("pointwise", "pooled")
    }
    for name, time in side_by_side(calls, 50).items():
        print(f"a push of 10 ms at 16 kHz, {name}: {time:.2f} ms")


def wavelets() -> None:
    from ssqueezepy import Wavelet, ssq_cwt

    x, low, mu = torch.randn(16384), 0.5 * 2 ** (-359 / 32), 3 * (2 * np.pi) ** 0.5
    scales = mu / (2 * np.pi * 0.5) * 2 ** (np.arange(360) / 32)
    morlet, array = Wavelet(("morlet", {"mu": mu, "dtype": "float32"})), x.numpy()
    calls = {"ssq_cwt": functools.partial(ssq_cwt, array, morlet, scales=scales, nv=32)}
    for order, estimator in ((1, "pointwise"), (2, "pointwise"), (4, "pointwise"), (4, "pooled")):
        for hop in (1, 64):
            layer = WSSTN(order, f_min=low, hop_length=hop, estimator=estimator)
            calls[f"{estimator} {order}, hop {hop}"] = functools.partial(layer, x)
    for learn in (False, True):
        layer = WSSTN(f_min=low, learn_cycles=learn)
        calls["pointwise 2, hop 1, and backward" + ", with cycles" * learn] = step(layer, x)
    times = side_by_side(calls, 5)
    print(f"wavelets: {len(x):,} samples, {len(layer.frequencies)} rows")
    for name, time in times.items():
        print(f"  {name}: {time:.1f} ms, {times['ssq_cwt'] / time:.1f} times as fast")


def step(layer: torch.nn.Module, x: Tensor) -> Callable[[], object]:
    x = x.clone().requires_grad_()
    weights = torch.randn_like(layer(x))
    return lambda: torch.autograd.grad(layer(x), [x, *layer.parameters()], weights)


def backward() -> None:
    x = torch.randn(32, 16000)
    calls = {}
    for estimator in ("pooled", "pointwise"):
        calls[f"{estimator}, forward alone"] = functools.partial(FSSTN(estimator=estimator), x)
        for gradient, learn in itertools.product(("exact", "stable"), (False, True)):
            layer = FSSTN(estimator=estimator, gradient=gradient, learn_sigma=learn)
            calls[f"{estimator}, {gradient}" + (", with sigma" if learn else "")] = step(layer, x)
    calls["pooled, plain autograd"] = step(FSSTN(backend="torch"), x)
    times = side_by_side(calls)
    print("forward plus backward, order 4, batch")
    for name, time in times.items():
        alone = times[name.partition(",")[0] + ", forward alone"]
        print(f"  {name}: {time:.1f} ms, {time / alone:.1f} forwards")


def mel() -> None:
    """Give --keep-memory, or torchaudio is charged for its page faults."""
    from torchaudio.transforms import MelSpectrogram

    x, options = torch.randn(32, 16000), {"hop_length": 160, "n_mels": 64}
    layers = {
        "log-mel": torch.nn.Sequential(MelSpectrogram(16000, 512, **options), _Log()),
        "presets.speech": presets.speech(16000),
    }
    calls = {f"{name}, forward": functools.partial(each, x) for name, each in layers.items()}
    calls["padded"] = functools.partial(
        layers["presets.speech"], x, torch.arange(12032, 16001, 128)
    )
    times = side_by_side(calls | {f"{name}, step": step(each, x) for name, each in layers.items()})
    for kind in ("forward", "step"):
        theirs, ours = (times[f"{name}, {kind}"] for name in layers)
        print(
            f"{kind}: {ours:.1f} ms, which is {ours / theirs:.2f} times the log-mel's {theirs:.1f}"
        )
    print(f"with lengths: {times['padded'] / times['presets.speech, forward']:.2f} times without")


def sounds() -> None:
    """Also how much could be skipped: vectors of eight frames that are all below rounding."""
    noise = torch.randn(32, 16000)
    paths = sorted(data_path("speech").glob("*.flac"))
    speech = torch.cat([load(path)[0][0] for path in paths])[: noise.numel()].view_as(noise)
    layers = {
        "n_fft 512": FSSTN(),
        "a narrow band": FSSTN(f_min=0.01, f_max=0.02),
        "n_fft 4096, the same window and hop": FSSTN(n_fft=4096, hop_length=128, sigma=102.4),
    }
    for name, layer in layers.items():
        pair = {"noise": noise, "speech": speech}
        times = side_by_side({k: functools.partial(layer, x) for k, x in pair.items()}, 5)
        print(f"{name}: noise {times['noise']:.1f} ms, speech {times['speech']:.1f} ms")
    size = STFTBank(1)(speech).stft.abs()[..., :120]
    is_lost = size < size.amax(-2, keepdim=True) * torch.finfo(size.dtype).eps
    print(f"below rounding in speech: {is_lost.unflatten(-1, (-1, 8)).all(-1).float().mean():.2%}")


def steps() -> None:
    """The three layers and the reassigned spectrogram, in the time of `FSSTN`."""
    for shape, estimator in itertools.product([(8000,), (32, 16000), (4, 480000)], ESTIMATORS):
        x, fused, reassigned = (
            torch.randn(shape),
            FSSTN(estimator=estimator),
            ReassignedSpectrogram(),
        )
        chain = torch.nn.Sequential(
            STFTBank(), ModulationOperators(estimator=estimator), SynchroSqueeze()
        )
        calls = {
            "fused": functools.partial(fused, x),
            "chain": functools.partial(chain, x),
            "reassigned": functools.partial(reassigned, x),
            "fields": lambda x=x, first=chain[:2]: first(x).chirp_rate,
        }
        times = side_by_side(calls | {"fused step": step(fused, x), "step": step(chain, x)})
        ratios = [f"{name} {times[name] / times['fused']:.1f}" for name in list(calls)[1:]]
        ratios.append(f"training step {times['step'] / times['fused step']:.1f}")
        print(f"{shape}, {estimator}: FSSTN {times['fused']:.2f} ms; {', '.join(ratios)}")


def ridges() -> None:
    from ssqueezepy import extract_ridges as theirs

    fsst, t = FSSTN(2, n_fft=1024, hop_length=1), torch.arange(4095)
    plane = fsst(torch.cos(0.5 * t + 1e-4 * t**2) + 0.3 * torch.randn_like(t.float()))
    array, scales = plane.numpy().copy(), np.arange(513.0) + 1
    calls = {
        "ssqueezepy": lambda: theirs(array, scales, transform="stft"),
        "measured penalty": lambda: extract_ridges(plane, fsst.frequencies),
        "given penalty": lambda: extract_ridges(plane, fsst.frequencies, penalty=2.0),
    }
    times = side_by_side(calls, 3)
    print(f"one ridge in {tuple(plane.shape)}")
    for name, time in times.items():
        print(f"  {name}: {time:.0f} ms, {times['ssqueezepy'] / time:.1f} times as fast")


def start() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        for name, order in (("cold", 4), ("cached", 4), ("cached", 4), ("a new order, 8", 8)):
            command = [sys.executable, "-c", FIRST_CALL, str(order)]
            seconds = float(subprocess.check_output(command, env=environment))
            print(f"first call, with our import, {name}: {seconds:.2f} s")


def scaling() -> None:
    fsst = FSSTN()
    jobs = {
        "transform": lambda x: functools.partial(fsst, x),
        "forward and backward": lambda x: step(fsst, x),
        "ridges": lambda x: functools.partial(extract_ridges, fsst(x), fsst.frequencies, 2),
        "decompose": lambda x: functools.partial(decompose, x, fsst, 2),
    }
    shapes = {"usual": (32, 16000), "length": (32, 160000), "batch": (320, 16000)}
    for name, job in jobs.items():
        times = side_by_side({k: job(torch.randn(s)) for k, s in shapes.items()}, 2)
        ratios = ", ".join(
            f"10 x {k}: {times[k] / times['usual']:.1f}" for k in ("length", "batch")
        )
        print(f"{name}: {times['usual']:.0f} ms; {ratios}")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            forward,
            small,
            sizes,
            stream,
            wavelets,
            backward,
            mel,
            sounds,
            steps,
            ridges,
            start,
            scaling,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument(
        "--keep-memory",
        action="store_true",
        help="glibc keeps freed blocks, so no page faults count",
    )
    arguments = parser.parse_args()
    if arguments.keep_memory:
        keep_freed_memory()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)  # ssqueezepy logs one at each call.
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for chosen in arguments.parts or parts:
        parts[chosen]()
