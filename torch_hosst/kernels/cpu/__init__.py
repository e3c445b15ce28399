"""The fused CPU back end: `forward` and `backward` of `functional.planes.compute_planes`."""

from torch_hosst.kernels.cpu.driver import backward, forward

__all__ = ["backward", "forward"]
