"""`functional.elementwise.elementwise` without gradient, with an element in each lane."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosst.functional.elementwise import Statement
from torch_hosst.kernels.cpu.arguments import NOTHING, Indices, Reals
from torch_hosst.kernels.cpu.build import build_loop
from torch_hosst.kernels.cpu.flow import loop
from torch_hosst.kernels.cpu.job import launch, strided_rows
from torch_hosst.kernels.cpu.lanes import VECTOR_BYTES
from torch_hosst.kernels.trace.graph import trace_statement


class ElementCall(NamedTuple):
    """Each of `arrays` is a `PackedArray`."""

    arrays: Indices
    numbers: Reals
    out: Reals  # each result's rows in turn
    rows: Any


class _Variant(NamedTuple):
    statement: Statement
    is_array: tuple[bool, ...]

    def __repr__(self) -> str:
        return f"{self.statement.__module__}.{self.statement.__qualname__}{self.is_array}"


def _emit(call: ElementCall, variant: _Variant) -> None:
    out, lanes = call.out, call.out.lanes
    for row in loop(call.rows):
        for start in loop(out.width, step=lanes):
            at, operands = start.clamp_max(out.width - lanes), []  # The last vector overlaps.
            for k, is_array in enumerate(variant.is_array):
                array = call.arrays.row(k)
                source = array.pointed_to(0, out.element).after(array.read(2) * row + at)
                operands.append(
                    source.read(0, lanes) if is_array else out.splat(call.numbers.read(k))
                )
            for k, value in enumerate(variant.statement(*operands)):
                value = value if value.is_float else out.splat(1.0).where(value, 0.0)
                out.row(call.rows * k + row).write(at, value)


def elementwise(first: Tensor, statement: Statement, *others: Tensor | float) -> Any:
    """None if the last axis does not fill a vector."""
    width, operands = first.shape[-1], (first, *others)
    if width * first.element_size() < VECTOR_BYTES:
        return None
    held = [
        strided_rows(each.to(first.dtype).expand(first.shape))
        if isinstance(each, Tensor)
        else NOTHING
        for each in operands
    ]
    dtype = np.dtype(f"f{first.element_size()}")
    numbers = np.array([0 if isinstance(each, Tensor) else each for each in operands], dtype)
    truths = [each.is_truth for each in trace_statement(statement, len(operands))]
    rows = first.numel() // width
    out = np.empty((len(truths) * rows, width), dtype)
    variant = _Variant(statement, tuple(each is not NOTHING for each in held))
    call = np.array(held, np.int64), numbers, out, rows
    launch(build_loop(_emit, ElementCall, dtype, variant), call)
    results = zip(out.reshape(-1, *first.shape), truths, strict=True)
    return [torch.from_numpy(each > 0 if is_truth else each) for each, is_truth in results]
