"""Threads for serial kernels that release the GIL.

numba's own parallel loops kill forked DataLoader workers, overwrite torch's thread count and
clash with torch's OpenMP on macOS. Here the count follows `torch.get_num_threads()`, and no
setting is changed.

After each torch operation its OpenMP threads spin for some milliseconds, on the very cores that
other threads would need. So on Linux the tasks run on those same threads. Elsewhere, and after a
fork, which OpenMP does not survive, they run on an ordinary pool.
"""

import collections
import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import torch

Task = TypeVar("Task")
Result = TypeVar("Result")

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTED_BY = os.getpid()
_state = threading.local()


@functools.cache
def _torch_openmp() -> Any:
    """`GOMP_parallel` of the runtime that torch has loaded, or None."""
    if sys.platform != "linux":
        return None
    try:
        library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cpu.so"))
        start: Any = library.GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    start.address = ctypes.cast(start, ctypes.c_void_p).value
    return start


@functools.cache
def _executor(process: int) -> ThreadPoolExecutor:
    """One for each process: a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_hosst")


def _is_forked() -> bool:
    # The second test catches a child that imports this module only after the fork.
    started_by = sys.modules.get("multiprocessing")
    return os.getpid() != _IMPORTED_BY or bool(started_by and started_by.parent_process())


def _threads() -> int:
    """A task that shares out work of its own does it alone."""
    return 1 if getattr(_state, "in_task", False) else torch.get_num_threads()


def native_team() -> tuple[int, int] | None:
    """The address of `GOMP_parallel`, or 0 for one thread, and the count; None if it cannot be."""
    threads = _threads()
    if threads == 1:
        return 0, 1
    return None if _torch_openmp() is None or _is_forked() else (_torch_openmp().address, threads)


def run_tasks(make_worker: Callable[[], Callable[[Task], object]], tasks: Sequence[Task]) -> None:
    """Run each task once. Every thread calls `make_worker` for a function with its own scratch."""
    pending = collections.deque(tasks)  # Unlike an iterator, it is safe without the GIL.
    errors: list[BaseException] = []

    threads = _threads() if len(tasks) > 1 else 1

    def drain(_: object = None) -> None:
        was_in_task = getattr(_state, "in_task", False)
        _state.in_task = was_in_task or threads > 1
        try:
            work = None
            while not errors:
                try:
                    task = pending.popleft()
                except IndexError:
                    return
                work = work or make_worker()
                work(task)
        except BaseException as error:  # Ctrl-C too: nothing may unwind through OpenMP.
            errors.append(error)
        finally:
            _state.in_task = was_in_task

    if threads == 1:
        drain()
    elif native_team():
        # Always the whole team: OpenMP would end the threads that a smaller one leaves out.
        _torch_openmp()(_Callback(drain), None, threads, 0)
    else:
        helpers = []
        # Once the main thread has ended, pools take nothing.
        with contextlib.suppress(RuntimeError):
            for _ in range(min(threads, len(tasks)) - 1):
                helpers.append(_executor(os.getpid()).submit(drain))
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[0]


def mapped(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`function` of each task, in their order."""
    results: dict[int, Result] = {}
    run_tasks(lambda: lambda k: results.setdefault(k, function(tasks[k])), range(len(tasks)))
    return [results[k] for k in range(len(tasks))]
