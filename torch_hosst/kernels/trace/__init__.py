"""`functional.statement.coefficient` as a straight-line program, for back ends to print."""

from torch_hosst.kernels.trace.program import Task, run_steps, trace

__all__ = ["Task", "run_steps", "trace"]
