"""`functional.elementwise.elementwise` without gradient, printed as one Triton kernel."""

import functools
from textwrap import indent
from typing import Any

import torch
from torch import Tensor

from torch_hosst.functional.elementwise import Statement
from torch_hosst.kernels.gpu import launching
from torch_hosst.kernels.gpu.modules import imported
from torch_hosst.kernels.gpu.printers import statements
from torch_hosst.kernels.trace.graph import trace_statement

_SOURCE = """import triton
import triton.language as tl


@triton.jit(do_not_specialize={names})
def elementwise({arguments}, block: tl.constexpr):
    real: tl.constexpr = tl.float{bits}
    whole: tl.constexpr = tl.int{bits}
    at = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
{body}
"""


def source(statement: Statement, is_array: tuple[bool, ...], dtype: torch.dtype) -> str:
    """An array comes with its size, and repeats along the first axes of the results."""
    bits = torch.finfo(dtype).bits
    operands = [
        f"tl.load(in{k} + (at if size{k} == total else at % size{k}), at < total)"
        if is_one
        else f"in{k}_bits.to(whole).to(real, bitcast=True)"
        for k, is_one in enumerate(is_array)
    ]
    results = statement(*statements.symbols(*operands))
    uses = [f"tl.store(out{k} + at, {{}}, at < total)" for k in range(len(results))]
    arguments = [f"out{k}" for k in range(len(results))] + ["total: tl.int64"]
    for k, is_one in enumerate(is_array):
        arguments += [f"in{k}", f"size{k}: tl.int64"] if is_one else [f"in{k}_bits: tl.int{bits}"]
    return _SOURCE.format(
        names=[each.partition(":")[0] for each in arguments],
        arguments=", ".join(arguments),
        bits=bits,
        body=indent(statements.printed(results, uses, {}), "    "),
    )


@functools.cache
def build_kernel(statement: Statement, is_array: tuple[bool, ...], dtype: torch.dtype) -> Any:
    return imported(source(statement, is_array, dtype)).elementwise


def elementwise(first: Tensor, statement: Statement, *others: Tensor | float) -> list[Tensor]:
    operands, arguments = (first, *others), list[Any]()
    for each in operands:
        if not isinstance(each, Tensor):
            arguments.append(launching.bits(each, first.dtype))
            continue
        last_axes = first.shape[first.ndim - each.ndim :]
        array = each.to(first.dtype).expand(last_axes).contiguous()
        arguments += [array, array.numel()]
    results = [
        first.new_empty(first.shape, dtype=torch.bool if each.is_truth else first.dtype)
        for each in trace_statement(statement, len(operands))
    ]
    kernel = build_kernel(statement, tuple(isinstance(v, Tensor) for v in operands), first.dtype)
    with launching.on_its_device(first):
        launching.launch_threads(kernel, first.numel(), [*results, first.numel(), *arguments])
    return results
