"""The fused GPU back end: `forward` and `backward` of `functional.planes.compute_planes`."""

from torch_hosst.kernels.gpu.driver import backward, forward

__all__ = ["backward", "forward"]
