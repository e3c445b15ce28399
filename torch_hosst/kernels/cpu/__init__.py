"""The fused CPU back end: `forward` and `backward` of `functional.planes.compute_planes`."""

from torch_hosst.kernels.cpu.driver import backward, forward
from torch_hosst.kernels.cpu.turns import turned_frames

__all__ = ["backward", "forward", "turned_frames"]
