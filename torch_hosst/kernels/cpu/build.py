"""Compile the CPU kernels on first use, and keep them on disk between runs."""

import functools
from typing import Any

import numpy as np
from numba import types

from torch_hosst.kernels.backends import building
from torch_hosst.kernels.cpu import arguments as given
from torch_hosst.kernels.cpu.octave_sweep import octave_sweep
from torch_hosst.kernels.cpu.stages import TASKS, run_stage
from torch_hosst.kernels.cpu.sweep import sweep
from torch_hosst.kernels.cpu.team import launch
from torch_hosst.kernels.jit import compile_cached
from torch_hosst.kernels.trace import Task


def _real(dtype: np.dtype) -> Any:
    return types.float32 if dtype == np.float32 else types.float64


@functools.cache
@building()
def build_stage(task: Task, dtype: np.dtype) -> Any:
    """The stage for `task`, as an object with an `address`."""
    key = repr(task)
    TASKS[key] = task

    def stage(
        spectra: Any,
        slots: Any,
        tile: Any,
        nodes: Any,
        kept: Any,
        sizes: Any,
        reals: Any,
        ahead: Any,
    ) -> None:
        run_stage(key, spectra, slots, tile, nodes, kept, sizes, reals, ahead)

    real, whole = types.CPointer(_real(dtype)), types.CPointer(types.int64)
    signature = types.void(real, whole, real, real, real, whole, real, real)
    return compile_cached(stage, signature, variant=key, as_pointer=True)


@functools.cache
@building()
def build_sweep(dtype: np.dtype) -> tuple[Any, Any]:
    """`team.launch`, and `sweep` as a member for it."""
    whole, call = types.int64, given.numba_type(given.FourierCall, _real(dtype))
    return (
        compile_cached(launch, types.void(whole, whole, whole, call)),
        compile_cached(sweep, types.void(types.CPointer(call)), as_pointer=True),
    )


@functools.cache
@building()
def build_octave_sweep(dtype: np.dtype) -> Any:
    groups = (given.Frames, given.Stage, given.WaveletBank, given.Span)
    kinds = [given.numba_type(group, _real(dtype)) for group in groups]
    return compile_cached(octave_sweep, types.void(*kinds))
