"""numba compilation with a disk cache that is safe to share between processes."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding
from numba.core import config
from numba.core.codegen import get_host_cpu_features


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
    function: Callable[..., Any], signature: Any, *, variant: str = "", as_pointer: bool = False
) -> Any:
    """Compile `function` for one signature, serial and without the GIL.

    numba names cache files after the function and notices changes to that function's file alone.
    So each variant gets a name of its own, made from all that its code depends on: no stale code
    is loaded, and processes that build different variants at once, or on different processors that
    share a cache, cannot mix them up.
    """
    made_for = f"{signature}{variant}{processor()}{numba.__version__}"
    digest = hashlib.sha256(_sources() + made_for.encode()).hexdigest()[:16]
    clone = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    clone.__qualname__ = f"{function.__name__}_{digest}"
    decorate = numba.cfunc if as_pointer else functools.partial(numba.njit, nogil=True)
    try:
        return decorate(signature, cache=True, error_model="numpy")(clone)
    except (RuntimeError, OSError):  # Nowhere to write a cache.
        return decorate(signature, error_model="numpy")(clone)
