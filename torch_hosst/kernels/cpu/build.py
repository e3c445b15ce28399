"""Compile the CPU kernels on first use."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_hosst.kernels.backends import building
from torch_hosst.kernels.cpu.arguments import unpacked
from torch_hosst.kernels.cpu.lanes import WHOLE, Memory, real_type
from torch_hosst.kernels.cpu.native import Native, compile_native
from torch_hosst.kernels.cpu.stages import run_stage
from torch_hosst.kernels.trace import Task


@functools.cache
@building()
def build_stage(task: Task, dtype: np.dtype) -> Native:
    real = real_type(dtype.itemsize)
    elements = (real, WHOLE, real, real, real, WHOLE, real, real)
    return compile_native(functools.partial(run_stage, task), elements, task)


@functools.cache
@building()
def build_loop(emit: Callable[..., None], call: type, dtype: np.dtype, variant: Any) -> Native:
    """`emit(call, variant)` as code that takes such a `call`, as `arguments.packed` gives it."""

    def unpack(fields: Memory) -> None:
        emit(unpacked(call, fields, real_type(dtype.itemsize)), variant)

    return compile_native(unpack, (WHOLE,), (call.__name__, dtype.name, variant))
