"""Running a kernel's self-test once for each device, and caching the result on disk."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
import triton
from torch import Tensor

from torch_hosst.functional.devices import is_capturing
from torch_hosst.io.outputs import write_whole
from torch_hosst.kernels.backends import BuildError
from torch_hosst.kernels.gpu.modules import cache_folder

# A trial gives each of the kernel's results, that of plain torch in float64, and the error allowed.
Trial = Callable[[], Sequence[tuple[Tensor, Tensor, float]]]

_mismatches: dict[Hashable, str] = {}


@functools.cache
def _sources() -> bytes:
    return b"".join(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))


@contextlib.contextmanager
def _waiting_allowed(device: torch.device) -> Iterator[None]:
    # Setting the mode warns of a prototype, so it is left alone unless the caller has set it.
    if not (mode := device.type == "cuda" and torch.cuda.get_sync_debug_mode()):
        yield
        return
    torch.cuda.set_sync_debug_mode(0)
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(mode)


def _mismatch(device: torch.device, text: str, trial: Trial) -> str:
    """What is wrong, if anything. Only a stored pass is trusted, since a fault may not last."""
    where = (
        (torch.cuda.get_device_name(device), torch.version.cuda) if device.type == "cuda" else ()
    )
    made_for = f"{text}{where}{triton.__version__}{os.environ.get('TRITON_INTERPRET')}"
    file = (
        cache_folder()
        / f"{hashlib.sha256(_sources() + made_for.encode()).hexdigest()[:24]}.self_test"
    )
    with contextlib.suppress(OSError):
        if file.read_bytes() == b"agrees":
            return ""
    # A new thread has none of the caller's modes: autocast, inference, tracing or counting.
    with _waiting_allowed(device), ThreadPoolExecutor(1) as thread:
        errors = thread.submit(
            lambda: [
                (float((ours.cpu() - theirs).abs().sum()), allowed, float(theirs.abs().sum()))
                for ours, theirs, allowed in trial()
            ]
        ).result()
    wrong = [error / (size or 1) for error, allowed, size in errors if not error <= allowed]
    fault = (
        f"a kernel differs from plain torch on {device} by {wrong[0]:.2g} of the result"
        if wrong
        else ""
    )
    with contextlib.suppress(OSError):
        write_whole(file, (fault or "agrees").encode())
    return fault


def require_agreement(like: Tensor, key: Hashable, text: Callable[[], str], trial: Trial) -> None:
    """Raise a `BuildError` if the kernels that `key` names, and whose source is `text`, are wrong.

    Tensors without values have nothing to check. While a CUDA graph is captured nothing else may
    run, so the check is left for the next call.
    """
    if (like.device, key) not in _mismatches:
        has_no_values = like.is_meta or hasattr(like, "fake_mode")
        if has_no_values or is_capturing(like):
            return
        _mismatches[like.device, key] = _mismatch(like.device, f"{key}{text()}", trial)
    if fault := _mismatches[like.device, key]:
        raise BuildError(fault)
