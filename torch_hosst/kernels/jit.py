"""numba compilation with a disk cache that is safe to share between processes."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba


@functools.cache
def _sources() -> bytes:
    package = Path(__file__).parents[1]
    files = [*package.glob("functional/*.py"), *package.glob("kernels/cpu/*.py")]
    return b"".join(file.read_bytes() for file in sorted(files))


def compile_cached(
    function: Callable[..., Any], signature: Any, *, variant: str = "", as_pointer: bool = False
) -> Any:
    """Compile `function` for one signature, serial and without the GIL.

    numba names cache files after the function and notices changes to that function's file alone.
    So each variant gets a name of its own, made from all that its code depends on: no stale code
    is loaded, and processes that build different variants at once cannot mix them up.
    """
    digest = hashlib.sha256(_sources() + f"{signature}{variant}".encode()).hexdigest()[:16]
    clone = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    clone.__qualname__ = f"{function.__name__}_{digest}"
    decorate = numba.cfunc if as_pointer else functools.partial(numba.njit, nogil=True)
    try:
        return decorate(signature, cache=True, error_model="numpy")(clone)
    except (RuntimeError, OSError):  # Nowhere to write a cache.
        return decorate(signature, error_model="numpy")(clone)
