"""Optional dependencies."""

import importlib
import importlib.util
from types import ModuleType

import torch


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:  # torchaudio raises OSError beside the wrong torch.
        package = module.partition(".")[0]
        cure = f'in a clone of torch_hosst, run: pip install ".[{extra}]"'
        if not isinstance(error, ModuleNotFoundError) and importlib.util.find_spec(package):
            cure = "it is installed, but does not load"
            if "torch" in package:
                cure += f", so check that it was built for torch {torch.__version__}"
        raise ImportError(
            f"{purpose} needs {package}, which did not import ({error}); {cure}"
        ) from error
