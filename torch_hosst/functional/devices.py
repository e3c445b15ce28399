"""What a GPU needs that a CPU does not: no copies from the host, and no rounding to TF32."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_captured: dict[int, Tensor] = {}


def on_device(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Numbers as a tensor beside `like`, which must not be changed. They are copied only once."""
    dtype = dtype or like.real.dtype
    if torch.compiler.is_compiling():
        return torch.tensor(values, dtype=dtype, device=like.device)
    array = np.asarray(values, np.float64)
    mode = getattr(like, "fake_mode", None)
    return kept_for_graphs(_held(array.tobytes(), array.shape, dtype, like.device, mode))


def is_capturing(like: Tensor) -> bool:
    """Whether work on this tensor is being recorded in a CUDA graph."""
    return like.is_cuda and torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def kept_for_graphs(cached: Tensor) -> Tensor:
    """A CUDA graph holds only the address of a tensor, which its cache might later free."""
    if is_capturing(cached):
        _captured[id(cached)] = cached
    return cached


@functools.lru_cache(maxsize=1024)
def _held(data: bytes, shape: Any, dtype: torch.dtype, device: torch.device, _: object) -> Tensor:
    with torch.inference_mode(False):  # What is made in inference mode cannot train later.
        values = torch.tensor(np.frombuffer(data).tolist(), dtype=dtype, device="cpu")
        return torch.func.debug_unwrap(values.view(shape).to(device))


def in_full(function: Callable[..., Tensor], *inputs: Tensor, by_cudnn: bool = False) -> Tensor:
    """Run products of matrices or a convolution, which torch might round to TF32 or less."""
    device, dtype = inputs[0].device.type, inputs[0].dtype
    is_cast = device != "meta" and torch.is_autocast_enabled(device)
    if device == "cuda" and (by_cudnn or _may_use_tf32()):
        inputs = tuple(each.to(torch.promote_types(dtype, torch.float64)) for each in inputs)
    with torch.autocast(device, enabled=False) if is_cast else contextlib.nullcontext():
        return function(*inputs).to(dtype)


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Tensor:
    """A convolution that cuDNN may not round to TF32, which by default it does."""
    layout = stride, padding, dilation, False, [0] * len(stride), 1
    if not x.is_cuda or torch.compiler.is_compiling():
        return torch.convolution(x, weight, bias, *layout)
    cudnn = torch.backends.cudnn
    is_repeatable = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
    # The public switch is global, so would reach other threads' networks too.
    flags = cudnn.benchmark, is_repeatable, cudnn.enabled, False
    return torch._convolution(x, weight, bias, *layout, *flags)


def _may_use_tf32() -> bool:
    """A compiled graph cannot ask, and outlives the setting."""
    if torch.compiler.is_compiling():
        return True
    matmul = torch.backends.cuda.matmul
    if hasattr(matmul, "fp32_precision"):
        return bool(matmul.fp32_precision == "tf32")
    return bool(matmul.allow_tf32)


def block_size(like: Tensor, on_cpu: int, elsewhere: int) -> int:
    """A CPU is quickest on blocks that fit its cache, and a GPU on few and large ones."""
    return on_cpu if like.is_cpu else elsewhere


def most_precise(like: Tensor) -> torch.dtype:
    """float64, except on devices such as MPS, which have none."""
    return torch.float64 if like.is_cpu or like.is_cuda or like.is_meta else torch.float32


def as_precise_as(values: Tensor, like: Tensor) -> Tensor:
    """On the device and in the precision of `like`, and complex only if they were."""
    real = like.dtype.to_real()
    return values.to(
        like.device, torch.promote_types(real, torch.complex64) if values.is_complex() else real
    )


def on_host(values: Any) -> Tensor:
    """A float64 copy on the CPU. It moves first and is cast after, since MPS has no float64."""
    if isinstance(values, Tensor):
        return values.detach().cpu().to(torch.float64, copy=True)
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def gathered(x: Tensor, index: Tensor) -> Tensor:
    """`x.gather(-1, index)`, which MPS before torch 2.12 does not have for complex values."""
    if x.is_cpu or not x.is_complex():
        return x.gather(-1, index)
    return torch.complex(x.real.gather(-1, index), x.imag.gather(-1, index))


def scattered(x: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """`x.scatter(-1, index, values)`, likewise."""
    if x.is_cpu or not x.is_complex():
        return x.scatter(-1, index, values)
    real, imag = x.real.scatter(-1, index, values.real), x.imag.scatter(-1, index, values.imag)
    return torch.complex(real, imag)


def uninitialised(shape: Sequence[int], like: Tensor) -> Tensor:
    """`like.new_empty`. NumPy asks for huge pages, which torch does not; they fill much faster."""
    if not like.is_cpu or type(like) is not Tensor:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, like.new_empty(0).numpy().dtype))
