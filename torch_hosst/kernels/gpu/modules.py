"""Triton compiles only what it can read from a file, so printed kernels go to its cache folder."""

import functools
import hashlib
import importlib.util
import os
import tempfile
from pathlib import Path
from typing import Any

from torch_hosst.io.outputs import write_whole
from torch_hosst.kernels.notice import say_compiling


def cache_folder() -> Path:
    return Path(
        os.environ.get("TRITON_CACHE_DIR") or os.path.expanduser("~/.triton/cache"), "torch_hosst"
    )


@functools.cache
def _scratch_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory()


def imported(text: str) -> Any:
    """The module that has this source."""
    name = f"torch_hosst_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    path = cache_folder() / f"{name}.py"
    if not os.path.exists(path):
        say_compiling()
    try:
        write_whole(path, text.encode())
    except OSError:
        path = Path(_scratch_folder().name, path.name)
        path.write_text(text)
    found = importlib.util.spec_from_file_location(name, path)
    assert found is not None and found.loader is not None
    module = importlib.util.module_from_spec(found)
    found.loader.exec_module(module)
    return module
