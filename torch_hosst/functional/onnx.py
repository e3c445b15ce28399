"""What an export to ONNX needs, for onnxruntime to give torch's numbers."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_hosst.functional.statement.pairs import is_exporting

_SMALL = 1e-7


def is_for_onnx() -> bool:
    return is_exporting() and torch.onnx.is_in_onnx_export()


def for_fft(x: Tensor, size: int) -> Tensor:
    """In float64 for onnxruntime, whose FFT loses digits unless its size is a power of two."""
    return x.double() if is_for_onnx() and size.bit_count() > 1 else x


class SmallTerms(TorchFunctionMode):
    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_sum = getattr(func, "__name__", "").strip("_") in ("add", "radd", "iadd")
        if is_sum and isinstance(args[-1], float) and 0 < args[-1] < _SMALL and args[0].ndim:
            args = args[0], args[0].new_full((1,), args[-1])
        return func(*args, **(kwargs or {}))


def small_terms_kept() -> contextlib.AbstractContextManager[Any]:
    """The exporter's optimiser drops a scalar term of up to 1e-8, so silence would give 0 / 0.

    It leaves a vector of one entry alone, and so in this context each such term becomes one. Any
    exported program may go on to ONNX.
    """
    return SmallTerms() if is_exporting() else contextlib.nullcontext()
