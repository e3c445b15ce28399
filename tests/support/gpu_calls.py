"""Counting what a call would ask of a GPU, on tensors without data."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_hosst
from tests.support.public import Calling
from torch_hosst import FSSTN, WSSTN, augment, presets
from torch_hosst.functional import log_grid
from torch_hosst.functional.statement.planes import spec_from_key
from torch_hosst.kernels import backends, ops
from torch_hosst.kernels.gpu import driver, launching


@dataclasses.dataclass
class Counts:
    launches: int = 0
    copies: int = 0
    held: int = 0
    peak: int = 0


class _Operators(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts, self.seen = counts, weakref.WeakSet()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.namespace == "torch_hosst":
            is_backward = "backward" in op.__name__
            *tensors, key, _ = args[: 6 + is_backward]
            with self:
                run = driver.backward if is_backward else driver.forward
                return run(*tensors, spec_from_key(key), *args[7:])
        out, counts = op(*args, **(kwargs or {})), self.counts
        given, made = ([t for t in tree_leaves(v) if isinstance(t, Tensor)] for v in (args, out))
        if any(t.is_meta for t in made):
            counts.copies += any(t.is_cpu and (t.ndim or "copy" in op.__name__) for t in given)
            is_view = op.is_view or op.__name__.startswith("_unsafe_view")
            counts.launches += not is_view and "empty" not in op.__name__
        self.seen.update(t.untyped_storage() for t in given)
        for storage in (t.untyped_storage() for t in made if t.is_meta):
            if storage not in self.seen:
                self.seen.add(storage)
                counts.held += storage.nbytes()
                counts.peak = max(counts.peak, counts.held)
                weakref.finalize(storage, self._release, storage.nbytes())
        return out

    def _release(self, size: int) -> None:
        self.counts.held -= size


class _Literals(TorchFunctionMode):
    """A tensor made from Python's numbers is a copy that no operator shows."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = f(*args, **(kwargs or {}))
        self.counts.copies += f in (torch.tensor, Tensor.new_tensor) and out.is_meta
        return out


@contextlib.contextmanager
def counted() -> Iterator[Counts]:
    counts = Counts()

    def launch(*_: object, **__: object) -> None:
        counts.launches += 1

    with (
        mock.patch.object(launching, "launch", launch),
        mock.patch.dict(backends._BY_DEVICE, meta="triton"),
        mock.patch.object(ops, "_dispatch_modes", lambda: 0),  # The counter is not a user's mode.
        _Operators(counts),
        _Literals(counts),
    ):
        yield counts


def both_ways(make: Callable[[], Any], shape: tuple[int, ...]) -> tuple[Counts, Counts, int]:
    """Of a second call, forward and backward; and the result's bytes."""
    layer, x = make().to("meta"), torch.empty(shape, device="meta", requires_grad=True)
    for _ in range(2):
        with counted() as forward:
            out = tree_leaves(layer(x))[0]
        gradient = torch.empty_like(out)
        with counted() as backward:
            torch.autograd.grad(out, [x, *layer.parameters()], gradient)
    return forward, backward, out.nbytes


def without_gradient(make: Callable[[], Any], shape: tuple[int, ...]) -> Counts:
    """Of a second call."""
    layer, x = make().to("meta"), torch.empty(shape, device="meta")
    for _ in range(2):
        with torch.no_grad(), counted() as counts:
            layer(x)
    return counts


def _three_steps(x: Tensor, bank: Any, operators: Any, squeeze: Any) -> Tensor:
    stfts = bank(x)
    return squeeze(stfts.moments[:, 0], operators(stfts).frequency, stfts)


def _one_block(x: Tensor, pitch: Any) -> Any:
    """The whole layer takes a short cut for tensors without data, which have no autocast."""
    with mock.patch("torch.autocast"):
        return pitch._block(x, 0, 0, x.shape[-1] // pitch.hop_length + 1)


BATCH, of = (32, 16000), functools.partial
_HANN = of(torch_hosst.FSSTSpectrogram, window_fn=torch.hann_window)
CASES: dict[str, tuple[Callable[[], Any], tuple[int, ...]]] = {
    "FSSTN": (FSSTN, BATCH),
    "FSSTN, learnt sigma": (of(FSSTN, learn_sigma=True), BATCH),
    "FSSTN, predicted ends": (of(FSSTN, pad_mode="predict"), BATCH),
    "FSSTN, adaptive": (of(FSSTN, sigma="adaptive", estimator="pooled"), BATCH),
    "TSSTN": (of(torch_hosst.TSSTN, estimator="pooled"), BATCH),
    "the channel of impulses": (of(presets.speech, 16000, channels=["impulses"]), BATCH),
    "WSSTN, hop 128": (of(WSSTN, hop_length=128), BATCH),
    "WSSTN, hop 1": (WSSTN, BATCH),
    "WSSTN, narrow band": (of(WSSTN, sample_rate=1000, f_min=45, f_max=55, cycles=40), (600_000,)),
    "WSSTN, learnt cycles, two-sided": (
        of(WSSTN, hop_length=128, learn_cycles=True, onesided=False),
        BATCH,
    ),
    "MelFSST": (of(torch_hosst.MelFSST, norm="slaney"), BATCH),
    "FSSTSpectrogram, learnt window_fn": (of(_HANN, learn_sigma=True), BATCH),
    "FSSTFeatures, fine grid": (
        of(torch_hosst.FSSTFeatures, grid=log_grid(0.003, 0.25, 228)),
        BATCH,
    ),
    "presets.speech": (of(presets.speech, 16000), BATCH),
    "presets.speech, running floor": (of(presets.speech, 16000, floor="running"), BATCH),
    "presets.biosignal": (of(presets.biosignal, 125), BATCH),
    "WarpFrequency and Jitter": (lambda: augment.WarpFrequency(augment.Jitter(FSSTN())), BATCH),
    "Jitter, window_fn": (lambda: augment.Jitter(_HANN()), BATCH),
    "Jitter, wavelets": (lambda: augment.Jitter(WSSTN(hop_length=128)), BATCH),
    "FSSTLoss": (
        lambda: Calling(lambda x, loss: loss(x, x.detach()), torch_hosst.FSSTLoss()),
        BATCH,
    ),
    "ReassignedSpectrogram": (torch_hosst.ReassignedSpectrogram, BATCH),
    "the three steps": (
        lambda: Calling(
            _three_steps,
            torch_hosst.STFTBank(),
            torch_hosst.ModulationOperators(),
            torch_hosst.SynchroSqueeze(torch.arange(257) / 512),
        ),
        BATCH,
    ),
    "Pitch": (lambda: Calling(_one_block, torch_hosst.Pitch(16000)), BATCH),
    "detrend": (lambda: Calling(of(torch_hosst.detrend, sigma=100)), BATCH),
    "decompose": (lambda: Calling(of(torch_hosst.decompose, n_modes=2), FSSTN()), BATCH),
}
