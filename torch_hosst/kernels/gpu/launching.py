"""Starting a kernel. Triton launches on torch's current stream."""

import contextlib
import struct
from typing import Any

import torch
from torch import Tensor

from torch_hosst.kernels.backends import building

THREADS = 128
_compiled: set[Any] = set()


def on_its_device(tensor: Tensor) -> Any:
    return (
        torch.cuda.device(tensor.device)
        if tensor.is_cuda and not hasattr(tensor, "fake_mode")
        else contextlib.nullcontext()
    )


def bits(number: float, dtype: torch.dtype) -> int:
    """Triton's interpreter, and older releases, would round a float argument to 32 bits."""
    real, whole = "dq" if dtype == torch.float64 else "fi"
    return struct.unpack(whole, struct.pack(real, number))[0]


def launch(
    kernel: Any, programs: int, arguments: list[Any], threads: int = 128, **options: Any
) -> None:
    # A kernel's first launch compiles it. An error after that is not the kernel's fault.
    # From 3.10, Triton fuses a product with a sum only if asked.
    with contextlib.nullcontext() if kernel in _compiled else building():
        kernel[(programs,)](*arguments, num_warps=threads // 32, enable_fp_fusion=True, **options)
    _compiled.add(kernel)


def launch_threads(kernel: Any, threads: int, arguments: list[Any]) -> None:
    """For a kernel whose last argument is the size of its block."""
    launch(kernel, -(-threads // THREADS), [*arguments, THREADS])
