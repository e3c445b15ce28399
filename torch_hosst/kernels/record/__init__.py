"""`functional.coefficient` as a straight-line program, for back ends to print."""

from torch_hosst.kernels.record.program import Task, record, run_steps

__all__ = ["Task", "record", "run_steps"]
