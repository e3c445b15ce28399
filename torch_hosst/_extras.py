"""Optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:  # torchaudio raises OSError beside the wrong torch.
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which did not import ({error}); "
            f'in a clone of torch_hosst, run: pip install ".[{extra}]"'
        ) from error
