"""What compiled code depends on: the processor, and the package's own source."""

import functools
import hashlib
import os
from pathlib import Path

from llvmlite import binding


@functools.cache
def processor() -> tuple[str, str]:
    """The name and the features to compile for. numba's variables may choose them."""
    name, features = (os.environ.get(f"NUMBA_CPU_{each}") for each in ("NAME", "FEATURES"))
    if features is None:
        try:
            features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on some systems.
            features = ""
        if os.environ.get("NUMBA_ENABLE_AVX") == "0":
            features = features.replace("+avx", "-avx")
    return name or binding.get_host_cpu_name(), features


@functools.cache
def _sources() -> bytes:
    package = Path(__file__).parents[1]
    files = [*package.glob("functional/**/*.py"), *package.glob("kernels/**/*.py")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).digest()


def cache_name(*made_for: object) -> str:
    """So no stale code is loaded, and processors that share a cache cannot mix up their code."""
    return hashlib.sha256(_sources() + repr((made_for, processor())).encode()).hexdigest()[:16]
