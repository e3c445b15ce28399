"""Back ends of `functional.statement.planes.compute_planes`, and the choice among them.

A fused back end is a package with two functions:

    forward(signal, windows, bins_per_radian, nodes, spec) -> planes
    backward(gradient, signal, windows, bins_per_radian, nodes, spec, by_windows) -> three gradients

`ops` wraps them for autograd, `torch.func` and the compiler.
"""

from torch_hosst.kernels.backends import BACKENDS, choose
from torch_hosst.kernels.ops import pad_or_defer, run_planes

__all__ = ["BACKENDS", "choose", "pad_or_defer", "run_planes"]
