"""Back ends of `functional.planes.compute_planes`, and the choice among them.

A fused back end is a package with two functions:

    forward(signal, windows, unit, nodes, spec) -> planes
    backward(gradient, signal, windows, unit, nodes, spec, by_windows) -> three gradients

`ops` wraps them for autograd, `torch.func` and the compiler.
"""

from torch_hosst.kernels.backends import BACKENDS, choose
from torch_hosst.kernels.ops import can_pad, run_planes

__all__ = ["BACKENDS", "can_pad", "choose", "run_planes"]
