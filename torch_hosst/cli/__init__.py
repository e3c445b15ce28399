"""The `torch-hosst` command."""

from torch_hosst.cli.main import main

__all__ = ["main"]
