"""numba compilation with a disk cache that is safe to share between processes."""

import contextlib
import functools
import pickle
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import event

from torch_hosst.kernels import machine
from torch_hosst.kernels.cache import read_checked, write_checked
from torch_hosst.kernels.notice import say_compiling

_NEWEST_TRIED = (0, 68)


def compile_cached(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """Compile `function` for one signature, or if None as it is called; serial and without the GIL.

    numba names cache files after the function and notices changes to that function's file alone.
    So it gets a name that is made from all that its code depends on.
    """
    clone = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    clone.__qualname__ = (
        f"{function.__name__}_{machine.cache_name(str(signature), numba.__version__)}"
    )
    kernel = numba.njit(nogil=True, error_model="numpy", **options)(clone)
    with contextlib.suppress(RuntimeError, OSError):  # Nowhere to write a cache.
        kernel.enable_caching()
    # These reach into numba, and only save time or trouble. A release that differs does without.
    for mend in (_load_lightly, _survive_damage):
        with contextlib.suppress(AttributeError, ImportError):
            mend(kernel._cache)
    if signature is not None:
        kernel.compile(signature)
        kernel.disable_compile()
    return kernel


def loop(*, fast: bool = False, inline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """`compile_cached` as a decorator. A `fast` loop may reorder its sums and has no infinity."""
    options: dict[str, Any] = {"fastmath": fast or inline, "forceinline": inline}
    return functools.partial(compile_cached, signature=None, **options)


class _Notice(event.Listener):
    def on_start(self, event: Any) -> None:
        if str(event.data.get("module")).startswith("torch_hosst."):
            say_compiling()

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:run_pass", _Notice())


def _load_lightly(cache: Any) -> None:
    """Before it looks in its cache, numba imports all that it can compile, and SciPy with that.

    It takes over half a second, and cached code needs only the runtime. There is no public way to
    skip it, so a release that has not been tried takes the long way.
    """
    if numba.version_info.short > _NEWEST_TRIED:
        return
    from numba.core.runtime import rtsys

    guard, load_overload = cache._guard_against_spurious_io_errors, cache._load_overload

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with guard():
            return load_overload(signature, context)

    cache.load_overload = load


def _survive_damage(cache: Any) -> None:
    """A cache file that is cut short or garbled counts as missing, and is written again."""
    load, save, files = cache.load_overload, cache.save_overload, cache._cache_file
    place, dump = files._data_path, files._dump
    files._load_data = lambda name: pickle.loads(read_checked(Path(place(name))))
    files._save_data = lambda name, data: write_checked(Path(place(name)), dump(data))

    def load_or_forget(signature: Any, context: Any) -> Any:
        try:
            return load(signature, context)
        except Exception:  # Unpickling may raise anything.
            with contextlib.suppress(OSError):
                cache.flush()
            return None

    def save_if_possible(signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            save(signature, result)

    cache.load_overload, cache.save_overload = load_or_forget, save_if_possible
