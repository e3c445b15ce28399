"""The experiments of Pham and Meignen (2017), section IV."""

from torch_hosst.cli.paper.report import reproduce

__all__ = ["reproduce"]
