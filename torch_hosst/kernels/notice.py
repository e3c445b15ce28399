"""Telling whoever waits at a terminal why a first call is slow."""

import functools
import sys


@functools.cache
def say_compiling() -> None:
    """Once in a process."""
    if sys.stderr is not None and sys.stderr.isatty():
        message = (
            "torch_hosst: compiling kernels, which takes some seconds; they are kept for later"
        )
        print(message, file=sys.stderr, flush=True)
