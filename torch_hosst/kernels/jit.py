"""numba compilation with a disk cache that is safe to share between processes."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding
from numba.core import config, event
from numba.core.ccallback import CFunc
from numba.core.codegen import get_host_cpu_features
from numba.core.runtime import rtsys

from torch_hosst.kernels.notice import say_compiling

_NEWEST_TRIED = (0, 68)


@functools.cache
def _sources() -> bytes:
    package = Path(__file__).parents[1]
    files = [*package.glob("functional/*.py"), *package.glob("kernels/**/*.py")]
    return b"".join(file.read_bytes() for file in sorted(files))


@functools.cache
def processor() -> tuple[str, str]:
    """The name and the features that numba compiles for."""
    settings: Any = config
    features = get_host_cpu_features() if settings.CPU_FEATURES is None else settings.CPU_FEATURES
    return settings.CPU_NAME or binding.get_host_cpu_name(), features


def compile_cached(
    function: Callable[..., Any],
    signature: Any,
    *,
    variant: str = "",
    as_pointer: bool = False,
    **options: Any,
) -> Any:
    """Compile `function` for one signature, or if None as it is called; serial and without the GIL.

    numba names cache files after the function and notices changes to that function's file alone.
    So each variant gets a name of its own, made from all that its code depends on: no stale code
    is loaded, and processes that build different variants at once, or on different processors that
    share a cache, cannot mix them up.
    """
    made_for = f"{signature}{variant}{processor()}{numba.__version__}"
    digest = hashlib.sha256(_sources() + made_for.encode()).hexdigest()[:16]
    clone = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    clone.__qualname__ = f"{function.__name__}_{digest}"
    kernel = _undecided(clone, signature, as_pointer, options)
    with contextlib.suppress(RuntimeError, OSError):  # Nowhere to write a cache.
        kernel.enable_caching()
        _load_lightly(kernel)
        _survive_damage(kernel._cache)
    if as_pointer:
        kernel.compile()
    elif signature is not None:
        kernel.compile(signature)
        kernel.disable_compile()
    return kernel


def loop(*, fast: bool = False, inline: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """`compile_cached` as a decorator. A `fast` loop may reorder its sums and has no infinity."""
    options: dict[str, Any] = {"fastmath": fast or inline, "forceinline": inline}
    return functools.partial(compile_cached, signature=None, **options)


def _undecided(function: Any, signature: Any, as_pointer: bool, options: dict[str, Any]) -> Any:
    if as_pointer:
        return CFunc(
            function, (signature.args, signature.return_type), {}, {"error_model": "numpy"}
        )
    return numba.njit(nogil=True, error_model="numpy", **options)(function)


class _Notice(event.Listener):
    def on_start(self, event: Any) -> None:
        if str(event.data.get("module")).startswith("torch_hosst."):
            say_compiling()

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:run_pass", _Notice())


def _load_lightly(kernel: Any) -> None:
    """Before it looks in its cache, numba imports all that it can compile, and SciPy with that.

    It takes over half a second, and cached code needs only the runtime. There is no public way to
    skip it, so a release that has not been tried takes the long way.
    """
    if numba.version_info.short > _NEWEST_TRIED:
        return
    cache = kernel._cache

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load


def _survive_damage(cache: Any) -> None:
    """A cache file that is cut short or garbled counts as missing, and is written again."""
    load, save = cache.load_overload, cache.save_overload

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
