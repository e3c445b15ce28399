"""The fused GPU back end: `forward` and `backward` of `functional.planes.compute_planes`."""

from torch_hosst.kernels.gpu.checked import backward, cheapest_paths, forward, gaussian

__all__ = ["backward", "cheapest_paths", "forward", "gaussian"]
